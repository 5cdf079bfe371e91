"""Whether the residuals are correlated in space or time, and the remedy to name for it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stvcm.correlation.cells import Cells
from stvcm.correlation.keyword import Correlation
from stvcm.design.domains import Domain
from stvcm.design.error_design import ErrorDesign
from stvcm.design.error_guess import find_space, find_time
from stvcm.errors import warn
from stvcm.formula.syntax import quote
from stvcm.inference.checks import successive_residuals
from stvcm.inference.dependence import neighbour_correlation, variogram
from stvcm.inputs.columns import distinct_rows
from stvcm.inputs.labels import unit_numbers
from stvcm.model.fitted import FittedModel, remembered

_CLEAR_Z = 2.6  # for each of two one-sided tests, so that about 1% of sound fits are warned
_LEAST_CORRELATION = 0.02
_FEWEST_PLACES = 10


def whereabouts(model: FittedModel) -> ErrorDesign | None:
    """The rows' places and times: those of the error model, or else those of the formula."""
    if model.errors is not None:
        return model.errors
    frame, space = model.kept(), find_space(model.design)
    time = find_time(model.design, frame, space)
    if model.ar1 is not None:
        time = Domain.learn((quote(model.ar1.time),), frame, {}, {}, False)
    return ErrorDesign.learn(space, time, frame, True) if space or time else None


@remembered
def warn_once(model: FittedModel) -> None:
    """Before a fit's first band or test."""
    if text := caution(model):
        warn(text)


@remembered
def caution(model: FittedModel) -> str:
    """What to say if the residuals are more correlated than the model allows; else nothing."""
    if model.frame is None or model.errors is not None:
        return ""
    panel, where = _panel(model), whereabouts(model)
    pairs, found = _pairs(model, panel), []
    mapped = where is not None and where.space is not None
    if where is not None and mapped and (r := _between_neighbours(model, where)):
        found.append(f"Residuals at neighbouring places have correlation {r:.2f}")
    if (r := autocorrelation(pairs)) > max(0.1, 3 / np.sqrt(max(pairs.shape[1], 1))):
        within = " within a place" if mapped or (panel and panel.unit_columns) else ""
        found.append(f"{'those' if found else 'Residuals'}{within} have autocorrelation {r:.2f}")
    if not found:
        return ""
    if where is not None and mapped:
        remedy = f"Add correlation={_keyword(model, where)}"
        remedy += ", in place of ar1=." if model.ar1 else "."
    else:
        assert panel is not None
        remedy = _serial_remedy(model, panel)
    return f"{', and '.join(found)}, so bands and tests are too confident. {remedy}"


def _keyword(model: FittedModel, where: ErrorDesign) -> str:
    def columns(domain: Domain) -> tuple[str, ...]:
        own = tuple(dict.fromkeys(c for source in domain.sources for c in source.columns))
        from_geometry = domain.names == ("x", "y") and own == model.coordinates.columns
        return domain.names if from_geometry else own

    assert where.space is not None
    space = columns(where.space)
    time, *more = [None] if where.time is None else columns(where.time)
    if more:  # a year with a month, which only "auto" joins
        return '"auto"'
    keyword = Correlation(space[0] if len(space) == 1 else space, None if time in space else time)
    return f"stvcm.{keyword!r}"


def _located(model: FittedModel, where: ErrorDesign) -> tuple[Cells, np.ndarray]:
    """A cell for each row that has a residual, and which rows those are."""
    used = ~np.isnan(model.fitted[2])
    frame = model.kept() if used.all() else model.kept()[used]
    points, time = where.locate(frame)
    return Cells(*distinct_rows(points), time, model.design.groups(frame), where.extent), used


def _between_neighbours(model: FittedModel, where: ErrorDesign) -> float:
    """The larger clear correlation, of shocks at one time or of places' lasting errors; else 0."""
    cells, used = _located(model, where)
    if len(cells.points) < _FEWEST_PLACES:
        return 0.0
    residuals = model.fitted[2][used]
    tests = [neighbour_correlation(cells, residuals)]
    if len(cells.times) > 1:
        tests.append(neighbour_correlation(replace(cells, time=0 * cells.time), residuals))
    # A random intercept for the places takes the lasting errors out of the residuals.
    labelled = {effect.label: effect for effect in model.effects.all}
    for term in model.design.random:
        level = term.factor.codes(model.kept())[used]
        if term.slope is None and len(np.unique(level * len(cells) + cells.place)) == len(
            np.unique(level)
        ):
            effects = model.solution.coefficients[labelled[term.label].columns][level]
            if model.variance(labelled[term.label]) > 0:
                tests.append(neighbour_correlation(replace(cells, time=0 * cells.time), effects))
    clear = [t.correlation for t in tests if t.z > _CLEAR_Z and t.correlation > _LEAST_CORRELATION]
    return max(clear, default=0.0)


def residual_variogram(model: FittedModel) -> tuple[np.ndarray, Domain] | None:
    """By distance in the data's units, with the domain of the places; None if there are none."""
    where = whereabouts(model)
    if where is None or where.space is None or len(where.space.points) < _FEWEST_PLACES:
        return None
    cells, used = _located(model, where)
    if len(cells) < 2 * len(cells.points) and len(cells.times) > 1:  # few rows share a time
        cells = replace(cells, time=0 * cells.time)
    found = variogram(cells, model.fitted[2][used])
    found[0] *= where.spacing
    return found, where.space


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
    elif model.errors is not None and model.errors.time is not None:
        points, time = model.errors.locate(frame)
        unit, columns, name = distinct_rows(points)[1], (), model.errors.time.names[0]
    else:
        curves = [domain for domain in design.domains if len(domain.axes) == 1]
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
            (distinct_rows(d.read(frame))[1], d.sources) for d in design.domains if d not in curves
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


def serial_pairs(model: FittedModel, values: np.ndarray | None = None) -> np.ndarray:
    """Successive residuals within a place, as (2, pairs). `values` can stand in for them."""
    return _pairs(model, _panel(model), values)


def _pairs(
    model: FittedModel, panel: _Panel | None, values: np.ndarray | None = None
) -> np.ndarray:
    if panel is None:
        return np.zeros((2, 0))
    residual = model.fitted[2]
    used = ~np.isnan(residual)
    values = residual[used] if values is None else values
    return np.array(successive_residuals(values, panel.series[used], panel.time[used]))


def autocorrelation(pairs: np.ndarray) -> float:
    enough = pairs.shape[1] >= 10 and pairs.std(axis=1).all()
    return float(np.corrcoef(pairs)[0, 1]) if enough else np.nan


def _serial_remedy(model: FittedModel, panel: _Panel) -> str:
    """Only what this model and these rows would accept, in the table's own column names."""
    design, columns, time = model.design, panel.unit_columns, panel.time_column
    if not columns:
        keyword = f"correlation=stvcm.{Correlation(time=time)!r}"
        return f"If {time} is a time, add {keyword}; if not, raise k."
    remedies = []
    if model.solution.family.linear and model.solution.rho is None and _suits_ar1(panel):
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
    return f"Add {' or '.join(remedies)}."


def _suits_ar1(panel: _Panel) -> bool:
    """Whether a series has one row for each time."""
    return len(distinct_rows(np.column_stack([panel.series, panel.time]))[0]) == len(panel.time)
