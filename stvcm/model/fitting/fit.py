"""`fit`: formula, to design, to engine, to result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from stvcm.correlation.keyword import Correlation
from stvcm.design.components import Grouping
from stvcm.errors import check_choice, kept_warnings
from stvcm.families import Family
from stvcm.formula import parse
from stvcm.formula.expressions.expression import caller_context
from stvcm.inputs.tables import is_partitioned
from stvcm.model.fitting.estimation import estimate
from stvcm.model.fitting.partitions import prepare_partitions
from stvcm.model.fitting.preparation import prepare
from stvcm.model.fitting.request import Request
from stvcm.model.results.result import Fit
from stvcm.runtime import Progress, keep_freed_memory

METHODS = ("reml", "ml", "gcv.cp")


def fit(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    weights: Any = None,
    coords: Sequence[str] | None = None,
    lonlat: bool | None = None,
    knots: Mapping[Any, Any] | None = None,
    adjacency: Any = None,
    ar1: tuple[str | Sequence[str], str] | None = None,
    correlation: Correlation | str | None = None,
    group_variance: str = "shared",
    global_interaction: bool = True,
    method: str = "reml",
    select: bool = False,
    sp: Sequence[float] | float | None = None,
    gamma: float = 1.0,
    backend: str = "native",
    missing: str = "drop",
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a regression whose coefficients vary over time and space.

    Parameters
    ----------
    formula
        Such as ``"y ~ z * (s(t) + s(x, y) + ti(t, x, y)) | group"``.
    data
        A pandas, GeoPandas, polars or Dask table, or a dict of columns. It is never changed.
    family
        "gaussian", "poisson", "negative_binomial", "gamma" (all three with a log link),
        "binomial" (or "logit"), "probit", "tweedie", "beta", "scaled_t", "quasi_poisson" or
        "quasi_binomial"; a family as R writes it, such as "Gamma(link=log)"; or a statsmodels one.
    weights
        A column's name, or one value a row. A row's variance is inversely proportional to its
        weight. For a binomial proportion, the weights are the numbers of trials.
    coords
        The two columns that ``x`` and ``y`` stand for inside smooths. A GeoDataFrame's geometry
        serves by default.
    lonlat
        Whether the coordinates are degrees, to be projected. By default their names and range,
        or the CRS, decide.
    knots
        Knots in the data's units, as in ``{"t": [...], ("x", "y"): array}``. In place of an array,
        "spacefill" or "kmeans" names a rule. Two values for a cyclic smooth are its period's ends.
    adjacency
        Which areas touch, for ``bs="mrf"`` or `correlation`: an edge list, a dict of neighbours, a
        labelled square matrix, or a libpysal graph.
    ar1
        ``(unit, time)``: errors within a unit follow an AR(1) process, whose correlation is
        estimated. Gaussian only.
    correlation
        Errors that are correlated in space and time, as those of most real data are. Give
        ``Correlation(space=, time=)``, or "auto" to read the two off the formula.
    group_variance
        "shared" gives each term's deviations one variance, "separate" one for each group.
    global_interaction
        With False, ``ti`` terms enter only the groups' deviations, as in Serban (2011).
    method
        How the smoothness is chosen: "reml", "ml", or "GCV.Cp" for generalized cross-validation
        (Mallows' Cp where the scale is known).
    select
        Whether each smooth's straight part is penalized too, so that the whole term can vanish.
    sp
        The smoothing parameters, in the formula's order; a negative one is estimated.
    gamma
        Above 1 it makes every term smoother, as if there were ``n / gamma`` rows.
    backend
        "statsmodels" estimates the variances with MixedLM, which suits only small models.
    missing
        "drop" leaves incomplete rows out, with a warning; "raise" refuses them.
    progress
        Whether to show a progress bar. By default, only for long fits in a terminal or notebook.
    context
        Functions, constants and bases that the formula names. By default, the caller's own.

    Returns
    -------
    Fit
        The fitted model, with its summary, predictions, bands, tests and plots.

    Raises
    ------
    FormulaError, DataError
        With the term or column at fault, and the remedy.

    Examples
    --------
    >>> import stvcm
    >>> data = stvcm.datasets.load_carolinas()
    >>> fit = stvcm.fit("np.log(income) ~ pct_black * (s(year) + s(x_km, y_km))", data)
    >>> list(fit.smooth_table().index)
    ['s(year)', 's(x_km,y_km)', 's(year):pct_black', 's(x_km,y_km):pct_black']
    """
    check_choice("group_variance", group_variance, ("shared", "separate"))
    check_choice("global_interaction", global_interaction, (True, False))
    check_choice("method", method.lower() if isinstance(method, str) else method, METHODS)
    check_choice("select", select, (True, False))
    check_choice("backend", backend, ("native", "statsmodels"))
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("lonlat", lonlat, (None, True, False))
    context = caller_context(context)
    request = Request(
        parsed=parse(formula, context),
        context=context,
        family=Family.read(family),
        weights=weights,
        coords=coords,
        lonlat=lonlat,
        knots=knots,
        adjacency=adjacency,
        ar1=ar1,
        correlation=correlation,
        grouping=Grouping(group_variance == "separate", global_interaction),
        restricted=method.lower() != "ml",
        backend=backend,
        missing=missing,
        select=select,
        sp=sp,
        gamma=gamma,
        gcv=method.lower() == "gcv.cp",
    )
    keep_freed_memory()
    with Progress(None, "Fitting", progress) as bar:
        with kept_warnings() as given:
            prepared = (prepare_partitions if is_partitioned(data) else prepare)(request, data)
        return estimate(request, prepared.with_warnings(given), bar.update)
