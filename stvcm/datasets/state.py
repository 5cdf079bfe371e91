"""An invented state with streets, communities and bank branches, and planted inequities."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

_YEARS = np.arange(1996, 2009)
_CELL = 20.0  # km across a community
_MOST = {"communities": 100_000, "sites": 1_000_000, "nodes": 5_000_000}
_INCOME_DEVIATIONS = {"bank1": 0.0, "bank2": 0.15, "bank3": -0.15}


def simulate_state(
    communities: int = 196, sites: int = 6000, nodes: int = 10_000, *, seed: Any = 0
) -> dict[str, pd.DataFrame]:
    """Simulate the raw tables for a study of access to three banks, 1996 to 2008.

    Branches grow more slowly than population, so that cities have more people per branch.
    Beyond that, the log of the people per branch changes with each standardised covariate:

    - `income` lowers it everywhere, by an amount that grows and then eases;
    - `black` raises it in the south-east only, steadily more from nothing in 1996;
    - `hispanic` has no effect;
    - "bank3" favours high incomes more than the banks do on average, and "bank2" less.

    Parameters
    ----------
    communities, sites, nodes
        The number of communities; and roughly those of the branches open in a year and of
        the street junctions. The limits are 100,000, one million and five million.
    seed
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    dict of DataFrame
        Coordinates and lengths are in km. "communities" has a row a year: `community`, `t`,
        `population`, the covariates, their planted effects (`true_income` and so on) and the
        outline, `wkt`. "sites" has `site`, `provider`, `x`, `y`, `opened` and `closed`;
        "nodes" has `node`, `x` and `y`; "edges" has `from`, `to` and `length`.

    Examples
    --------
    >>> state = simulate_state(communities=9, sites=100, nodes=100)
    >>> list(state), len(state["communities"])
    (['communities', 'sites', 'nodes', 'edges'], 117)
    """
    for name, count in {"communities": communities, "sites": sites, "nodes": nodes}.items():
        if not isinstance(count, Integral) or not 4 <= int(count) <= _MOST[name]:
            raise ValueError(f"{name}={count!r} must be a whole number from 4 to {_MOST[name]:,}.")
    rng = np.random.default_rng(seed)
    corners = _outlines(rng, communities)
    extent = corners.max(axis=(0, 1))
    place = corners.mean(axis=1) / extent
    time = np.linspace(0, 1, len(_YEARS))

    cities = _bump(place, (0.3, 0.7), 0.13) * 2.5 + _bump(place, (0.75, 0.45), 0.1) * 1.5
    growth = np.outer(0.1 + 0.1 * cities, time)
    population = 20_000 * np.exp((cities + rng.normal(0, 0.1, communities))[:, None] + growth)
    covariates = {name: _covariate(rng, place) for name in ("income", "black", "hispanic")}
    effects = {
        "income": np.tile(-0.1 - 0.2 * np.sin(0.8 * np.pi * time), (communities, 1)),
        "black": 0.6 * np.outer(_bump(place, (0.8, 0.2), 0.22), time),
        "hispanic": np.zeros(population.shape),
    }
    crowding = sum(effects[name] * values for name, values in covariates.items())

    branches = []
    for bank, deviation in _INCOME_DEVIATIONS.items():
        noise = rng.normal(0, 0.1, population.shape)
        wanted = population**0.4 * np.exp(noise - crowding - deviation * covariates["income"])
        wanted *= sites / len(_INCOME_DEVIATIONS) / wanted.sum(axis=0).mean()
        branches.append(_branches(rng, corners, wanted).assign(provider=bank))
    table = pd.concat(branches, ignore_index=True).rename_axis("site").reset_index()

    rings = (", ".join(f"{x:.3f} {y:.3f}" for x, y in [*ring, ring[0]]) for ring in corners)
    areas = {
        "community": np.repeat(np.arange(communities), len(_YEARS)),
        "t": np.tile(_YEARS, communities),
        "population": population.round().astype(int).ravel(),
        **{name: values.ravel() for name, values in covariates.items()},
        **{f"true_{name}": values.ravel() for name, values in effects.items()},
        "wkt": np.repeat([f"POLYGON (({ring}))" for ring in rings], len(_YEARS)),
    }
    return {
        "communities": pd.DataFrame(areas),
        "sites": table[["site", "provider", "x", "y", "opened", "closed"]],
        **_streets(rng, nodes, extent),
    }


def _bump(place: np.ndarray, centre: tuple[float, float], width: float) -> np.ndarray:
    return np.exp(-0.5 * ((place - centre) ** 2).sum(axis=1) / width**2)


def _lattice(rng: np.random.Generator, columns: int, rows: int) -> np.ndarray:
    """Points near the whole numbers, as (rows, columns, 2)."""
    exact = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=2)
    return exact + rng.uniform(-0.2, 0.2, exact.shape)


def _outlines(rng: np.random.Generator, count: int) -> np.ndarray:
    """The corners, (count, 4, 2), of quadrilaterals that fit together."""
    side = int(np.ceil(np.sqrt(count))) + 1
    grid = (_CELL * (_lattice(rng, side, side) + 0.2)).round(3)
    corners = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=2)
    return corners.reshape(-1, 4, 2)[:count]


def _covariate(rng: np.random.Generator, place: np.ndarray) -> np.ndarray:
    """A standardised (communities, years) table: regional pattern, own level and drift."""
    regional = np.cos(place @ rng.normal(0, 4, 2) + rng.uniform(0, 2 * np.pi))
    level = 0.4 * regional + rng.normal(size=len(place))
    values = level[:, None] + rng.normal(0, 0.15, (len(place), len(_YEARS))).cumsum(axis=1)
    return (values - values.mean()) / values.std()


def _branches(rng: np.random.Generator, corners: np.ndarray, wanted: np.ndarray) -> pd.DataFrame:
    """Open and close branches at random places to keep near the `wanted` number each year."""
    targets = np.floor(wanted + rng.uniform(size=(len(wanted), 1))).astype(int)
    rows: list[list[float]] = []
    for community, counts in enumerate(targets):
        running: list[list[float]] = []
        for year, count in zip(_YEARS.tolist(), counts, strict=True):
            while len(running) > count:
                running.pop(rng.integers(len(running)))[2] = year
            while len(running) < count:
                running.append([community, year, np.nan])
                rows.append(running[-1])
    table = pd.DataFrame(rows, columns=["community", "opened", "closed"])
    u, v = rng.uniform(size=(2, len(table)))
    blend = np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])
    x, y = np.einsum("sc,scd->ds", blend, corners[table["community"].to_numpy(int)])
    return table.assign(x=x, y=y)


def _streets(rng: np.random.Generator, count: int, extent: np.ndarray) -> dict[str, pd.DataFrame]:
    """A crooked grid that lacks a quarter of its north-south links, yet is connected."""
    side = int(np.ceil(np.sqrt(count)))
    points = _lattice(rng, side, side).reshape(-1, 2) * extent / (side - 1)
    node = np.arange(side**2).reshape(side, side)
    built = rng.uniform(size=(side - 1, side)) < 0.75
    built[:, 0] = True
    tail = np.concatenate([node[:, :-1].ravel(), node[:-1][built]])
    head = np.concatenate([node[:, 1:].ravel(), node[1:][built]])
    length = np.hypot(*(points[tail] - points[head]).T) * rng.uniform(1, 1.2, len(tail))
    return {
        "nodes": pd.DataFrame({"node": node.ravel(), "x": points[:, 0], "y": points[:, 1]}),
        "edges": pd.DataFrame({"from": tail, "to": head, "length": length}),
    }
