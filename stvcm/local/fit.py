"""`fit_local`: from a formula and a table to a model at every focal point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.linear import LinearData, linear_data
from stvcm.errors import DataError, FormulaError, check_choice, listing, warn
from stvcm.formula import display_name, parse
from stvcm.formula.expressions.expression import caller_context, formula_table
from stvcm.inputs.coordinates import Projection, coordinate_columns, coordinate_names
from stvcm.local.constant import GlobalFit
from stvcm.local.families import FAMILIES, Array
from stvcm.local.kernel.bandwidth import choose, read_kernel
from stvcm.local.kernel.estimates import estimate
from stvcm.local.kernel.model import KernelModel
from stvcm.local.kernel.result import KernelFit
from stvcm.local.outcome import check_residuals, is_separated, read_outcome, separation_error
from stvcm.local.places import Places, check_size
from stvcm.local.result import LocalFit
from stvcm.local.status import Status
from stvcm.local.variance.estimates import describe
from stvcm.local.variance.likelihood import Distances, LocalLikelihood
from stvcm.local.variance.model import VarianceModel, read_gamma
from stvcm.local.variance.newton import climb_global
from stvcm.local.variance.result import VarianceFit


def fit_local(
    formula: str,
    data: Any,
    *,
    coords: Sequence[str] | None = None,
    family: str = "probit",
    at: Any = None,
    kernel: str | None = None,
    bandwidth: float | str = "aicc",
    adaptive: bool = True,
    gamma: float | str | None = None,
    lonlat: bool | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> LocalFit:
    """Fit a geographically weighted probit, logit or linear model at each focal point.

    With `kernel`, nearer rows get more weight, and the coefficients show how an effect changes
    across the map. This is geographically weighted regression as it is usually meant.

    Without it, the model is that of Páez (2006), in which the noise depends on a row's distance d
    from the focal point: ``P(y = 1) = F(x'beta / exp(gamma d^2))``, or an error variance of
    ``sigma^2 exp(gamma d^2)``. Where gamma is negative, the *far* rows have the most weight.

    Parameters
    ----------
    formula
        As in ``"changed ~ distance + vacant"``, without smooths, bars or offsets. A binary
        outcome is 0/1, boolean, or two labels of which the later is the event.
    data
        A pandas, geopandas or polars table, or a dict of columns.
    coords
        The two coordinate columns. A GeoDataFrame's geometry is used if they are not given.
    family
        ``"probit"``, ``"logit"`` (also called ``"binomial"``) or ``"gaussian"``.
    at
        The focal points: a table with the coordinates, or pairs of numbers. By default, the
        observations. At most 1,000,000.
    kernel
        ``"bisquare"`` or ``"gaussian"``; None for the paper's model.
    bandwidth
        The kernel's width: a number, or ``"aicc"`` or ``"cv"`` to choose it by corrected AIC or
        by leave-one-out cross-validation.
    adaptive
        Whether the bandwidth is a number of nearest rows, or else a distance.
    gamma
        For the paper's model. None estimates it, ``"nonnegative"`` does so under the bound
        gamma >= 0, and a number fixes it, per squared unit of distance.
    lonlat
        Whether the coordinates are degrees, in which case distances are in km. By default this
        is read from a CRS, or guessed from the columns' names with a warning.
    missing
        ``"drop"`` leaves incomplete rows out, with a warning; ``"raise"`` refuses them.
    context
        Functions and values that the formula uses. By default, the caller's.
    executor
        A `concurrent.futures` executor to share the focal points among.
    progress
        Whether to show a progress bar. By default long fits do, in terminals and notebooks.

    Returns
    -------
    LocalFit

    Examples
    --------
    >>> import stvcm.datasets
    >>> cells = stvcm.datasets.simulate_land_use()
    >>> local = stvcm.fit_local("changed ~ distance + vacant", cells, coords=("x", "y"))
    >>> local.params.shape
    (324, 3)
    >>> houses = stvcm.datasets.load_baltimore()
    >>> gwr = stvcm.fit_local(
    ...     "price ~ sqft + age", houses, coords=("x", "y"), family="gaussian", kernel="bisquare"
    ... )
    >>> gwr.bandwidth
    53
    """
    check_choice("family", family, (*FAMILIES, "binomial"))
    family = "logit" if family == "binomial" else family  # as in stvcm.fit
    weighting, bandwidth = read_kernel(kernel, bandwidth, adaptive)
    gamma = read_gamma(gamma)
    if weighting is not None and gamma is not None:
        raise ValueError("gamma= belongs to the model without a kernel. Leave out one of the two.")
    model, coordinates, places = _read(formula, data, coords, lonlat, missing, context)
    name = display_name(model.parsed.response)
    outcome, labels = read_outcome(model.response, name, family)

    if at is not None:
        coordinates = places.read(at, "at=")
        absent = coordinates.isna().any(axis=1).to_numpy()
        if absent.any():
            raise DataError(
                f"at= has missing coordinates, at index {listing(coordinates.index[absent], 5)}. "
                "Fill them in or drop those rows."
            )
    n, k = model.X.shape
    if weighting is not None:  # the bandwidth is scored at every row, wherever the focal points are
        check_size(n, 0, "With a kernel, data", "Fit a sample of the rows, or use stvcm.fit.")
    check_size(len(coordinates), k, "data" if at is None else "at=", "Pass fewer points to at=.")
    focal = places.planar(coordinates, "at=")
    shared: dict[str, Any] = {
        "formula": model.parsed.text,
        "family": family,
        "global_fit": _fit_global(model, outcome, name, family),
        "_labels": labels,
        "_mask": model.mask,
        "_index": model.frame.index,
        "_parametric": model.parametric,
        "_design": model.X,
        "_outcome": outcome,
        "_places": places,
        "_focal": coordinates,
    }
    fit: LocalFit
    if weighting is None:
        found = VarianceModel(family, model.X, places.points, gamma).estimate(
            outcome, focal, executor, progress
        )
        fit = VarianceFit(**shared, _gamma=gamma, _estimates=found)
    else:
        regression = KernelModel.build(weighting, family, model.X, places.points, outcome)
        chosen, blocked = choose(regression, bandwidth, executor, progress)
        obstacles: tuple[str, ...] = ()
        if blocked is not None:
            names = [*model.parametric.names, name]
            obstacles = estimate(regression, blocked, places.points, executor).culprits(names)
        fit = KernelFit(
            **shared,
            _kernel=weighting,
            _criterion=bandwidth if isinstance(bandwidth, str) else None,
            _score=chosen,
            _obstacles=obstacles,
            _estimates=estimate(regression, chosen, focal, executor, progress),
        )
    for caution in fit._cautions():
        warn(caution)
    return fit


def _read(
    formula: str,
    data: Any,
    coords: Sequence[str] | None,
    lonlat: bool | None,
    missing: str,
    context: Mapping[str, Any] | None,
) -> tuple[LinearData, pd.DataFrame, Places]:
    """The complete rows: their design, their coordinates as given, and their places on a plane."""
    parsed, context = parse(formula), caller_context(context)
    frame = formula_table(parsed, data, context, coordinate_names(coords))
    coordinates, degrees = coordinate_columns(frame, coords)
    crs, needed = None, list(coordinates.columns)
    if coords is None:
        crs = None if frame.crs is None else frame.crs.to_wkt()
        # Let a missing or empty geometry count as a missing value.
        needed = [frame.active_geometry_name]
        frame = pd.DataFrame(frame).assign(**{needed[0]: coordinates["x"].to_numpy()})
    model = linear_data(parsed, frame, extra=needed, missing=missing, context=context)
    if model.parsed.offsets:
        raise model.parsed.error(
            "fit_local() does not take an offset: enter it as a covariate or, in a linear model, "
            "subtract it from the outcome.",
            model.parsed.span_of(model.parsed.offsets[0]),
        )
    if not model.parametric.names:
        raise FormulaError("The formula has no coefficients. Keep the intercept, or add a term.")

    coordinates = coordinates.iloc[np.flatnonzero(model.mask.keep)]
    given, names = coordinates.to_numpy(), list(coordinates.columns)
    projection = Projection.learn(coordinates, names, degrees if lonlat is None else lonlat)
    points = projection.apply(given)
    if not np.ptp(points, axis=0).any():
        raise DataError(
            f"Every row lies at the same place, {tuple(given[0].tolist())}, so there are no "
            f"distances to weight by. Check the coordinates {listing(names)}."
        )
    return model, coordinates, Places(points, projection, coords is None, crs)


def _fit_global(model: LinearData, outcome: Array, name: str, family: str) -> GlobalFit:
    """Fit the model that weights all rows alike, which must exist if any local one does."""
    (n, k), names = model.X.shape, model.parametric.names
    if family == "gaussian":
        check_residuals(model.X, outcome, name)
    problem = LocalLikelihood.build(model.X, outcome, family)
    constant = climb_global(problem)
    if family != "gaussian" and is_separated(problem, constant):
        raise separation_error(model.X, outcome, names, name)
    found = describe(problem, Distances.none(n), constant, free=False)
    bse = np.sqrt(np.diag(found.covariance[0]))
    if not constant.converged[0] or not np.isfinite(bse).all():
        raise DataError(
            f"The global model for {name!r} did not converge. Look for extreme values in the "
            "covariates, or use fewer terms."
        )
    if found.status[0] != Status.CONVERGED:
        warn(f"The outcome {name!r} is nearly separated, so standard errors are unreliable.")
    df = float(n - k) if family == "gaussian" else np.inf
    return GlobalFit(float(found.loglik[0]), n, names, found.beta[0], bse, df)
