"""One joint fit of the smooths, the coefficients and the AR(1) coefficient, by REML."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stvcm.correlation.ar1 import Links
from stvcm.engine.errors.serial import fit_serial
from stvcm.engine.penalty import Penalty
from stvcm.engine.solution import Solution
from stvcm.errors import DataError
from stvcm.inputs.limits import check_memory
from stvcm.linalg.columns import Columns, KroneckerBlock
from stvcm.linalg.rows import GroupRows, Rows
from stvcm.mixed_frequency.design import SummedDesign
from stvcm.mixed_frequency.keys import is_nested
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
    covariance: np.ndarray | None = None  # of the coefficients before the random effects
    dof: float = np.nan  # of the t reference
    solution: Solution | None = None

    def mean(self, design: SummedDesign, rows: PanelRows) -> np.ndarray:
        """The fitted values of the sorted rows, less their offset."""
        width = rows.X.shape[1]
        random = _random_columns(design, rows) @ self.coefficients[width:]
        return rows.X @ self.coefficients[:width] + random


def fit_jointly(design: SummedDesign, rows: PanelRows, cov_type: str) -> PanelEstimate:
    """Search over rho; at each value, whiten the rows and let the engine choose the smoothness."""
    series, width = rows.ar1(), rows.X.shape[1]
    data = np.column_stack([rows.X, rows.y])
    # Cross-products of centred columns keep their digits; the intercept takes the means back.
    means = data.mean(axis=0) * (design.names[:1] == ("Intercept",))
    means[0] = 0
    data -= means
    X, y, Z = data[:, :-1], data[:, -1], _random_columns(design, rows)
    engine_rows = _engine_rows(design, rows, X, Z, y)
    solution = fit_serial(engine_rows, series, Penalty.of(design.penalty_weights))
    assert solution.rho is not None
    rho, converged, links = solution.rho, bool(solution.converged), series.links(solution.rho)
    innovations = links.whiten((y - engine_rows.multiply(solution.coefficients))[:, None])[:, 0]
    periods = Groups(np.unique(rows.period, return_inverse=True)[1])
    uncentre = np.eye(width, design.layout.size)
    uncentre[0, :width] -= means[:-1]
    coefficients = np.r_[uncentre @ solution.coefficients, solution.coefficients[width:]]
    coefficients[0] += means[-1]

    notes = []
    if cov_type == "cluster":
        # Leaving a period out already shows the variance of effects that belong to it alone.
        prior = solution.factor.precision.copy()
        for level, block in zip(rows.levels, design.random_blocks, strict=True):
            prior[block] *= not is_nested(level, rows.period)
        columns = sparse.hstack([X, Z], format="csr")
        covariance = _by_period(solution, columns, links, innovations, periods, prior)
        covariance = uncentre @ covariance @ uncentre.T
        dof = min(len(periods.size) - 1.0, solution.residual_dof)
        if len(periods.size) < _FEW_PERIODS:
            notes.append(
                f"Standard errors clustered on only {len(periods.size)} periods are rough."
            )
    else:
        covariance, dof = solution.covariance(uncentre.T), solution.residual_dof
        if correlation := _shared(innovations, periods):
            notes.append(
                f"Units share shocks within a period (mean correlation {correlation:.2f}), so "
                "standard errors and bands may be too narrow. Pass cov_type='cluster'. The "
                "homogeneity test allows for such shocks either way."
            )
    if correlation := _shared(innovations, Groups(rows.cells(design.keys))):
        factor = ":".join(key if key.isidentifier() else f"`{key}`" for key in design.keys)
        notes.append(
            f"Units with the same readings have correlated errors ({correlation:.2f}), so the "
            f"smooths count the same evidence many times and overfit. Add (1 | {factor})."
        )
    if abs(rho) > 0.98:
        notes.append(
            f"The AR(1) coefficient is {rho:.3f}, close to a random walk. If units differ in "
            "level, add a term such as (1 | unit); if the response trends, model the trend."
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


def _random_columns(design: SummedDesign, rows: PanelRows) -> sparse.csr_array:
    """Z, in the order of the random effects' coefficients."""
    count, width = rows.X.shape
    Z = sparse.csr_array((count, design.layout.size - width))
    for level, slope, block in zip(rows.levels, rows.slopes, design.random_blocks, strict=True):
        Z += sparse.csr_array((slope, (np.arange(count), block.start - width + level)), Z.shape)
    return Z


def _engine_rows(
    design: SummedDesign, rows: PanelRows, X: np.ndarray, Z: sparse.csr_array, y: np.ndarray
) -> Rows:
    """The eliminated factor goes by its levels, and the other random effects as columns."""
    count, layout = len(y), design.layout
    zeros = np.zeros(count, dtype=np.intp)
    dense = np.hstack([X, Z[:, : layout.width - X.shape[1]].toarray()])
    columns = Columns((KroneckerBlock(dense, np.ones((1, 1)), 0),), zeros)
    eliminated = [j for j, term in enumerate(design.random) if term.start is None]
    return Rows(
        layout=layout,
        groups=(GroupRows(0, slice(0, count), columns),),
        order=np.arange(count),
        level=rows.levels[eliminated[0]] if eliminated else zeros,
        effects=np.reshape([rows.slopes[j] for j in eliminated], (len(eliminated), count)).T,
        offset=np.zeros(count),
        y=y,
        weights=np.ones(count),
    )


def _by_period(
    solution: Solution,
    columns: sparse.csr_array,
    links: Links,
    innovations: np.ndarray,
    periods: Groups,
    prior: np.ndarray,
) -> np.ndarray:
    """The covariance from leaving out one period at a time, plus the `prior`'s share for bias."""
    size = len(prior)
    check_memory(40.0 * size**2, f"cov_type='cluster' with {size:,} coefficients", "Leave it out.")
    X, inverse = links.matrix() @ columns, solution.factor.solve(np.eye(size))
    shifts = []
    for rows in np.split(np.argsort(periods.code, kind="stable"), np.cumsum(periods.size)[:-1]):
        # With B = H^-1 X' for the period's rows, leaving it out moves b by B (I - X B)^-1 e.
        Q, R = np.linalg.qr(X[rows].toarray())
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
    bias = solution.scale * (inverse * prior) @ inverse
    return (count - 1) / count * moved.T @ moved + bias


def _shared(innovations: np.ndarray, groups: Groups) -> float:
    """The mean correlation of two innovations in a group if it is clear, and otherwise 0."""
    pairs = float(groups.size @ (groups.size - 1))
    squares = innovations @ innovations
    if not pairs or not squares:
        return 0.0
    products = np.sum(groups.sum(innovations) ** 2) - squares
    correlation = float(products / pairs / (squares / len(innovations)))
    return correlation if correlation >= max(0.02, 5 * np.sqrt(2 / pairs)) else 0.0
