"""Smoothing parameters that are shared (id=) or given (sp=)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stvcm.design.factors import RandomTerm
from stvcm.design.terms import Term
from stvcm.errors import DataError, listing
from stvcm.formula import ParsedFormula, RandomEffect, Smooth


def with_linked_bases(parsed: ParsedFormula) -> ParsedFormula:
    """Smooths with one id take the first one's basis, so that their penalties mean the same."""
    first: dict[str, Smooth | RandomEffect] = {}
    terms: list[Smooth | RandomEffect] = [*parsed.smooths, *parsed.random]
    for term in terms:
        if (name := term.smoothing.id) is not None:
            leader = first.setdefault(name, term)
            if _shape(leader) != _shape(term):
                raise parsed.error(
                    f"{leader.label} and {term.label} share id={name}, but are different kinds of "
                    "term, or differ in their numbers of variables. Give this one another id.",
                    term.span,
                )

    def linked(smooth: Smooth) -> Smooth:
        leader = first.get(smooth.smoothing.id or "", smooth)
        assert isinstance(leader, Smooth)
        pairs = zip(leader.margins, smooth.margins, strict=True)
        margins = tuple(replace(theirs, variables=own.variables) for theirs, own in pairs)
        return replace(smooth, margins=margins, smoothing=leader.smoothing)

    return replace(parsed, smooths=tuple(map(linked, parsed.smooths)))


def _shape(term: Smooth | RandomEffect) -> Any:
    if isinstance(term, RandomEffect):
        return "re"
    return term.kind, term.of_levels, [(len(m.variables), m.bs == "levels") for m in term.margins]


def count_parameters(term: Term | RandomTerm) -> int:
    return len(term.penalties()) if isinstance(term, Term) else 1


def check_given(term: Term | RandomTerm) -> None:
    if isinstance(term, RandomTerm) and term.smoothing.sp == (0,):
        raise DataError(f"sp=0 would make {term.label} a fixed effect. Write it as a plain term.")
    given, count = len(term.smoothing.sp), count_parameters(term)
    if given not in (0, count):
        raise DataError(
            f"{term.label} has {count} smoothing parameter(s), and its sp= has {given} value(s). "
            "Give one for each, and a negative value for any that is to be estimated."
        )


def with_given(terms: Sequence[Term | RandomTerm], sp: Any) -> list[Any]:
    """Share out the keyword sp= among terms in the formula's order. Their own sp= comes first."""
    try:
        values = np.atleast_1d(np.asarray(sp, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not np.isfinite(values).all():
        raise DataError("sp= takes a list of numbers; a negative one is estimated.")
    owners: dict[Any, Term | RandomTerm] = {}
    for term in terms:
        owners.setdefault(term.smoothing.id or term, term)
    counts = [count_parameters(term) for term in owners.values()]
    if len(values) != sum(counts):
        wanted = [t.label for t, n in zip(owners.values(), counts, strict=True) for _ in range(n)]
        raise DataError(
            f"sp= has {len(values)} value(s), and the model has {len(wanted)} smoothing "
            f"parameter(s), in this order: {listing(wanted, 30) or 'none'}."
        )
    shares = dict(zip(owners, np.split(values, np.cumsum(counts)[:-1]), strict=False))
    changed = []
    for term in terms:
        share = tuple(shares[term.smoothing.id or term].tolist())
        if getattr(term, "kind", "") in ("fs", "sz") and max(share) >= 0:
            raise DataError(f"sp= cannot hold the parameters of {term.label}. Make them negative.")
        changed.append(
            replace(term, smoothing=replace(term.smoothing, sp=term.smoothing.sp or share))
        )
    return changed
