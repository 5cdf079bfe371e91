"""Each row's forecast from a fit without its fold, found with no refit.

At the fitted variances the model is linear in the response, or in a family's working response z.
Let V be the errors' covariance, r the residuals, and a = V^-1 r. Were the coefficients b known, the
other rows would predict a fold F with

    the covariance  C = ((V^-1)_FF)^-1,        and the miss  C a_F.

That prediction depends on b through B = C (V^-1 X)_F. Without the fold, the precision G of b falls
to G - B'C^-1 B, whose inverse H adds

    B H B' to the covariance,                  and  B H B' a_F to the miss.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from stvcm.correlation.cells import Cells
from stvcm.correlation.reduction import Reduction
from stvcm.correlation.solvers.choice import Solvers
from stvcm.engine.systems.levels import build_system
from stvcm.errors import DataError
from stvcm.inference.predictive import Forecast
from stvcm.inputs.limits import check_memory
from stvcm.linalg.blas import cholesky, one_thread_pool, symmetric_inverse
from stvcm.linalg.columns import chunks
from stvcm.model.fitted import FittedModel, remembered
from stvcm.model.predicting.kriged import NewRows, over_all_coefficients
from stvcm.model.predicting.predictor import LinearPredictor

_UNSEEN = 1e6  # the variance that makes a row tell nothing, as a multiple of the usual


class _Fold(NamedTuple):
    variance: np.ndarray  # the diagonal of C
    miss: np.ndarray  # C a_F
    B: np.ndarray
    white: np.ndarray  # its cross-product is B'C^-1 B


class _Working:
    """The linear model of the rows of `frame`. Those that are not `used` were not in the fit.

    Its residuals and its X are multiplied by `root`.
    """

    a: np.ndarray

    def __init__(self, model: FittedModel, frame: pd.DataFrame, used: np.ndarray) -> None:
        self.model, solution, own = model, model.solution, model.rows()
        family, eta = solution.family, own.predictor(solution.coefficients)
        if model.errors is not None:
            z, variance = model.problem().state(solution).sites
            residuals = z + own.offset - eta
        elif family.linear:
            residuals, variance = own.y - eta, np.zeros(len(eta))
        else:
            W = np.maximum(family.expected_weights(own.weights, eta), 1e-100)
            residuals, variance = family.score(own.y, own.weights, eta) / W, solution.scale / W

        self.rows = model.design.rows(frame)

        def on_all_rows(values: np.ndarray, otherwise: float) -> np.ndarray:
            full = np.full(len(frame), otherwise)
            full[used] = own.in_table_order(values)
            return full[self.rows.order]

        self.residuals, self.weights = on_all_rows(residuals, 0.0), on_all_rows(own.weights, 1.0)
        self.variance = on_all_rows(variance, _UNSEEN * np.median(variance))  # of z, given eta
        self.root = np.sqrt(self.weights) if family.linear else np.ones(len(frame))
        # A share of the information so small that it is rounding, or comes from rows not used.
        self.negligible = 1e-7 if used.all() else 100 / _UNSEEN

    def solve(self, values: np.ndarray) -> np.ndarray:
        """G^-1 values."""
        raise NotImplementedError

    def fold(self, rows: np.ndarray) -> _Fold:
        raise NotImplementedError

    def single_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """For folds of one row: C, and the leverage B G^-1 B' / C."""
        raise NotImplementedError

    def without_each_row(self) -> np.ndarray:
        """The miss, C, and B H B'; NaN for a row that alone decides a coefficient."""
        C, leverage = self.single_rows()
        left = np.where(1 - leverage > self.negligible, 1 - leverage, np.nan)
        return np.array([C * self.a / left, C, C * leverage / left])

    def without(self, rows: np.ndarray) -> np.ndarray:
        """Likewise for a fold. With R'R = B'C^-1 B, Woodbury's identity gives

        H = G^-1 + G^-1 R' (I - R G^-1 R')^-1 R G^-1.
        """
        (C, miss, B, white), a = self.fold(rows), self.a[rows]
        R = np.asarray(np.linalg.qr(white, mode="r"))
        solved, spread = self.solve(R.T), self.solve(B.T)
        leverage, directions = np.linalg.eigh(R @ solved)
        U, lost = B @ (solved @ directions), 1 - leverage <= self.negligible
        gain = np.divide(1, 1 - leverage, out=np.zeros(len(lost)), where=~lost)

        before = np.einsum("ij,ji->i", B, spread)
        miss = miss + B @ (spread @ a) + U @ (gain * (a @ U))
        miss[U**2 @ lost > 1e-4 * before] = np.nan
        return np.array([miss, C, before + U**2 @ gain])


class _Independent(_Working):
    """Folds have independent errors. Within one, ar1= may link the rows."""

    def __init__(self, model: FittedModel, frame: pd.DataFrame, used: np.ndarray) -> None:
        super().__init__(model, frame, used)
        solution = model.solution
        self.C = self.variance + solution.scale * solution.family.linear
        self.whitening = sparse.diags_array(self.C**-0.5, format="csr")
        if model.ar1 is not None and solution.rho is not None:
            self.series = model.ar1.link(frame, self.rows)
            self.whitening = self.whitening @ self.series.links(solution.rho).matrix()
        self.a = self.whitening.T @ (self.whitening @ (self.root * self.residuals))

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.model.solution.scale * self.model.solution.factor.solve(values)

    def fold(self, rows: np.ndarray) -> _Fold:
        B = self.root[rows, None] * over_all_coefficients(self.rows, rows)
        miss = self.root[rows] * self.residuals[rows]
        return _Fold(self.C[rows], miss, B, self.whitening[rows][:, rows] @ B)

    def single_rows(self) -> tuple[np.ndarray, np.ndarray]:
        spread = self.model.solution.scale * self.rows.quadratic(self.model.covariance)
        return self.C, spread * self.root**2 / self.C


class _Correlated(_Working):
    def __init__(self, model: FittedModel, frame: pd.DataFrame, used: np.ndarray) -> None:
        super().__init__(model, frame, used)
        new = NewRows(LinearPredictor(model), frame.iloc[self.rows.order], self.weights)
        covariance, both = new.joined()
        own = both.take(np.arange(len(both) - len(frame), len(both)))
        cells, cell = Cells.of_rows(own.points[own.place], own.time, own.group, own.extent)
        solvers = new.observed.errors.solvers if used.all() else Solvers(cells, 1, even=False)
        plan = new.observed.state.plan
        choice = solvers.exact(covariance, plan) or solvers.choose(covariance, plan, True)
        self.V = Reduction(cell, covariance, self.variance, choice.build)

        # The fit may have had another solver, and G, b and V must agree to the last digit.
        solution, system = model.solution, build_system(self.V.gram(self.rows, self.root))
        variances = solution.variances * solution.scale
        self.factor = system.factor(solution.penalty.precision(variances, system.diagonal))
        z = self.residuals + self.rows.multiply(solution.coefficients)
        b = self.factor.solve(self.rows.transposed(self.root * self._weighed(z)))
        self.a = self._weighed(z - self.rows.multiply(b))

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        return self.V.solve((self.root * values)[:, None])[:, 0]

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.factor.solve(values)

    def fold(self, rows: np.ndarray) -> _Fold:
        layout, n = self.rows.layout, len(self.a)
        precision, VX = np.empty((len(rows), len(rows))), np.empty((len(rows), layout.size))
        for some in chunks(len(rows), n):
            columns = self.V.solve(1.0 * (np.arange(n)[:, None] == rows[some]))  # of V^-1
            by_group = self.rows.transposed_by_group(self.root[:, None] * columns)
            precision[some], VX[some] = columns[rows].T, layout.collect(by_group).T
        L = cholesky(precision)[0]
        white, C = solve_triangular(L, VX, lower=True), symmetric_inverse(L)
        return _Fold(np.diag(C), C @ self.a[rows], C @ VX, white)

    def single_rows(self) -> tuple[np.ndarray, np.ndarray]:
        C, root = 1 / self.V.inverse_diagonal(), self.factor.root(np.eye(self.rows.layout.size))
        return C, C * self.V.leverages(self.rows, self.root, root)


def held_out(
    model: FittedModel, frame: pd.DataFrame, used: np.ndarray, fold: np.ndarray | None
) -> Forecast:
    """The `used` rows of `frame` are the fit's. Without `fold`, each row is left out alone.

    A row's eta is NaN if it needs a coefficient of which the other folds say nothing.
    """
    if fold is None and used.all():
        return each_held_out(model)
    return _held_out(model, frame, used, fold)


@remembered
def each_held_out(model: FittedModel) -> Forecast:
    """For the fit's own rows."""
    return _held_out(model, frame := model.kept(), np.ones(len(frame), dtype=bool), None)


@one_thread_pool()
def _held_out(
    model: FittedModel, frame: pd.DataFrame, used: np.ndarray, fold: np.ndarray | None
) -> Forecast:
    if fold is not None:
        largest = int(np.bincount(fold).max())
        width = model.design.layout.size + largest * bool(model.errors)
        what = f"Leaving out {largest:,} rows at once"
        check_memory(40 * largest * width, what, "Use more folds, or refit=True.")
    working = (_Correlated if model.errors else _Independent)(model, frame, used)
    rows, solution = working.rows, model.solution
    fold = None if fold is None else fold[rows.order]
    if model.ar1 is not None and isinstance(working, _Independent):
        series = working.series
        if fold is None or (fold[series.earlier] != fold[series.later]).any():
            raise DataError(
                "Under ar1=, rows can be left out without a refit only as whole units. Pass "
                f"by={list(model.ar1.unit)!r}, or folds= with refit=True."
            )

    if fold is None:
        found = working.without_each_row()
    else:
        found = np.empty((3, len(frame)))
        for own in np.split(np.argsort(fold, kind="stable"), np.bincount(fold).cumsum()[:-1]):
            found[:, own] = working.without(own)
    miss, C, through_b = found
    eta = rows.predictor(solution.coefficients) + working.residuals - miss / working.root
    errors = np.maximum(C - working.variance, 0) / working.root**2
    variance = errors + through_b / working.root**2
    family, scale = solution.family, solution.scale
    forecast = Forecast(family, scale, eta, variance, errors, np.zeros(len(eta)), working.weights)
    return forecast.on(np.argsort(rows.order))
