"""What a formula says: its response, parametric terms, smooths, random effects and group."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Literal

from stvcm.errors import FormulaError
from stvcm.formula.syntax import Span, display_name, underline


@dataclass(frozen=True)
class MarginSpec:
    """The variables that share one basis, with its size and name (None: the default)."""

    variables: tuple[str, ...]
    k: int | None = None
    bs: str | None = None
    m: tuple[int, ...] = ()  # the penalty's order; for "ps", the basis's and then the penalty's


@dataclass(frozen=True)
class Smoothing:
    """What a term says of its smoothing parameters, which are otherwise all estimated."""

    fx: tuple[bool, ...] = ()  # by margin: whether it has no penalty
    sp: tuple[float, ...] = ()  # by penalty: its value; a negative one is estimated
    id: str | None = None  # terms with the same id share theirs


@dataclass(frozen=True)
class Smooth:
    """A smooth function of its margins, multiplied by the expressions in `by`."""

    kind: Literal["s", "ti", "te"]
    margins: tuple[MarginSpec, ...]
    by: tuple[str, ...] = ()
    span: Span = field(default=(0, 0), compare=False)
    smoothing: Smoothing = Smoothing()
    # "re", "fs" or "sz". Which of its variables are factors is for the data to say.
    of_levels: str | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of all margins, in order."""
        return tuple(variable for margin in self.margins for variable in margin.variables)

    @property
    def base_label(self) -> str:
        """The label without `by`, such as ``ti(t,x,y)``."""
        return f"{self.kind}({','.join(map(display_name, self.variables))})"

    @property
    def label(self) -> str:
        """The label in tables, such as ``ti(t,x,y):income``."""
        return ":".join([self.base_label, *map(display_name, self.by)])


@dataclass(frozen=True)
class RandomEffect:
    """An intercept, or a slope, for each combination of the levels in `factor`."""

    factor: tuple[str, ...]
    slope: str | None = None
    span: Span = field(default=(0, 0), compare=False)
    smoothing: Smoothing = field(default=Smoothing(), compare=False)
    written: str | None = field(default=None, compare=False)  # its label as s(g, bs="re")

    @property
    def label(self) -> str:
        """The label in tables, such as ``(1|tract)`` or ``(0+z|tract)``."""
        if self.written is not None:
            return self.written
        effect = "1" if self.slope is None else f"0+{display_name(self.slope)}"
        return f"({effect}|{':'.join(map(display_name, self.factor))})"


@dataclass(frozen=True)
class ParsedFormula:
    """A formula, read but not evaluated. Every expression is in its standard spelling.

    Attributes
    ----------
    terms
        The parametric terms apart from the intercept, each a product of expressions, lowest order
        first. The constant part of each varying coefficient is among them, once.
    offsets
        What stands inside each ``offset()``.
    spans
        Where each expression first stands in `text`.
    implied
        Those of `terms` that were not written, but came with a smooth's ``by``.
    mgcv
        Whether it is read as mgcv reads it.
    """

    text: str
    response: str
    terms: tuple[tuple[str, ...], ...]
    intercept: bool
    smooths: tuple[Smooth, ...] = ()
    random: tuple[RandomEffect, ...] = ()
    offsets: tuple[str, ...] = ()
    group: str | None = None
    spans: dict[str, Span] = field(default_factory=dict, compare=False, repr=False)
    implied: tuple[tuple[str, ...], ...] = field(default=(), compare=False, repr=False)
    mgcv: bool = False

    @property
    def parametric(self) -> str:
        """The parametric right side as text, such as ``1 + z + z:g``."""
        return " + ".join(["1" if self.intercept else "0", *map(":".join, self.terms)])

    def error(self, message: str, span: Span) -> FormulaError:
        """An error that shows the formula with `span` underlined."""
        return underline(self.text, message, span)

    def span_of(self, expression: str, within: Span | None = None) -> Span:
        """Where an expression or a column's name stands, on the right side if it does so there."""
        if within is None and expression in self.spans:
            return self.spans[expression]
        within = within or (0, len(self.text))
        whole_word = re.compile(rf"(?<![\w.]){re.escape(expression)}(?!\w)")
        found = whole_word.search(self.text, *within)
        return found.span() if found else within
