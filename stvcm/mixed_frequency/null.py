"""The constant-effect model behind the homogeneity test: fit it, simulate from it, refit it.

The model is the user's, with a level for each group. Without those levels, a group whose slope
differs would also sit far above or below the rest, by an amount that depends on where the
covariate's zero happens to lie, and that would swamp the residuals.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, special

from stvcm.correlation.ar1 import AR1, Links
from stvcm.errors import DataError
from stvcm.inference.monte_carlo import critical_value
from stvcm.mixed_frequency.serial import WithinCorrelation, adjacent
from stvcm.mixed_frequency.slopes import Groups, PairsBootstrap, dispersion, distances, mean_gap
from stvcm.runtime import run_tasks, seeded_batches

FEWEST_PAIRS = 5
_BATCH_CELLS = 65_536


class ConstantEffect:
    """Least squares with a level per group, as a function of the response.

    Parameters
    ----------
    design
        The model's columns, splines included, with rows sorted by unit and period.
    column
        The column whose coefficient is tested, or None for the AR(1) coefficient.
    unit, period, series
        Each row's unit (0, 1, ...) and period, and the links between a unit's rows.
    across
        "unit" or "time": what the groups are.
    """

    def __init__(
        self,
        design: np.ndarray,
        column: int | None,
        unit: np.ndarray,
        period: np.ndarray,
        series: AR1,
        across: str,
    ) -> None:
        self.series, serial = series, across == "unit"
        self.adjacent = series.later[adjacent(series)]
        period = np.unique(period, return_inverse=True)[1]
        self.groups = Groups(unit if serial else period)
        # Rows that share a random sign keep their dependence in the null replicates.
        self.cluster = period if serial else unit
        self.correlation = WithinCorrelation(series, unit) if serial else None

        centred = self.groups.centre(design)
        self.tested = None if column is None else centred[:, [column]]
        varies = _norm(centred) > 1e-10 * _norm(design)
        if column is not None:
            varies[column] = False
        self.basis = _orthonormal(centred[:, varies])
        self.members, self.too_short, self.constant = self._sort_groups(design, column)
        self.freedom = len(design) - len(self.groups.size) - self.basis.shape[1]
        if self.tested is not None:
            self.freedom -= 1
            self._own = self.tested - self.basis @ (self.basis.T @ self.tested)

    def _sort_groups(
        self, design: np.ndarray, column: int | None
    ) -> tuple[dict[int, np.ndarray], np.ndarray, np.ndarray]:
        """The pairs of each group that can have a slope, and the two kinds that cannot."""
        code, count = self.groups.code, len(self.groups.size)
        rows = self.adjacent if column is None else np.argsort(code, kind="stable")
        pairs = np.bincount(code[rows], minlength=count)
        short = pairs < FEWEST_PAIRS
        flat = np.zeros(count, bool)
        if self.tested is not None:
            spread = self.groups.sum(self.tested[:, 0] ** 2)
            flat = ~short & (spread <= 1e-24 * self.groups.sum(design[:, column] ** 2))
        split = np.split(rows, np.cumsum(pairs)[:-1])
        members = {int(g): split[g] for g in np.flatnonzero(~short & ~flat)}
        return members, np.flatnonzero(short), np.flatnonzero(flat)

    @property
    def identified(self) -> bool:
        """Whether the tested column says anything that the levels and the others do not."""
        return self.tested is None or bool(_norm(self._own)[0] > 1e-7 * _norm(self.tested)[0])

    def fit(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The common slope and the residuals, for each column of `y`."""
        residuals = self.groups.centre(y)
        residuals -= self.basis @ (self.basis.T @ residuals)
        if self.tested is None:
            return np.zeros(y.shape[1]), residuals
        slope = (self._own.T @ residuals)[0] / np.sum(self._own**2)
        residuals -= self._own * slope
        return slope, residuals

    def pairs(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Refit, and return the centred pairs whose slope in a group is that group's effect."""
        slope, residuals = self.fit(y)
        if self.tested is None:
            paired = np.bincount(self.adjacent, minlength=len(y)).astype(float)[:, None]
            size = np.maximum(self.groups.sum(paired), 1)
            before, now = (
                values - (self.groups.sum(paired * values) / size)[self.groups.code]
                for values in (residuals[self.series.previous], residuals)
            )
            return before, now
        partial_residuals = residuals + self.tested * slope
        if self.correlation is None:
            return self.tested, partial_residuals
        links = self.series.links(self.correlation(residuals))
        white_x, white_y = self._whiten(links, self.tested, partial_residuals)
        return white_x, white_y

    def _whiten(self, links: Links, *arrays: np.ndarray) -> list[np.ndarray]:
        level = links.whiten(np.ones((self.series.size, 1)))
        return self.groups.remove(level, *map(links.whiten, arrays))

    def generator(self, y: np.ndarray) -> NullData:
        """The fitted model for one response, ready to simulate from."""
        _, residuals = self.fit(y)
        if _norm(residuals)[0] <= 1e-10 * _norm(y - y.mean())[0]:
            raise DataError(
                "The model leaves no residuals once each group has its own level, so there is "
                "nothing to resample. Check that the response is not made from the covariates."
            )
        # Flipping a unit's whole series flips its innovations too: across time, rho plays no part.
        rho = np.zeros(1) if self.correlation is None else self.correlation(residuals)
        links = self.series.links(rho)
        (innovations,) = self._whiten(links, residuals)
        # Give back the variance that each level and the common coefficients took.
        level = links.whiten(np.ones_like(y)) ** 2
        kept = 1 - level / self.groups.sum(level)[self.groups.code]
        common = (len(y) - len(self.groups.size)) / self.freedom
        shocks = links.spread * innovations * np.sqrt(common / np.maximum(kept, 1e-8))
        return NullData(y - residuals, shocks, links, self.cluster)


@dataclass(frozen=True, eq=False)
class NullData:
    """A wild bootstrap: every innovation stays in its place and takes its cluster's random sign."""

    mean: np.ndarray
    shocks: np.ndarray
    links: Links
    cluster: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Responses with a constant effect, one per column."""
        signs = rng.choice([-1.0, 1.0], size=(self.cluster.max() + 1, count))
        errors = signs[self.cluster] * self.shocks
        if self.links.carried.any():
            errors = self.links.accumulate(errors)
        return self.mean + errors


@dataclass(frozen=True, eq=False)
class Replicates:
    """The observed slopes, and each statistic for the data (first) and the null replicates."""

    slope: np.ndarray
    se: np.ndarray
    half_width: np.ndarray
    statistics: dict[str, np.ndarray]

    def stands_out(self, level: float) -> np.ndarray:
        """Which groups are farther out than the farthest one usually is under the null."""
        limit = critical_value(self.statistics["farthest"][1:], level)
        return distances(self.slope, self.se) > limit


def replicate(
    model: ConstantEffect,
    y: np.ndarray,
    *,
    level: float = 0.95,
    n_boot: int = 200,
    n_sim: int = 200,
    seed: Any = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> Replicates:
    """Work out the statistics for `y` and for `n_sim` responses drawn from its null model."""
    rng = np.random.default_rng(seed)
    bootstrap = PairsBootstrap(list(model.members.values()), n_boot, rng)
    null = model.generator(y[:, None])
    z = float(special.ndtri((1 + level) / 2))
    slope, se = bootstrap(*model.pairs(y[:, None]))
    batches = run_tasks(
        partial(_null_batch, model, null, bootstrap, z),
        seeded_batches(n_sim, max(_BATCH_CELLS // len(y), 8), int(rng.integers(2**63))),
        executor=executor,
        progress=progress,
        description="Null replicates",
    )
    values = np.hstack([_statistics(slope, se, z), *batches])
    statistics = dict(zip(("d", "q", "farthest"), values, strict=True))
    return Replicates(slope[:, 0], se[:, 0], z * se[:, 0], statistics)


def _null_batch(
    model: ConstantEffect,
    null: NullData,
    bootstrap: PairsBootstrap,
    z: float,
    batch: tuple[int, np.random.SeedSequence],
) -> np.ndarray:
    count, seed = batch
    responses = null.draw(count, np.random.default_rng(seed))
    return _statistics(*bootstrap(*model.pairs(responses)), z)


def _statistics(slope: np.ndarray, se: np.ndarray, z: float) -> np.ndarray:
    gap = mean_gap(slope - z * se, slope + z * se)
    return np.array([gap, dispersion(slope, se), distances(slope, se).max(axis=0)])


def _norm(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span. The levels may have made some of them redundant."""
    return linalg.orth(columns / _norm(columns), rcond=1e-8) if columns.size else columns
