"""A fit written out as a linear mixed model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.design.matrices import explicit_matrices
from stvcm.model.fitted import FittedModel


@dataclass(frozen=True, eq=False, repr=False)
class MixedModel:
    """y = offset + X b + sum of Z u + error, with u ~ N(0, variance I), for the rows used.

    For other families than Gaussian the right side, less the error, is the linear predictor.

    Attributes
    ----------
    X, names
        The fixed effects: parametric columns and the smooths' unpenalized parts, none aliased.
    Z, variances
        By term label: the random effects' columns, and their estimated variance.
    weights
        The errors' variance is the scale over these.
    """

    y: np.ndarray
    X: np.ndarray
    Z: dict[str, np.ndarray]
    names: tuple[str, ...]
    variances: dict[str, float]
    weights: np.ndarray
    offset: np.ndarray

    def __repr__(self) -> str:
        random = ", ".join(f"{label}: {Z.shape[1]}" for label, Z in self.Z.items())
        return (
            f"<MixedModel: {len(self.y):,} rows, {len(self.names)} fixed columns, Z {{{random}}}>"
        )


def make_mixed_model(model: FittedModel) -> MixedModel:
    rows, solution = model.rows(), model.solution
    X, names, Z = explicit_matrices(
        model.effects, rows, solution.penalty.removed, solution.variances
    )
    return MixedModel(
        y=rows.in_table_order(rows.y),
        X=X,
        Z={effect.label: block for effect, block in Z.items()},
        names=tuple(names),
        variances={effect.label: model.variance(effect) for effect in Z},
        weights=rows.in_table_order(rows.weights),
        offset=rows.in_table_order(rows.offset) - model.design.shift,
    )
