"""Cut a formula into operators and operands, each with its position."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from stvcm.errors import FormulaError
from stvcm.formula.limits import MOST_BRACKETS, MOST_CHARACTERS
from stvcm.formula.syntax import NAME, NUMBER, QUOTED, Span, called, read, underline, write

SMOOTHS = ("s", "ti", "te", "t2")

_TOKEN = re.compile(rf"{QUOTED}|{NAME}|{NUMBER}|\*\*|\|\||%in%|[=!<>]=|\S")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """An operator, a name, a number, a bracket with all that it holds, or a call.

    For a call, `text` is the function's name, and for a bracket its opening character.
    """

    text: str
    span: Span
    inside: tuple[Token, ...] | None = None


Tokens = tuple[Token, ...]


def tokenize(text: str) -> Tokens:
    """The tokens of a formula, with brackets nested."""
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Compute long expressions as columns of the table, or use fewer terms."
        )
    levels: list[list[Token]] = [[]]
    opened: list[Token] = []
    for match in _TOKEN.finditer(text):
        token = Token(match[0], match.span())
        if token.text in ("`", "'", '"'):
            raise underline(text, f"This {token.text} is never closed.", token.span)
        if token.text in _CLOSING:
            opened.append(token)
            levels.append([])
            if len(opened) > MOST_BRACKETS:
                message = (
                    f"Brackets may be nested {MOST_BRACKETS} deep at most. Remove some, or compute "
                    "the inner part as a column of the table."
                )
                raise underline(text, message, token.span)
        elif token.text in _CLOSING.values():
            if not opened or _CLOSING[opened[-1].text] != token.text:
                raise underline(text, f"This {token.text} closes nothing.", token.span)
            head, inside = opened.pop(), tuple(levels.pop())
            last = levels[-1][-1] if levels[-1] else None
            if head.text == "(" and last and last.inside is None and re.fullmatch(NAME, last.text):
                head = levels[-1].pop()
            levels[-1].append(Token(head.text, (head.span[0], match.end()), inside))
        else:
            levels[-1].append(token)
    if opened:
        raise underline(text, f"This {opened[-1].text} is never closed.", opened[-1].span)
    return tuple(levels[0])


def split(tokens: Tokens, *separators: str) -> list[Tokens]:
    """The runs of tokens between separators."""
    runs: list[list[Token]] = [[]]
    for token in tokens:
        if token.text in separators:
            runs.append([])
        else:
            runs[-1].append(token)
    return [tuple(run) for run in runs]


def extent(tokens: Tokens) -> Span:
    """The span from the first token to the last."""
    return tokens[0].span[0], tokens[-1].span[1]


@dataclass
class Source:
    """The text being read, and where each expression in it was first seen."""

    text: str
    context: Mapping[str, Any] = field(default_factory=dict)  # for options such as k=knots
    spans: dict[str, Span] = field(default_factory=dict)

    def error(self, message: str, span: Span) -> FormulaError:
        """An error with `span` underlined."""
        return underline(self.text, message, span)

    def tree(self, span: Span) -> ast.expr:
        """The syntax tree of the text in `span`."""
        text = self.text[slice(*span)]
        try:
            return read(f"I({text[1:-1]})" if text[0] + text[-1] == "{}" else text)
        except FormulaError as error:
            raise self.error(str(error), span) from None

    def expression(self, span: Span, *, factor: bool = False, response: bool = False) -> str:
        """The standard spelling of the text in `span`. A factor's arithmetic goes inside I()."""
        tree = self.tree(span)
        for node in ast.walk(tree):
            name = called(node)
            if name in (*SMOOTHS, "offset"):
                raise self.error(f"{name}() must be a term of its own on the right side.", span)
            if name == "cbind" and not (response and node is tree):
                raise self.error("cbind(successes, failures) can only be the response.", span)
        if not any(isinstance(node, ast.Name) for node in ast.walk(tree)):
            raise self.error("A column is needed here. Put an unusual name in backticks.", span)
        bare = isinstance(tree, ast.Name | ast.Call)
        expression = f"I({write(tree)})" if factor and not bare else write(tree)
        self.spans.setdefault(expression, span)
        return expression
