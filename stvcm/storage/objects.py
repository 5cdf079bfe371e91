"""A graph of objects as JSON nodes and a list of arrays, and back.

Whatever has parts is written once, into a list, and referred to by its position there. Parts come
before the object that holds them, so the list is read in one pass.
"""

from __future__ import annotations

import dataclasses
import datetime as dt
import importlib
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.errors import DataError
from stvcm.inputs.limits import check_memory
from stvcm.storage.consistency import check_parts
from stvcm.storage.scalars import SCALAR_READERS, Node, write_scalar
from stvcm.storage.tables import TABLE_BUILDERS, Split, split_table

_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_SPARSE = {
    f"{layout}_{flavour}": getattr(sparse, f"{layout}_{flavour}")
    for layout in ("csr", "csc", "coo")
    for flavour in ("array", "matrix")
}


class Writer:
    """Collects the `objects` and `arrays` that stand for the values passed to `write`."""

    def __init__(self, classes: Mapping[str, str]) -> None:
        self.objects: list[Node] = []
        self.arrays: list[np.ndarray] = []
        self._tags = {home: tag for tag, home in classes.items()}
        # Each value is held, or a temporary one's id could be given to another.
        self._seen: dict[int, tuple[Any, Node | None]] = {}

    def write(self, value: Any, where: str) -> Any:
        """The JSON for a value. `where` names it in errors."""
        if isinstance(value, str):
            return str(value)
        if value is None or type(value) in (bool, int):
            return value
        if type(value) is float and math.isfinite(value):
            return value
        if (node := write_scalar(value)) is not None:
            return node
        if id(value) not in self._seen:
            self._seen[id(value)] = value, None
            self.objects.append(self._describe(value, where))
            self._seen[id(value)] = value, {"ref": len(self.objects) - 1}
        reference = self._seen[id(value)][1]
        if reference is None:
            raise TypeError(f"{where} cannot be saved, because it contains itself.")
        return reference

    def _describe(self, value: Any, where: str) -> Node:
        kind = type(value)
        # A class that rebuilds itself from a state speaks for its subclasses too.
        owners = kind.__mro__ if hasattr(kind, "to_state") else (kind,)
        homes = (f"{owner.__module__}:{owner.__qualname__}" for owner in owners)
        tag = next((self._tags[home] for home in homes if home in self._tags), None)
        if tag is not None:
            if hasattr(value, "to_state"):
                return {"type": "class", "tag": tag, "state": self.write(value.to_state(), where)}
            fields = {name: getattr(value, name) for name in _field_names(kind)}
            return {"type": "class", "tag": tag, "fields": self._parts(fields, where)}
        if kind in _COLLECTIONS.values():
            items = [self.write(item, f"{where}[{i}]") for i, item in enumerate(value)]
            return {"type": kind.__name__, "items": items}
        if isinstance(value, dict | MappingProxyType):
            pairs = [
                [self.write(key, where), self.write(item, f"{where}[{key!r}]")]
                for key, item in value.items()
            ]
            return {"type": "dict" if isinstance(value, dict) else "frozen_dict", "items": pairs}
        if kind is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            number = len(self.arrays) - 1
            return {"type": "array", "file": number, "writeable": value.flags.writeable}
        split = split_table(value) or _split_other(value)
        if split is None:
            raise TypeError(
                f"{where} cannot be saved: a saved file holds only data and stvcm's own classes, "
                f"and this is a {kind.__module__}.{kind.__qualname__}. Use pickle to keep it."
            )
        return {"type": split[0], "parts": self._parts(split[1], where)}

    def _parts(self, parts: Mapping[str, Any], where: str) -> Node:
        return {name: self.write(part, f"{where}.{name}") for name, part in parts.items()}


class Reader:
    """Rebuilds what a `Writer` took apart. It builds no class that is not in `classes`."""

    def __init__(
        self,
        classes: Mapping[str, str],
        read_array: Callable[[int], np.ndarray],
        context: Mapping[str, Any],
    ) -> None:
        self._classes, self._read_array, self._context = classes, read_array, context
        self._built: list[Any] = []

    def read(self, objects: list[Node], root: Any) -> Any:
        """The value that `root` stands for."""
        for node in objects:
            self._built.append(self._build(node))
        return self._value(root)

    def _value(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        return self._built[node["ref"]] if "ref" in node else SCALAR_READERS[node["type"]](node)

    def _parts(self, nodes: Node) -> dict[str, Any]:
        return {name: self._value(node) for name, node in nodes.items()}

    def _build(self, node: Node) -> Any:
        kind = node["type"]
        if kind == "class":
            instance = self._instance(node)
            check_parts(node["tag"], instance)
            return instance
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](map(self._value, node["items"]))
        if kind in ("dict", "frozen_dict"):
            items = {self._value(key): self._value(item) for key, item in node["items"]}
            return items if kind == "dict" else MappingProxyType(items)
        if kind == "array":
            array = self._read_array(node["file"])
            array.flags.writeable = node["writeable"]
            return array
        return _BUILDERS[kind](**self._parts(node["parts"]))

    def _instance(self, node: Node) -> Any:
        if node["tag"] not in self._classes:
            raise DataError(
                f"The file holds an object of the kind {node['tag']!r}, which this release of "
                "stvcm does not build. If a later release saved it, upgrade stvcm."
            )
        module, _, name = self._classes[node["tag"]].partition(":")
        kind = getattr(importlib.import_module(module), name)
        # The class decides, not the file: from_state() is where formula text is checked.
        if hasattr(kind, "from_state"):
            return kind.from_state(self._value(node["state"]), self._context)
        return kind(**self._parts(node["fields"]))


def _field_names(kind: Any) -> list[str]:
    """The constructor's arguments, for a dataclass or a named tuple."""
    if issubclass(kind, tuple):
        return list(kind._fields)
    return [field.name for field in dataclasses.fields(kind) if field.init]


def _split_other(value: Any) -> Split | None:
    if isinstance(value, range | slice):
        return type(value).__name__, {"start": value.start, "stop": value.stop, "step": value.step}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, np.ma.MaskedArray):
        return "masked_array", {"values": value.data, "mask": np.ma.getmaskarray(value)}
    if type(value) is np.ndarray and value.dtype == object:
        return "objects", _split_objects(value)
    if type(value) in _SPARSE.values():
        entries = value.tocoo()
        return "sparse", {
            "layout": type(value).__name__,
            "shape": value.shape,
            "values": entries.data,
            "rows": entries.row,
            "columns": entries.col,
        }
    return None


def _split_objects(array: np.ndarray) -> dict[str, Any]:
    """Distinct items and a code for each cell, since a panel repeats its labels many times."""
    positions: dict[Any, int] = {}
    items: list[Any] = []
    codes = []
    for item in array.flat:
        # Equality would merge 1, 1.0 and True, so most kinds are told apart by identity.
        key = (item,) if type(item) in (str, int, dt.date) else id(item)
        if key not in positions:
            positions[key] = len(items)
            items.append(item)
        codes.append(positions[key])
    compact = np.array(codes, dtype=np.min_scalar_type(len(items)))
    return {"items": items, "codes": compact.reshape(array.shape)}


def _objects(items: list[Any], codes: np.ndarray) -> np.ndarray:
    return np.fromiter(items, dtype=object)[codes.ravel()].reshape(codes.shape)


def _sparse(
    layout: str, shape: tuple[int, int], values: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Any:
    # A compressed layout keeps a pointer for each row or column, however few the entries.
    check_memory(8 * max(shape), "A sparse matrix in the file", "The file is probably damaged.")
    return _SPARSE[layout]((values, (rows, columns)), shape=shape)


_BUILDERS: dict[str, Callable[..., Any]] = TABLE_BUILDERS | {
    "range": lambda start, stop, step: range(start, stop, step),
    "slice": lambda start, stop, step: slice(start, stop, step),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "masked_array": lambda values, mask: np.ma.MaskedArray(values, mask),
    "objects": _objects,
    "sparse": _sparse,
}
