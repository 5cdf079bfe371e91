"""Compute an expression on complete rows by walking its tree.

Walking, rather than `eval`, keeps functions and columns apart, so a column called C does not hide
C(), and lets each step remember what it learned from the data.
"""

from __future__ import annotations

import ast
import datetime
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from stvcm.formula.expressions import vocabulary
from stvcm.formula.expressions.names import Names, column_of, uses
from stvcm.formula.syntax import called, write
from stvcm.inputs.columns import distinct, holds_times, numeric, plain_text
from stvcm.inputs.limits import check_count, check_memory
from stvcm.inputs.times import Axis

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, among: pd.Series(values).isin(np.atleast_1d(among)),
    ast.NotIn: lambda values, among: ~pd.Series(values).isin(np.atleast_1d(among)),
}
_spelling = lru_cache(maxsize=1024)(write)


@dataclass
class Evaluation:
    """One pass over an expression.

    Attributes
    ----------
    axes
        For each column that is used as dates, how it becomes numbers.
    learned
        By the text of a step: a transform's state, or a summary such as ``mean(z)``. It is filled
        when `learning`, and replayed otherwise.
    """

    columns: Mapping[str, pd.Series]
    names: Names
    axes: dict[str, Axis]
    learned: dict[str, Any]
    learning: bool

    def value(self, node: ast.expr) -> Any:
        """The value of a node: a column, an array or a constant."""
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._name(node.id)
            case ast.List() | ast.Tuple():
                items = [self.value(item) for item in node.elts]
                return items if isinstance(node, ast.List) else tuple(items)
            case ast.Dict():
                pairs = zip(node.keys, node.values, strict=True)
                return {self.value(key): self.value(item) for key, item in pairs if key}
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as whole)):
                return -whole  # stays whole, for use as an index or a label
            case ast.UnaryOp():
                return _ARITHMETIC[type(node.op)](self._number(node.operand))
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.BoolOp():
                return reduce(_ARITHMETIC[type(node.op)], map(self._number, node.values))
            case ast.Compare():
                sides = [node.left, *node.comparators]
                return reduce(np.logical_and, map(self._compare, node.ops, sides, sides[1:]))
            case ast.Attribute():
                dated = node.attr == "dt" and isinstance(node.value, ast.Name)
                return getattr((self._dated if dated else self.value)(node.value), node.attr)
            case ast.Subscript():
                return self.value(node.value)[self.value(node.slice)]
            case ast.Slice():
                return slice(*(n and self.value(n) for n in (node.lower, node.upper, node.step)))
        assert isinstance(node, ast.Call)  # reading the text admits nothing else
        return self._call(node)

    def _name(self, name: str, function: bool = False) -> Any:
        values = () if function else (self.columns, self.names.constants)
        for table in (*values, self.names.supplied):
            if name in table:
                return table[name]
        if (ours := vocabulary.known(name)) is not None:
            return ours
        column, attributes = column_of(name, self.columns)
        read = self.value if attributes[0] == "str" else self._dated
        return reduce(getattr, attributes, read(ast.Name(str(column))))

    def _axis(self, node: ast.expr) -> Axis | None:
        """The axis of a node that is a column of dates."""
        if not isinstance(node, ast.Name) or node.id not in self.columns:
            return None
        if self.learning and (axis := date_axis(self.columns[node.id], node.id)):
            self.axes[node.id] = axis
        return self.axes.get(node.id)

    def _dated(self, node: ast.expr) -> Any:
        """The value of a node, with a column of date text read as dates."""
        value, axis = self.value(node), self._axis(node)
        return value if axis is None else axis.on_clock(value)

    def _number(self, node: ast.expr) -> Any:
        return self._as_number(self.value(node), node)

    def _as_number(self, value: Any, node: ast.expr) -> Any:
        """Floats, in which whole numbers cannot overflow and True + True is 2."""
        if axis := self._axis(node):
            return axis.encode(value)
        if isinstance(value, datetime.date | np.datetime64 | pd.Period):
            return Axis.of(value, _spelling(node)).encode(value)[0]
        if not isinstance(value, pd.Series):
            return np.asarray(value, dtype=float)[()]
        name = node.id if isinstance(node, ast.Name) else _spelling(node)
        axis = None if name in self.columns else date_axis(value, name)
        return numeric(value, name) if axis is None else axis.encode(value)

    def _arithmetic(self, node: ast.BinOp) -> Any:
        left, right = self.value(node.left), self.value(node.right)
        function = _ARITHMETIC[type(node.op)]
        result = function(self._as_number(left, node.left), self._as_number(right, node.right))
        whole = type(left) is type(right) is int and result.is_integer() and abs(result) < 2**53
        return int(result) if whole else result  # so that df=k + 1 is a count

    def _compare(self, how: ast.cmpop, left: ast.expr, right: ast.expr) -> np.ndarray:
        nodes, sides = (left, right), [_comparable(self._dated(node)) for node in (left, right)]
        for i in (0, 1):
            column, other = sides[i], sides[1 - i]
            if not isinstance(column, pd.Series) or isinstance(column.dtype, pd.CategoricalDtype):
                continue
            # Text and numbers are never equal, and pandas would not say why.
            others = other if isinstance(other, list) else [other]
            if column.dtype.kind not in "iufb":
                if others and all(isinstance(value, int | float) for value in others):
                    sides[i] = self._as_number(column, nodes[i])
            elif text := [value for value in others if isinstance(value, str)]:
                raise TypeError(f"{_spelling(nodes[i])} holds numbers, but {text[0]!r} is text")
        return np.asarray(_COMPARISONS[type(how)](*sides), dtype=bool)

    def _call(self, node: ast.Call) -> Any:
        name = called(node) or ""
        function = self._name(name, function=True) if name else self.value(node.func)
        stateful = getattr(function, "__is_stateful_transform__", False)
        if not stateful and self.learned and _spelling(node) in self.learned:
            return self.learned[_spelling(node)]
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        is_ufunc = isinstance(function, np.ufunc)
        if is_ufunc and (len(node.args) != function.nin or options):
            # numpy would take a further argument as the place to write its answer.
            raise TypeError(f"{name}() takes {function.nin} argument(s), without names")
        ours = name not in self.names.supplied
        numbers = len(node.args) if is_ufunc or (ours and name in vocabulary.NUMERIC) else 0
        numbers = 1 if ours and stateful else numbers
        arguments = [*map(self._number, node.args[:numbers]), *map(self.value, node.args[numbers:])]
        if stateful:
            self._check_width(node, [*arguments[1:], *map(options.get, ("df", "degree"))])
            state = self.learned.setdefault(_spelling(node), {})
            return function(*arguments, **options, _state=state)
        result = function(*arguments, **options)
        if self.learning and self._is_summary(result, node):
            if isinstance(result, pd.Series | ExtensionArray):
                result = list(result)
            self.learned[_spelling(node)] = result
        return result

    def _check_width(self, node: ast.Call, sizes: list[Any]) -> None:
        """Refuse a spline or a polynomial of more columns than can be built."""
        if self.learning and called(node) in ("poly", "bs", "cr", "cs", "cc"):
            width = max((size for size in sizes if isinstance(size, int)), default=0)
            rows, remedy = len(next(iter(self.columns.values()))), "Lower its df or degree."
            check_count(width, "knots", _spelling(node), remedy)
            check_memory(24 * rows * width, _spelling(node), remedy)

    def _is_summary(self, result: Any, node: ast.Call) -> bool:
        """Whether a call boiled columns down to a few values, which new rows must not change."""
        rows = len(next(iter(self.columns.values())))
        if isinstance(result, np.ndarray | pd.Series | ExtensionArray):
            few = result.ndim == 0 or len(result) != rows
        else:
            few = pd.api.types.is_scalar(result)
        return few and any(column_of(name, self.columns)[0] for name, _ in uses(node))


def _comparable(value: Any) -> Any:
    """Labels in the one form in which they compare, however they were stored or typed."""
    if isinstance(value, list | tuple):
        return [plain_text(item) for item in value]
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
        return value.astype(dtype.categories.dtype)
    return plain_text(value)


def date_axis(values: pd.Series, name: str) -> Axis | None:
    """How the column becomes numbers, if it holds dates, periods, durations or date text."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "iufb":
        return None
    return Axis.of(values, name) if holds_times(distinct(values)[1]) else None
