"""Autocorrelation in a place's residuals, and the remedy to name for it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stvcm.design.domains import Domain
from stvcm.inference.checks import successive_residuals
from stvcm.inputs.columns import distinct_rows, unit_numbers
from stvcm.model.fitted import FittedModel


class _Panel(NamedTuple):
    """Each row's series and time, and the columns that they come from."""

    series: np.ndarray
    time: np.ndarray
    unit_columns: tuple[str, ...]  # empty for a single series
    time_column: str


def _panel(model: FittedModel) -> _Panel | None:
    """From ar1= if it was given, and else from the formula. None if neither shows a panel."""
    design, frame, given = model.design, model.kept(), model.ar1
    if given is not None:
        unit, columns = unit_numbers(frame, given.unit), given.unit
        time, name = given.step_in(frame).axis.encode(frame[given.time]), given.time
    else:
        curves = [domain for domain in design.domains if not domain.spatial]
        if not curves:
            return None
        clock = max(curves, key=lambda domain: _likeness_to_time(model, domain))
        time, name = clock.read(frame)[:, 0], clock.sources[0].columns[0]
        # The finest division of the rows that leaves most of them a successor.
        choices = [
            (np.zeros(len(frame), dtype=np.intp), design.group.sources if design.group else ())
        ]
        choices += [(term.factor.codes(frame), term.factor.sources) for term in design.random]
        choices += [
            (distinct_rows(d.read(frame))[1], d.sources) for d in design.domains if d.spatial
        ]
        unit, sources = max(choices, key=lambda c: (c[0].max() < len(frame) / 2, c[0].max()))
        if not unit.any() and len(clock.points) * design.layout.groups < len(frame):
            return None  # several rows a time, and nothing to say which belong together
        columns = tuple(dict.fromkeys(c for source in sources for c in source.columns))
    return _Panel(unit * design.layout.groups + design.groups(frame), time, columns, name)


def _likeness_to_time(model: FittedModel, domain: Domain) -> tuple[bool, bool, int]:
    with_space = any(
        domain in term.domains and any(other.spatial for other in term.domains)
        for term in model.design.terms
    )
    return domain.axes[0].kind != "number", with_space, -len(domain.points)


def serial_pairs(model: FittedModel) -> np.ndarray:
    """Successive residuals within a place, as (2, pairs)."""
    return _pairs(model, _panel(model))


def _pairs(model: FittedModel, panel: _Panel | None) -> np.ndarray:
    if panel is None:
        return np.zeros((2, 0))
    residual = model.fitted[2]
    used = ~np.isnan(residual)
    return np.array(successive_residuals(residual[used], panel.series[used], panel.time[used]))


def autocorrelation(pairs: np.ndarray) -> float:
    enough = pairs.shape[1] >= 10 and pairs.std(axis=1).all()
    return float(np.corrcoef(pairs)[0, 1]) if enough else np.nan


def serial_caution(model: FittedModel) -> str:
    """A warning if a place's residuals are correlated enough to matter, else nothing."""
    panel = _panel(model)
    pairs = _pairs(model, panel)
    r = autocorrelation(pairs)
    if panel is None or not r > max(0.1, 3 / np.sqrt(max(pairs.shape[1], 1))):
        return ""
    return (
        f"Residuals within a place have autocorrelation {r:.2f}, so bands and tests are too "
        f"confident. {_remedy(model, panel)}"
    )


def _remedy(model: FittedModel, panel: _Panel) -> str:
    """Only what this model and these rows would accept, in the table's own column names."""
    design, columns, time = model.design, panel.unit_columns, panel.time_column
    remedies = []
    if model.solution.family.linear and model.solution.rho is None and _suits_ar1(panel):
        if not columns:
            return f"Add a column that is the same in every row, and pass ar1=(its name, {time!r})."
        remedies.append(f"ar1=({columns if len(columns) > 1 else columns[0]!r}, {time!r})")
    within_groups = (
        [c for source in design.group.sources for c in source.columns] if design.group else []
    )
    # Each group has a series of its own at a place, so it needs an intercept of its own.
    factor = list(dict.fromkeys([*columns, *within_groups]))
    taken = [{c for s in t.factor.sources for c in s.columns} for t in design.random if not t.slope]
    if set(factor) != set(within_groups) and set(factor) not in taken:
        quoted = (name if name.isidentifier() else f"`{name}`" for name in factor)
        remedies.append(f"a random intercept, (1 | {':'.join(quoted)})")
    if not remedies:
        return f"Raise k in {time}, or give each place a random slope in it."
    by_position = any(
        len(d.names) == 2 and columns == tuple(c for s in d.sources for c in s.columns)
        for d in design.domains
    )
    shorter = " A column that names the places can stand for the coordinates." * by_position
    return f"Add {' or '.join(remedies)}.{shorter}"


def _suits_ar1(panel: _Panel) -> bool:
    """Whether a series has one row for each time."""
    return len(distinct_rows(np.column_stack([panel.series, panel.time]))[0]) == len(panel.time)
