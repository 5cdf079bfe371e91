"""`accessibility`: equation 1.1 of Serban (2011), from the user's tables to the result."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.access import limits
from stvcm.access.exponent import choose_exponent
from stvcm.access.network import Network
from stvcm.access.problems import Problems
from stvcm.access.result import Accessibility
from stvcm.access.timeline import TIME_NAMES, StudyTimes, find_column
from stvcm.errors import DataError, warn
from stvcm.inputs.tables import as_frame
from stvcm.runtime import Progress

if TYPE_CHECKING:
    from stvcm.access.study import Study


def accessibility(
    communities: Any,
    sites: Any,
    *,
    network: Network | None = None,
    population: str | None = "population",
    times: Any = None,
    provider: str | None = None,
    community: str | None = None,
    time: str | None = None,
    opened: str | None = None,
    closed: str | None = None,
    coords: Sequence[str] = ("x", "y"),
    k: int = 3,
    n_locations: int = 20,
    beta: float | str | None = None,
    bandwidth: float | tuple[float, float] | None = None,
    max_snap: float | None = None,
    off_street: bool = False,
    missing: str = "drop",
    seed: int | None = 0,
    progress: bool | None = None,
) -> Accessibility:
    """Measure each community's travel cost to a service, adjusted for how busy the service is.

    The measure is the mean of ``C**beta * W`` over locations in the community, where C is the
    mean distance to the `k` nearest open sites and W is the local number of people per site.
    **A larger value means worse access.**

    Parameters
    ----------
    communities : table
        Polygons or points, with one row each or one for each time. Shapes come from a geometry
        or a ``wkt`` column, otherwise from `coords`. Other columns pass into the result.
    sites : table
        Points, with one row each or one for each time. A column ``site`` names them in messages.
    network : Network, optional
        Without one, distances are straight lines.
    population : str or None
        The communities' column of residents. With None, W is 1 and `beta` defaults to 1.
    times : sequence, optional
        When to measure. The default is the times in the `time` column.
    provider : str, optional
        A column of the sites, to measure the access to each provider's own sites.
    community : str, optional
        The column of labels; by default ``"community"`` if there is one, otherwise the index.
    time : str, optional
        The column of times, in either table or both; by default ``"t"``, ``"year"`` or ``"time"``.
    opened, closed : str, optional
        The sites' columns, by default of these names. A site is open when
        ``opened <= t < closed``, and a blank sets no limit.
    coords : pair of str
        The planar coordinates of a table that has no shapes.
    k, n_locations : int
        The sites to average over (the paper's Q), and the locations in each polygon (its B).
    beta : float or "estimate", optional
        The distance exponent. The default is the robust slope of log W on -log C if that is
        clearly positive, and otherwise 1, with a warning. "estimate" takes the slope whatever
        its sign, as the paper does.
    bandwidth : float or pair, optional
        The Gaussian kernel's SD, or one for the population and one for the sites. The default
        is Scott's rule for the number of open sites.
    max_snap, off_street
        As in `Network.nearest`.
    missing : {"drop", "raise"}
        Whether a site, location or result that has to be left out gives a warning or an error.
    seed : int
        Places the sample locations.
    progress : bool, optional
        Whether to show a progress bar. By default long runs show one in terminals and notebooks.

    Examples
    --------
    >>> import stvcm
    >>> towns = {"community": ["a", "b"], "x": [0, 6], "y": [0, 0], "population": [900, 100]}
    >>> shops = {"x": [0, 6], "y": [8, 2], "opened": [2000, 2002]}
    >>> access = stvcm.accessibility(towns, shops, times=[2001, 2002], k=1, beta=1)
    >>> access.table[["community", "t", "travel_cost"]].round(1)
      community     t  travel_cost
    0         a  2001          8.0
    1         a  2002          6.3
    2         b  2001         10.0
    3         b  2002          2.0
    """
    from stvcm.access.communities import read_communities
    from stvcm.access.geometry import common_crs
    from stvcm.access.sites import read_sites
    from stvcm.access.streets.routes import Routes
    from stvcm.access.streets.units import unit_name
    from stvcm.access.study import Rates, Study, Travel

    _check_options(network, k, n_locations, beta, population)
    problems = Problems(missing, k)
    area_table, site_table = _as_table(communities, "communities"), _as_table(sites, "sites")
    timeline, area_time, dating = _read_times(area_table, site_table, times, time, opened, closed)
    n_times = len(timeline.labels)
    limits.check_tables_fit((0 if area_time else area_table.size) + len(site_table), n_times)
    areas = read_communities(
        area_table,
        timeline,
        community=community,
        population=population,
        time=area_time,
        coords=coords,
    )
    outlets = read_sites(site_table, timeline, problems, provider=provider, coords=coords, **dating)
    network_crs, layers = (None, ()) if network is None else (network.crs, network._layers)
    crs = common_crs({"communities": areas.crs, "sites": outlets.crs, "the network": network_crs})
    n_points = len(areas.labels) * (1 if areas.polygons is None else int(n_locations))
    limits.check_study_fits(n_points, n_times, len(outlets.providers), k)
    if network is not None:
        network._check_room(n_points, len(outlets.points), n_times, k)
    study = Study(areas, outlets, timeline, *areas.sample(n_locations, seed, problems), problems)
    _check_overlap(study.locations, outlets.points)

    # Providers share the bandwidth and beta of the whole service, so that they can be compared.
    estimating = not isinstance(beta, Real) and population is not None
    groups = list(enumerate(outlets.providers))
    whole = [(-1, None)]
    steps = whole + groups if estimating else groups or whole
    with Progress(len(steps) + 1, "Measuring access", progress) as bar:
        routes = Routes(layers, crs, study.locations, outlets.points, max_snap, off_street)
        travel, rates = Travel(study, routes, k), None
        if areas.population is not None:
            rates = Rates(study, areas.population, travel.usable_sites, bandwidth)
            area, when = np.nonzero(areas.population == 0)
            problems.add("no residents", community=areas.labels[area], t=timeline.labels[when])
        bar.update()

        exponent, estimated = float(beta) if isinstance(beta, Real) else 1.0, False
        costs, services, means, notes = [], [], [], []
        for number, name in steps:
            chosen = (outlets.provider == number) | (name is None)
            is_open = outlets.is_open & (chosen & travel.usable_sites)[:, None]
            cost, weight = travel.costs(is_open), np.ones(1)
            if rates is not None:
                service = rates.service(is_open)
                with np.errstate(all="ignore"):
                    weight = rates.population / service
            if name is not None or not groups:
                travel.explain(cost, is_open, name)
            if name is None and estimating:
                try:
                    exponent, estimated, note = choose_exponent(cost, weight, study.locations, beta)
                except DataError:
                    problems.report()  # these say why the costs are missing
                    raise
                notes.append(note)
            if name is not None or not groups:
                costs.append(cost)
                means.append(_community_means(study, cost, weight, exponent, name))
                if rates is not None:
                    services.append(service)
                    remote = rates.remote(is_open, service) & (service > 0) & ~np.isnan(cost)
                    study.flag("sparse sites", remote, name)
            bar.update()

    distance = "straight line" if not layers else "streets"
    distance += f", mean of {len(layers)} networks" if len(layers) > 1 else ""
    settings = {
        "Sites open": _span(outlets.is_open[travel.usable_sites].sum(axis=0)),
        "Sites dated by": ", ".join(str(name) for name in dating.values() if name) or "nothing",
        "Nearest sites (k)": k,
        "Distance": distance,
    }
    units = {"Unit of travel": unit_name(layers, crs), "Unit of the map": unit_name((), crs)}
    settings |= {name: unit for name, unit in units.items() if unit}
    if layers:
        settings["Largest snap"] = float(routes.gaps[~routes.too_far].max())
    return Accessibility(
        beta=exponent,
        bandwidth=None if rates is None else rates.bandwidth,
        _beta_estimated=estimated,
        _communities=areas.labels,
        _times=timeline.labels,
        _providers=outlets.providers,
        _centres=areas.centres,
        _outlines=None if areas.polygons is None else [s and s.wkt for s in areas.polygons],
        _crs=None if crs is None else crs.to_wkt(),
        _covariates=areas.covariates,
        _means=np.array(means),
        _locations=study.locations,
        _owner=study.owner,
        _cost=np.array(costs),
        _population_rate=None if rates is None else rates.population,
        _service_rate=None if rates is None else np.array(services),
        _settings=settings,
        _notes=(*notes, *problems.report()),
        _problems=problems.table(),
    )


def _community_means(
    study: Study, cost: np.ndarray, weight: np.ndarray, beta: float, provider: Any
) -> np.ndarray:
    """Equation 1.1: the means of C and of C**beta * W, as (2, communities, times)."""
    known = ~np.isnan(cost)
    with np.errstate(all="ignore"):
        adjusted = cost**beta * weight
        count = study.totals(known)
        means = np.array([study.totals(np.where(known, v, 0)) / count for v in (cost, adjusted)])
    study.flag("undefined", known & ~np.isfinite(adjusted), provider)
    means[np.isinf(means)] = np.nan
    if study.communities.population is not None:
        means[1, study.communities.population == 0] = np.nan
    if beta > 0:
        # A centroid can miss its site by a rounding error, whose logarithm is a silent outlier.
        tiny = 1e-6 * np.median(cost[cost > 0]) if (cost > 0).any() else 0.0
        zero = (means[0] <= tiny) & ~np.isnan(means[1])
        study.flag("zero access", zero[study.owner] & known, provider)
    return means


def _check_options(network: Any, k: int, n_locations: int, beta: Any, population: Any) -> None:
    limits.check_positive_whole("k", k)
    limits.check_positive_whole("n_locations", n_locations)
    limits.check_size(k, "nearest sites")
    if network is not None and not isinstance(network, Network):
        raise TypeError(
            f"network= takes a stvcm.Network, not a {type(network).__name__}. Build one with "
            "Network.from_osm, from_tables, from_lines or from_networkx; join several with "
            "Network.average."
        )
    if isinstance(beta, str) and beta == "estimate":
        if population is None:
            raise ValueError("beta='estimate' needs a population. Give one, or a number for beta.")
    elif beta is not None and not (isinstance(beta, Real) and np.isfinite(float(beta))):
        raise ValueError(f"beta={beta!r} must be a number, 'estimate' or None.")


def _as_table(data: Any, name: str) -> pd.DataFrame:
    """The table, with the levels of an index such as (community, t) among its columns."""
    frame = as_frame(data, name)
    if frame.index.nlevels == 1:
        return frame
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    return frame.reset_index(levels).reset_index(drop=True)


def _read_times(
    communities: pd.DataFrame,
    sites: pd.DataFrame,
    times: Any,
    time: str | None,
    opened: str | None,
    closed: str | None,
) -> tuple[StudyTimes, str | None, dict[str, str | None]]:
    """The times to measure at, the communities' column of times, and the sites' columns."""
    if time is not None and time not in communities.columns:
        find_column(sites, time, (), "time", "sites")
    area_time, site_time = (
        time if time in frame.columns else find_column(frame, None, TIME_NAMES, "time", "")
        for frame in (communities, sites)
    )
    dating = {
        "time": site_time,
        "opened": find_column(sites, opened, ("opened",), "opened", "sites"),
        "closed": find_column(sites, closed, ("closed",), "closed", "sites"),
    }
    if times is None:
        if area_time or site_time:
            times = communities[area_time] if area_time else sites[site_time]
        elif any(dating.values()):
            raise DataError("The sites open and close: say when to measure, as in times=[2008].")
    timeline = StudyTimes.learn(0 if times is None else times)
    if len(timeline.labels) > 1 and not any(dating.values()):
        warn(
            "Every site counts as open at all the times. If that is not so, name the sites' "
            "columns with opened= and closed=, or with time=."
        )
    return timeline, area_time, dating


def _check_overlap(locations: np.ndarray, sites: np.ndarray) -> None:
    """Catch tables in different coordinates, where no CRS says so."""
    low, high = (np.array([f(locations, axis=0), f(sites, axis=0)]) for f in (np.min, np.max))
    gap, extent = (low.max(axis=0) - high.min(axis=0)).max(), (high - low).max()
    if extent > 0 and gap > 20 * extent:
        warn(
            f"The communities start at {low[0].tolist()} and the sites at {low[1].tolist()}, far "
            "apart for their extent. Check that they share one coordinate system."
        )


def _span(counts: np.ndarray) -> str:
    return " to ".join(dict.fromkeys([f"{counts.min():,}", f"{counts.max():,}"]))
