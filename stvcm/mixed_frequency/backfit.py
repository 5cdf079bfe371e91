"""The five steps of Malabanan and Barrios, as Pamplona, Lansangan and Barrios (2019) give them."""

from __future__ import annotations

import numpy as np

from stvcm.correlation.ar1 import AR1
from stvcm.engine.errors.serial import LARGEST_RHO
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.penalty import Penalty
from stvcm.errors import DataError
from stvcm.linalg.products import CrossProducts
from stvcm.mixed_frequency.design import SummedDesign
from stvcm.mixed_frequency.joint import PanelEstimate
from stvcm.mixed_frequency.keys import name_groups
from stvcm.mixed_frequency.null import FEWEST_PAIRS
from stvcm.mixed_frequency.rows import PanelRows
from stvcm.mixed_frequency.serial import adjacent

_MOST_PASSES = 50
_SETTLED = 0.01  # the paper's rule: stop when the prediction error changes by less than 1%


def backfit(design: SummedDesign, rows: PanelRows) -> PanelEstimate:
    """Estimate the smooths, the coefficients and rho in turn, each from what the others leave."""
    if design.names[:1] != ("Intercept",):
        raise ValueError("method='backfit' needs an intercept: keep it, or use method='reml'.")
    if design.random:
        raise ValueError("method='backfit' takes no random effects: use method='reml'.")
    series, y = rows.ar1(), rows.y
    linear = np.arange(1, len(design.parametric.names))
    curved = np.arange(len(design.parametric.names), rows.X.shape[1])
    centred = rows.X - rows.X.mean(axis=0)
    Z, S = centred[:, linear], np.column_stack([np.ones(len(y)), centred[:, curved]])
    penalty = Penalty.of(design.penalty_weights[:, np.r_[0, curved]])
    averaging, notes = _unit_regressions(rows, rows.X[:, linear], design.names[1:])
    pairs = np.bincount(rows.unit[series.later], adjacent(series), rows.unit[-1] + 1)
    paired = pairs >= FEWEST_PAIRS
    if not paired.any():
        raise DataError(
            f"Every unit is too short for backfitting, which needs {FEWEST_PAIRS} pairs of "
            "consecutive periods for a unit's own AR(1) coefficient. Use method='reml'."
        )
    if not paired.all():
        short = name_groups(rows.labels("unit")[~paired])
        notes.append(f"The average of rho leaves out units that are too short: {short}.")

    y = y - y.mean()
    working, slopes, errors = y, np.zeros(len(linear)), [np.inf]
    converged = False
    while not converged and len(errors) <= _MOST_PASSES:
        # 1. Smooth what the covariates leave.
        solution = fit_reml(CrossProducts.of_matrix(S, working - Z @ slopes), penalty)
        smooth = S[:, 1:] @ solution.coefficients[1:]
        # 2. Regress the rest on the covariates in each unit, and average.
        slopes = averaging @ (working - smooth)
        residuals = y - smooth - Z @ slopes
        # 3. Fit an AR(1) to each unit's residuals, and average.
        rho = _mean_rho(residuals, series, rows.unit, paired)
        # 4. Take from the original response the part of its error that the past predicts.
        predicted = series.links(rho).carried[:, 0] * residuals[series.previous]
        working = y - predicted
        # 5. Repeat until the mean squared prediction error settles.
        errors.append(np.mean((residuals - predicted) ** 2))
        converged = bool(abs(errors[-2] - errors[-1]) <= _SETTLED * errors[-1])

    converged &= bool(solution.converged)
    if not converged:
        notes.append("Backfitting did not converge: do not rely on it. Try method='reml'.")
    if abs(rho) == LARGEST_RHO:
        notes.append(f"The units' AR(1) coefficients average 1 or more in size; {rho} is used.")
    coefficients = np.r_[0, slopes, solution.coefficients[1:]]
    coefficients[0] = np.mean(rows.y - rows.X @ coefficients)
    edf = np.r_[np.ones(1 + len(linear)), solution.edf[1:]]
    scale = float(residuals @ residuals / max(len(y) - edf.sum(), 1))
    return PanelEstimate(coefficients, edf, rho, scale, converged, len(errors) - 1, tuple(notes))


def _unit_regressions(
    rows: PanelRows, Z: np.ndarray, names: tuple[str, ...]
) -> tuple[np.ndarray, list[str]]:
    """The matrix that takes a response to the mean of the units' least-squares slopes."""
    width, labels = Z.shape[1], rows.labels("unit")
    averaging = np.zeros((width, len(Z)))
    if not width:
        return averaging, []
    left_out: dict[str, list[int]] = {}
    for unit, own in enumerate(np.split(np.arange(len(Z)), np.flatnonzero(np.diff(rows.unit)) + 1)):
        columns = Z[own] - Z[own].mean(axis=0)
        size = np.linalg.norm(columns, axis=0)
        flat = np.flatnonzero(size <= 1e-12 * np.linalg.norm(Z[own], axis=0))
        if len(own) < max(width + 2, FEWEST_PAIRS):
            left_out.setdefault("too short", []).append(unit)
        elif flat.size:
            left_out.setdefault(f"{names[flat[0]]} is constant", []).append(unit)
        elif np.linalg.matrix_rank(columns / size, tol=1e-7) < width:
            left_out.setdefault("collinear covariates", []).append(unit)
        else:
            averaging[:, own] = np.linalg.pinv(columns / size) / size[:, None]
    used = len(labels) - sum(map(len, left_out.values()))
    named = "; ".join(f"{why}: {name_groups(labels[units])}" for why, units in left_out.items())
    if not used:
        raise DataError(
            f"Backfitting regresses within each unit, and no unit allows that ({named}). "
            "Use method='reml', or remove the terms that are constant within units."
        )
    notes = [f"The average of the coefficients leaves out some units ({named})."] if named else []
    return averaging / used, notes


def _mean_rho(residuals: np.ndarray, series: AR1, unit: np.ndarray, paired: np.ndarray) -> float:
    later = series.later[adjacent(series)]
    now, before = residuals[later], residuals[series.previous[later]]
    products, squares = (
        np.bincount(unit[later], values, len(paired))[paired]
        for values in (now * before, before * before)
    )
    return float(
        np.clip(np.mean(products / np.maximum(squares, 1e-300)), -LARGEST_RHO, LARGEST_RHO)
    )
