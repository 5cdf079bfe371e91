"""A model's terms by label, and what a user's spelling of one stands for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from stvcm.design.design import Design, offset_label
from stvcm.design.factors import RandomTerm
from stvcm.design.terms import Term
from stvcm.errors import DataError, FormulaError, listing, suggestion
from stvcm.formula import display_name, parse
from stvcm.inputs.labels import plain_label
from stvcm.model.coefficients.functions import coefficient_name, covariate_of, term_named


def term_columns(design: Design) -> dict[str, np.ndarray]:
    """Each term's positions among all the coefficients. Groups' deviations are ``term|group``."""
    layout, labels = design.layout, np.array(design.parametric_labels)
    terms = {label: np.flatnonzero(labels == label) for label in design.parametric_labels}
    terms |= {term.label: np.arange(term.start, term.span.stop) for term in design.terms}
    if design.group is not None:
        starts = layout.width * np.arange(1, layout.copies)[:, None]
        terms |= {f"{k}|{design.group.name}": (starts + own).ravel() for k, own in terms.items()}
    for term in design.random:
        start = term.start
        if start is None:
            start = layout.dense + layout.levels * design.eliminated.index(term)
        terms[term.label] = start + np.arange(len(term.factor))
    return terms


def find_terms(design: Design, text: object) -> list[str]:
    """The labels that `text` stands for: ``s(t, by=g)`` has one for each level."""
    if found := _matches(design, str(text)):
        return found
    known = [*term_columns(design), *map(offset_label, design.offsets)]
    raise DataError(
        f"The model has no term {text!r}.{suggestion(text, known)} It has: {listing(known, 40)}."
    )


def function_names(design: Design, name: object) -> list[str]:
    """A coefficient's name, or else the labels of the smooths that `name` stands for."""
    try:
        return [coefficient_name(design, name)]
    except DataError as error:
        found = _matches(design, str(name))
        if found and all(term_named(design, label) for label in found):
            return found
        if found:
            raise DataError(
                f"{name!r} is neither a coefficient nor a smooth. See random_effects() for a "
                "random term, params for a factor, and group= for the groups' deviations."
            ) from None
        smooths = [term.label for term in design.terms]
        raise DataError(f"{error} Its smooths are: {listing(smooths, 40) or 'none'}.") from None


def function_name(design: Design, name: object) -> str:
    found = function_names(design, name)
    if len(found) > 1:
        raise DataError(f"{name!r} stands for several terms. Choose one of {listing(found, 40)}.")
    return found[0]


def read_versus(design: Design, name: str, versus: Any, group: Any) -> str | None:
    """The level of a by= factor that `versus` names; None if it is meant as a group."""
    own = covariate_of(design, name)
    if versus is None or own.factor is None:
        if versus is not None and design.group is None:
            raise DataError(
                "versus= compares two groups, or two levels of a by= factor, as in "
                f'band("g[a]", versus="g[b]"). This model has no groups, and {name} is no level.'
            )
        return None
    if group is not None and design.group and plain_label(versus) in design.group.labels:
        return None
    levels = [c for c in design.covariates.values() if c.factor is own.factor and c is not own]
    # A term is compared with the same term of the other level.
    prefix = name.removesuffix(own.name)
    names = {c.level: prefix + c.name for c in levels}
    names = {k: n for k, n in names.items() if not prefix or term_named(design, n)}
    for level in levels:
        spellings = own.factor.labels[level.level], level.name, prefix + level.name
        if level.level in names and _squeezed(versus) in map(_squeezed, spellings):
            return names[level.level]
    with suppress(DataError):
        if (other := function_name(design, versus)) in names.values():
            return other
    raise DataError(
        f"versus={versus!r} is no other level of {own.factor.name!r}. Beside {name} it takes: "
        f"{listing(names.values(), 40)}."
    )


def _squeezed(text: object) -> str:
    return "".join(str(text).split())


def _matches(design: Design, text: str) -> list[str]:
    spellings = _spellings(design)
    if found := spellings.get(_squeezed(text)):
        return found
    try:
        parsed = parse(f"_ ~ {text}", mgcv=design.parsed.mgcv)
    except FormulaError:
        return []
    products = [term for term in parsed.terms if term not in parsed.implied]
    labels = [":".join(sorted(map(display_name, term))) for term in products]
    labels += [term.label for term in parsed.smooths] + [term.label for term in parsed.random]
    labels += [f"offset({display_name(offset)})" for offset in parsed.offsets]
    suffix = "" if parsed.group is None else f"|{display_name(parsed.group)}"
    each = [spellings.get(_squeezed(label + suffix), []) for label in labels]
    return [label for found in each for label in found] if all(each) else []


def _spellings(design: Design) -> dict[str, list[str]]:
    """The labels for each spelling, without its spaces. A term's own label always means itself."""
    pairs = [("(Intercept)", "Intercept")] * design.parsed.intercept
    products = zip(design.parametric.factors, design.parametric_labels, strict=True)
    pairs += [(":".join(sorted(names)), label) for names, label in products if names]
    pairs += [(text, term.label) for term in design.terms for text in _of_smooth(design, term)]
    labels = [*term_columns(design), *map(offset_label, design.offsets)]
    if design.group is not None:
        suffix = f"|{design.group.name}"
        pairs += [(text + suffix, label + suffix) for text, label in pairs]
        deviations = [label for label in labels if label.endswith(suffix)]
        pairs += [(text, label) for text in (suffix, suffix[1:]) for label in deviations]
    pairs += [(text, term.label) for term in design.random for text in _of_random(term)]
    spellings: dict[str, list[str]] = {}
    for text, label in dict.fromkeys(pairs):
        spellings.setdefault(_squeezed(text), []).append(label)
    return spellings | {_squeezed(label): [label] for label in labels}


def _of_smooth(design: Design, term: Term) -> Iterator[str]:
    """A level's smooth goes by the label for all levels, and by mgcv's, ``s(t):ga``."""
    covariate = design.covariates[term.coefficient]
    if covariate.factor is not None:
        base, numbers = term.label.removesuffix(covariate.name), covariate.variables
        names = [*(variable.source.name for variable in numbers), covariate.factor.name]
        yield base + ":".join(names)
        yield base + ":".join(reversed(names))
        yield f"{base}{':'.join(names)}{covariate.factor.labels[covariate.level]}"


def _of_random(term: RandomTerm) -> list[str]:
    """As lme4 and as mgcv write it, whichever the formula did."""
    factor, variables = term.factor.name, ",".join(s.name for s in term.factor.sources)
    if term.slope is None:
        return [f"(1|{factor})", f"1|{factor}", f"s({variables})"]
    z = term.slope.source.name
    return [
        f"(0+{z}|{factor})",
        f"s({variables},{z})",
        f"s({z},{variables})",
        f"s({variables}):{z}",
    ]
