"""From `over=` and `at=` to the points at which a coefficient is evaluated."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.design import Design
from stvcm.design.domains import Domain
from stvcm.errors import DataError, listing, warn
from stvcm.model.coefficients.coverage import (
    far_outside,
    own_range,
    shared_range,
    warn_if_far,
    within,
)
from stvcm.model.coefficients.functions import domains_of
from stvcm.model.fitted import FittedModel, look_up

_CURVE_POINTS = 100
_MOST_TIMES = 25  # beside another variable


@dataclass(frozen=True, eq=False)
class Grid:
    """Points in several domains, row by row. Those in `fixed` hold a single value."""

    domains: tuple[Domain, ...]
    values: tuple[np.ndarray, ...]
    fixed: tuple[Domain, ...] = ()
    index: pd.Index | None = None  # of the table that gave the points, if one did

    def __len__(self) -> int:
        return len(self.values[0])

    @property
    def points(self) -> dict[Domain, np.ndarray]:
        return dict(zip(self.domains, self.values, strict=True))

    @property
    def free(self) -> list[Domain]:
        return [domain for domain in self.domains if domain not in self.fixed]

    def table(self) -> pd.DataFrame:
        columns = {k: v for d, p in self.points.items() for k, v in d.table(p).items()}
        table = pd.DataFrame(columns)
        return table if self.index is None else table.set_axis(self.index)

    def where(self) -> str:
        """The fixed values, such as "t = 2008"."""
        return ", ".join(describe(domain, self.points[domain][0]) for domain in self.fixed)


def describe(domain: Domain, point: np.ndarray) -> str:
    def text(value: Any) -> str:
        return f"{value:.7g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")

    return ", ".join(f"{k} = {text(v[0])}" for k, v in domain.table(point[None]).items())


def _names(domain: Domain) -> set[str]:
    return {*domain.names, *(source.name for source in domain.sources)}


def read_over(
    design: Design, name: str, over: str | Sequence[str] | None, minus: str | None = None
) -> list[Domain]:
    """The domains that `over` names; by default, all that the coefficient varies over."""
    own = domains_of(design, name, minus)
    choices = ", ".join(repr(d.names if len(d.names) > 1 else d.names[0]) for d in own)
    if not own:
        raise DataError(
            f"The coefficient {name!r} does not vary: see params and bse. Those that vary are "
            f"{listing(dict.fromkeys(term.coefficient for term in design.terms)) or 'none'}."
        )
    if over is None:
        return own
    known = sorted({variable for domain in design.domains for variable in _names(domain)})
    variables = list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]
    asked = {look_up(variable, known, "smooth variable") for variable in variables}
    whole = [
        d
        for d in design.domains
        if all({n, s.name} & asked for n, s in zip(d.names, d.sources, strict=True))
    ]
    covered = {variable for domain in whole for variable in _names(domain)}
    if asked - covered or not set(whole) & set(own):
        raise DataError(f"over={over!r} does not suit {name!r}, which varies over {choices}.")
    return whole


def slope_domain(over: Sequence[Domain]) -> Domain:
    """The variable along which derivative=1 takes the slope."""
    single = [domain for domain in over if len(domain.axes) == 1]
    if len(single) != 1:
        names = [d.names if len(d.names) > 1 else d.names[0] for d in over]
        raise DataError(
            f"A slope is taken along one number or time, and this band is over {listing(names)}. "
            "Name one such variable in over=; at= can fix the others. The coordinates of a surface "
            "such as s(x, y) cannot be taken apart, and those of te(x, y) can."
        )
    return single[0]


def default_points(domain: Domain, alone: bool, limits: np.ndarray | None = None) -> np.ndarray:
    """The data's own places; an even grid for a curve; the data's times beside other variables."""
    if not domain.axes:
        return np.arange(len(domain.labels), dtype=float)[:, None]
    points = domain.points if limits is None else domain.points[within(limits, domain.points)]
    if domain.spatial or len(points) == 1 or (not alone and len(points) <= _MOST_TIMES):
        return points
    even = np.linspace(points[0], points[-1], _CURVE_POINTS if alone else _MOST_TIMES)
    return np.unique(np.rint(even), axis=0) if domain.axes[0].kind == "period" else even


def build_grid(
    model: FittedModel,
    name: str,
    over: Sequence[Domain],
    at: Any,
    group: int | None = None,
    minus: str | None = None,
) -> Grid:
    """A table gives points row by row. A dict gives some variables; the rest run over a grid.

    It is for the coefficient `name`, in one `group` if that is given, less the coefficient `minus`.
    """

    def check(points: dict[Domain, np.ndarray]) -> None:
        for each in filter(None, [name, minus]):
            warn_if_far(model, each, group, points)

    def limits(domain: Domain) -> np.ndarray | None:
        if minus is not None:
            return shared_range(model, domain, (name, minus), group)
        own = own_range(model, domain, name, group)  # it matters if it leaves out much of the data
        return own if own is not None and far_outside(own, domain.points).any() else None

    if at is not None and not isinstance(at, Mapping) and not hasattr(at, "columns"):
        at = _bare_values(over, at)
    if hasattr(at, "columns"):
        frame = model.coordinates.table(at, "at")
        grid = Grid(tuple(over), tuple(_read(d, frame) for d in over), index=frame.index)
        check(grid.points)
        return grid

    at = dict(at or {})
    blocks: list[dict[Domain, np.ndarray]] = []
    fixed = []
    if at:
        if len({np.size(v) for v in at.values() if np.ndim(v)}) > 1:
            raise DataError("The lists in at= are read side by side, so give them one length.")
        frame = model.coordinates.table(at, "at")
        given = [domain for domain in model.design.domains if domain.found_in(frame)]
        used = {c for d in given for c in (*d.names, *(c for s in d.sources for c in s.columns))}
        for key in set(at) - used:
            wanted = [d.names if len(d.names) > 1 else d.names[0] for d in model.design.domains]
            raise DataError(f"at= cannot use {key!r} as given. It takes: {listing(wanted)}.")
        blocks.append({domain: _read(domain, frame) for domain in given})
        check(blocks[0])
        fixed = [domain for domain, p in blocks[0].items() if not np.ptp(p, axis=0).any()]
    rest = [domain for domain in over if not blocks or domain not in blocks[0]]
    alone = len(rest) == 1 and (not blocks or len(fixed) == len(blocks[0]))
    blocks += [{d: default_points(d, alone, limits(d))} for d in rest]

    sizes = [len(next(iter(block.values()))) for block in blocks]
    index = np.indices(sizes).reshape(len(sizes), -1)
    points = {d: p[i] for block, i in zip(blocks, index, strict=True) for d, p in block.items()}
    domains = tuple(domain for domain in model.design.domains if domain in points)
    return Grid(domains, tuple(points[domain] for domain in domains), tuple(fixed))


def _bare_values(over: Sequence[Domain], at: Any) -> pd.DataFrame:
    """Values without names: several of one variable, or one point or an array of points."""
    names = [name for domain in over for name in domain.names]
    if isinstance(at, pd.Series) and len(names) > 1:  # a row of a table
        return pd.DataFrame([at.to_dict()], [at.name])
    values = pd.DataFrame(at if np.ndim(at) > (len(names) > 1) else [at])
    if values.empty or values.shape[1] != len(names):
        raise DataError(f"at= needs one or more points, as a table or dict of {listing(names)}.")
    return values.set_axis(names, axis=1)


def _read(domain: Domain, frame: pd.DataFrame) -> np.ndarray:
    if not domain.found_in(frame):
        raise DataError(
            f"A table in at= needs every variable of the band, and this lacks "
            f"{listing(n for n in domain.names if n not in frame)}. Add that, narrow over=, or "
            "pass a dict, whose other variables run over their default grid."
        )
    points = domain.read(frame)
    if np.isnan(points).any():
        raise DataError(f"at= has missing values in {listing(domain.names)}. Remove those rows.")
    warn_if_outside(domain, points)
    return points


def warn_if_outside(domain: Domain, points: np.ndarray) -> None:
    if sentence := domain.outside(points):
        warn(f"{sentence} The model extrapolates there.")
