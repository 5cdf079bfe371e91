"""Areal counts whose coefficients vary as in the simulation of Cai et al. (2013, section 4)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stvcm.datasets.bundled import load_carolinas, load_carolinas_adjacency


def simulate_counts(
    times: int = 10, *, expected: float = 1.0, seed: int | None = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Poisson counts for South Carolina's 46 counties, with one covariate in each of four roles.

    The covariates are uniform on (0, 1). The intercept and the fixed effects of x2, x3 and x4 are
    1. The coefficient of x2 varies over space and time, that of x3 over space, and that of x4
    over time; x5 has no effect. The random walks' steps have variances 0.5 (x2) and 1 (x4).

    The paper gives no numbers for its clusters. Here x2 has four, the map's quarters, with means
    from -1.5 to 1.5, and x3 has five, bands from north to south, with means from -1 to 1. Within
    a cluster the standard deviation is 0.1.

    Parameters
    ----------
    times
        The number of years.
    expected
        The expected count of every row.
    seed
        The seed of the random numbers.

    Returns
    -------
    data
        ``county`` (its FIPS code), ``name``, ``year``, ``x_km``, ``y_km``, ``cases``, ``expected``,
        ``x2`` to ``x5``, and the truth: ``true_x2`` to ``true_x5`` and ``true_risk``.
    adjacency
        The edge list of the counties.

    Examples
    --------
    >>> data, adjacency = simulate_counts()
    >>> len(data), data["county"].nunique()
    (460, 46)
    """
    if not isinstance(times, int | np.integer) or times < 2:
        raise ValueError(f"times={times!r} must be a whole number, at least 2.")
    if not 0 < expected < np.inf:
        raise ValueError(f"expected={expected!r} must be a positive number.")
    rng = np.random.default_rng(seed)
    counties = load_carolinas().query("state == 'SC'").drop_duplicates("fips").sort_values("fips")
    edges = load_carolinas_adjacency()
    edges = edges[edges.isin(set(counties["fips"])).all(axis="columns")].reset_index(drop=True)
    east, north = counties["x_km"].to_numpy(), counties["y_km"].to_numpy()
    n = len(counties)

    quarter = 2 * (east > np.median(east)) + (north > np.median(north))
    band = north.argsort().argsort() * 5 // n
    spatial, temporal = np.zeros((n, 4)), np.zeros((times, 4))
    spatial[:, 0] = rng.normal(quarter - 1.5, 0.1)
    spatial[:, 1] = rng.normal(0.5 * band - 1.0, 0.1)
    temporal[:, [0, 2]] = rng.normal(0, np.sqrt([0.5, 1.0]), (times, 2)).cumsum(axis=0)

    area, time = np.repeat(np.arange(n), times), np.tile(np.arange(times), n)
    theta = np.array([1.0, 1.0, 1.0, 0.0]) + spatial[area] + temporal[time]
    x = rng.uniform(size=theta.shape)
    risk = np.exp(1 + (x * theta).sum(axis=1))
    names = ["x2", "x3", "x4", "x5"]
    columns = {
        "county": counties["fips"].to_numpy()[area],
        "name": counties["county"].to_numpy()[area],
        "year": time + 1,
        "x_km": east[area],
        "y_km": north[area],
        "cases": rng.poisson(expected * risk),
        "expected": float(expected),
        **dict(zip(names, x.T, strict=True)),
        **{f"true_{name}": values for name, values in zip(names, theta.T, strict=True)},
        "true_risk": risk,
    }
    return pd.DataFrame(columns), edges
