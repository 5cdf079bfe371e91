"""bs="re", "fs" and "sz": the data say which of such a smooth's variables are factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from stvcm.formula import MarginSpec, ParsedFormula, RandomEffect, Smooth
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.columns import is_categorical


def sort_out_factors(
    parsed: ParsedFormula, frame: pd.DataFrame, context: Mapping[str, Any]
) -> ParsedFormula:
    """Make each "re" a random effect, and give the factor of "fs" and "sz" its own margin."""

    def holds_labels(text: str) -> bool:
        source = Expression.learn(text, frame, context, check=False)
        values = source.evaluate(frame)
        return values.dtype.kind == "b" or is_categorical(values, source.name)

    smooths, random, terms = [], list(parsed.random), list(parsed.terms)
    for smooth in parsed.smooths:
        if smooth.of_levels is None:
            smooths.append(smooth)
            continue
        factors = tuple(filter(holds_labels, smooth.variables))
        numbers = tuple(text for text in smooth.variables if text not in factors)
        if not factors:
            raise parsed.error(
                f'bs="{smooth.of_levels}" needs a factor, and every variable here holds numbers. '
                f"If {numbers[-1]} holds labels, write factor({numbers[-1]}).",
                smooth.span,
            )
        if smooth.of_levels != "re":
            smooths.append(_with_level_margin(parsed, smooth, factors, numbers))
            continue
        if any(smooth.smoothing.fx) or any(map(holds_labels, smooth.by)):
            raise parsed.error(
                'bs="re" takes neither fx= nor a factor in by=. For fixed effects write the factor '
                'as a plain term, and for a variance of each level by=I(g == "a") as 0 and 1.',
                smooth.span,
            )
        slopes = (*numbers, *smooth.by)
        slope = f"I({' * '.join(slopes)})" if len(slopes) > 1 else next(iter(slopes), None)
        random.append(RandomEffect(factors, slope, smooth.span, smooth.smoothing, smooth.label))
    # A random slope's by= brings no fixed one.
    terms = [t for t in terms if t not in parsed.implied or any(s.by == t for s in smooths)]
    implied = tuple(term for term in parsed.implied if term in terms)
    return replace(
        parsed, smooths=tuple(smooths), random=tuple(random), terms=tuple(terms), implied=implied
    )


def _with_level_margin(
    parsed: ParsedFormula, smooth: Smooth, factors: tuple[str, ...], numbers: tuple[str, ...]
) -> Smooth:
    if len(factors) > 1 or not numbers:
        raise parsed.error(
            f'bs="{smooth.of_levels}" takes one factor and at least one number, as in '
            f's(t, g, bs="{smooth.of_levels}"). Join several factors in one column.',
            smooth.span,
        )
    if max(smooth.smoothing.sp, default=-1) >= 0 or any(smooth.smoothing.fx):
        raise parsed.error(
            f'bs="{smooth.of_levels}" takes neither sp= nor fx=. Write s(t, by=g), which does.',
            smooth.span,
        )
    margins = replace(smooth.margins[0], variables=numbers), MarginSpec(factors, bs="levels")
    return replace(smooth, margins=margins[:: -1 if smooth.variables[0] in factors else 1])
