"""`Accessibility`: the result of `stvcm.accessibility`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.access.timeline import StudyTimes
from stvcm.errors import check_choice, listing, suggestion
from stvcm.inputs.columns import as_series
from stvcm.plotting.figures import panels, plain
from stvcm.plotting.maps import draw_areas, draw_map
from stvcm.report.summary import Facts, Notes, Summary, Table
from stvcm.runtime import require
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {"travel_cost": "travel cost", "access": "access (high is worse)"}
_MEASURES = tuple(_LABELS)


@dataclass(frozen=True, eq=False, repr=False)
class Accessibility(Saveable):
    """Travel costs and access by community, time and provider. Larger values are worse.

    Attributes
    ----------
    beta
        The distance exponent.
    bandwidth
        The kernels' SDs for the population and for the sites; None without a population.

    Examples
    --------
    >>> import stvcm
    >>> homes, shops = {"x": [0, 3], "y": [0, 0]}, {"x": [3], "y": [4]}
    >>> stvcm.accessibility(homes, shops, population=None, k=1).table["travel_cost"].tolist()
    [5.0, 4.0]
    """

    beta: float
    bandwidth: tuple[float, float] | None
    _beta_estimated: bool
    _communities: pd.Index
    _times: pd.Index
    _providers: tuple[Any, ...]  # empty for the service as a whole, which counts as one below
    _centres: np.ndarray  # (communities, 2)
    _outlines: list[str | None] | None  # well-known text
    _crs: str | None
    _covariates: pd.DataFrame  # a row for each community and time
    _means: np.ndarray  # (providers, the two measures, communities, times)
    _locations: np.ndarray  # (locations, 2)
    _owner: np.ndarray  # (locations,)
    _cost: np.ndarray  # (providers, locations, times)
    _population_rate: np.ndarray | None  # (locations, times)
    _service_rate: np.ndarray | None  # (providers, locations, times)
    _settings: dict[str, Any]
    _notes: tuple[str, ...]
    _problems: pd.DataFrame

    def _long(self, owner: np.ndarray, points: np.ndarray) -> pd.DataFrame:
        """The leading columns of a table with a row for each provider, point and time."""
        provider, point, time = np.indices((len(self._means), len(owner), len(self._times)))
        columns = {
            "community": self._communities[owner[point.ravel()]],
            "t": self._times[time.ravel()],
            "x": points[point.ravel(), 0],
            "y": points[point.ravel(), 1],
        }
        if self._providers:
            columns["provider"] = pd.Index(self._providers)[provider.ravel()]
        return pd.DataFrame(columns)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each community, time and provider, ready for `stvcm.fit`.

        The columns are community, t, x and y (the centroid, or an inner point if that lies
        outside), provider if asked for, travel_cost, access and the communities' other columns.
        """
        table = self._long(np.arange(len(self._communities)), self._centres)
        for i, name in enumerate(_MEASURES):
            table[name] = self._means[:, i].flatten()
        covariates = self._covariates.iloc[np.arange(len(table)) % len(self._covariates)]
        return pd.concat([table, covariates.reset_index(drop=True)], axis=1)

    @property
    def locations(self) -> pd.DataFrame:
        """The same at each sample location: travel_cost, population_rate and service_rate."""
        table = self._long(self._owner, self._locations)
        table["travel_cost"] = self._cost.flatten()
        if self._population_rate is not None and self._service_rate is not None:
            table["population_rate"] = np.tile(self._population_rate.ravel(), len(self._cost))
            table["service_rate"] = self._service_rate.flatten()
        return table

    @property
    def problems(self) -> pd.DataFrame:
        """Every case behind the warnings: problem, community, site, t, provider, locations."""
        return self._problems.copy()

    @property
    def polygons(self) -> Any:
        """The outlines as a GeoSeries by community, for `polygons=` in maps; None for points."""
        if self._outlines is None:
            return None
        index = self._communities.rename("community")
        return require("geopandas", "geo").GeoSeries.from_wkt(self._outlines, index, self._crs)

    def summary(self) -> Summary:
        """The settings, the median measures at each time, and any problems."""
        facts: dict[str, Any] = {
            "Communities": len(self._communities),
            "Sample locations": len(self._owner),
            "Times": len(self._times),
            **({"Providers": len(self._providers)} if self._providers else {}),
            **self._settings,
            "Beta (estimated)" if self._beta_estimated else "Beta (given)": self.beta,
        }
        if self.bandwidth is not None:
            facts["Bandwidth, population"], facts["Bandwidth, sites"] = self.bandwidth
        table = self.table
        sections: list[Facts | Table | Notes] = [Facts(None, facts)]
        for name, column in (("time", "t"), ("provider", "provider")):
            if column in table:
                groups = table.groupby(column, sort=False)
                medians = groups[list(_MEASURES)].median()
                medians["missing"] = groups.size() - groups["access"].count()
                sections.append(Table(f"Medians by {name}", medians))
        sections.append(Notes("Notes", ["Larger values mean worse access.", *self._notes]))
        return Summary("Service accessibility", sections)

    def plot(
        self,
        measure: str | None = None,
        *,
        times: Any = None,
        provider: Any = None,
        log: bool = True,
        polygons: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Map the measures, each on one colour scale.

        Parameters
        ----------
        measure : {"travel_cost", "access"}, optional
            By default both; or "access" alone, with a row for each provider, if there are several.
        times, provider : a value or a list, optional
            By default the first and last times, and every provider.
        log : bool
            Whether to map the logarithm. Zeros are then left blank.
        polygons : GeoDataFrame, optional
            Outlines to draw in place of the communities' own; each shows the mean of the
            communities whose x and y it holds.
        ax : matplotlib Axes, or a list with one for each map
        """
        check_choice("measure", measure, (None, *_MEASURES))
        times = self._time_positions(times)
        groups = self._provider_positions(provider)
        measures = [measure] if measure else _MEASURES[len(groups) > 1 :]
        maps = [(name, group, time) for name in measures for group in groups for time in times]
        figure, axes = panels(len(maps), ax, columns=len(times) if len(times) > 1 else None)
        outlines = self.polygons
        for axis, (name, group, time) in zip(axes, maps, strict=True):
            values = self._means[:, _MEASURES.index(name)]
            if log:
                values = np.log(np.where(values > 0, values, np.nan))
            shown = values[groups][:, :, times]
            shown = shown[~np.isnan(shown)]
            style: dict[str, Any] = {
                "label": ("log " if log else "") + _LABELS[name],
                "diverging": False,
                "limits": (shown.min(), shown.max()) if shown.size else None,
            }
            if polygons is None and outlines is not None:
                draw_areas(axis, outlines.index, values[group, :, time], outlines, **style)
            else:
                x, y = self._centres.T
                draw_map(axis, x, y, values[group, :, time], polygons=polygons, **style)
            parts = [self._providers[group]] if self._providers else []
            parts += [self._times.astype(str)[time]] if len(self._times) > 1 else []
            axis.set_title(plain(", ".join(map(str, parts))))
        return figure

    def _time_positions(self, t: Any) -> list[int]:
        if t is None:
            return sorted({0, len(self._times) - 1})
        timeline = StudyTimes.learn(self._times)
        wanted = timeline.encode(as_series(t).rename("t"), "this call")
        positions = pd.Index(timeline.numbers).get_indexer(wanted)
        if (positions < 0).any():
            raise ValueError(f"{t!r} was not measured. The times are {listing(self._times, 20)}.")
        return list(positions)

    def _provider_positions(self, provider: Any) -> list[int]:
        if provider is None:
            return list(range(len(self._means)))
        wanted = as_series(provider).tolist()
        if unknown := [name for name in wanted if name not in self._providers]:
            known = listing(self._providers) or "none, since accessibility() had no provider="
            raise ValueError(
                f"provider={unknown[0]!r} was not measured. The providers are {known}."
                + suggestion(unknown[0], self._providers)
            )
        return [self._providers.index(name) for name in wanted]

    def __repr__(self) -> str:
        providers = f", {len(self._providers)} providers" if self._providers else ""
        return (
            f"<Accessibility: {len(self._communities):,} communities, {len(self._times)} times"
            f"{providers}, beta={self.beta:.3g}>"
        )
