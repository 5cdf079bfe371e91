"""What `fit_local` returns."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from stvcm.design.parametric import Parametric
from stvcm.errors import DataError, check_choice, check_level, warn
from stvcm.inputs.tables import RowMask, as_frame
from stvcm.local import report
from stvcm.local.bootstrap import LocalHomogeneityTest, NullModel, bootstrap_test
from stvcm.local.constant import GlobalFit, two_sided_pvalues
from stvcm.local.effects import average_effects
from stvcm.local.estimates import CONVERGED, STATUSES, Estimates, estimate
from stvcm.local.families import FAMILIES, Array
from stvcm.local.likelihood import Distances, LocalLikelihood
from stvcm.local.places import Places
from stvcm.report.summary import Summary
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class LocalFit(Saveable):
    """A model at each focal point. Its tables have one row per point, on the points' own index.

    Attributes
    ----------
    global_fit
        The model with constant variance.

    Examples
    --------
    >>> import stvcm.datasets
    >>> houses = stvcm.datasets.load_baltimore()
    >>> local = stvcm.fit_local("ac ~ price + age", houses, coords=("x", "y"))
    >>> local.diagnostics["status"].unique().tolist()
    ['converged']
    >>> local.marginal_effects().columns.tolist()
    ['price', 'age']
    >>> bool(local.predict(houses.head()).between(0, 1).all())
    True
    >>> local.homogeneity_test(n_sim=19).n_sim
    19
    """

    formula: str
    family: str
    global_fit: GlobalFit
    _gamma: float | None  # None if estimated
    _labels: tuple[Any, ...]  # of the outcomes 0 and 1
    _mask: RowMask
    _index: pd.Index  # of the rows used
    _parametric: Parametric
    _design: Array
    _outcome: Array
    _places: Places
    _focal: pd.DataFrame  # in the data's units
    _estimates: Estimates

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
        return bool((self._estimates.status == STATUSES.index(CONVERGED)).all())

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
        """Their standard errors, from the expected information on beta and gamma together."""
        return self._table(self._estimates.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The coefficients over their standard errors."""
        return self._table(self._estimates.beta / self._estimates.bse)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of the t-values, not adjusted for the number of points."""
        return self._table(two_sided_pvalues(self.tvalues.to_numpy(), self.global_fit._df))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each point's gamma, likelihood-ratio test against the global model, and status.

        `pvalue_adjusted` controls the false discovery rate, and `pvalue_bonferroni` the chance
        of any false discovery. The linear model also has `sigma`, the error's standard deviation
        at the focal point, and its p-values allow for heavy tails.
        """
        found = self._estimates
        ratio = 2 * (found.loglik - self.global_fit.llf)
        if self._gamma is None:
            ratio = ratio.clip(0)  # only rounding can take it below
        pvalue = special.chdtrc(1, ratio.clip(0) / self._tail_factor())
        adjusted, bonferroni = report.adjust(pvalue, self._focal.to_numpy())
        columns = {
            "gamma": found.gamma,
            "gamma_se": found.gamma_se if self._gamma is None else np.nan,
            **({"sigma": found.sigma} if self.family == "gaussian" else {}),
            "loglik": found.loglik,
            "lr": ratio,
            "pvalue": pvalue,
            "pvalue_adjusted": adjusted,
            "pvalue_bonferroni": bonferroni,
            "status": np.array(STATUSES, dtype=object)[found.status],
        }
        return pd.DataFrame(columns, index=self._focal.index.copy(), copy=True)

    def _tail_factor(self) -> float:
        """How far heavy tails inflate a linear model's ratio: (kurtosis - 1) / 2, at least 1."""
        if self.family != "gaussian":
            return 1.0
        squares = (self._outcome - self._design @ self.global_fit.params.to_numpy()) ** 2
        return max(float(np.var(squares / squares.mean())) / 2, 1.0)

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
            if trouble := report.tally(np.array(STATUSES)[status]):
                warn(f"Some predictions come from local models that did not converge: {trouble}.")
        return pd.Series(FAMILIES[self.family].cdf(predictor), index=index.copy(), name="predicted")

    def _planar_focal(self) -> Array:
        return self._places.projection.apply(self._focal.to_numpy())

    def _coefficients_at(
        self, points: Array, executor: Executor | None, progress: bool | None
    ) -> tuple[Array, np.ndarray]:
        """Coefficients and statuses, fitting only at places that are not focal points."""
        known = {tuple(place): row for row, place in enumerate(self._planar_focal().tolist())}
        rows = np.array([known.get(tuple(place), -1) for place in points.tolist()])
        beta, status, fresh = self._estimates.beta[rows], self._estimates.status[rows], rows < 0
        if fresh.any():
            found = estimate(
                LocalLikelihood.build(self._design, self._outcome, self.family),
                self._places.points,
                points[fresh],
                self._gamma,
                executor=executor,
                progress=progress,
            )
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
        """Test "no heterogeneity anywhere" by the largest likelihood ratio of the focal points.

        Outcomes are simulated from the global model, and every focal point is fitted to each.

        Parameters
        ----------
        n_sim
            The number of replicates. Each costs about as much as the fit did.
        level
            The level of the critical value.
        seed
            The seed of the replicates. The result does not depend on the executor.
        executor, progress
            As in `fit_local`.
        """
        check_level(level)
        ratio = self.diagnostics["lr"].to_numpy()
        if np.isnan(ratio).all():
            raise DataError("The fit failed at every focal point, so there is no ratio to test.")
        focal = np.unique(self._planar_focal()[~np.isnan(ratio)], axis=0)
        distances = Distances.between(focal, self._places.points, self._gamma)
        beta = self.global_fit.params.to_numpy()
        return bootstrap_test(
            NullModel(
                self.family, self._design, self._outcome, beta, focal, distances, self._gamma
            ),
            float(np.nanmax(ratio)),
            n_sim=n_sim,
            level=level,
            seed=seed,
            executor=executor,
            progress=progress,
        )

    def summary(self, *, level: float = 0.95) -> Summary:
        """The global model, the spread of the local ones, and how many beat it at `level`."""
        return report.summarise(self, level)

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        polygons: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Map local coefficients, in grey where not significant or not converged.

        Parameters
        ----------
        names
            The coefficients to map; by default all. ``"gamma"`` and ``"lr"`` map those
            diagnostics, in grey where `pvalue_adjusted` is not significant.
        level
            A coefficient is significant where its p-value is below ``1 - level``.
        polygons
            A GeoDataFrame to colour, each polygon by the mean of its focal points.
        ax
            Axes to draw on, one for each map.
        """
        return report.draw(self, names, level, polygons, ax)
