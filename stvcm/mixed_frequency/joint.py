"""One joint fit of the smooths, the coefficients and the AR(1) coefficient, by REML."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.engine.penalty import Penalty
from stvcm.engine.serial import fit_serial
from stvcm.engine.solution import Solution
from stvcm.errors import DataError
from stvcm.linalg.columns import Columns, KroneckerBlock
from stvcm.linalg.products import Layout
from stvcm.linalg.rows import GroupRows, Rows
from stvcm.mixed_frequency.design import SummedDesign
from stvcm.mixed_frequency.rows import PanelRows
from stvcm.mixed_frequency.slopes import Groups

_FEW_PERIODS = 20


@dataclass(frozen=True, eq=False)
class PanelEstimate:
    """What either estimator finds. Backfitting has no covariance and no `solution`."""

    coefficients: np.ndarray
    edf: np.ndarray  # of each column
    rho: float
    scale: float  # the variance of the errors, not of their innovations
    converged: bool
    steps: int
    notes: tuple[str, ...]
    covariance: np.ndarray | None = None
    dof: float = np.nan  # of the t reference
    solution: Solution | None = None


def fit_jointly(design: SummedDesign, rows: PanelRows, cov_type: str) -> PanelEstimate:
    """Search over rho; at each value, whiten the rows and let the engine choose the smoothness."""
    series, penalty = rows.ar1(), Penalty.of(design.penalty_weights)
    data = np.column_stack([rows.X, rows.y])
    # Cross-products of centred columns keep their digits; the intercept takes the means back.
    means = data.mean(axis=0) * (design.names[:1] == ("Intercept",))
    means[0] = 0
    data -= means
    solution = fit_serial(_engine_rows(data[:, :-1], data[:, -1]), series, penalty)
    assert solution.rho is not None
    rho, converged = solution.rho, bool(solution.converged)
    white = series.links(rho).whiten(data)
    X, y = white[:, :-1], white[:, -1]
    innovations = y - X @ solution.coefficients
    periods = Groups(np.unique(rows.period, return_inverse=True)[1])
    uncentre = np.eye(X.shape[1])
    uncentre[0] -= means[:-1]
    coefficients = uncentre @ solution.coefficients
    coefficients[0] += means[-1]

    notes = []
    if cov_type == "cluster":
        covariance = uncentre @ _by_period(solution, X, innovations, periods) @ uncentre.T
        dof = min(len(periods.size) - 1.0, solution.residual_dof)
        if len(periods.size) < _FEW_PERIODS:
            notes.append(
                f"Standard errors clustered on only {len(periods.size)} periods are rough."
            )
    else:
        covariance, dof = solution.covariance(uncentre.T), solution.residual_dof
        notes += _common_shocks(innovations, periods)
    if abs(rho) > 0.98:
        notes.append(
            f"The AR(1) coefficient is {rho:.3f}, close to a random walk. If units differ in "
            "level, add a term such as C(unit); if the response trends, model the trend."
        )
    if not converged:
        notes.append("The REML search did not converge: do not rely on these estimates.")
    return PanelEstimate(
        coefficients=coefficients,
        edf=solution.edf,
        rho=rho,
        scale=float(solution.scale),
        converged=converged,
        steps=solution.steps,
        notes=tuple(notes),
        covariance=covariance,
        dof=float(dof),
        solution=solution,
    )


def _engine_rows(X: np.ndarray, y: np.ndarray) -> Rows:
    count, width = X.shape
    zeros = np.zeros(count, dtype=np.intp)
    part = GroupRows(0, slice(0, count), Columns((KroneckerBlock(X, np.ones((1, 1)), 0),), zeros))
    return Rows(
        Layout(width), (part,), np.arange(count), zeros, np.zeros((count, 0)), np.zeros(count), y,
        np.ones(count),
    )  # fmt: skip


def _by_period(
    solution: Solution, X: np.ndarray, innovations: np.ndarray, periods: Groups
) -> np.ndarray:
    """The covariance from leaving out one period at a time, plus the smooths' share for bias."""
    inverse = solution.factor.solve(np.eye(X.shape[1]))
    shifts = []
    for rows in np.split(np.argsort(periods.code, kind="stable"), np.cumsum(periods.size)[:-1]):
        # With B = H^-1 X' for the period's rows, leaving it out moves b by B (I - X B)^-1 e.
        Q, R = np.linalg.qr(X[rows])
        reach = inverse @ R.T
        left, vectors = np.linalg.eigh(np.eye(len(R)) - R @ reach)
        if left[0] < 1e-7:
            raise DataError(
                "cov_type='cluster' leaves out one period at a time, but a term rests on a single "
                "period. If one period is incomplete, pass subperiods=. If the formula has a level "
                "for each period, which takes up common shocks already, leave cov_type out."
            )
        shifts.append(reach @ vectors @ (vectors.T @ (Q.T @ innovations[rows]) / left))
    moved, count = np.array(shifts), len(shifts)
    bias = solution.scale * (inverse * solution.factor.precision) @ inverse
    return (count - 1) / count * moved.T @ moved + bias


def _common_shocks(innovations: np.ndarray, periods: Groups) -> list[str]:
    """A note if the units' innovations in a period are clearly correlated."""
    pairs = float(periods.size @ (periods.size - 1))
    squares = innovations @ innovations
    if not pairs or not squares:
        return []
    products = np.sum(periods.sum(innovations) ** 2) - squares
    correlation = products / pairs / (squares / len(innovations))
    if correlation < max(0.02, 5 * np.sqrt(2 / pairs)):
        return []
    return [
        f"Units share shocks within a period (mean correlation {correlation:.2f}), so standard "
        "errors and bands may be too narrow. Pass cov_type='cluster'. The homogeneity test "
        "allows for such shocks either way."
    ]
