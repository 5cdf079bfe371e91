"""The ingredients of the measure at the sample locations: travel costs and rates."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from stvcm.access import rates
from stvcm.access.communities import Communities
from stvcm.access.geometry import boundary_segments, shapely
from stvcm.access.problems import Problems
from stvcm.access.sites import ServiceSites
from stvcm.access.streets.routes import Routes
from stvcm.access.timeline import StudyTimes
from stvcm.errors import DataError


@dataclass(frozen=True, eq=False)
class Study:
    """The inputs, read and checked."""

    communities: Communities
    sites: ServiceSites
    timeline: StudyTimes
    locations: np.ndarray  # (locations, 2)
    owner: np.ndarray  # (locations,) the community of each
    problems: Problems

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums over each community's locations, from (locations, times) values."""
        size = len(self.communities.labels)
        return np.column_stack([np.bincount(self.owner, column, size) for column in values.T])

    def flag(self, problem: str, affected: np.ndarray, provider: Any = None) -> None:
        """Record the communities and times with affected locations: (locations, times)."""
        counts = self.totals(affected).astype(int)
        community, time = np.nonzero(counts)
        self.problems.add(
            problem,
            community=self.communities.labels[community],
            t=self.timeline.labels[time],
            provider=provider,
            locations=counts[community, time],
        )


class Travel:
    """The travel cost C: the mean distance to the k nearest open sites."""

    def __init__(self, study: Study, routes: Routes, k: int) -> None:
        self._study, self._routes, self._k = study, routes, k
        self._stranded, far_sites = np.split(routes.too_far, [len(study.locations)])
        self.usable_sites = ~far_sites
        if self._stranded.all() or far_sites.all():
            raise DataError(
                f"Every {'site' if far_sites.all() else 'community'} is beyond the snap limit "
                f"({routes.limit_text}), by up to {routes.gaps.max():.6g}. Check that the "
                "communities, the sites and the network share one coordinate system."
            )
        study.problems.words["limit"] = routes.limit_text
        study.problems.add("site beyond snap limit", site=study.sites.labels[far_sites])
        counts = study.totals(self._stranded[:, None])[:, 0].astype(int)
        study.problems.add(
            "location beyond snap limit",
            community=study.communities.labels[counts > 0],
            locations=counts[counts > 0],
        )
        isolated = routes.isolated_sites() & ~far_sites
        study.problems.add("isolated site", site=study.sites.labels[isolated])

    def costs(self, is_open: np.ndarray) -> np.ndarray:
        """C at each location and time, NaN where there is none."""
        cost = self._routes.nearest(is_open, self._k).mean(axis=2)
        cost[self._stranded] = np.nan
        return np.where(np.isinf(cost), np.nan, cost)

    def explain(self, cost: np.ndarray, is_open: np.ndarray, provider: Any) -> None:
        """Record why costs are missing."""
        enough = is_open.sum(axis=0) >= self._k
        times = self._study.timeline.labels[~enough]
        self._study.problems.add("too few sites", t=times, provider=provider)
        self._study.flag(
            "unreachable", np.isnan(cost) & enough & ~self._stranded[:, None], provider
        )


class Rates:
    """The population rate P and the service rate R, per unit of area."""

    def __init__(
        self, study: Study, population: np.ndarray, usable_sites: np.ndarray, bandwidth: Any
    ) -> None:
        self._study, sites = study, study.sites
        points = sites.points[usable_sites]
        if study.communities.polygons is None:
            region = shapely.multipoints(np.vstack([study.locations, points])).convex_hull
        else:
            region = shapely.union_all(study.communities.polygons[np.unique(study.owner)])
        shapely.prepare(region)
        # Sites on the boundary, as on a street that borders the region, are inside it.
        slack = 1e-6 * np.ptp(np.reshape(region.bounds, (2, 2)), axis=0).max()
        self._inside = usable_sites & shapely.dwithin(region, shapely.points(sites.points), slack)
        if not self._inside.any():
            raise DataError(
                "No site lies inside a community, so there is no service rate. Check that they "
                "share a coordinate system, or pass population=None for travel costs alone."
            )
        study.problems.add("site outside region", site=sites.labels[usable_sites & ~self._inside])

        if bandwidth is None:
            centres = study.communities.centres[np.unique(study.owner)]
            counts = sites.is_open[self._inside].sum(axis=0)
            spread = np.vstack([centres, np.unique(sites.points[self._inside], axis=0)])
            bandwidth = rates.scott_bandwidth(spread, counts[counts > 0].mean()) or 1.0
        self.bandwidth = _pair(bandwidth)
        # Points along one line enclose no region, and get no edge correction.
        flat = region.area <= slack * region.length
        boundary = None if flat else boundary_segments(region)
        self._share = {
            sd: 1.0
            if boundary is None
            else rates.share_inside(study.locations, boundary, sd)[:, None]
            for sd in set(self.bandwidth)
        }
        residents = population[study.owner] / np.bincount(study.owner)[study.owner, None]
        self.population = self._rate(study.locations, residents, self.bandwidth[0])

    def _rate(self, points: np.ndarray, weights: np.ndarray, sd: float) -> np.ndarray:
        if not len(points):
            return np.zeros((len(self._study.locations), weights.shape[1]))
        return rates.kernel_sums(self._study.locations, points, weights, sd) / self._share[sd]

    def service(self, is_open: np.ndarray) -> np.ndarray:
        """R at each location and time."""
        counted = self._inside & is_open.any(axis=1)
        weights = is_open[counted].astype(float)
        return self._rate(self._study.sites.points[counted], weights, self.bandwidth[1])

    def remote(self, is_open: np.ndarray, service: np.ndarray) -> np.ndarray:
        """Which locations, at each time, are over four bandwidths from every counted site."""
        sd, study = self.bandwidth[1], self._study
        # A site within that distance would by itself give a higher rate than this.
        remote = service * self._share[sd] * 2 * np.pi * sd**2 < is_open.sum(axis=0) * np.exp(-8)
        for time in np.flatnonzero(remote.any(axis=0)):
            rows = np.flatnonzero(remote[:, time])
            tree = KDTree(study.sites.points[self._inside & is_open[:, time]])
            remote[rows, time] = tree.query(study.locations[rows])[0] > 4 * sd
        return remote


def _pair(bandwidth: Any) -> tuple[float, float]:
    pair = tuple(bandwidth) if np.ndim(bandwidth) == 1 else (bandwidth, bandwidth)
    if len(pair) != 2 or not all(isinstance(h, Real) and 0 < float(h) < np.inf for h in pair):
        raise ValueError(
            f"bandwidth={bandwidth!r} must be a positive distance, or a pair of them for the "
            "population and the sites."
        )
    return float(pair[0]), float(pair[1])
