"""R's algebra of terms: expand + - * / : ^ and brackets into a list of products."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from stvcm.errors import FormulaError, suggestion
from stvcm.formula.limits import MOST_PRODUCTS, MOST_TERMS, MOST_VARIABLES
from stvcm.formula.smooths import SmoothCall, read_smooth
from stvcm.formula.syntax import NAME, NUMBER, Span
from stvcm.formula.terms import RandomEffect
from stvcm.formula.tokens import SMOOTHS, Source, Token, Tokens, extent, split


@dataclass(frozen=True)
class Offset:
    """The expression inside offset()."""

    expression: str


Factor = str | SmoothCall | RandomEffect | Offset
Term = tuple[Factor, ...]  # a product; the empty one is a written 1
Terms = dict[frozenset[Factor], Term]  # a:b and b:a are one term

_LOOSEST_FIRST = (("+", "-"), ("*", "/"), ("%in%",), (":",), ("^", "**"))


@dataclass(frozen=True)
class Sum:
    """Distinct terms in written order, and what was last said of the intercept, if anything."""

    by_factors: Terms
    intercept: bool | None = None

    @classmethod
    def of(cls, *terms: Term, intercept: bool | None = None) -> Sum:
        return cls({frozenset(term): term for term in terms}, intercept)

    @property
    def terms(self) -> Collection[Term]:
        return self.by_factors.values()


@dataclass
class Expander:
    """Expands runs of tokens, and remembers which terms were taken out with a minus."""

    source: Source
    removed: dict[frozenset[Factor], Span] = field(default_factory=dict)
    products: int = 0  # formed so far

    def expand(self, tokens: Tokens, level: int = 0) -> Sum:
        """The terms of a non-empty run, which holds no operator looser than `level`."""
        if level == len(_LOOSEST_FIRST):
            return self._operand(tokens)
        operators = [token for token in tokens if token.text in _LOOSEST_FIRST[level]]
        first, *others = split(tokens, *_LOOSEST_FIRST[level])
        if not first and level > 0:
            raise self.source.error(
                f"{operators[0].text} needs a term before it.", operators[0].span
            )
        total = self.expand(first, level + 1) if first else Sum.of()
        span = extent(tokens)
        for i, (operator, run) in enumerate(zip(operators, others, strict=True)):
            if run:
                total = self._apply(operator.text, total, run, level, span)
            elif operator.text != "+" or [o.text for o in operators[i + 1 : i + 2]] != ["-"]:
                raise self.source.error(f"{operator.text} needs a term after it.", operator.span)
        return total

    def _apply(self, operator: str, left: Sum, run: Tokens, level: int, span: Span) -> Sum:
        if operator in ("^", "**"):
            return self._power(left, run, span)
        right = self.expand(run, level + 1)
        if operator == "+":
            return self._add(left, right, span)
        if operator == "-":
            return self._subtract(left, right, extent(run))
        if not (any(left.terms) and any(right.terms)):  # or 1/z would silently mean z
            raise self.source.error(
                f"{operator} needs a variable on each side. Put arithmetic inside I().", span
            )
        if operator == "*":
            return self._add(self._add(left, right, span), self._multiply(left, right, span), span)
        if operator == "/":
            outer = Sum.of(tuple(dict.fromkeys(f for term in left.terms for f in term)))
            return self._add(left, self._multiply(outer, right, span), span)
        return self._multiply(left, right, span)

    def _include(self, seen: Terms, terms: Iterable[Term], span: Span) -> Terms:
        """Add to `seen` the terms that it lacks."""
        for term in terms:
            earlier = seen.setdefault(frozenset(term), term)
            if earlier is not term:
                self._check_repeat(earlier, term)
            elif len(seen) > MOST_TERMS:
                raise self._too_many(f"{MOST_TERMS:,} terms", span)
        return seen

    def _check_repeat(self, earlier: Term, term: Term) -> None:
        for old, new in zip(smooths_in(earlier), smooths_in(term), strict=True):
            if old.options != new.options:
                raise self.source.error(
                    f"{describe(term)} stands twice with different options: keep one.", new.span
                )

    def _too_many(self, limit: str, span: Span) -> FormulaError:
        return self.source.error(
            f"This expands past the limit of {limit}. Use fewer variables, or cross fewer at a "
            "time: (a + b + c)^2 has only the pairs.",
            span,
        )

    def _add(self, left: Sum, right: Sum, span: Span) -> Sum:
        intercept = left.intercept if right.intercept is None else right.intercept
        terms = self._include(left.by_factors.copy(), right.terms, span)
        if intercept is False:
            terms.pop(frozenset(), None)
        return Sum(terms, intercept)

    def _subtract(self, left: Sum, right: Sum, span: Span) -> Sum:
        for term in filter(None, right.terms):
            if frozenset(term) not in left.by_factors:
                raise self.source.error(
                    f"{describe(term)} is not among the terms before it, so it cannot be removed. "
                    "For arithmetic write I(a - b); put a name with a hyphen in backticks."
                    + suggestion(describe(term), map(describe, left.terms)),
                    span,
                )
            self.removed[frozenset(term)] = span
        terms = left.by_factors.copy()
        for factors in right.by_factors:
            terms.pop(factors, None)
        return Sum(terms, left.intercept if right.intercept is None else not right.intercept)

    def _multiply(self, left: Sum, right: Sum, span: Span) -> Sum:
        self.products += len(left.terms) * len(right.terms)
        if self.products > MOST_PRODUCTS:
            raise self._too_many(f"{MOST_PRODUCTS:,} products of terms", span)
        products = []
        for a in left.terms:
            for b in right.terms:
                term = tuple(dict.fromkeys(a + b))
                if len(term) > MOST_VARIABLES:
                    raise self._too_many(f"{MOST_VARIABLES} variables in a term", span)
                if len(term) > 1 and any(isinstance(f, RandomEffect | Offset) for f in term):
                    raise self.source.error(
                        "An offset or a random effect cannot be part of a product: add it as a "
                        "term of its own. A random slope is (0 + z | g).",
                        span,
                    )
                if len(smooths := smooths_in(term)) > 1:
                    variables = dict.fromkeys(v for smooth in smooths for v in smooth.variables)
                    raise self.source.error(
                        "Two smooths cannot be multiplied. Their interaction is "
                        f"ti({', '.join(variables)}), added to the s() terms.",
                        span,
                    )
                products.append(term)
        intercept = False if False in (left.intercept, right.intercept) else None
        return Sum(self._include({}, products, span), intercept)

    def _power(self, base: Sum, run: Tokens, span: Span) -> Sum:
        if (
            len(run) > 1
            or not run[0].text.isdecimal()
            or float(run[0].text) < 1
            or len(base.terms) < 2
        ):
            # R would silently read z^2 as z.
            raise self.source.error(
                "Here a power crosses terms, as in (a + b + c)^2. "
                f"For arithmetic write I({self.source.text[slice(*span)]}).",
                span,
            )
        total = highest = base
        for _ in range(int(min(float(run[0].text), len(base.terms))) - 1):
            products = self._multiply(highest, base, span)
            highest = Sum.of(
                *(t for k, t in products.by_factors.items() if k not in total.by_factors)
            )
            total = self._add(total, products, span)
        return total

    def _operand(self, tokens: Tokens) -> Sum:
        token, span = tokens[0], extent(tokens)
        if len(tokens) > 1 and not _is_chain(tokens):
            raise self.source.error(
                f"Cannot read {self.source.text[slice(*span)]!r} as one term. Join terms with +, "
                "put arithmetic and comparisons inside I(), and put a name with spaces or symbols "
                "in backticks.",
                span,
            )
        if len(tokens) == 1:
            if token.text == "(":
                return self._bracket(token)
            if token.text in ("0", "1"):
                return Sum.of((), intercept=True) if token.text == "1" else Sum({}, False)
            if re.fullmatch(NUMBER, token.text):
                raise self.source.error(
                    "The only numbers that are terms are 1 and 0, for the intercept and for none. "
                    "Put arithmetic inside I(), and a column named by a number in backticks.",
                    span,
                )
            if token.text == ".":
                raise self.source.error(
                    "R's . for all other columns is not available: list them.", span
                )
            if token.inside is not None and token.text in SMOOTHS:
                smooth, by = read_smooth(token, self.source)
                return Sum.of((*dict.fromkeys(by), smooth))
            if token.inside is not None and token.text == "offset":
                if not token.inside or len(split(token.inside, ",")) > 1:
                    raise self.source.error(
                        "offset() takes one expression, as in offset(log(e)).", span
                    )
                return Sum.of((Offset(self.source.expression(extent(token.inside))),))
        return Sum.of((self.source.expression(span, factor=True),))

    def _bracket(self, token: Token) -> Sum:
        sides = split(token.inside or (), "|", "||")
        if len(sides) > 2 or not all(sides):
            raise self.source.error(
                "Brackets hold terms, or a random effect like (1 | g).", token.span
            )
        if len(sides) == 1:
            return self.expand(sides[0])
        effects, groups = self.expand(sides[0]), self.expand(sides[1])
        if any(smooths_in(term) for term in effects.terms):
            raise self.source.error(
                "For smooths that differ by group, end the formula with | group, without brackets.",
                token.span,
            )
        factors = [plain(term) for term in groups.terms]
        if not factors or not all(factors) or any(t.text in ("+", "*") for t in sides[1]):
            raise self.source.error(
                "After the bar comes g, a:b or a/b. For crossed effects write (1 | a) + (1 | b).",
                extent(sides[1]),
            )
        slopes: list[str | None] = [None] if effects.intercept is not False else []
        for term in filter(None, effects.terms):
            if len(plain(term)) != 1:
                raise self.source.error(
                    "A random slope is one variable: write a product as I(a * b).", extent(sides[0])
                )
            slopes.extend(plain(term))
        if not slopes:
            raise self.source.error("This random effect has no intercept and no slope.", token.span)
        if len(slopes) > 1 and not any(t.text == "||" for t in token.inside or ()):
            group = self.source.text[slice(*extent(sides[1]))]
            remedy = " + ".join(f"(0 + {s} | {group})" if s else f"(1 | {group})" for s in slopes)
            raise self.source.error(
                "Correlated random effects are not available. "
                f"For independent ones write {remedy}.",
                token.span,
            )
        return Sum.of(*((RandomEffect(f, s, token.span),) for f in factors for s in slopes))


def _is_chain(tokens: Tokens) -> bool:
    """Whether an operand goes on with attributes or subscripts, as in `a b`.dt.month."""
    return all(
        after.text in (".", "[") or (before.text == "." and re.fullmatch(NAME, after.text))
        for before, after in itertools.pairwise(tokens)
    )


def smooths_in(term: Term) -> list[SmoothCall]:
    """The smooths among a term's factors."""
    return [factor for factor in term if isinstance(factor, SmoothCall)]


def plain(term: Term) -> tuple[str, ...]:
    """The term's factors if they are all expressions, else nothing."""
    expressions = tuple(factor for factor in term if isinstance(factor, str))
    return expressions if len(expressions) == len(term) else ()


def describe(term: Term) -> str:
    """A term as a user would write it."""
    match term:
        case (RandomEffect() as effect,):
            return effect.label
        case (Offset() as offset,):
            return f"offset({offset.expression})"
    return ":".join(map(str, term)) or "1"
