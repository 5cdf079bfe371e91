"""Learn a design from a formula and a table of complete rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.design import Design
from stvcm.design.factors import Covariate, Factor, RandomTerm, Variable
from stvcm.design.margins import MarginalSmooths
from stvcm.design.parametric import Parametric
from stvcm.design.response import Response
from stvcm.design.size import check_groups, check_size
from stvcm.design.smooths import learn_terms, widest_domain
from stvcm.errors import DataError
from stvcm.formula import ParsedFormula, display_name
from stvcm.inputs.columns import check_varies, distinct_rows
from stvcm.linalg.products import Layout


def learn_design(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    response: Response,
    marginals: MarginalSmooths,
    unit: np.ndarray | None = None,
    sp: Any = None,
) -> Design:
    """`unit` labels the rows whose errors are correlated, if any are."""
    parametric, carried = _parametric(parsed, frame, context)
    group = None if parsed.group is None else Factor.learn([parsed.group], frame, context)
    if group is not None:
        check_groups(group)
    random = random_terms(parsed, frame, context, len(parametric.names), unit)
    start = len(parametric.names) + sum(len(t.factor) for t in random if t.start is not None)

    # Only a factor's number of levels is needed to size the model, and that may be the fault.
    factors = {
        by: _by_factor(by, parametric, frame, context) for by in {s.by for s in parsed.smooths}
    }
    widths = {
        smooth.label: prod(map(marginals.width, smooth.margins)) * len(factors[smooth.by] or [1])
        for smooth in parsed.smooths
    }
    eliminated = [term for term in random if term.start is None]
    layout = Layout(
        start + sum(widths.values()),
        len(group or [1]),
        len(eliminated[0].factor) if eliminated else 0,
        len(eliminated),
    )
    widths |= {term.label: len(term.factor) for term in random}
    widths |= Counter(":".join(names) or "Intercept" for names in parametric.factors)
    check_size(layout, widths, 2 * len(frame) * start)

    X = parametric.matrix(frame)
    for text, coding in parametric.codings.items():
        if coding.levels is None and parsed.intercept and not coding.expression.parts:
            check_varies(coding.values(frame), display_name(text))
    covariates, names = _covariates(parsed, frame, context, parametric, X, factors)
    for by, label in carried.items():
        covariates |= {name: replace(covariates[name], random=label) for name in names[by]}
    place = widest_domain(marginals)
    own = {by: [covariates[name] for name in names[by]] for by in names}
    terms, random = learn_terms(marginals, parametric, own, random, place, start, sp)
    means = X.mean(axis=0) * parsed.intercept * (np.arange(X.shape[1]) > 0)
    return Design(
        parsed=parsed,
        response=response,
        offsets=tuple(Variable.learn(text, frame, context) for text in parsed.offsets),
        parametric=parametric,
        means=means,
        shift=0.0,
        covariates=covariates,
        domains=tuple(marginals.domains.values()),
        place=place,
        terms=terms,
        random=random,
        group=group,
    )


def _parametric(
    parsed: ParsedFormula, frame: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[Parametric, dict[tuple[str, ...], str]]:
    """The parametric columns, and the `by` terms whose levels a random effect carries instead.

    A fixed effect for each level, which s(x, by=g) would otherwise bring, leaves (1 | g) nothing.
    """
    whole, carried, terms = Parametric.learn(parsed, frame, context), {}, list(parsed.terms)
    for by in parsed.implied:
        labelled = tuple(text for text in by if whole.codings[text].levels is not None)
        numeric = tuple(text for text in by if text not in labelled)
        for effect in parsed.random:
            if effect.factor == labelled and numeric == tuple(filter(None, [effect.slope])):
                carried[by] = effect.label
                terms = [numeric if term == by else term for term in terms]
    if parsed.mgcv:  # there a by= brings no parametric term
        terms = [term for term in parsed.terms if term not in parsed.implied]
    elif not carried:
        return whole, carried
    fewer = replace(parsed, terms=tuple(sorted(dict.fromkeys(filter(None, terms)), key=len)))
    return replace(Parametric.learn(fewer, frame, context), codings=whole.codings), carried


def random_terms(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    start: int,
    unit: np.ndarray | None,
) -> tuple[RandomTerm, ...]:
    """The factor with the most levels is eliminated, and the others become ordinary columns."""
    factors = {e.factor: Factor.learn(e.factor, frame, context) for e in parsed.random}

    def stays_diagonal(factor: Factor) -> bool:  # whitening must not mix its levels
        if unit is None:
            return True
        pairs, _ = distinct_rows(np.column_stack([unit, factor.codes(frame)]))
        return len(pairs) == len(np.unique(unit))

    largest = max(filter(stays_diagonal, factors.values()), key=len, default=None)
    terms = []
    for effect in parsed.random:
        factor = factors[effect.factor]
        if len(factor) == 1:
            raise DataError(
                f"{effect.label} needs several levels, and {factor.name!r} has only "
                f"{factor.labels[0]!r}. Remove the term."
            )
        slope = None if effect.slope is None else Variable.learn(effect.slope, frame, context)
        first = None if factor is largest else start
        terms.append(RandomTerm(effect.label, factor, slope, first, effect.smoothing))
        start += 0 if factor is largest else len(factor)
    return tuple(terms)


def _by_factor(
    by: tuple[str, ...], parametric: Parametric, frame: pd.DataFrame, context: Mapping[str, Any]
) -> Factor | None:
    labelled = [text for text in by if parametric.codings[text].levels is not None]
    return Factor.learn(labelled, frame, context) if labelled else None


def _covariates(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    parametric: Parametric,
    X: np.ndarray,
    factors: Mapping[tuple[str, ...], Factor | None],
) -> tuple[dict[str, Covariate], dict[tuple[str, ...], list[str]]]:
    """Every coefficient by name, and the names that each `by` stands for."""
    units = np.eye(len(parametric.names))
    covariates = {
        name: Covariate(name, (), None, 0, unit, (name,))
        for name, unit in zip(parametric.names, units, strict=True)
    }
    names: dict[tuple[str, ...], list[str]] = {}
    for by in dict.fromkeys(smooth.by for smooth in parsed.smooths):
        numeric = [text for text in by if parametric.codings[text].levels is None]
        variables = tuple(Variable.learn(text, frame, context) for text in numeric)
        base = ":".join(map(display_name, numeric)) or "Intercept"
        constant = units[parametric.names.index(base)] if base in parametric.names else 0 * X[0]
        whole, factor = Covariate(base, variables, None, 0, constant, (base,)), factors[by]
        own = [whole] if factor is None else _by_level(whole, factor, frame, parametric, X)
        covariates |= {covariate.name: covariate for covariate in own}
        names[by] = [covariate.name for covariate in own]
    return covariates, names


def _by_level(
    whole: Covariate, factor: Factor, frame: pd.DataFrame, parametric: Parametric, X: np.ndarray
) -> list[Covariate]:
    """A coefficient for each level. Its constant part is read off one of the level's rows."""
    numeric = {variable.source.name for variable in whole.variables}
    allowed = numeric | {source.name for source in factor.sources}
    relevant = np.array([numeric <= set(names) <= allowed for names in parametric.factors])
    values, codes = whole.read(frame), factor.codes(frame)
    covariates = []
    for level, cell in enumerate(factor.cells):
        labels = [f"{p.name}[{p.labels[i]}]" for p, i in zip(factor.parts, cell, strict=True)]
        name = ":".join([whole.name] * bool(numeric) + labels)
        row = np.argmax(np.abs(values) * (codes == level))
        if codes[row] != level or values[row] == 0:
            raise DataError(
                f"{whole.name!r} is 0 wherever {' and '.join(labels)} holds, so its coefficient "
                "there cannot be estimated. Merge that level with another."
            )
        constant = relevant * X[row] / values[row]
        covariates.append(
            replace(
                whole,
                name=name,
                factor=factor,
                level=level,
                constant=constant,
                includes=(whole.name, name),
            )
        )
    return covariates
