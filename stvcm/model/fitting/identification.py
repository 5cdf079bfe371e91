"""What the data cannot estimate, and how to say so: aliased terms, thin groups and separation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from stvcm.design.components import VarianceComponents
from stvcm.design.design import Design
from stvcm.engine.identify import aliased_columns, left_by_fixed, thin_groups
from stvcm.engine.penalty import Penalty
from stvcm.engine.solution import count_fixed
from stvcm.errors import DataError, listing
from stvcm.linalg.products import CrossProducts

_NOTHING_LEFT = 1e-8  # of a penalized column, once the fixed effects are fitted


class Aliasing(NamedTuple):
    columns: np.ndarray  # among one group's, to be left out in every group
    levels: np.ndarray  # among all the coefficients: eliminated random effects, to be left out
    notes: list[str]
    cautions: list[str]


def _fixed_columns(effects: VarianceComponents, copy: int) -> np.ndarray:
    """The fixed effects among one group's columns, in the order in which they are kept.

    The curves of a factor's levels come last, and that of its first level last of all. Beside a
    common curve, that level is then the reference, as it is for the factor itself.
    """
    width = effects.layout.width
    fixed = np.flatnonzero(Penalty(effects.weights, effects.absent).fixed[copy * width :][:width])
    turn = np.zeros(width)
    for term in effects.design.terms:
        covariate = effects.design.covariates[term.coefficient]
        if covariate.factor is not None:
            turn[term.span] = 1 + (covariate.level == 0)
        if effects.design.parsed.mgcv:  # of two nested smooths, the larger one gives way
            turn[term.span] += 3 * sum(len(domain.names) for domain in term.domains)
    return fixed[np.argsort(turn[fixed], kind="stable")]


def find_aliasing(effects: VarianceComponents, products: CrossProducts) -> Aliasing:
    fixed, design, layout = _fixed_columns(effects, 0), effects.design, effects.layout
    if products.nobs <= len(fixed):
        check_rows(products, Penalty(effects.weights, effects.absent))
    found = aliased_columns(products.gram.dense[:, fixed][:, :, fixed].sum(axis=0))
    notes, cautions = [], []
    for j, others in found.items():
        name = effects.column_name(fixed[j])
        owner = next((t for t in design.terms if t.start <= fixed[j] < t.span.stop), None)
        if owner is not None and len(others) and design.common_curve(owner) is not None:
            notes.append(
                f"Aliased, and so left out: {name}. The common term holds that level's line, and "
                "the other levels' lines are their differences from it."
            )
            continue
        names = ", ".join(dict.fromkeys(effects.column_name(k) for k in fixed[others]))
        if owner is not None and len(others) and design.parsed.mgcv:
            notes.append(f"{owner.label} is nested with other terms, and leaves them {names}.")
            continue
        cause = f"it follows from {names}" if names else "it is constant in the rows used"
        cautions.append(f"Aliased, and so left out: {name}; {cause}. Remove the repeated term.")

    # A variance whose columns the fixed effects reproduce has a flat likelihood, and would wander.
    columns, levels = [fixed[list(found)]], [np.zeros(0, dtype=int)]
    left = left_by_fixed(products.gram, np.delete(fixed, list(found)))
    for effect in (effect for effect in effects.all if effect.components and not effect.deviation):
        own = effect.columns[
            effects.weights[list(effect.components)][:, effect.columns].any(axis=0)
        ]
        eliminated = own[0] >= layout.dense
        if (left[own - eliminated * (layout.dense - layout.width)] < _NOTHING_LEFT).all():
            (levels if eliminated else columns).append(own)
            cautions.append(
                f"{effect.label} cannot be told from the fixed effects, so its variance is set to "
                + (
                    "zero. Remove its factor from the fixed terms, or remove this term."
                    if effect.kind == "random"
                    else "zero and it has no bend. It has too few distinct rows, or repeats "
                    "another term: merge its level with another, or remove it."
                )
            )
    notes, cautions = list(dict.fromkeys(notes)), list(dict.fromkeys(cautions))
    return Aliasing(np.concatenate(columns), np.concatenate(levels), notes, cautions)


def too_thin(
    effects: VarianceComponents, products: CrossProducts, aliased: np.ndarray
) -> list[object]:
    group = effects.design.group
    if group is None:
        return []
    fixed = np.setdiff1d(_fixed_columns(effects, 1), aliased)
    return [group.labels[g] for g in thin_groups(products.gram.dense[:, fixed][:, :, fixed])]


def check_rows(products: CrossProducts, penalty: Penalty) -> None:
    fixed = count_fixed(penalty, products.layout)
    if products.nobs <= fixed + bool(len(penalty.weights)):
        raise DataError(
            f"There are too few rows: {products.nobs:,}, for a model with {fixed:,} unpenalized "
            "coefficients. Use more data or fewer terms."
        )


def runaway_columns(
    effects: VarianceComponents, products: CrossProducts, direction: np.ndarray
) -> np.ndarray:
    """Which of each group's coefficients run away under separation, (groups, width)."""
    size = np.sqrt(np.einsum("gii->i", products.gram.dense))
    pace = np.abs(effects.layout.by_group(direction)) * size
    return pace > 0.01 * pace.max()


def runaway_names(effects: VarianceComponents, moving: np.ndarray) -> list[str]:
    fixed = np.intersect1d(np.flatnonzero(moving.any(axis=0)), _fixed_columns(effects, 0))
    names = list(dict.fromkeys(effects.column_name(j) for j in fixed))
    return [name for name in names if name != "Intercept"] or names or ["a smooth term"]


def picks_out_levels(design: Design, moving: np.ndarray) -> bool:
    """Whether factors' columns are among those that run away."""
    labelled = {c.expression.name for c in design.parametric.codings.values() if c.levels}
    own = np.flatnonzero(moving[:, : len(design.means)].any(axis=0))
    return any(labelled.intersection(design.parametric.factors[j]) for j in own)


def separation_error(design: Design, names: list[str]) -> DataError:
    return DataError(
        f"Separation: in the rows picked out by {', '.join(names)}, the outcome is "
        f"{_edge(design)}, so the estimates are infinite. Remove that term, merge rare levels, or "
        "make the factor a random effect."
    )


def separation_caution(design: Design, frame: pd.DataFrame | None, names: list[str]) -> str:
    """It names the levels whose outcomes all lie at the edge, or else the columns that ran away."""
    levels = []
    for coding in design.parametric.codings.values():
        if frame is not None and coding.levels is not None:
            y = pd.Series(design.response.read(frame)[0]).groupby(coding.values(frame))
            low, high = design.response.family.mean_range
            edge = (y.max() == max(low, 0)) | (y.min() == high)
            if labels := [coding.levels.labels[code] for code in edge.index[edge]]:
                levels.append(f"{coding.expression.name} is {listing(labels)}")
    where = (
        f"where {' or '.join(levels)}"
        if levels
        else f"in the rows picked out by {', '.join(names)}"
    )
    return (
        f"Separation: the outcome is {_edge(design)} {where}. Those rows are fitted exactly, and "
        f"the estimates of {', '.join(names)} stand for infinity: ignore them and their tests. "
        "The others hold. To estimate that level too, make the factor a random effect."
    )


def _edge(design: Design) -> str:
    family = design.response.family
    return "all 0 or all 1" if family.counts_trials else f"always {max(family.mean_range[0], 0)}"
