"""From a formula's smooths to the design's terms: their margins, centring and columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from stvcm.design.domains import Domain
from stvcm.design.factors import Covariate, RandomTerm
from stvcm.design.margins import MarginalSmooths
from stvcm.design.parametric import Parametric
from stvcm.design.smoothing import check_given, with_given
from stvcm.design.terms import MarginalSmooth, Term
from stvcm.errors import DataError
from stvcm.formula import Smooth
from stvcm.linalg.columns import chunks, row_product


def widest_domain(marginals: MarginalSmooths) -> Domain | None:
    """The domain of the widest margin, whose columns are never repeated row by row."""
    margins = [spec for smooth in marginals.parsed.smooths for spec in smooth.margins]
    return marginals.domains[max(margins, key=marginals.width).variables] if margins else None


def learn_terms(
    marginals: MarginalSmooths,
    parametric: Parametric,
    covariates: Mapping[tuple[str, ...], Sequence[Covariate]],
    random: Sequence[RandomTerm],
    place: Domain | None,
    start: int,
    sp: Any,
) -> tuple[tuple[Term, ...], tuple[RandomTerm, ...]]:
    """A term for each smooth and each of its `covariates`; and `random`, with its share of sp=."""
    parsed = marginals.parsed
    written: list[tuple[tuple[int, int], Any]] = []
    for smooth in parsed.smooths:
        own = covariates[smooth.by]
        term = _term(smooth, marginals, _holds_constant(smooth, own[0], marginals), place, sp)
        for covariate in own[_has_reference(smooth, marginals, parametric) :]:
            label = smooth.base_label + (f":{covariate.name}" if smooth.by else "")
            written.append((smooth.span, replace(term, label=label, coefficient=covariate.name)))
    for effect, level in zip(parsed.random, random, strict=True):
        largest = float(np.abs(level.values(marginals.frame)).max()) or 1.0
        written.append((effect.span, replace(level, units=(largest**2,))))

    everything = [term for _, term in written]
    if sp is not None:
        order = sorted(range(len(written)), key=lambda i: written[i][0])
        for i, term in zip(order, with_given([everything[i] for i in order], sp), strict=True):
            everything[i] = term
    for term in everything:
        check_given(term)
    count = len(everything) - len(random)
    return _placed(everything[:count], place, start), tuple(everything[count:])


def _has_reference(smooth: Smooth, marginals: MarginalSmooths, parametric: Parametric) -> bool:
    """Whether the first level has no smooth: its factor is ordered, and has a common smooth.

    mgcv does not ask for the common smooth.
    """
    labelled = [text for text in smooth.by if parametric.codings[text].levels is not None]
    if len(labelled) != 1:
        return False
    common = smooth.kind, smooth.variables, tuple(t for t in smooth.by if t not in labelled)
    kind = parametric.codings[labelled[0]].expression.evaluate(marginals.frame).dtype
    return getattr(kind, "ordered", False) and (
        marginals.parsed.mgcv
        or any((s.kind, s.variables, s.by) == common for s in marginals.parsed.smooths)
    )


def _holds_constant(smooth: Smooth, covariate: Covariate, marginals: MarginalSmooths) -> bool:
    """In mgcv a smooth that multiplies a number is not centred: it is the whole coefficient."""
    parsed = marginals.parsed
    if not (parsed.mgcv and smooth.by in parsed.implied and smooth.kind != "ti"):
        return False
    return any(np.ptp(variable.read(marginals.frame)) > 0 for variable in covariate.variables)


def _term(
    smooth: Smooth, marginals: MarginalSmooths, holds_constant: bool, place: Domain | None, sp: Any
) -> Term:
    mgcv, tensor = marginals.parsed.mgcv, len(smooth.margins) > 1
    kind = smooth.of_levels or (smooth.kind if tensor else "s")
    centred = kind == "ti" or (kind == "s" and not holds_constant)
    own = [marginals.get(smooth, spec, centred) for spec in smooth.margins]
    order = sorted(range(len(own)), key=lambda j: own[j].domain is place)
    term = Term(
        label=smooth.label,
        kind=kind,
        coefficient="",
        marginals=tuple(own[j] for j in order),
        start=0,
        written=tuple(np.argsort(order).tolist()),
        smoothing=smooth.smoothing,
        by_margin=mgcv,
        select=marginals.select,
        holds_constant=holds_constant,
    )
    if kind == "ti" and not mgcv and len(set(smooth.smoothing.fx)) > 1:
        raise DataError(f"{smooth.label} has one variance, so fx= takes one value. Or use te().")
    given = smooth.smoothing.sp
    if marginals.select and given and len(given) == len(term.penalties()) - 1:
        term = replace(term, smoothing=replace(smooth.smoothing, sp=(*given, -1.0)))
    pools = [marginals.pool(smooth, spec) for spec in smooth.margins]
    pooled = max(map(len, pools)) > 1
    if not holds_constant and ((kind == "te" and mgcv) or (kind in ("s", "te") and pooled)):
        term = replace(term, means=_row_means(term, marginals))
    if not smooth.of_levels and (mgcv or smooth.smoothing.sp or sp is not None):
        term = replace(term, units=_units(term, own, pools, marginals))
    return term


def _row_means(term: Term, marginals: MarginalSmooths) -> np.ndarray:
    values = [m.evaluate(m.domain.read(marginals.frame)) for m in term.marginals]
    parts = chunks(len(marginals.frame), term.span.stop)
    total = sum(reduce(row_product, [v[rows] for v in values]).sum(axis=0) for rows in parts)
    return np.asarray(total) / len(marginals.frame)


def _units(
    term: Term,
    own: Sequence[MarginalSmooth],
    pools: Sequence[tuple[Domain, ...]],
    marginals: MarginalSmooths,
) -> tuple[float, ...]:
    """mgcv multiplies each penalty S by |X|_inf^2 / |S|_1, and leaves that of select= as it is."""
    count = len(term.penalties())
    if any(m.domain.graph is not None for m in own) or (term.kind == "ti" and not term.by_margin):
        return (1.0,) * count
    norms = [marginals.norms(marginal, pool) for marginal, pool in zip(own, pools, strict=True)]
    longest = max(len(n.rows) for n in norms)
    size = np.prod([np.resize(n.rows, longest) for n in norms], axis=0).max() ** 2
    identity = np.prod([n.identity for n in norms])
    fx = term.smoothing.fx or (False,) * len(norms)
    units = [
        size * n.penalty * identity / n.identity for n, f in zip(norms, fx, strict=True) if not f
    ]
    return tuple(map(float, [*units, identity][:count]))


def _placed(terms: list[Term], place: Domain | None, start: int) -> tuple[Term, ...]:
    """Terms that share their last margin stand together, after those that are not on `place`."""
    blocks: dict[MarginalSmooth | None, list[int]] = {None: []}
    for number, term in enumerate(terms):
        blocks.setdefault(term.marginals[-1] if term.is_on(place) else None, []).append(number)
    for number in (number for block in blocks.values() for number in block):
        terms[number] = replace(terms[number], start=start)
        start = terms[number].span.stop
    return tuple(terms)
