"""The methods of a fit that give bands, shapes, tests and plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, check_level
from stvcm.model.checking.dependence import warn_once
from stvcm.model.coefficients import bands
from stvcm.model.coefficients.functions import (
    CoefficientFunction,
    coefficient_name,
    domains_of,
    read_views,
    varying,
)
from stvcm.model.coefficients.grids import build_grid, read_over, slope_domain
from stvcm.model.coefficients.labels import function_name, read_versus
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.evaluation import Evaluator
from stvcm.model.plots.field_plots import plot_field
from stvcm.model.plots.overview import plot_fit
from stvcm.model.plots.pictures import choose_pictures, read_names
from stvcm.model.testing.placebo import PlaceboTest, placebo_test
from stvcm.model.testing.variance_tests import VarianceTest, VarianceTester, find_effects
from stvcm.runtime import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Over = str | Sequence[str] | None


class Inference:
    _model: FittedModel

    def band(
        self,
        name: str,
        over: Over = None,
        *,
        at: Any = None,
        level: float = 0.95,
        method: str = "integrated",
        group: Any = None,
        deviation: bool = False,
        versus: Any = None,
        derivative: int = 0,
        joint: str = "simulation",
        n_sim: int = 5000,
        seed: int | None = 0,
    ) -> bands.Band:
        """A band that holds a coefficient, or a single term, at all points at once.

        Parameters
        ----------
        name
            A coefficient, such as "income" or "g[a]", or a smooth's label, such as "s(x)".
        over
            Such as "t", ("x", "y") or ("t", "x", "y"); by default all that it varies over. The
            coefficient is averaged over the other variables.
        at
            A table of points, of which the `over` columns are used. Or a dict of values for some
            variables, the rest running over their default grid: ``at={"t": 2008}`` gives a slice.
            The band's table keeps a table's index.
        method
            "integrated" allows for the uncertainty in the terms' variances. "plugin" takes them as
            known, as is customary, and is too narrow for weakly nonlinear coefficients.
        group, deviation
            A group's label, a list of them, or "all"; the band then holds for those together.
        versus
            What to subtract: another group, or another level of a ``by=`` factor, such as "g[b]".
            Two levels are compared where both have data.
        derivative
            1 gives the slope along the number or time in `over`. For dates it is per day.
        joint
            How several groups share the level: "simulation", or the wider "bonferroni".
        n_sim, seed
            The number of posterior draws, and their seed.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> band = fit.band("income", over="t")
        >>> band.critical_value > 1.96, list(band.table)[:5]
        (True, ['t', 'estimate', 'se', 'lower', 'upper'])
        """
        design = self._model.design
        check_choice("derivative", derivative, (0, 1))
        name = function_name(design, name)
        minus = read_versus(design, name, versus, group)
        views = read_views(design, group, deviation, None if minus else versus)
        domains = read_over(design, name, over, minus)
        alone = views[0].group if len(views) == 1 else None
        warn_once(self._model)
        return bands.make_band(
            self._model,
            name,
            build_grid(self._model, name, domains, at, alone, minus),
            views,
            minus=minus,
            along=slope_domain(domains) if derivative else None,
            level=level,
            method=method,
            joint=joint,
            n_sim=n_sim,
            seed=seed,
        )

    def shape_test(self, name: str, over: Over = None, **options: Any) -> bands.ShapeTest:
        """Whether a constant, or else a line or plane, fits inside the coefficient's band.

        It takes the arguments of `band`. A shape is overstated with probability at most 1 - level.

        Examples
        --------
        >>> import stvcm
        >>> data = stvcm.datasets.load_carolinas()
        >>> fit = stvcm.fit("np.log(income) ~ s(year) + s(x_km, y_km)", data)
        >>> fit.shape_test("Intercept", over=("x_km", "y_km")).shape
        'nonlinear'
        """
        return bands.make_shape_test(self.band(name, over, **options))

    def shape_tests(
        self,
        *,
        level: float = 0.95,
        method: str = "integrated",
        group: Any = None,
        deviation: bool = False,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Every curve's and surface's shape, with the RLRT of its nonlinearity.

        The shape comes from the band, and is cautious; the p-value has more power. With several
        groups the bands are joint, and each group gets a row.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> list(fit.shape_tests())
        ['coefficient', 'over', 'shape', 'statistic', 'pvalue', 'method']
        """
        model, design = self._model, self._model.design
        views = read_views(design, group, deviation)
        targets = [
            CoefficientFunction(model, n, [d])
            for n in varying(design)
            for d in domains_of(design, n)
            if d.levels is None
        ]
        targets = [target for target in targets if target.terms]
        tester, rows = VarianceTester(model, "spectral", None, seed), []
        warn_once(model)
        test = cache(tester.test)  # groups that share a variance share its test
        with Progress(len(targets), "Testing shapes", progress) as bar:
            for target in targets:
                grid = build_grid(model, target.name, list(target.domains), None)
                band = bands.make_band(
                    model, target.name, grid, views, level=level, method=method, seed=seed
                )
                over = ", ".join(grid.domains[0].names)
                for view, shape in zip(views, bands.make_shape_test(band)._shapes, strict=True):
                    # The variances of te() cover its interaction too, so do not test one curve.
                    tested: tuple[Any, ...] = (np.nan, np.nan, "")
                    effects = tuple(target.effects([view]))
                    if effects and all(term.kind == "s" for term in target.terms):
                        found = test(effects)
                        tested = (found.statistic, found.pvalue, found.method)
                    rows.append((target.name, over, shape, *tested))
                bar.update()
        columns = ["coefficient", "over", "shape", "statistic", "pvalue", "method"]
        table = pd.DataFrame(rows, columns=columns)
        if design.group is not None and len(views) > 1:
            labels = [design.group.labels[view.group or 0] for view in views] * len(targets)
            table.insert(0, design.group.name, labels, allow_duplicates=True)
        return table

    def significant(self, name: str, at: Any = None, **options: Any) -> bands.SignificanceTable:
        """The places where a coefficient is positive or negative, by its simultaneous band.

        `at` fixes the time, as in ``{"t": 2008}``; without it the coefficient is averaged over
        time. Other arguments are those of `band`. The result is a DataFrame with a row for each
        place (estimate, lower, upper, and a sign of -1, 0 or 1), and its ``plot()`` is the map.

        Examples
        --------
        >>> import stvcm
        >>> data = stvcm.datasets.simulate_panel(50, 8)
        >>> fit = stvcm.fit("access ~ income * (s(t) + s(x, y))", data)
        >>> list(fit.significant("income", at={"t": 2003}))
        ['t', 'x', 'y', 'estimate', 'lower', 'upper', 'sign']
        """
        model, design = self._model, self._model.design
        own = read_over(design, function_name(design, name), None)
        over = [domain for domain in own if domain.spatial]
        if not over:
            raise DataError(f"{name!r} does not vary over places. Use band() for its curve.")
        if "over" in options:
            raise TypeError("significant() is always over the places. Fix the time with at=.")
        others = [domain for domain in own if len(domain.axes) == 1]
        if len(others) == 1 and at is not None and pd.api.types.is_scalar(at):
            at = {others[0].names[0]: at}
        if at is not None and not isinstance(at, Mapping):
            frame = model.coordinates.table(at, "at")
            over = [domain for domain in own if domain.spatial or domain.found_in(frame)]
        names = [variable for domain in over for variable in domain.names]
        return bands.make_significance(self.band(name, names, at=at, **options))

    def rlrt(
        self,
        term: str,
        *,
        group: Any = None,
        deviation: bool = False,
        method: str | None = None,
        n_sim: int | None = None,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> VarianceTest:
        """The restricted likelihood ratio test that a term's variance is zero.

        For s() the null is a line or plane; for ti() and random effects it is no such term.

        Parameters
        ----------
        term
            A label from `smooth_table`, or the term as the formula spells it.
        group, deviation
            `deviation=True` tests the deviations' variance: that of `group` if each has its own.
            `group` alone tests the global variance and the deviation's together.
        method
            "spectral" simulates the null from eigenvalues. It is the default for Gaussian models
            and with ``correlation=``. "bootstrap", the default otherwise, refits
            simulated data, and is slow.
        n_sim
            The number of draws: by default 10,000 spectral ones, or 199 refits.
        executor
            Shares the bootstrap among workers, without changing the result.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("np.log(income) ~ s(year)", stvcm.datasets.load_carolinas())
        >>> fit.rlrt("s(year)").pvalue < 0.001
        True
        """
        effects = find_effects(self._model, term, group, deviation)
        warn_once(self._model)
        return VarianceTester(self._model, method, n_sim, seed, executor, progress).test(effects)

    def interaction_tests(
        self,
        *,
        group: Any = None,
        deviation: bool = False,
        method: str | None = None,
        n_sim: int | None = None,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """By coefficient, the `rlrt` of its ti() term: is it separable in time and space?

        Examples
        --------
        >>> import stvcm
        >>> data = stvcm.datasets.simulate_panel(50, 8)
        >>> fit = stvcm.fit("access ~ s(t) + s(x, y) + ti(t, x, y)", data)
        >>> list(fit.interaction_tests().index)
        ['Intercept']
        """
        model = self._model
        terms = [term for term in model.design.terms if term.kind == "ti"]
        if not terms:
            raise DataError("The model has no interaction to test. Add a term such as ti(t, x, y).")
        deviation = deviation or not model.grouping.global_interaction
        tester = VarianceTester(model, method, n_sim, seed, executor, progress)
        warn_once(model)
        rows = []
        with Progress(len(terms), "Testing interactions", progress) as bar:
            for term in terms:
                rows.append(asdict(tester.test(find_effects(model, term.label, group, deviation))))
                bar.update()
        return pd.DataFrame(rows, pd.Index([t.coefficient for t in terms], name="coefficient"))

    def group_test(self, name: str, *, n_sim: int = 10_000, seed: int | None = 0) -> VarianceTest:
        """The test that the groups do not differ at all in a coefficient.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t) | provider", stvcm.datasets.simulate_panel(200, 8, 3))
        >>> fit.group_test("Intercept").pvalue < 0.05
        True
        """
        name = coefficient_name(self._model.design, name)
        warn_once(self._model)
        return VarianceTester(self._model, "spectral", n_sim, seed).group_test(name)

    def placebo_test(
        self,
        name: str,
        *,
        n_sim: int = 99,
        level: float = 0.95,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> PlaceboTest:
        """Refit with random covariates in the place of `name`, and see how often they are found.

        A placebo has the covariate's own values, and its dependence over space and time, but is
        drawn without regard to the response. The null hypothesis is that the covariate is such a
        draw too: unrelated to the response and to the other covariates, with normal scores from
        the Gaussian process that is fitted to them. It costs `n_sim` fits.

        Returns
        -------
        PlaceboTest
            Its ``table`` has, by term: statistic, pvalue, placebo_rate and placebo_pvalue.

        Examples
        --------
        >>> import stvcm
        >>> data = stvcm.datasets.simulate_panel(50, 8)
        >>> fit = stvcm.fit("access ~ income * s(t) + s(x, y)", data)
        >>> list(fit.placebo_test("income", n_sim=19).table.index)
        ['income', 's(t):income']
        """
        return placebo_test(self._model, name, n_sim, level, seed, executor, progress)

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        over: Over = None,
        *,
        level: float = 0.95,
        group: Any = None,
        deviation: bool = False,
        at: Mapping[str, Any] | None = None,
        residuals: bool = False,
        which: str = "linear",
        polygons: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Draw each varying coefficient's curve, map and interaction, with simultaneous bands.

        A curve is the coefficient's average over places, and a map its average over time. A fit
        from `gam` draws each term instead, as mgcv does. A fit with ``correlation=`` and no smooth
        draws its correlated errors on the link scale, at a few times or at those in `at`.

        Parameters
        ----------
        names
            Coefficients, such as "income", or terms, such as "s(x)" or "(1 | g)".
        over
            Draw only over these variables.
        group, deviation
            As in `band`. Several groups get a panel each, on a common scale.
        at
            Draw at these values, such as ``{"t": [1990, 2000]}``, with a panel for each.
        residuals
            Add partial residuals to the curves, except those that multiply a covariate.
        which
            "linear" for the link scale, or "mean" for the response's. There an intercept becomes
            a mean, and any other curve a ratio of means or of odds.
        polygons
            Areas to colour. Large ones, which each hold many places, clip a smooth surface.
        ax
            Your own axes. Interactions are left out if these have no room for them.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> len(fit.plot().axes)
        2
        """
        model, design = self._model, self._model.design
        check_level(level)
        check_choice("residuals", residuals, (True, False))
        check_choice("which", which, ("linear", "mean"))
        by_term = design.parsed.mgcv and which == "linear"
        chosen, random = read_names(design, names, by_term)
        if model.errors is not None and names is None and not (design.terms or random):
            if over is not None or deviation or residuals or which != "linear":
                raise DataError(
                    "The model has no smooth, so the plot is of its correlated errors. Leave out "
                    "over=, deviation=, residuals= and which=. For the mean, use plot_prediction()."
                )
            groups = [view.group for view in read_views(design, group, False)]
            with Progress(None, "Drawing"):
                return plot_field(model, groups, at, level, polygons, ax)
        if names is None and (over is not None or at is not None):
            random = []
        pictures = choose_pictures(model, chosen, over, at)
        views = read_views(design, group, deviation)
        warn_once(model)
        evaluator = Evaluator(model, views, level, which == "mean", residuals)
        with Progress(None, "Drawing"):
            return plot_fit(evaluator, pictures, random, polygons, ax)
