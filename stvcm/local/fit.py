"""`fit_local`: from a formula and a table to a model at every focal point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.linear import LinearData, linear_data
from stvcm.errors import DataError, FormulaError, check_choice, listing, warn
from stvcm.formula import display_name
from stvcm.formula.expressions.expression import caller_context
from stvcm.inputs.coordinates import Projection, coordinate_columns
from stvcm.inputs.tables import as_frame
from stvcm.local.constant import GlobalFit
from stvcm.local.estimates import CONVERGED, STATUSES, describe, estimate
from stvcm.local.families import FAMILIES, Array
from stvcm.local.likelihood import Distances, LocalLikelihood
from stvcm.local.newton import climb_global
from stvcm.local.outcome import check_residuals, is_separated, read_outcome, separation_error
from stvcm.local.places import Places
from stvcm.local.report import cautions
from stvcm.local.result import LocalFit


def fit_local(
    formula: str,
    data: Any,
    *,
    coords: Sequence[str] | None = None,
    family: str = "probit",
    at: Any = None,
    gamma: float | None = None,
    lonlat: bool | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> LocalFit:
    """Fit a geographically weighted probit, logit or linear model (Páez 2006).

    At each focal point the model is fitted to all the rows by maximum likelihood, with noise
    that depends on a row's distance d from that point. For a binary outcome
    ``P(y = 1) = F(x'beta / exp(gamma d^2))``. The linear model has the error variance
    ``sigma^2 exp(gamma d^2)``. With gamma = 0 either is the global model.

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
        observations.
    gamma
        Fix gamma at this value, per squared unit of distance, and do not estimate it.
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
    """
    check_choice("family", family, (*FAMILIES, "binomial"))
    family = "logit" if family == "binomial" else family  # as in stvcm.fit
    if gamma is not None:
        if isinstance(gamma, bool) or not isinstance(gamma, Real) or not np.isfinite(gamma):
            raise ValueError(f"gamma={gamma!r} must be one finite number, or None to estimate it.")
        gamma = float(gamma)
    model, coordinates, places = _read(formula, data, coords, lonlat, missing, context)
    name = display_name(model.parsed.response)
    outcome, labels = read_outcome(model.response, name, family)
    problem, global_fit = _fit_global(model, outcome, name, family)

    if at is not None:
        coordinates = places.read(at, "at=")
        absent = coordinates.isna().any(axis=1).to_numpy()
        if absent.any():
            raise DataError(
                f"at= has missing coordinates, at index {listing(coordinates.index[absent], 5)}. "
                "Fill them in or drop those rows."
            )
    focal = places.planar(coordinates, "at=")
    fit = LocalFit(
        formula=model.parsed.text,
        family=family,
        global_fit=global_fit,
        _gamma=gamma,
        _labels=labels,
        _mask=model.mask,
        _index=model.frame.index,
        _parametric=model.parametric,
        _design=model.X,
        _outcome=outcome,
        _places=places,
        _focal=coordinates,
        _estimates=estimate(
            problem, places.points, focal, gamma, executor=executor, progress=progress
        ),
    )
    for caution in cautions(fit.diagnostics, gamma):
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
    frame = as_frame(data)
    coordinates, degrees = coordinate_columns(frame, coords)
    crs, needed = None, list(coordinates.columns)
    if coords is None:
        crs = None if frame.crs is None else frame.crs.to_wkt()
        # Let a missing or empty geometry count as a missing value.
        needed = [frame.active_geometry_name]
        frame = pd.DataFrame(frame).assign(**{needed[0]: coordinates["x"].to_numpy()})
    model = linear_data(
        formula, frame, extra=needed, missing=missing, context=caller_context(context)
    )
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
    projection = Projection.learn(given, names, degrees if lonlat is None else lonlat)
    points = projection.apply(given)
    if not np.ptp(points, axis=0).any():
        raise DataError(
            f"Every row lies at the same place, {tuple(given[0].tolist())}, so there are no "
            f"distances to weight by. Check the coordinates {listing(names)}."
        )
    return model, coordinates, Places(points, projection, coords is None, crs)


def _fit_global(
    model: LinearData, outcome: Array, name: str, family: str
) -> tuple[LocalLikelihood, GlobalFit]:
    """Fit the model with constant variance, which must exist if any local one does."""
    (n, k), names = model.X.shape, model.parametric.names
    if family == "gaussian":
        check_residuals(model.X, outcome, name)
    problem = LocalLikelihood.build(model.X, outcome, family)
    constant = climb_global(problem)
    if family != "gaussian" and is_separated(problem, constant):
        raise separation_error(model.X, outcome, names, name)
    found = describe(problem, Distances.none(n), constant, free=False)
    if not constant.converged[0] or not np.isfinite(found.bse).all():
        raise DataError(
            f"The global model for {name!r} did not converge. Look for extreme values in the "
            "covariates, or use fewer terms."
        )
    if STATUSES[found.status[0]] != CONVERGED:
        warn(f"The outcome {name!r} is nearly separated, so standard errors are unreliable.")
    df = float(n - k) if family == "gaussian" else np.inf
    return problem, GlobalFit(float(found.loglik[0]), n, names, found.beta[0], found.bse[0], df)
