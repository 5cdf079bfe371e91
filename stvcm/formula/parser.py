"""Read a whole formula: the response, the expanded right side and the group after the bar."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from stvcm.errors import FormulaError
from stvcm.formula.algebra import Expander, Offset, Sum, plain, smooths_in
from stvcm.formula.smooths import resolve
from stvcm.formula.terms import ParsedFormula, RandomEffect
from stvcm.formula.tokens import Source, Tokens, extent, split, tokenize


def parse(
    text: str | ParsedFormula, context: Mapping[str, Any] | None = None, mgcv: bool = False
) -> ParsedFormula:
    """Read a formula, without evaluating any part of it.

    Parameters
    ----------
    text
        ``response ~ terms``, with an optional ``| group`` at the end.
    context
        The variables that options such as ``k=`` may name.
    mgcv
        Whether to read it as mgcv does.

    Raises
    ------
    FormulaError
        With the faulty part underlined.

    Examples
    --------
    >>> parsed = parse("access ~ income * (s(t, k=7) + s(x, y)) + ti(t, x, y) | provider")
    >>> [smooth.label for smooth in parsed.smooths]
    ['s(t)', 's(x,y)', 's(t):income', 's(x,y):income', 'ti(t,x,y)']
    >>> parsed.parametric, parsed.group
    ('1 + income', 'provider')
    """
    if isinstance(text, ParsedFormula):
        return text
    if not isinstance(text, str):
        raise FormulaError(
            f'The formula must be text such as "y ~ z + s(t)", not {type(text).__name__}. '
            "It comes first, before the data."
        )
    source = Source(text, {} if context is None else context)
    left, right, group = _sides(tokenize(text), source)
    expander = Expander(source)
    total = expander.expand(right)
    terms = _parametric_terms(total, expander)
    written = [
        (smooth, terms.get(frozenset(term) - {smooth}, ()))
        for term in total.terms
        for smooth in smooths_in(term)
    ]
    factors = [factor for term in total.terms for factor in term]
    if total.intercept is False and all(isinstance(factor, Offset) for factor in factors):
        raise source.error("The right side leaves nothing to estimate.", extent(right))
    return ParsedFormula(
        text=text,
        group=source.expression(extent(group)) if group else None,
        response=source.expression(extent(left), response=True),
        terms=tuple(sorted(terms.values(), key=len)),
        intercept=total.intercept is not False,
        smooths=resolve(written, source, mgcv),
        random=tuple(factor for factor in factors if isinstance(factor, RandomEffect)),
        offsets=tuple(factor.expression for factor in factors if isinstance(factor, Offset)),
        spans=source.spans,
        implied=tuple(t for key, t in terms.items() if key not in set(map(frozenset, total.terms))),
        mgcv=mgcv,
    )


def _sides(tokens: Tokens, source: Source) -> tuple[Tokens, Tokens, Tokens]:
    """The tokens of the response, of the terms and of the group."""
    tildes = [token for token in tokens if token.text == "~"]
    if len(tildes) != 1:
        span = tildes[1].span if tildes else (0, len(source.text))
        raise source.error("A formula has one ~, as in y ~ z + s(t).", span)
    left, right = split(tokens, "~")
    if not left:
        raise source.error("The response is missing before the ~.", tildes[0].span)
    if len(split(left, "+", ",", "|")) > 1:
        raise source.error(
            "A model has one response. Write a sum as I(a + b), and binomial counts as "
            "cbind(successes, failures).",
            extent(left),
        )
    bars = [token for token in right if token.text in ("|", "||")]
    if len(bars) > 1 or (bars and bars[0].text == "||"):
        raise source.error(
            "A formula may end with one | group. Random effects go in brackets, as in (1 | g).",
            bars[-1].span,
        )
    right, group = split(right, "|") if bars else (right, ())
    if not right:
        raise source.error("Terms are missing after the ~; for a mean write y ~ 1.", tildes[0].span)
    if bars and len(group) != 1:
        raise source.error(
            "One column of group labels follows the bar, and ends the formula. Random effects go "
            "in brackets, as in (1 | g); put a name with spaces in backticks.",
            extent(group or tuple(bars)),
        )
    return left, right, group


def _parametric_terms(total: Sum, expander: Expander) -> dict[frozenset[object], tuple[str, ...]]:
    """The plain terms and the constant part of each varying coefficient, by their factors."""
    written = {frozenset(term) for term in total.terms}
    terms: dict[frozenset[object], tuple[str, ...]] = {}
    for term in total.terms:
        constant = plain(tuple(factor for factor in term if factor not in smooths_in(term)))
        if not constant:
            continue
        key = frozenset(constant)
        if key in expander.removed and key not in written:
            raise expander.source.error(
                f"{':'.join(constant)} cannot be removed: it is the constant part of a "
                "coefficient that varies, and smooths are centred about it.",
                expander.removed[key],
            )
        terms.setdefault(key, constant)
    return terms
