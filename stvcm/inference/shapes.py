"""The simplest function that fits inside a band (Serban 2011, section 2.3)."""

from __future__ import annotations

import numpy as np


def simplest_shape(
    points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[str, np.ndarray | None]:
    """The shape, and the intercept and slopes of the function that shows it.

    `points` is (n, d); with d = 0 only a constant is tried.
    """
    if lower.max() <= upper.min():
        level = np.clip((lower + upper).mean() / 2, lower.max(), upper.min())
        return "constant", np.append(level, np.zeros(points.shape[1]))
    plane = _central_plane(points, lower, upper) if points.shape[1] else None
    return ("nonlinear", None) if plane is None else ("linear", plane)


def _central_plane(points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
    """Minimise the largest distance from the band's middle, in half-widths: a linear programme."""
    from scipy.optimize import linprog

    centre, spread = points.mean(axis=0), np.where(np.ptp(points, axis=0) > 0, points.std(0), 1)
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    level, unit = middle.mean(), half.mean()
    half = np.maximum(half, 1e-9 * unit)
    rows = (
        np.column_stack([np.ones(len(points)), (points - centre) / spread]) * (unit / half)[:, None]
    )
    target = (middle - level) / half

    # Few points bind, so solve on some and add the worst offenders until none is left.
    active = np.arange(0, len(points), max(len(points) // 100, 1))
    while True:
        slack = -np.ones((len(active), 1))
        answer = linprog(
            np.append(np.zeros(rows.shape[1]), 1),
            A_ub=np.block([[rows[active], slack], [-rows[active], slack]]),
            b_ub=np.append(target[active], -target[active]),
            bounds=(None, None),
        )
        if not answer.success:
            raise RuntimeError(f"The search for a line inside the band failed: {answer.message}")
        plane, distance = answer.x[:-1], answer.x[-1]
        if distance > 1:
            return None
        excess = np.abs(rows @ plane - target) - distance
        excess[active] = 0
        if excess.max() <= 1e-7:
            break
        active = np.union1d(active, np.argsort(excess)[-20:])
    slopes = unit * plane[1:] / spread
    return np.append(level + unit * plane[0] - centre @ slopes, slopes)
