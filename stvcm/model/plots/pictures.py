"""What `Fit.plot` draws: from its arguments to a list of pictures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stvcm.design.design import Design
from stvcm.design.domains import Domain
from stvcm.design.factors import RandomTerm
from stvcm.design.terms import Term
from stvcm.errors import DataError, listing, warn
from stvcm.inputs.columns import distinct_rows
from stvcm.model.coefficients.functions import CoefficientFunction, term_named, varying
from stvcm.model.coefficients.grids import build_grid, read_over
from stvcm.model.coefficients.labels import find_terms, function_names
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.sheets import spread

_TIMES = 3  # at which an interaction is mapped
_MOST_LEVELS = 6  # of a factor whose levels each have a map


class Picture(NamedTuple):
    """A coefficient or term over one or two domains, with a panel for each row of `slices`."""

    name: str
    domains: tuple[Domain, ...]
    slices: Mapping[Domain, np.ndarray]
    extra: bool = False  # an interaction, which is left out if there is no room for it

    @property
    def panels(self) -> int:
        return max(map(len, self.slices.values()), default=1)


def read_names(design: Design, names: Any, by_term: bool) -> tuple[list[str], list[RandomTerm]]:
    """The coefficients and smooths that `names` asks for, and the random effects."""
    if names is None:
        if by_term:
            return [term.label for term in design.terms], list(design.random)
        return varying(design), []
    functions, random = [], []
    for name in [names] if isinstance(names, str) else names:
        try:
            functions += function_names(design, name)
        except DataError as error:
            try:
                own = [term for term in design.random if term.label in find_terms(design, name)]
            except DataError:
                own = []
            if not own:
                raise error from None
            random += own
    return functions, random


def choose_pictures(model: FittedModel, names: Sequence[str], over: Any, at: Any) -> list[Picture]:
    """Each name's curves and maps, and then the interactions."""
    if over is not None:  # it picks out the coefficients that vary over it, if there are any
        names = [name for name in names if _suits(model, name, over)] or names
    if at is not None:
        return _sliced(model, names, over, at)
    plain, joint = [], []
    for name in names:
        domains = read_over(model.design, name, over)
        if any(len(domain.names) > 2 for domain in domains):
            warn(f"A smooth of three or more variables in {name} is not drawn. See band().table.")
        domains = [domain for domain in domains if len(domain.names) <= 2]
        term = term_named(model.design, name)
        if term is not None and term.domains <= set(domains):
            plain.append(_whole(name, term))  # an interaction's averages would hide what it is for
            continue
        plain += [Picture(name, (d,), {}) for d in domains if _is_own(model, name, d, names)]
        terms = [t for t in model.design.terms if t.coefficient == name and len(t.domains) > 1]
        by_domains = {frozenset(t.domains): t for t in terms if t.domains <= set(domains)}
        joint += [_whole(name, term)._replace(extra=True) for term in by_domains.values()]
    return plain + joint


def _whole(name: str, term: Term) -> Picture:
    """Over all of a term's domains: as many as one panel can show, and slices of the others."""
    written = [term.marginals[i].domain for i in term.written or range(len(term.marginals))]
    shown = _shown(written)
    each = [_slice_points(d) for d in written if d not in shown]
    # Only the first of them changes from panel to panel.
    each[1:] = [points[[len(points) // 2] * len(each[0])] for points in each[1:]]
    return Picture(
        name, shown, dict(zip([d for d in written if d not in shown], each, strict=True))
    )


def _slice_points(domain: Domain) -> np.ndarray:
    """From the first value to the last. Numbers are rounded, since they become titles."""
    points = domain.points[spread(len(domain.points), _TIMES if domain.axes else _MOST_LEVELS)]
    if len(domain.axes) == 1 and domain.axes[0].kind == "number":
        return points.round(max(2 - int(np.floor(np.log10(np.ptp(points)))), 0))
    return points


def _shown(domains: Sequence[Domain]) -> tuple[Domain, ...]:
    """A map if there is one; else a surface, a curve for each level, or a curve."""
    ordered = sorted(domains, key=lambda domain: (not domain.spatial, not domain.axes))
    return tuple(ordered[: 1 if ordered[0].spatial or not ordered[0].axes else 2])


def _sliced(model: FittedModel, names: Sequence[str], over: Any, at: Any) -> list[Picture]:
    """A panel for each value in `at`, of the coefficients that vary over something else too."""
    if not isinstance(at, Mapping) or not at:
        raise TypeError('at= takes a dict of the values to draw at, such as {"t": [1990, 2000]}.')
    pictures = []
    for name in names:
        given = build_grid(model, name, [], at).points
        first = np.unique(distinct_rows(np.hstack(list(given.values())))[1], return_index=True)[1]
        slices = {domain: points[np.sort(first)] for domain, points in given.items()}
        free = [d for d in read_over(model.design, name, over) if d not in given]
        if free := [d for d in free if len(d.names) <= 2 and d.levels is None]:
            pictures.append(Picture(name, _shown(free), slices))
    if not pictures:
        raise DataError(
            f"With {listing(at)} fixed, nothing is left to draw {listing(names)} over. For its "
            "values there, use coefficient() or band()."
        )
    return pictures


def _is_own(model: FittedModel, name: str, domain: Domain, names: Sequence[str]) -> bool:
    """A factor's levels do not repeat what they all share."""
    owners = {term.coefficient for term in CoefficientFunction(model, name, [domain]).terms}
    return domain.levels is None and bool(name in owners or owners - set(names))


def _suits(model: FittedModel, name: str, over: Any) -> bool:
    try:
        return bool(read_over(model.design, name, over))
    except DataError:
        return False
