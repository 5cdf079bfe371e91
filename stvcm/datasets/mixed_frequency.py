"""Panels with a high-frequency covariate, after Pamplona, Lansangan and Barrios (2019)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import check_choice

_Z_MEAN, _Z_VARIANCE, _W_MEAN, _INNOVATION_VARIANCE = 100.0, 10.0, 50.0, 5.0


def simulate_mixed_frequency(
    units: int = 50,
    periods: int = 50,
    subperiods: int = 12,
    *,
    shares: tuple[float, float, float, float] = (30, 30, 30, 10),
    rho: float = 0.5,
    noise: float = 1.0,
    covariate_rho: float = 0.0,
    curve: Callable[[np.ndarray], np.ndarray] | None = None,
    timing: Sequence[float] | None = None,
    vary: str = "z",
    across: str = "unit",
    affected: int = 0,
    deviation: float = 1.0,
    common_shocks: float = 0.0,
    sd_ratio: float = 1.0,
    seed: Any = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate y = sum of f(x) over sub-periods + beta z + gamma w + AR(1) errors.

    x is uniform on (0, 1), z is normal with mean 100 and variance 10, w is Poisson with mean 50,
    and the innovations are normal with variance 5.

    Parameters
    ----------
    units, periods, subperiods
        The paper's N, T and K.
    shares
        The variances of the summed smooth, of beta z, of gamma w and of the innovations stand in
        these proportions when `noise=1`. They fix the size of f, beta and gamma.
    rho
        The errors' AR(1) coefficient.
    noise
        Multiplies the innovations: the paper's m.
    covariate_rho
        The AR(1) coefficient of z. Its variance stays 10.
    curve
        The shape of f on (0, 1); a straight line by default.
    timing
        A factor for each sub-period, by which f is multiplied there; by default all are 1.
    vary, across, affected, deviation
        In `affected` units (or periods, with `across="time"`), chosen at random, the coefficient
        of `vary` ("z", "w" or "rho") is multiplied by 1 + `deviation`.
    common_shocks
        The share of the innovations' variance that all units have in common in a period.
    sd_ratio
        The largest error SD of a unit over the smallest.
    seed
        Seeds the random numbers.

    Returns
    -------
    low : DataFrame
        unit, t, y, z, w, and the truth: smooth (the sum of f), beta, gamma and rho.
    high : DataFrame
        unit, t, k, x, and the true f.

    Examples
    --------
    >>> low, high = simulate_mixed_frequency(10, 20, affected=2)
    >>> len(low), len(high), sorted(low["beta"].round(2).unique().tolist())
    (200, 2400, [1.22, 2.45])
    """
    check_choice("vary", vary, ("z", "w", "rho"))
    check_choice("across", across, ("unit",) if vary == "rho" else ("unit", "time"))
    groups = units if across == "unit" else periods
    changed_rho = rho * (1 + deviation) if vary == "rho" and affected else rho
    counts, named = (units, periods, subperiods, affected), "units, periods, subperiods, affected"
    for holds, rule in [
        (all(isinstance(n, Integral) for n in counts), f"{named} must be whole numbers"),
        (min(units, periods, subperiods) >= 1, "units, periods and subperiods must be at least 1"),
        (curve is None or callable(curve), "curve must be a function, such as np.sin"),
        (
            timing is None or np.shape(timing) == (subperiods,),
            "timing needs one a sub-period",
        ),
        (len(shares) == 4 and min(shares) >= 0 < shares[3], "shares must be four, the last > 0"),
        (max(abs(rho), abs(covariate_rho)) < 1, "rho and covariate_rho must lie in (-1, 1)"),
        (abs(changed_rho) < 1, "rho * (1 + deviation) must lie in (-1, 1)"),
        (0 <= affected <= groups, f"affected must lie between 0 and {groups}"),
        (0 <= common_shocks <= 1, "common_shocks must lie between 0 and 1"),
        (noise >= 0 and sd_ratio >= 1, "noise must be at least 0, and sd_ratio at least 1"),
    ]:
        if not holds:
            raise ValueError(f"{rule}.")

    rng = np.random.default_rng(seed)
    shape = (units, periods)
    x = rng.random((*shape, subperiods))
    z = _autoregress(rng.standard_normal(shape), np.full(units, covariate_rho))
    z = _Z_MEAN + z * np.sqrt(_Z_VARIANCE * (1 - covariate_rho**2))
    w = rng.poisson(_W_MEAN, shape).astype(float)
    shocks = np.sqrt(1 - common_shocks) * rng.standard_normal(shape)
    shocks += np.sqrt(common_shocks) * rng.standard_normal(periods)
    sd = rng.permutation(np.geomspace(1, sd_ratio, units))
    sd *= noise * np.sqrt(_INNOVATION_VARIANCE / np.mean(sd**2))

    curve = curve or (lambda values: values)
    curve_variance = subperiods * np.var(curve((np.arange(2000) + 0.5) / 2000))
    if not curve_variance > 0:
        raise ValueError("curve must vary over (0, 1). For no effect, set the first share to 0.")
    wanted = _INNOVATION_VARIANCE * np.array(shares[:3]) / shares[3]
    size, beta, gamma = np.sqrt(wanted / [curve_variance, _Z_VARIANCE, _W_MEAN])
    truth = {
        "z": np.full(shape, beta),
        "w": np.full(shape, gamma),
        "rho": np.full(shape, 1.0 * rho),
    }
    chosen = rng.permutation(groups)[:affected]
    (truth[vary] if across == "unit" else truth[vary].T)[chosen] *= 1 + deviation

    f = size * curve(x) * (1 if timing is None else np.asarray(timing))
    smooth = f.sum(axis=2)
    errors = _autoregress(shocks * sd[:, None], truth["rho"][:, 0])
    y = smooth + truth["z"] * z + truth["w"] * w + errors
    low = _table(
        ("unit", "t"), y=y, z=z, w=w, smooth=smooth, beta=truth["z"], gamma=truth["w"],
        rho=truth["rho"],
    )  # fmt: skip
    return low, _table(("unit", "t", "k"), x=x, f=f)


def _autoregress(shocks: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """A stationary AR(1) series along each row."""
    series = shocks.copy()
    series[:, 0] /= np.sqrt(1 - rho**2)
    for t in range(1, series.shape[1]):
        series[:, t] += rho * series[:, t - 1]
    return series


def _table(axes: tuple[str, ...], **arrays: np.ndarray) -> pd.DataFrame:
    """A row for each cell of the arrays, with its position counted from 1."""
    positions = np.indices(next(iter(arrays.values())).shape) + 1
    columns = dict(zip(axes, positions, strict=True)) | arrays
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
