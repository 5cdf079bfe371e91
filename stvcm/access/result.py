"""`Accessibility`: the result of `stvcm.accessibility`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.access import plots, report
from stvcm.report.summary import Summary
from stvcm.runtime import require
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        for i, name in enumerate(("travel_cost", "access")):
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
        return report.summarise(self)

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
            Whether the colours follow the logarithm. Zeros then take the lowest colour.
        polygons : GeoDataFrame, or DataFrame with a column `wkt`, optional
            Outlines to draw in place of the communities' own; each shows the mean of the
            communities whose x and y it holds.
        ax : matplotlib Axes, or a list with one for each map
        """
        return plots.maps(self, measure, times, provider, log, polygons, ax)

    def __repr__(self) -> str:
        providers = f", {len(self._providers)} providers" if self._providers else ""
        return (
            f"<Accessibility: {len(self._communities):,} communities, {len(self._times)} times"
            f"{providers}, beta={self.beta:.3g}>"
        )
