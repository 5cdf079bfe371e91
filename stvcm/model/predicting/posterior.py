"""The posterior of all the coefficients, in the form in which a user would write the model.

The engine's coefficients b belong to centred columns, and include some that are held at zero and a
mean of the groups' deviations that no row feels. Those shown are A b: the intercept is that of
`params`, the idle ones are gone, and the last group's deviation is minus the sum of the others'.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stvcm.inference.monte_carlo import check_draws, generator
from stvcm.inputs.limits import check_memory
from stvcm.linalg.columns import chunks, row_product
from stvcm.model.coefficients.labels import term_columns
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.prediction import read_rows
from stvcm.model.predicting.predictor import LinearPredictor

_REMEDY = "Use get_prediction() or band(), which never form it."


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientPosterior:
    """The coefficients' normal distribution, given the fitted variances.

    ``matrix(new) @ mean``, plus any offset, is the linear predictor. A smooth's coefficients are
    numbered, as in ``s(t).1``. Those of a term whose variance was estimated as zero are zero too.
    """

    _model: FittedModel

    def __repr__(self) -> str:
        return f"<Posterior of {len(self._names):,} coefficients: {self._model.design.parsed.text}>"

    @property
    def mean(self) -> pd.Series:
        """The estimates."""
        mean = self._shown(self._model.solution.coefficients[:, None])[:, 0]
        return pd.Series(
            mean + self._model.design.shift * (self._names == "Intercept"), self._names
        )

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance: mgcv's ``Vp``."""
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    def matrix(self, new: Any = None) -> pd.DataFrame:
        """The prediction matrix, with a row for each row of `new` (by default, the data)."""
        design, layout = self._model.design, self._model.design.layout
        predictor = LinearPredictor(self._model)
        frame, complete = read_rows(self._model, new, predictor.columns)
        what = f"A matrix of {len(frame):,} rows by {layout.size:,} coefficients"
        check_memory(16 * len(frame) * layout.size, what, "Pass fewer rows at a time.")
        matrix = np.full((len(frame), len(self._names)), np.nan)
        if complete.any():
            rows, seen = predictor.checked_rows(frame[complete])
            # Sum coding. The last group's own column is among those that are not shown.
            coding = np.eye(layout.groups) - np.eye(layout.groups)[:, -1:]
            copies = np.column_stack(
                [np.ones(len(seen)), coding[rows.group] * seen[rows.order, None]]
            )
            for part in chunks(len(seen), layout.size):
                X = rows.dense(np.arange(part.start, part.stop))
                X[:, : len(design.means)] += design.means
                levels = rows.level[part, None] == np.arange(layout.levels)
                dense = row_product(copies[part, : layout.copies], X)
                X = np.hstack([dense, row_product(rows.effects[part], levels)])
                matrix[np.flatnonzero(complete)[rows.order[part]]] = X[:, self._kept]
        return pd.DataFrame(matrix, frame.index, self._names)

    def sample(self, n: int = 1, seed: int | None = 0) -> pd.DataFrame:
        """`n` draws of the coefficients, one row a draw."""
        check_draws(n, "n")
        check_memory(24 * n * len(self._names), f"A sample of n={n:,} draws", "Lower n.")
        normal = generator(seed).standard_normal((n, len(self._names)))
        return pd.DataFrame(self.mean.to_numpy() + normal @ self._root, columns=self._names)

    @cached_property
    def _kept(self) -> np.ndarray:
        layout, kept = self._model.design.layout, ~self._model.solution.penalty.removed
        if layout.groups > 1:
            kept[layout.dense - layout.width : layout.dense] = False
        return kept

    @cached_property
    def _names(self) -> pd.Index:
        design, layout = self._model.design, self._model.design.layout
        names, columns = np.empty(layout.size, dtype=object), term_columns(design)
        names[: len(design.means)] = design.parametric.names
        for term in design.terms:
            names[term.span] = [f"{term.label}.{j}" for j in self._kept[term.span].cumsum()]
        for random in design.random:
            names[columns[random.label]] = [f"{random.label}[{k}]" for k in random.factor.labels]
        if (group := design.group) is not None:
            names[layout.width : layout.dense] = [
                f"{name}|{group.name}[{k}]" for k in group.labels for name in names[: layout.width]
            ]
        return pd.Index(list(names[self._kept]))

    def _shown(self, values: np.ndarray) -> np.ndarray:
        """A times `values`, which are (all the engine's coefficients, m)."""
        design, layout, values = self._model.design, self._model.design.layout, values.copy()
        copies = values[: layout.dense].reshape(
            layout.copies, layout.width, values.shape[1]
        )  # a view
        if layout.groups > 1:
            copies[1:] -= copies[1:].mean(axis=0)
        copies[:, 0] -= design.means @ copies[:, : len(design.means)]
        return values[self._kept]

    @cached_property
    def _covariance(self) -> np.ndarray:
        solution, size = self._model.solution, len(self._kept)
        check_memory(32 * size**2, f"The covariance of {size:,} coefficients", _REMEDY)
        factor = solution.factor
        inverse = factor.solve(np.eye(size))
        # Where the data add nothing to the prior, solving for groups leaves only rounding error.
        idle = np.flatnonzero(factor.precision > 1e8 * factor.system.diagonal)
        inverse[idle], inverse[:, idle] = 0, 0
        inverse[idle, idle] = 1 / factor.precision[idle]
        moved = self._shown(solution.drift)
        covariance = self._shown(self._shown(inverse).T) + moved @ moved.T
        return solution.scale * (covariance + covariance.T) / 2

    @cached_property
    def _root(self) -> np.ndarray:
        """R with R'R the covariance. Through the correlations, so that units do not matter."""
        sd = np.sqrt(np.maximum(np.diag(self._covariance), 0))
        unit = np.where(sd > 0, sd, np.inf)
        values, vectors = np.linalg.eigh(self._covariance / unit / unit[:, None])
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * sd
