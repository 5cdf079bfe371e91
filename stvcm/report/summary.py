"""A result's summary: facts, tables and notes, written as text, HTML or LaTeX."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import Any, NamedTuple

import pandas as pd

from stvcm.report.formatting import (
    escape_latex,
    format_column,
    format_fact,
    format_label,
    is_number,
)

_WIDEST, _NARROWEST = 100, 78
_GAP = "  "


class _Column(NamedTuple):
    cells: list[str]
    right: bool  # aligned to the right, as numbers are

    @property
    def width(self) -> int:
        return max(map(len, self.cells))


@dataclass(frozen=True, eq=False)
class Facts:
    """Named values, such as the formula and the number of rows.

    With `listed`, each takes a line of its own, and the values start in one column.
    """

    title: str | None
    facts: Mapping[str, Any]
    listed: bool = False

    def __len__(self) -> int:
        return len(self.facts)

    def _pairs(self) -> list[tuple[str, str]]:
        return [(format_label(k), format_fact(k, value)) for k, value in self.facts.items()]

    def _text(self, width: int) -> list[str]:
        """Long facts take a line each; runs of short ones are set in two columns."""
        half = (width - 4) // 2
        indent = min(max(len(name) for name, _ in self._pairs()) + 2, half)
        if self.listed:
            entries = (f"{name}: ".ljust(indent) + value for name, value in self._pairs())
            return [line for entry in entries for line in _wrap(entry, width, indent)]
        lines: list[str] = []
        short: list[str] = []

        def set_short() -> None:
            rows = (len(short) + 1) // 2
            pairs = zip_longest(short[:rows], short[rows:], fillvalue="")
            lines.extend(left + right.rjust(width - half) for left, right in pairs)
            short.clear()

        for name, value in self._pairs():
            if len(name) + len(value) + 2 <= half:
                short.append(f"{name}:" + value.rjust(half - len(name) - 1))
            else:
                set_short()
                lines += _wrap(f"{name}: {value}", width, min(indent, len(name) + 2))
        set_short()
        return lines

    def _html(self) -> str:
        rows = (_html_cell("th", name) + _html_cell("td", value) for name, value in self._pairs())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def _latex(self) -> str:
        rows = [_latex_row(pair) for pair in self._pairs()]
        return "\n".join([r"\begin{tabular}{lp{0.6\linewidth}}", *rows, r"\end{tabular}"])


@dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame. Its index is shown, unless it only counts the rows."""

    title: str | None
    frame: pd.DataFrame

    def __len__(self) -> int:
        return len(self.frame)

    def _columns(self) -> tuple[list[_Column], list[_Column]]:
        """The label columns and the value columns, each with its heading as the first cell."""
        index = self.frame.index
        counts_rows = isinstance(index, pd.RangeIndex) and index.start == 0 and index.name is None
        labels = [
            _Column([format_label(v) for v in (name, *index.get_level_values(level))], False)
            for level, name in enumerate([] if counts_rows else index.names)
        ]
        values = [
            _Column(
                [format_label(name), *format_column(name, column)],
                any(map(_reads_as_number, column)),
            )
            for name, column in self.frame.items()
        ]
        return labels, values

    def _width(self) -> int:
        labels, values = self._columns()
        return sum(column.width + len(_GAP) for column in labels + values) - len(_GAP)

    def _text(self, width: int) -> list[str]:
        """A table that is too wide wraps its longest cells, then continues in further blocks."""
        labels, values = self._columns()
        longest = width if self._width() <= width else width // (len(labels) + 1) - len(_GAP)

        def needed(columns: list[_Column]) -> int:
            return sum(min(c.width, longest) + len(_GAP) for c in columns) - len(_GAP)

        blocks = [labels + values[:1]]
        for column in values[1:]:
            if needed([*blocks[-1], column]) > width:
                blocks.append(list(labels))
            blocks[-1].append(column)

        lines = []
        for block in blocks:
            # Spare room goes between the columns, so that tables end at the same margin.
            spare = min((width - needed(block)) // max(len(block) - 1, 1), 10)
            widths = [min(column.width, longest) for column in block]
            if spare < 10:
                widths[0] += width - needed(block) - spare * (len(block) - 1)
            for row in range(len(self) + 1):
                wrapped = [_wrap(column.cells[row], longest) for column in block]
                for parts in zip_longest(*wrapped, fillvalue=""):
                    cells = (
                        part.rjust(size) if column.right else part.ljust(size)
                        for part, size, column in zip(parts, widths, block, strict=True)
                    )
                    lines.append((_GAP + " " * spare).join(cells))
            lines.append("")
        return lines[:-1]

    def _html(self) -> str:
        labels, values = self._columns()
        head, *body = (
            "<tr>"
            + "".join(_html_cell("th", c.cells[row]) for c in labels)
            + "".join(_html_cell("td" if row else "th", c.cells[row], c.right) for c in values)
            + "</tr>"
            for row in range(len(self) + 1)
        )
        return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"

    def _latex(self) -> str:
        labels, values = self._columns()
        columns = labels + values
        head, *body = map(_latex_row, zip(*(c.cells for c in columns), strict=True))
        begin = r"\begin{tabular}{" + "".join("r" if c.right else "l" for c in columns) + "}"
        return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


@dataclass(frozen=True, eq=False)
class Notes:
    """Sentences that the reader should not miss. Empty ones are left out."""

    title: str | None
    notes: Sequence[str]

    def __len__(self) -> int:
        return len(self._sentences())

    def _sentences(self) -> list[str]:
        return [format_label(note) for note in self.notes if note]

    def _text(self, width: int) -> list[str]:
        return [line for note in self._sentences() for line in _wrap(f"- {note}", width, 2)]

    def _html(self) -> str:
        return "<ul>" + "".join(f"<li>{_html_text(n)}</li>" for n in self._sentences()) + "</ul>"

    def _latex(self) -> str:
        items = [rf"\item {escape_latex(note)}" for note in self._sentences()]
        return "\n".join([r"\begin{itemize}", *items, r"\end{itemize}"])


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What ``result.summary()`` returns. It prints as text, and as HTML in a notebook.

    Examples
    --------
    >>> table = pd.DataFrame({"estimate": [1.25], "pvalue": [0.0]}, index=["income"])
    >>> summary = Summary("A fit", [Facts(None, {"Rows": 120}), Table("Coefficients", table)])
    >>> summary.as_text().splitlines()[-2].split()
    ['income', '1.250', '<1e-16']
    """

    title: str
    sections: Sequence[Facts | Table | Notes]

    def _shown(self) -> list[Facts | Table | Notes]:
        return [section for section in self.sections if len(section)]

    def as_text(self) -> str:
        """The summary as plain text, at most 100 characters wide."""
        tables = [section._width() for section in self._shown() if isinstance(section, Table)]
        width = min(max([_NARROWEST, *tables]), _WIDEST)
        lines = [*(line.center(width) for line in _wrap(self.title, width)), "=" * width]
        for position, section in enumerate(self._shown()):
            if position:
                lines.append("")
            if section.title:
                lines += [*_wrap(section.title, width), "-" * width]
            lines += section._text(width)
        return "\n".join(line.rstrip() for line in [*lines, "=" * width])

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""
        # The classes ask MathJax, in its two generations, to leave the text alone.
        parts = ['<div class="stvcm-summary tex2jax_ignore mathjax_ignore">']
        parts.append(f"<h3>{_html_text(self.title)}</h3>")
        for section in self._shown():
            if section.title:
                parts.append(f"<h4>{_html_text(section.title)}</h4>")
            parts.append(section._html())
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """The summary as a fragment of LaTeX, which needs no package."""
        parts = [rf"\noindent\textbf{{\large {escape_latex(self.title)}}}"]
        for section in self._shown():
            if section.title:
                parts.append(rf"\medskip\noindent\textbf{{{escape_latex(section.title)}}}")
            parts.append("\\smallskip\\noindent\n" + section._latex())
        return "\n\n".join(parts) + "\n"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _reads_as_number(value: Any) -> bool:
    if isinstance(value, str):  # formatted by the caller
        return bool(re.fullmatch(r"[<>]?-?(inf|\d[\d,]*\.?\d*(e[-+]\d+)?)", value))
    return is_number(value) and pd.notna(value)


def _wrap(text: str, width: int, indent: int = 0) -> list[str]:
    lines = textwrap.wrap(text, width, subsequent_indent=" " * indent, break_on_hyphens=False)
    return lines or [""]


def _html_text(text: str) -> str:
    # JupyterLab reads text between dollar signs as mathematics, unless an element divides it.
    return escape(text).replace("$", "<span>$</span>")


def _html_cell(tag: str, text: str, right: bool = False) -> str:
    return f'<{tag} style="text-align: {"right" if right else "left"}">{_html_text(text)}</{tag}>'


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(map(escape_latex, cells)) + r" \\"
