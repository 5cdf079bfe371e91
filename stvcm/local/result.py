"""What `fit_local` returns. `variance/` and `kernel/` each complete it for their own model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from stvcm.design.parametric import Parametric
from stvcm.errors import check_choice, check_level, warn
from stvcm.inputs.tables import RowMask, as_frame
from stvcm.local import plots
from stvcm.local.bootstrap import LocalHomogeneityTest, NullModel, bootstrap_test
from stvcm.local.constant import GlobalFit, two_sided_pvalues
from stvcm.local.effects import average_effects
from stvcm.local.families import FAMILIES, Array
from stvcm.local.kernel.estimates import KernelEstimates
from stvcm.local.places import Places, check_size
from stvcm.local.plots import LocalMap
from stvcm.local.status import Status, tally
from stvcm.local.variance.estimates import Estimates
from stvcm.report.summary import Summary
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class LocalFit(Saveable, ABC):
    """A model at each focal point. Its tables have one row per point, on the points' own index.

    Attributes
    ----------
    global_fit
        The ordinary model, which weights all the rows alike.

    Examples
    --------
    >>> import stvcm.datasets
    >>> houses = stvcm.datasets.load_baltimore()
    >>> local = stvcm.fit_local("ac ~ price", houses, coords=("x", "y"), gamma="nonnegative")
    >>> local.diagnostics["status"].unique().tolist()
    ['converged']
    >>> local.marginal_effects().columns.tolist()
    ['price']
    >>> bool(local.predict(houses.head()).between(0, 1).all())
    True
    >>> local.homogeneity_test(n_sim=19).n_sim
    19
    """

    formula: str
    family: str
    global_fit: GlobalFit
    _labels: tuple[Any, ...]  # of the outcomes 0 and 1
    _mask: RowMask
    _index: pd.Index  # of the rows used
    _parametric: Parametric
    _design: Array
    _outcome: Array
    _places: Places
    _focal: pd.DataFrame  # in the data's units
    _estimates: Estimates | KernelEstimates

    def __repr__(self) -> str:
        return (
            f"LocalFit({self.formula!r}, {self.family}, {self.nobs:,} rows, "
            f"{len(self._focal):,} focal points)"
        )

    def _table(self, values: Array) -> pd.DataFrame:
        columns = list(self._parametric.names)
        return pd.DataFrame(values, index=self._focal.index.copy(), columns=columns, copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.global_fit.nobs

    @property
    def converged(self) -> bool:
        """Whether every focal point has the status "converged"."""
        return bool(self._sound.all())

    @property
    def bandwidth(self) -> float | None:
        """The kernel's bandwidth: a number of rows, or a distance. None without a kernel."""
        return None

    @property
    def edf(self) -> float | None:
        """A kernel fit's effective number of parameters. None without a kernel."""
        return None

    @property
    def aicc(self) -> float | None:
        """A kernel fit's AIC, corrected for small samples. None without a kernel."""
        return None

    @property
    def focal_points(self) -> pd.DataFrame:
        """The coordinates of the focal points, as they were given."""
        return self._focal.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The local coefficients."""
        return self._table(self._estimates.beta)

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors, which take the rows to be independent."""
        return self._table(np.sqrt(np.einsum("ijj->ij", self._estimates.covariance)))

    @property
    def tvalues(self) -> pd.DataFrame:
        """The coefficients over their standard errors."""
        return self._table(self._estimates.beta / self.bse.to_numpy())

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of the t-values, not adjusted for the number of points."""
        return self._table(two_sided_pvalues(self.tvalues.to_numpy(), self._df))

    @property
    @abstractmethod
    def pvalues_adjusted(self) -> pd.DataFrame:
        """P-values that control the chance of any false finding on one coefficient's map.

        A kernel fit simulates the largest t-value on the map 999 times, so 0.001 means "at most
        0.001"; a linear one allows for noise of uneven size. The paper's model uses Bonferroni.
        """

    @property
    @abstractmethod
    def diagnostics(self) -> pd.DataFrame:
        """Each point's `status`, with columns that depend on the model.

        With a kernel, `radius` is the bandwidth there as a distance, `effective_rows` is how many
        rows of equal weight the window is worth, and `column` names what makes it collinear or
        separated.

        The paper's model has `gamma`, and `far_rows` where that is negative. `lr` tests it against
        the global model: `pvalue_adjusted` controls the false discovery rate, and
        `pvalue_bonferroni` the chance of any false discovery. The linear model also has `sigma`,
        the error's standard deviation at the focal point, and its p-values allow for heavy tails.
        """

    def marginal_effects(self, statistic: str = "estimate") -> pd.DataFrame:
        """The change in probability per unit of each column, at each focal point.

        It is the derivative, averaged over the observations as if all stood at the focal point.
        For the linear model it is the coefficient.

        Parameters
        ----------
        statistic
            ``"estimate"``, or ``"se"`` for standard errors by the delta method.
        """
        check_choice("statistic", statistic, ("estimate", "se"))
        found = self._estimates
        effects, errors = average_effects(self.family, self._design, found.beta, found.covariance)
        table = self._table(effects if statistic == "estimate" else errors)
        return table.drop(columns="Intercept", errors="ignore")

    def predict(
        self, new: Any = None, *, executor: Executor | None = None, progress: bool | None = None
    ) -> pd.Series:
        """The probability of the event, or the mean, from the model at each row's own place.

        A place that is not a focal point gets a fit of its own: nothing is interpolated.

        Parameters
        ----------
        new
            A table of covariates and coordinates; by default the rows used in the fit. A row
            with a missing value gives NaN.
        executor, progress
            As in `fit_local`.
        """
        places = self._places
        if new is None:
            index, design, points = self._index, self._design, places.points
            complete: Any = np.ones(len(index), dtype=bool)
        else:
            frame = as_frame(new, "new")
            index, design = frame.index, self._parametric.matrix(frame)
            coordinates = places.read(frame, "new")
            complete = ~np.isnan(np.column_stack([design, coordinates])).any(axis=1)
            points = places.planar(coordinates[complete], "new") if complete.any() else design[:0]

        predictor = np.full(len(index), np.nan)
        if complete.any():
            beta, status = self._coefficients_at(points, executor, progress)
            predictor[complete] = (design[complete] * beta).sum(axis=1)
            if trouble := tally(status):
                warn(f"Some predictions come from local models that did not converge: {trouble}.")
        return pd.Series(FAMILIES[self.family].cdf(predictor), index=index.copy(), name="predicted")

    def _coefficients_at(
        self, points: Array, executor: Executor | None, progress: bool | None
    ) -> tuple[Array, np.ndarray]:
        """Coefficients and statuses, fitting only at places that are not focal points."""
        known = {tuple(place): row for row, place in enumerate(self._planar_focal.tolist())}
        rows = np.array([known.get(tuple(place), -1) for place in points.tolist()])
        beta, status, fresh = self._estimates.beta[rows], self._estimates.status[rows], rows < 0
        if fresh.any():
            check_size(int(fresh.sum()), beta.shape[1], "new", "Predict it in parts.")
            found = self._estimate_at(points[fresh], executor, progress)
            beta[fresh], status[fresh] = found.beta, found.status
        return beta, status

    def homogeneity_test(
        self,
        *,
        n_sim: int = 199,
        level: float = 0.95,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> LocalHomogeneityTest:
        """Test "no heterogeneity anywhere", against outcomes simulated from the global model.

        The paper's model takes the largest likelihood ratio of the focal points. A kernel fit
        takes the fall in AICc from the global model; a bandwidth that was chosen from the data is
        chosen again in each replicate. Both take the rows to be independent.

        Parameters
        ----------
        n_sim
            The number of replicates, at most 100,000. Each costs about as much as the fit did.
        level
            The level of the critical value.
        seed
            The seed of the replicates. The result does not depend on the executor.
        executor, progress
            As in `fit_local`.
        """
        check_level(level)
        observed, null = self._overall_test()
        return bootstrap_test(
            null,
            observed,
            n_sim=n_sim,
            level=level,
            seed=seed,
            executor=executor,
            progress=progress,
        )

    @abstractmethod
    def summary(self, *, level: float = 0.95) -> Summary:
        """The global model, the spread of the local ones, and how many are significant."""

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        polygons: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Map local coefficients, with colour only where they are significant and can be read.

        Parameters
        ----------
        names
            The coefficients to map; by default all. The paper's model can also map the
            diagnostics ``"gamma"`` and ``"lr"``, and a kernel fit ``"radius"`` and
            ``"effective_rows"``.
        level
            A coefficient is significant where its p-value is below ``1 - level``. A kernel fit
            uses `pvalues_adjusted`, and the paper's model `pvalues`.
        polygons
            Polygons to colour, each by the mean of its focal points: a GeoDataFrame, or a table
            like that of `stvcm.datasets.load_outlines`.
        ax
            Axes to draw on, one for each map.
        """
        check_level(level)
        maps = self._maps(1 - level)
        if names is None:
            names = self._parametric.names
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            check_choice("names", name, maps)
        chosen = [maps[name] for name in names]
        return plots.draw(chosen, self._places, self._focal.to_numpy(), polygons, ax)

    @property
    def _sound(self) -> np.ndarray:
        return self._estimates.status == Status.CONVERGED

    @property
    def _planar_focal(self) -> Array:
        return self._places.projection.apply(self._focal.to_numpy())

    @property
    def _response(self) -> str:
        return self.formula.partition("~")[0].strip()

    @property
    def _df(self) -> float:
        """The degrees of freedom of the t-values."""
        return self.global_fit._df

    def _null_model(self, statistic: Callable[[Array], float], *, wild: bool) -> NullModel:
        beta = self.global_fit.params.to_numpy()
        return NullModel(self.family, self._design, self._outcome, beta, statistic, wild)

    def _facts(self) -> dict[str, Any]:
        """The head of the summary."""
        return {
            "Formula": self.formula,
            **({"Event": str(self._labels[1])} if self._labels else {}),
            "Rows": self.nobs,
            "Focal points converged": f"{self._sound.sum():,} of {len(self._focal):,}",
        }

    def _coefficient_maps(
        self, pvalues: pd.DataFrame, size: float, kind: str, flagged: dict[str, np.ndarray]
    ) -> dict[str, LocalMap]:
        """A map for each coefficient. `kind` says how the `pvalues` were adjusted."""
        unit = self._response
        if self.family != "gaussian":
            unit = f"{'log odds' if self.family == 'logit' else 'probit'} of {unit}"
        half_widths, maps = self.bse * ndtri(1 - size / 2), {}
        for name, values in self.params.items():
            title = f"Local effect of {name} on {self._response}"
            label = f"{unit}, per unit of {name}"
            if name == "Intercept":
                title, label = f"Local intercept for {self._response}", unit
            grey = f"not significant at {100 * size:.3g}%, {kind}", ~(pvalues[name] < size).values
            maps[str(name)] = LocalMap(
                title, label, values.to_numpy(), True, grey, flagged, half_widths[name].to_numpy()
            )
        return maps

    @abstractmethod
    def _maps(self, size: float) -> dict[str, LocalMap]:
        """Everything that `plot` can draw, by name, for tests of this size."""

    @abstractmethod
    def _cautions(self) -> list[str]:
        """What a user must hear about, both as warnings and in the summary."""

    @abstractmethod
    def _estimate_at(
        self, points: Array, executor: Executor | None, progress: bool | None
    ) -> Estimates | KernelEstimates:
        """The same model at other focal points."""

    @abstractmethod
    def _overall_test(self) -> tuple[float, NullModel]:
        """The statistic of `homogeneity_test`, and the model that simulates it."""
