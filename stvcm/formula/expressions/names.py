"""Decide what each name in an expression means: a column, the caller's own, or the language's."""

from __future__ import annotations

import ast
import copy
import datetime
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import FormulaError, listing, suggestion
from stvcm.formula.expressions import vocabulary
from stvcm.formula.syntax import read
from stvcm.inputs.tables import absence_hint

_PLAIN = (int, float, str, list, tuple, dict, np.ndarray, np.generic, datetime.date, pd.Period)
_ABSENT = object()


class UnknownName(Exception):
    """A name that cannot be used. Whoever knows the formula's text underlines it."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


@dataclass
class Names:
    """The columns that an expression reads, and all that it keeps of the caller's context.

    Attributes
    ----------
    constants
        Copies of the caller's numbers, text and lists. They are saved.
    supplied
        The caller's functions and other objects. They are not saved, but passed again on loading.
    """

    columns: list[str] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    supplied: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def find(cls, text: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> Names:
        """Look up every name. A value is a column before it is anything else."""
        names, others = cls(), []
        for name, role in uses(read(text)):
            column, attributes = column_of(name, frame.columns)
            own = _from_context(name, context)
            if role == "function" and callable(own) and not _shadows(name, own):
                names.supplied[name] = own
            elif role == "function" and callable(vocabulary.known(name)):
                continue
            elif column is not None and (attributes or role != "function"):
                names.columns += [] if column in names.columns else [column]
            elif role == "function":
                raise _unknown_function(name, frame, context)
            elif own is not _ABSENT and not _shadows(name, own):
                names._keep(name, own, role, len(frame))
                others.append(name)
            elif _is_known_value(name, role):
                others.append(name)
            else:
                raise _absent_column(name, frame)
        if others and not names.columns:  # a stray variable t must not stand in for a column
            raise _absent_column(others[0], frame)
        if not names.columns:
            raise UnknownName(text, f"{text} reads no column of the data.")
        return names

    def _keep(self, name: str, value: Any, role: str, rows: int) -> None:
        sized = hasattr(value, "__len__") and not isinstance(value, str | dict | type)
        vector = sized and getattr(value, "ndim", 1) > 0
        if vector and role != "option" and (len(value) == rows or hasattr(value, "iloc")):
            raise UnknownName(
                name,
                f"{name!r} is a variable of your program, not a column of the data, so it could "
                "not follow the rows when some are dropped or new ones predicted. Add it to the "
                "table, with data.assign(), and write the column's name alone.",
            )
        if isinstance(value, pd.Series | pd.Index | range):
            value = list(value)
        if value is None or isinstance(value, _PLAIN):
            self.constants[name] = copy.deepcopy(value)
        else:
            self.supplied[name] = value

    @classmethod
    def restore(
        cls, text: str, state: Mapping[str, Any], context: Mapping[str, Any] | None
    ) -> Names:
        """The names of an expression from a file, which must keep to the allow-list."""
        names, tree = cls(list(state["columns"]), dict(state["constants"])), read(text)
        refused = []
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr not in vocabulary.SAFE_ATTRIBUTES:
                refused.append(f".{node.attr}")
            if isinstance(node, ast.Call) and not isinstance(node.func, ast.Name | ast.Attribute):
                refused.append(ast.unparse(node.func))
        for name, role in uses(tree):
            column, attributes = column_of(name, names.columns)
            if role != "function" and (name in names.columns or name in names.constants):
                continue
            if name not in state["supplied"] and vocabulary.is_safe(name):
                continue
            if attributes:
                refused += [f".{a}" for a in attributes if a not in vocabulary.SAFE_ATTRIBUTES]
            if column is None or not attributes or vocabulary.known(name) is not None:
                names.supplied[name] = _passed(name, text, context or {})
        if refused:
            raise FormulaError(
                f"The saved expression {text} uses {listing(refused)}, which a file may not run. "
                "Compute it as a column of the table, then fit and save again."
            )
        return names


def uses(node: ast.AST, role: str = "value") -> Iterator[tuple[str, str]]:
    """Each name from left to right, as a "function", a keyword's "option" or a "value"."""
    if isinstance(node, ast.Name):
        yield node.id, role
    for child in ast.iter_child_nodes(node):
        if isinstance(node, ast.Call) and child is node.func:
            yield from uses(child, "function")
        else:
            yield from uses(child, "option" if isinstance(node, ast.keyword) else "value")


def column_of(name: str, columns: Collection[Any]) -> tuple[str | None, list[str]]:
    """The column that a dotted name starts with, and the attributes after it (date.dt.month)."""
    parts = name.split(".")
    for end in range(len(parts), 0, -1):
        column, attributes = ".".join(parts[:end]), parts[end:]
        if column in columns and (not attributes or hasattr(pd.Series, attributes[0])):
            return column, attributes
    return None, []


def _from_context(name: str, context: Mapping[str, Any]) -> Any:
    if name in context:
        value = context[name]
    else:
        root, *attributes = name.split(".")
        value = context.get(root, _ABSENT)
        for attribute in attributes:
            value = _ABSENT if value is _ABSENT else getattr(value, attribute, _ABSENT)
    return _ABSENT if isinstance(value, ModuleType) else value


def _shadows(name: str, value: Any) -> bool:
    """Whether the caller's object only hides the language's, as math.log or patsy's C would."""
    ours = vocabulary.known(name)
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    imported = isinstance(value, np.ufunc) or package in ("math", "numpy", "patsy", "formulaic")
    return ours is not None and (value is ours or imported)


def _is_known_value(name: str, role: str) -> bool:
    if name in vocabulary.FLAGS:
        return role == "option"  # elsewhere, T is more likely a column that is missing
    values = name in vocabulary.VALUES or name in vocabulary.CODINGS
    return values or (name.startswith(("np.", "numpy.")) and vocabulary.known(name) is not None)


def _passed(name: str, text: str, context: Mapping[str, Any]) -> Any:
    # By its whole name only: to pass a module is not to vouch for everything in it.
    if name not in context or name.startswith("__"):
        raise FormulaError(
            f"The saved expression {text} uses {name}, and a file never brings code with it. If "
            f"you trust it, pass it yourself: stvcm.load(path, context={{{name!r}: {name}}})."
        )
    return context[name]


def _absent_column(name: str, frame: pd.DataFrame) -> UnknownName:
    hint = absence_hint(frame, name) or f" Its columns are {listing(frame.columns, 20)}."
    return UnknownName(name, f"The data has no column {name!r}.{hint}")


def _unknown_function(name: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> UnknownName:
    if name in vocabulary.REMEDIES:
        hint = " " + vocabulary.REMEDIES[name]
    elif name in frame.columns:
        hint = f" To multiply by the column, write {name} * (...)."
    else:
        own = [key for key, value in context.items() if callable(value)]
        hint = suggestion(name, [*own, *vocabulary.function_names()])
    hint = hint or " Pass a function of your own in context=."
    return UnknownName(name, f"There is no function {name}().{hint}")
