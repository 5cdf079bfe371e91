"""A formula's expressions, learned on the data and replayed on new rows."""

from __future__ import annotations

import ast
import sys
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, FormulaError, listing
from stvcm.formula import ParsedFormula, display_name
from stvcm.formula.expressions import vocabulary
from stvcm.formula.expressions.evaluation import Evaluation, date_axis
from stvcm.formula.expressions.names import Names, UnknownName, uses
from stvcm.formula.syntax import called, read, underline, write
from stvcm.inputs.columns import (
    distinct,
    holds_numbers,
    is_categorical,
    is_missing,
    may_hold_text,
    numeric,
    plain_text,
)
from stvcm.inputs.coordinates import coordinate_names
from stvcm.inputs.strays import warn_of_strays
from stvcm.inputs.tables import as_frame, require_columns
from stvcm.inputs.times import Axis


def caller_context(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The names that a formula may use beside the data: those given, or else the caller's."""
    if context is not None:
        if not isinstance(context, Mapping):
            raise ValueError(
                f"context= takes a dict such as {{'f': f}}, not {type(context).__name__}."
            )
        return context
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] == "stvcm":
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


def columns_used(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    *,
    aliases: Collection[str] = (),
) -> list[str]:
    """The columns of `frame` that a formula reads, those of the response first.

    Parameters
    ----------
    aliases
        Names that mean coordinates, not columns, where they stand alone as a smooth's variable.
    """

    def columns(expression: str) -> list[str]:
        try:
            return Names.find(expression, frame, context).columns
        except UnknownName as error:
            message = str(error)
            if error.name in ("x", "y") and error.name in smoothed:
                message += ' To let x and y mean the coordinates, pass coords=("east", "north").'
            span = parsed.span_of(error.name, within=parsed.span_of(expression))
            raise parsed.error(message, span) from None

    smoothed = [v for smooth in parsed.smooths for v in smooth.variables if v not in aliases]
    right = [
        *(factor for term in parsed.terms for factor in term),
        *smoothed,
        *(e for effect in parsed.random for e in (*effect.factor, effect.slope) if e),
        *parsed.offsets,
        *([parsed.group] if parsed.group else []),
    ]
    response = columns(parsed.response)
    readers = {column: e for e in reversed(right) for column in columns(e)}
    # A rate may share its denominator with the right side, but not all that it is made of.
    if all(column in readers for column in response):
        raise parsed.error(
            f"The response {response[0]!r} also stands on the right side. If x and y inside "
            'smooths are to mean coordinates, name their columns with coords=("east", "north"); '
            "otherwise remove the term or rename a column.",
            parsed.span_of(response[0], within=parsed.span_of(readers[response[0]])),
        )
    return list(dict.fromkeys([*response, *(c for e in right for c in columns(e))]))


def formula_table(
    parsed: ParsedFormula,
    data: Any,
    context: Mapping[str, Any],
    extra: Iterable[Any] = (),
    coords: Any = None,
) -> pd.DataFrame:
    """The table in pandas. Of another library's, only the columns that the model reads."""

    def needs(headers: pd.DataFrame) -> list[Any]:
        named = coordinate_names(coords)
        aliases = ("x", "y") if named else ()
        return [*columns_used(parsed, headers, context, aliases=aliases), *named, *extra]

    return as_frame(data, needs=needs)


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A column, or a function of columns, with whatever it learned from the data.

    Attributes
    ----------
    parts
        The labels of the columns, if there are several, as from cbind() or poly().

    Examples
    --------
    >>> data = pd.DataFrame({"z": [1.0, 2.0, 3.0]})
    >>> scaled = Expression.learn("scale(z)", data, {})
    >>> scaled.evaluate(pd.DataFrame({"z": [4.0, None]})).tolist()
    [2.0, nan]
    """

    text: str
    names: Names
    axes: dict[str, Axis]
    learned: dict[str, Any]
    parts: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    @property
    def name(self) -> str:
        """The name in tables and labels."""
        return display_name(self.text)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return tuple(self.names.columns)

    @property
    def stateful(self) -> bool:
        """Whether it depends on the data that it was learned from, as scale(z) does."""
        return any(not isinstance(state, dict) or state for state in self.learned.values())

    @classmethod
    def learn(
        cls,
        text: str,
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        *,
        wide: bool = False,
        check: bool = True,
    ) -> Expression:
        """Learn from the complete rows. Only cbind() may give several columns, unless `wide`.

        With `check`, it warns of numbers and times that look wrong. Labels need no such check.
        """
        try:
            expression = cls(text, Names.find(text, frame, context), {}, {})
        except UnknownName as error:
            start = max(text.find(error.name), 0)
            raise underline(text, str(error), (start, start + len(error.name))) from None
        if expression._is_column:
            if check:
                _check_values(frame[expression.columns[0]], expression.name)
            return expression
        rows = frame[list(expression.columns)]
        rows = rows[_complete(rows)]
        if rows.empty:
            raise DataError(f"{expression.name} has no row without a missing value.")
        values = expression._compute(rows, learning=True)
        if isinstance(values, pd.DataFrame):
            if not wide and called(read(text)) != "cbind":
                raise FormulaError(
                    f"{expression.name} gives {values.shape[1]} columns where one is needed. "
                    "It can be a parametric term, but no response, offset or part of a smooth."
                )
            expression = replace(expression, parts=tuple(values.columns))
        expression._check_row_by_row(rows, values)
        if check:
            expression._check_inputs(rows, values)
        return expression

    def _check_inputs(self, rows: pd.DataFrame, values: pd.Series | pd.DataFrame) -> None:
        """Judge the result, as log() may tame a far-out value. But it does not excuse a code."""
        single = isinstance(values, pd.Series)
        if single and values.dtype.kind not in "iuf":
            return
        # A comparison may be there to treat the code apart.
        compares = any(isinstance(node, ast.Compare) for node in ast.walk(read(self.text)))
        warned = [
            warn_of_strays(numeric(rows[column], column), column, rows.index, codes_only=single)
            for column in self.columns
            if not compares and rows[column].dtype.kind in "iuf" and np.isfinite(rows[column]).all()
        ]
        if single and not any(warned):
            _check_values(values.set_axis(rows.index), self.name)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """A Series by position, or a DataFrame if it has `parts`; missing where an input is."""
        require_columns(frame, self.columns, role=self.name if not self._is_column else "the model")
        if self._is_column:
            return frame[self.columns[0]].reset_index(drop=True)
        rows = frame[list(self.columns)]
        complete = _complete(rows)
        if not complete.any():
            blank = pd.DataFrame(np.nan, range(len(frame)), list(self.parts or [self.name]))
            return blank if self.parts else blank[self.name]
        if complete.all():
            return self._compute(rows)
        values = self._compute(rows[complete])
        if not self.parts and values.dtype == bool:
            values = values.astype(float)
        return values.set_axis(np.flatnonzero(complete)).reindex(range(len(frame)))

    @property
    def _is_column(self) -> bool:
        tree = read(self.text)
        return isinstance(tree, ast.Name) and tree.id in self.columns

    def _compute(self, rows: pd.DataFrame, learning: bool = False) -> Any:
        columns = {column: _own_copy(rows[column]) for column in self.columns}
        evaluation = Evaluation(columns, self.names, self.axes, self.learned, learning)
        try:
            with np.errstate(all="ignore"):  # what matters is whether the result is finite
                values = self._as_table(evaluation.value(read(self.text)), len(rows))
        except DataError:
            raise
        except Exception as error:
            for column in self.columns:
                is_categorical(rows[column], column)  # numbers as text get their own message
            kind = FormulaError if learning else DataError
            raise kind(f"Cannot compute {self.name}: {str(error).rstrip('.')}.") from error
        self._check_finite(values, rows)
        return values

    def _as_table(self, result: Any, rows: int) -> pd.Series | pd.DataFrame:
        # formulaic wraps its results, with the labels of their columns.
        labels = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            result = pd.DataFrame(result)
        if np.ndim(result) not in (1, 2) or len(result) != rows:
            raise ValueError("it does not give one value for each row")
        if np.ndim(result) == 1:
            values = pd.Series(result).reset_index(drop=True).rename(self.name)
            if isinstance(getattr(values.dtype, "categories", None), pd.IntervalIndex):
                values = values.cat.rename_categories(str)
            values.attrs = getattr(result, "attrs", {})  # C() leaves its contrasts there
            return values
        tree = read(self.text)
        if isinstance(tree, ast.Call) and called(tree) == "cbind":
            labels = [display_name(write(argument)) for argument in tree.args]
        table = pd.DataFrame(result).reset_index(drop=True).astype(float)
        return table.set_axis([str(label) for label in labels or table.columns], axis=1)

    def _check_finite(self, values: pd.Series | pd.DataFrame, rows: pd.DataFrame) -> None:
        array = values.array if isinstance(values, pd.Series) else values.to_numpy()
        bad = ~np.isfinite(np.asarray(array)) if array.dtype.kind == "f" else pd.isna(array)
        bad = np.asarray(bad).reshape(len(rows), -1).any(axis=1)
        if not bad.any():
            return
        first = ", ".join(f"{column} = {rows[column][bad].iloc[0]}" for column in self.columns)
        remedy = "Remove those rows, or use a function that is defined there."
        if "log" in self.text:
            remedy = (
                "A logarithm needs positive values. Remove those rows if they carry no "
                "information, as with an exposure of zero, or use log1p() where zero is real."
            )
        elif self.stateful and bad.all():
            remedy = "The column may not take enough distinct values for this transform."
        raise DataError(
            f"{self.name} is not finite in {bad.sum():,} of {len(rows):,} rows, labelled "
            f"{listing(rows.index[bad], 5)}; in the first, {first}. {remedy}"
        )

    def _check_row_by_row(self, rows: pd.DataFrame, values: pd.Series | pd.DataFrame) -> None:
        """Refuse a function, such as a rank or a lag, whose predictions would depend on company."""
        tree = read(self.text)
        ours = (*vocabulary.NUMERIC, *vocabulary.GENERAL, *vocabulary.TRANSFORMS)
        foreign = self.names.supplied or any(
            isinstance(node, ast.Subscript | ast.Attribute) for node in ast.walk(tree)
        )
        if not foreign and all(
            name in ours or isinstance(vocabulary.known(name), np.ufunc)
            for name, role in uses(tree)
            if role == "function"
        ):
            return
        spread = np.unique(np.linspace(0, len(rows) - 1, 50).astype(int))[::-1]
        for some in (spread, spread[:1], spread[-1:], spread[len(spread) // 2 :][:1]):
            try:
                if _same(self._compute(rows.iloc[some]), values.iloc[some]):
                    continue
            except DataError:
                pass
            hiding = [name for name in self.names.supplied if name in ours]
            raise FormulaError(
                f"The value of {self.name} in one row depends on the other rows, so predictions "
                "would be wrong. Add it to the table as a column, or use scale(), center(), "
                "poly() or mean(), which remember the data of the fit."
                + "".join(f" Your own {name}() hides the built-in one." for name in hiding)
            )

    def to_state(self) -> dict[str, Any]:
        """Plain data from which `from_state` rebuilds it. The caller's functions are only named."""
        return {
            "text": self.text,
            "columns": self.columns,
            "constants": self.names.constants,
            "supplied": tuple(self.names.supplied),
            "axes": self.axes,
            "learned": self.learned,
            "parts": self.parts,
        }

    @classmethod
    def from_state(
        cls, state: Mapping[str, Any], context: Mapping[str, Any] | None = None
    ) -> Expression:
        """Rebuild it, checking its text against the allow-list and running nothing."""
        names = Names.restore(state["text"], state, context)
        return cls(state["text"], names, state["axes"], state["learned"], tuple(state["parts"]))


def _check_values(values: pd.Series, name: str) -> None:
    if holds_numbers(values) or date_axis(values, name):
        Axis.learn(values, name)


def _complete(rows: pd.DataFrame) -> np.ndarray:
    return ~np.any([is_missing(rows[column]) for column in rows.columns], axis=0)


def _own_copy(column: pd.Series) -> pd.Series:
    """A copy that any function may change, with numbers as numpy's and text plain."""
    if column.dtype.kind in "iufb":
        array = np.array(column, getattr(column.dtype, "numpy_dtype", None))
        return pd.Series(array, name=column.name, copy=False)
    dtype = column.dtype
    labelled = isinstance(dtype, pd.CategoricalDtype) and may_hold_text(dtype.categories)
    if labelled or may_hold_text(column):
        codes, found = distinct(column)
        column = found.infer_objects().take(codes).rename(column.name)
    if labelled:
        categories = list(dict.fromkeys(map(plain_text, dtype.categories)))
        column = column.astype(pd.CategoricalDtype(categories, dtype.ordered))
    return column.reset_index(drop=True).copy()


def _same(a: pd.Series | pd.DataFrame, b: pd.Series | pd.DataFrame) -> bool:
    x, y = a.to_numpy(), b.to_numpy()
    if x.dtype.kind == y.dtype.kind == "f" and x.shape == y.shape:
        return bool(np.allclose(x, y, rtol=1e-6, atol=1e-12 * np.abs(y).max()))
    return np.array_equal(x, y)
