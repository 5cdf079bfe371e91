"""Each row's forecast from a fit without its fold, found with no refit.

At the fitted variances the model is linear in the response, or in a family's working response z.
Let P be the inverse of z's covariance, with X projected out, and a = P z. Given all the other rows,
a fold F then has

    mean  z_F - P_FF^-1 a_F,        covariance  P_FF^-1.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.correlation.ar1 import AR1
from stvcm.correlation.cells import Cells
from stvcm.correlation.reduction import Reduction
from stvcm.correlation.solvers.choice import Solvers
from stvcm.errors import DataError
from stvcm.inference.predictive import Forecast
from stvcm.inputs.limits import check_memory
from stvcm.linalg.blas import cholesky, one_thread_pool, symmetric_inverse
from stvcm.linalg.columns import chunks
from stvcm.model.fitted import FittedModel, remembered
from stvcm.model.predicting.kriged import NewRows, over_all_coefficients
from stvcm.model.predicting.predictor import LinearPredictor

_UNSEEN = 1e5  # the variance that makes a row tell nothing, as a multiple of the usual


class _Linear:
    """The linear model of the rows of `frame`. Those that are not `used` were not in the fit."""

    def __init__(self, model: FittedModel, frame: pd.DataFrame, used: np.ndarray) -> None:
        self.model, solution, own = model, model.solution, model.rows()
        family, eta = solution.family, own.predictor(solution.coefficients)
        if model.errors is not None:
            z, variance = model.problem().state(solution).sites
        elif family.linear:
            z, variance = own.y - own.offset, 0 * eta
        else:
            W = np.maximum(family.expected_weights(own.weights, eta), 1e-100)
            z, variance = (
                eta - own.offset + family.score(own.y, own.weights, eta) / W,
                solution.scale / W,
            )
        self.rows = rows = model.design.rows(frame)
        given = np.tile([[0], [_UNSEEN * np.median(variance)], [1]], len(frame))
        given[:, used] = [
            own.in_table_order(values) for values in (z - eta + own.offset, variance, own.weights)
        ]
        self.residuals, self.variance, self.weights = given[:, rows.order]
        self.root = np.sqrt(self.weights) if family.linear else np.ones(len(frame))
        self.eta = rows.predictor(solution.coefficients)

    def blocks(
        self, folds: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each fold: V^-1 on it, its rows of V^-1 X, and its part of a."""
        inverse = self._inverse()
        a = inverse @ (self.root * self.residuals)
        for fold in folds:
            A = inverse[fold][:, fold].toarray()
            yield A, A @ (self.root[fold, None] * over_all_coefficients(self.rows, fold)), a[fold]

    def _inverse(self) -> sparse.csr_array:
        solution = self.model.solution
        if solution.rho is None:
            precision = 1 / (self.variance + solution.scale * solution.family.linear)
            return sparse.diags_array(precision, format="csr")
        T = self.series.links(solution.rho).matrix()
        return sparse.csr_array(T.T @ T / solution.scale)

    @property
    def series(self) -> AR1:
        assert self.model.ar1 is not None
        return self.model.ar1.link(self.model.kept(), self.rows)

    def diagonals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of V^-1 and of P, and a."""
        A, model = self._inverse().diagonal(), self.model
        leverage = model.solution.scale * self.rows.quadratic(model.covariance) * self.root**2
        return A, A - A**2 * leverage, A * self.root * self.residuals


class _Correlated(_Linear):
    def __init__(self, model: FittedModel, frame: pd.DataFrame, used: np.ndarray) -> None:
        super().__init__(model, frame, used)
        new = NewRows(LinearPredictor(model), frame.iloc[self.rows.order], self.weights)
        (covariance, both), plan = new.joined(), new.observed.state.plan
        own = both.take(np.arange(len(both) - len(frame), len(both)))
        cells, cell = Cells.of_rows(own.points[own.place], own.time, own.group, own.extent)
        solvers = new.observed.errors.solvers if used.all() else Solvers(cells, 1, even=False)
        choice = solvers.exact(covariance, plan) or solvers.choose(
            covariance, plan, sequential=True
        )
        self.V = Reduction(cell, covariance, self.variance, choice.build)
        self.a = self.V.solve((self.root * self.residuals)[:, None])[:, 0]

    def blocks(
        self, folds: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        rows, n = self.rows, len(self.a)
        for fold in folds:
            A, S = np.empty((len(fold),) * 2), np.empty((len(fold), rows.layout.size))
            for own in chunks(len(fold), n):
                solved = self.V.solve(1.0 * (np.arange(n)[:, None] == fold[own]))
                by_group = rows.transposed_by_group(self.root[:, None] * solved)
                A[own], S[own] = solved[fold].T, rows.layout.collect(by_group).T
            yield A, S, self.a[fold]

    def diagonals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        solution, A = self.model.solution, self.V.inverse_diagonal()
        root = solution.factor.root(np.eye(len(solution.coefficients)) * solution.scale**0.5)
        return A, A - self.V.leverages(self.rows, self.root, root), self.a


def held_out(
    model: FittedModel, frame: pd.DataFrame, used: np.ndarray, fold: np.ndarray | None
) -> Forecast:
    """The `used` rows of `frame` are the fit's. Without `fold`, each row is left out alone."""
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
    linear, solution = (
        (_Correlated if model.errors else _Linear)(model, frame, used),
        model.solution,
    )
    rows = linear.rows
    fold = None if fold is None else fold[rows.order]
    if model.ar1 is not None:
        series = linear.series
        if fold is None or (fold[series.earlier] != fold[series.later]).any():
            raise DataError(
                "Under ar1=, rows can be left out without a refit only as whole units. Pass "
                f"by={list(model.ar1.unit)!r}, or folds= with refit=True."
            )
    if fold is None:
        A, P, a = linear.diagonals()
        P = np.maximum(P, 1e-9 * A)  # a row that alone decides a coefficient
        miss, variance, given_b = a / P, 1 / P, 1 / A
    else:
        sizes, (miss, variance, given_b) = np.bincount(fold), np.empty((3, len(frame)))
        what = f"Leaving out {sizes.max():,} rows at once"
        check_memory(32 * sizes.max() ** 2, what, "Use more folds, or refit=True.")
        folds = [
            own
            for own in np.split(np.argsort(fold, kind="stable"), sizes.cumsum()[:-1])
            if len(own)
        ]
        for own, (A, S, a) in zip(folds, linear.blocks(folds), strict=True):
            P = A - solution.scale * S @ solution.factor.solve(S.T) + 1e-9 * np.diag(np.diag(A))
            inverse = symmetric_inverse(cholesky(P)[0])
            miss[own], variance[own] = inverse @ a, np.diag(inverse)
            given_b[own] = np.diag(symmetric_inverse(cholesky(A)[0]))
    eta = linear.eta + linear.residuals - miss / linear.root
    variance, given_b = (
        np.maximum(v - linear.variance, 0) / linear.root**2 for v in (variance, given_b)
    )
    given_b *= model.errors is not None
    scale = solution.scale
    found = Forecast(solution.family, scale, eta, variance, given_b, 0 * eta, linear.weights)
    return found.on(np.argsort(rows.order))
