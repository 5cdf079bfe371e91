"""What correlation="auto" takes as the places and the time, and what it says when in doubt."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from stvcm.correlation.keyword import Correlation
from stvcm.design.design import Design
from stvcm.design.domains import Domain
from stvcm.errors import DataError, listing, warn
from stvcm.formula.expressions.expression import Expression
from stvcm.formula.syntax import quote
from stvcm.inputs.columns import distinct_rows
from stvcm.inputs.coordinates import named_as_coordinates, snake_case
from stvcm.inputs.times import Axis

Variables = Mapping[str, str]  # each one's name, and the expression that gives it

_TIME_NAME = re.compile(r"t|time|year|yr|quarter|month|week|day|hour|period|wave|date", re.I)
_PARTS_OF_YEAR = {"quarter": 4, "qtr": 4, "month": 12, "mon": 12, "mo": 12}
# The greatest value that a position within each cycle can have.
_CYCLES = _PARTS_OF_YEAR | {"week": 53, "weekday": 7, "dayofweek": 7, "dow": 7, "hour": 24}
_CYCLES |= dict.fromkeys(["day", "doy", "yday", "dayofyear"], 366)
_CROWDED = 0.75  # with fewer distinct places and times than this share of the rows, many share one


def guess(
    design: Design,
    frame: pd.DataFrame,
    hints: pd.DataFrame,
    aliases: Variables,
    declared: Callable[[Collection[str]], bool],
    learn: Callable[[Variables], Domain],
) -> tuple[Domain | None, Domain | None]:
    """The places and the time. `declared` says if a keyword has named a pair as coordinates."""
    maps, sure = ([aliases], True) if aliases else _maps(design, declared)
    doubts, whole = [], {d.names for d in design.domains}
    if not sure and maps and tuple(maps[0]) not in whole:
        series = find_time(design, frame, None)
        if series and len(series.points) * design.layout.groups >= len(frame):
            maps = []  # a te() in a single series is one of covariates
    space = learn(maps[0]) if maps else None
    times = _times(design, frame, space)
    time = learn(_variables(times[0])) if times else None
    if space is None and time is None:
        raise DataError(
            'correlation="auto" found no place or time in the formula: it looks for a smooth '
            "of two coordinates or of areas, and for a variable that holds times. Name them, "
            'as in correlation=stvcm.Correlation(space=("x", "y"), time="year").'
        )
    for role, found in (("places", maps), ("time", [time.names for time in times])):
        if len(found) > 1:
            rivals = " or ".join(map(_quoted, found[1:]))
            doubts.append(f"took {_quoted(found[0])} as the {role}, though {rivals} would do too")
    if space and not sure:
        doubts.append(
            f"took {_quoted(space.names)} as the map, without names like x and y to go by"
        )
    if time and not _is_time(time.names[0], time.axes[0]):
        doubts.append(f"took {time.names[0]!r} as the time, without dates or a name like year")

    places, clock = space.names if space else (), time.names[0] if time else None
    computed = [s.name for d in (space, time) if d for s in d.sources if s.name not in frame]
    remedy = f"Add {_quoted(computed)} to the table under that name. " * bool(computed)
    cell = _cells(design.groups(frame), *(d.read(frame) for d in (space, time) if d))
    cyclic = time is not None and _is_cyclic(design, time)
    hints = hints.drop(columns=list(design.response.source.columns), errors="ignore")
    finer, enough = _finer_time(frame, hints, time, cell, cyclic)
    if finer or (cyclic and space and cell.max() + 1 < 0.95 * len(frame)):
        taken = f"took {clock!r} as the whole of time" if time else "found no time in the formula"
        fault = "it may be part of a cycle, since places have several rows at one time"
        doubts.append(f"{taken}, though {f'{finer!r} tells the rows apart' if finer else fault}")
        clock = finer if enough else "when"
        remedy = "Put the whole time in a column 'when', as with pandas.to_datetime. " * (
            not enough
        )
    if finer:
        cell = _cells(cell, pd.factorize(hints[finer])[0])
    crowded = cell.max() + 1 < _CROWDED * len(frame)
    if space is None and (crowded or not sure):
        reason = "each time has several rows" if crowded else "a te() might be a map"
        doubts.append(f"found no places, though {reason}, and so ignores correlation in space")
        pairs = (pair for pair in combinations(hints, 2) if named_as_coordinates(pair))
        places = next(pairs, ("x", "y"))
    if doubts:
        keyword = Correlation(places[0] if len(places) == 1 else places or None, clock)
        warn(
            f'correlation="auto" {"; and it ".join(doubts)}. {remedy}Write '
            f"correlation=stvcm.{keyword!r}, or name other columns there."
        )
    return space, time


def hint_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Those that look like times or coordinates, whether or not the formula has them."""
    names = [name for name in table.columns.drop_duplicates(keep=False) if isinstance(name, str)]
    short = [name for name in names if re.search("[xy]|lon|lng|lat|east|north", name, re.I)]
    pair = next(filter(named_as_coordinates, combinations(short[:100], 2)), ())
    return pd.DataFrame(table[[n for n in names if n in pair or _holds_time(n, table[n])]])


def _holds_time(name: str, values: pd.Series) -> bool:
    dated = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
    return dated or bool(_TIME_NAME.fullmatch(name)) or name.lower() in _CYCLES


def _quoted(names: Iterable[str]) -> str:
    return listing(names).replace("', '", "' and '")


def _words(name: str) -> list[str]:
    return re.findall("[a-z]+", snake_case(name))


def _is_time(name: str, axis: Axis) -> bool:
    return axis.kind != "number" or any(
        _TIME_NAME.fullmatch(w) or w in _CYCLES for w in _words(name)
    )


def _variables(domain: Domain) -> dict[str, str]:
    return {name: source.text for name, source in zip(domain.names, domain.sources, strict=True)}


def _cells(*columns: np.ndarray) -> np.ndarray:
    return distinct_rows(np.column_stack(columns))[1]


def _maps(
    design: Design, declared: Callable[[Collection[str]], bool]
) -> tuple[list[Variables], bool]:
    """The equally good candidates for the places, and whether there is no doubt of their kind."""

    def numbers(domains: Iterable[Domain]) -> list[tuple[str, str]]:
        own = (d for d in domains if d.axes and all(axis.kind == "number" for axis in d.axes))
        return [variable for domain in own for variable in _variables(domain).items()]

    joint = [dict(numbers([d])) for d in design.domains if len(numbers([d])) == 2]
    split: list[dict[str, str]] = []
    for term in design.terms:
        curves = [d for d in design.domains if d in term.domains and len(d.axes) == 1]
        timeless = numbers(d for d in curves if not _is_time(d.names[0], d.axes[0]))
        split += map(dict, combinations(timeless, 2))
    anywhere = [*joint, *map(dict, combinations(dict(numbers(design.domains)).items(), 2))]
    for found, sure in (
        ([pair for pair in anywhere if named_as_coordinates(tuple(pair))], True),
        ([pair for pair in joint or split if declared(pair)], True),
        ([_variables(d) for d in design.domains if d.graph is not None], True),
        (joint or split, False),
    ):
        if found:
            rivals = {frozenset(p): p for p in found if not p.keys() & found[0].keys()}
            return [found[0], *rivals.values()], sure
    return [], True


def find_space(design: Design) -> Domain | None:
    """The formula's one smooth over areas or over two numbers, if there is just one."""
    found = [
        domain
        for domain in design.domains
        if domain.graph is not None
        or (len(domain.names) == 2 and all(axis.kind == "number" for axis in domain.axes))
    ]
    if len(found) > 1:  # coordinates say more than areas do
        found = [domain for domain in found if domain.graph is None]
    return found[0] if len(found) == 1 else None


def find_time(design: Design, frame: pd.DataFrame, space: Domain | None) -> Domain | None:
    """The variable that is most like a time: by its type, its name, or its part in the model."""
    return next(iter(_times(design, frame, space)), None)


def _times(design: Design, frame: pd.DataFrame, space: Domain | None) -> list[Domain]:
    """The equally good candidates for the time."""
    places = set(space.names if space else ())
    candidates = [d for d in design.domains if len(d.axes) == 1 and d.names[0] not in places]
    for coding in design.parametric.codings.values():
        for column in coding.expression.columns:
            named = _TIME_NAME.fullmatch(column) and frame[column].dtype.kind in "iuf"
            if (named or coding.axis is not None) and frame[column].nunique() > 1:
                candidates.append(_unchecked(quote(column), frame))
    if joined := _year_and_part(design, frame):
        parts = joined.sources[0].columns
        candidates = [joined, *(d for d in candidates if d.names[0] not in parts)]

    def evidence(domain: Domain) -> tuple[bool, ...]:
        repeated, names = (
            False,
            set(domain.sources[0].columns[:1] if domain is joined else domain.names),
        )
        if space is not None and 2 * len(space.points) * design.layout.groups <= len(frame):
            cell = _cells(space.read(frame), domain.read(frame), design.groups(frame))
            grid = len(space.points) * len(domain.points) * design.layout.groups
            repeated = cell.max() + 1 == len(frame) and grid <= 4 * len(frame)
        crossed = ({name for d in term.domains for name in d.names} for term in design.terms)
        signs = (
            repeated,  # with the places, it forms a panel
            domain.axes[0].kind != "number",
            all(map(_TIME_NAME.fullmatch, names)),
            bool(places) and any(places | names <= term for term in crossed),
        )
        return any(signs), *signs[:3], not _is_cyclic(design, domain), signs[3]

    scores = list(map(evidence, candidates))
    best = [
        d for d, score in zip(candidates, scores, strict=True) if score[0] and score == max(scores)
    ]
    for domain in best:  # a year is no rival to the dates that it rises with
        order = np.argsort(domain.read(frame)[:, 0])
        if all((np.diff(other.read(frame)[order, 0]) >= 0).all() for other in best):
            return [domain]
    return list({domain.names: domain for domain in best}.values())


def _unchecked(text: str, frame: pd.DataFrame) -> Domain:
    """A candidate, which draws no warnings unless it is taken."""
    source = Expression.learn(text, frame, {}, check=False)
    axis = Axis.of(values := source.evaluate(frame), source.name)
    points = np.unique(axis.encode(values))[:, None]
    return Domain((source.name,), (source,), (axis,), None, None, points)


def _year_and_part(design: Design, frame: pd.DataFrame) -> Domain | None:
    """A count of months or quarters, if the formula has those and the year in separate columns."""
    numbers = [c for c in dict.fromkeys(design.columns) if frame[c].dtype.kind in "iuf"]
    found = []
    for year, part in permutations(filter(_names_calendar, numbers), 2):
        own, other = set(_words(year)), set(_words(part))
        count = _PARTS_OF_YEAR.get("".join(other - own), 0)
        if (
            own - other in ({"year"}, {"yr"})
            and 0 <= frame[part].min() < frame[part].max() <= count
        ):
            domain = _unchecked(f"{count} * {quote(year)} + {quote(part)}", frame)
            if not (frame[year] % 1).any() and len(domain.points) > frame[year].nunique() > 1:
                found.append(domain)
    return max(found, key=lambda domain: len(domain.points), default=None)


def _names_calendar(column: str) -> bool:
    return not {"year", "yr", *_PARTS_OF_YEAR}.isdisjoint(_words(column))


def _within_cycle(name: str, values: np.ndarray) -> bool:
    return any(values.min() >= 0 and values.max() <= _CYCLES.get(w, -1) for w in _words(name))


def _is_cyclic(design: Design, time: Domain) -> bool:
    bases = {m.bs for term in design.terms for m in term.marginals if m.domain is time}
    return "cc" in bases or (
        time.axes[0].kind == "number" and _within_cycle(time.names[0], time.points)
    )


def _finer_time(
    frame: pd.DataFrame,
    hints: pd.DataFrame,
    time: Domain | None,
    cell: np.ndarray,
    cyclic: bool,
) -> tuple[str | None, bool]:
    """A column that parts rows which `time` takes as simultaneous, and whether it is enough."""
    count, found = cell.max() + 1, []
    moment = np.zeros(len(frame)) if time is None else time.read(frame)
    for name, values in hints.items():
        if not _holds_time(name, values) or values.isna().any():
            continue
        codes = pd.factorize(values)[0]
        cells, moments = _cells(cell, codes).max() + 1, _cells(moment, codes).max() + 1
        partial = values.dtype.kind in "iuf" and _within_cycle(name, values.to_numpy())
        # Scattered points share no cell, but a month's may still lie in different years.
        longer = cyclic and not partial and time is not None and moments > len(time.points)
        if count < _CROWDED * cells or longer:
            found.append((not partial and moments == codes.max() + 1, cells, name))
    enough, _, name = max(found, default=(False, 0, None))
    return name, enough
