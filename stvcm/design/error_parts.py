"""The error model of a table: the parts that it can show, less those that the user has settled."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from stvcm.correlation.cells import Cells
from stvcm.correlation.model import ErrorModel
from stvcm.correlation.parts import FIELDS, VARIANCES, parameter_names
from stvcm.correlation.solvers.lowrank import BY_OCCASION, BY_SERIES
from stvcm.design.design import Design
from stvcm.design.error_design import ErrorDesign
from stvcm.errors import DataError, listing
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.rows import Rows


def error_model(errors: ErrorDesign, design: Design, frame: pd.DataFrame, rows: Rows) -> ErrorModel:
    (cells, cell), family = errors.cells(frame, rows), design.response.family
    # Noise on the link scale would compete with a family's own dispersion, or change its link.
    binary = family.counts_trials and rows.weights.max() <= 1
    noisy = family.linear or (
        family.discrete and family.known_scale and not (family.estimate_shape or binary)
    )
    names = parameter_names(cells, len(cell), noisy, errors.anisotropic)
    # A random intercept for the places, or for the times, is one of the parts already.
    for term in design.random if design.group is None else ():
        level = term.factor.codes(frame)[rows.order]
        for name, own in [("lasting_own", cells.place[cell]), ("date", cells.time[cell])]:
            pairs = len(distinct_rows(np.column_stack([level, own]))[0])
            if term.slope is None and pairs == len(term.factor) == len(np.unique(own)):
                names = [other for other in names if other != name]
    absorbed = [name for name in _absorbed(design, rows, cells, cell) if name in names]
    fixed = _held(errors, names, absorbed, cells, len(cell), family.linear)
    columns = design.layout.width
    return ErrorModel(cells, cell, names, family.linear, columns, fixed, errors.smoothness)


def _absorbed(design: Design, rows: Rows, cells: Cells, cell: np.ndarray) -> Iterator[str]:
    """The parts that the formula leaves nothing to do, as factor(year) does for the common shocks.

    The likelihood is the same at any variance of theirs. A random draw of one tells whether it is.
    """
    count, rng = len(design.means), np.random.default_rng(0)
    for parts, (_, number) in [(BY_OCCASION, cells.occasions), (BY_SERIES, cells.series)]:
        if 1 < number.max() + 1 <= count * len(rows.groups):
            draw, left = rng.standard_normal(number.max() + 1)[number[cell]], 0.0
            for group in rows.groups:
                X, own = group.columns.some(slice(0, count)), draw[group.rows]
                X /= np.abs(X).max(axis=0) + 1e-300
                left += ((own - X @ np.linalg.lstsq(X.T @ X, X.T @ own, rcond=None)[0]) ** 2).sum()
            yield from parts * bool(left < 1e-9 * len(draw))


def _held(
    errors: ErrorDesign,
    names: Collection[str],
    absorbed: Collection[str],
    cells: Cells,
    rows: int,
    gaussian: bool,
) -> dict[str, float]:
    """``fixed=`` in the covariance's terms, with what follows from it."""
    held = {}
    for entry, value in (errors.fixed or {}).items():
        name = entry.removesuffix("_sd")
        if name in names or (name == "shock_spread" and "passing_own" in names and cells.followed):
            held[name] = float(from_entry(errors, name, value))
        elif value or name not in (*VARIANCES, "shock_spread"):
            raise DataError(
                f"fixed= holds {entry}, which this error model does not have. For these places, "
                f"times and family it has {listing(map(entry_of, names), 20)}."
            )
    if held.get("common") == 0 and "broad_field" in names:  # a broad field would take its place
        held.setdefault("broad_field", 0.0)
    if held.get("rho") == 0:  # then these are other parts by another name
        twins = {"date": "common", "noise": "passing_own" if rows == len(cells) else ""}
        held = {
            n: 0.0
            for n, twin in twins.items()
            if n in names and twin in names and (n == "date" or twin not in held)
        } | held
    held = dict.fromkeys(absorbed, 0.0) | held
    for field, reach in FIELDS.items():
        if held.get(field) == 0:
            held.setdefault(reach, 1.0)
    if held.get("rho", 0) < 0 and (cells.times % 1).any():
        raise DataError(
            "fixed= holds rho below zero, which has no meaning between times that are not whole "
            "steps apart. Round the times, or hold a time_step that divides their gaps."
        )
    left = [name for name in VARIANCES if name in names and held.get(name) != 0]
    if not left:
        raise DataError("fixed= removes every part of the errors. Leave out correlation= instead.")
    if gaussian and "noise" not in left and not _tell_rows_apart(left, cells, rows):
        raise DataError(
            "With the parts that fixed= removes, some rows would have exactly the same error. "
            "Let noise_sd be estimated."
        )
    return held


def _tell_rows_apart(parts: Collection[str], cells: Cells, rows: int) -> bool:
    by_cell = {"passing_field", "passing_own", "broad_field"}
    by_cell |= {"lasting_field", "lasting_own"} if len(cells) == len(cells.series[0]) else set()
    by_cell |= {"common"} if len(cells) == len(cells.occasions[0]) else set()
    return rows == len(cells) and bool(by_cell & {*parts})


def entry_of(name: str) -> str:
    """What ``fit.correlation`` calls a parameter."""
    return f"{name}_sd" if name in VARIANCES else name


def from_entry(errors: ErrorDesign, name: str, value: float) -> float:
    if name.endswith("range"):
        return value / errors.spacing
    return value**2 if name in VARIANCES else np.radians(value) if "direction" in name else value


def to_entry(errors: ErrorDesign, name: str, value: np.ndarray | float) -> np.ndarray | float:
    """The inverse of `from_entry`."""
    if name.endswith("range"):
        return value * errors.spacing
    return value**0.5 if name in VARIANCES else np.degrees(value) if "direction" in name else value
