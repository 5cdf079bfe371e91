"""A regression in the form that both kinds of local model compute with."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from stvcm.local.families import FAMILIES, Array, Binary, Linear
from stvcm.runtime import keep_freed_memory

_BLOCK = 16_000  # pairs of focal point and observation in one pass: few enough for the cache
_MOST_PRODUCTS = 10_000_000  # numbers kept to turn many Gram matrices into one matrix product


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices over `count` focal points that each meet `width` observations."""
    keep_freed_memory()
    size = max(_BLOCK // width, 2)
    return (slice(start, start + size) for start in range(0, count, size))


@dataclass(frozen=True, eq=False)
class Standardised:
    """A regression free of its units. The margins of `families.py` are rows @ b + shift."""

    family_name: str
    rows: Array  # (observations, k): orthogonal columns, times 2y - 1 for a binary outcome
    shift: Array | None  # minus the standardised residuals, for the linear model
    rotation: Array  # (k, k): beta = origin + rotation @ b
    origin: Array
    unit: float  # the residuals' root mean square for the linear model, else 1

    @classmethod
    def build(cls, design: Array, outcome: Array, family: str) -> Self:
        """Orthogonalise a design of full rank, and standardise a continuous outcome."""
        n, k = design.shape
        q, r = np.linalg.qr(design)
        rotation = linalg.solve_triangular(r, np.eye(k)) * np.sqrt(n)
        rows = q * np.sqrt(n)
        if family != "gaussian":
            return cls(family, rows * (2 * outcome - 1)[:, None], None, rotation, np.zeros(k), 1.0)
        least_squares = outcome @ rows / n
        residuals = outcome - rows @ least_squares
        unit = float(np.sqrt(np.mean(residuals**2)))
        return cls(family, rows, -residuals / unit, rotation * unit, rotation @ least_squares, unit)

    @property
    def family(self) -> Binary | Linear:
        return FAMILIES[self.family_name]

    def subset(self, rows: np.ndarray) -> Self:
        """Some of the observations, with the same meaning of b."""
        shift = None if self.shift is None else self.shift[rows]
        return replace(self, rows=self.rows.take(rows, axis=0), shift=shift)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_products"}

    @cached_property
    def _products(self) -> tuple[Array, np.ndarray] | None:
        """Products of each pair of columns, and where each entry of a Gram matrix is among them."""
        n, k = self.rows.shape
        first, second = np.triu_indices(k)
        if n * len(first) > _MOST_PRODUCTS:
            return None
        place = np.empty((k, k), dtype=np.intp)
        place[first, second] = place[second, first] = np.arange(len(first))
        return self.rows[:, first] * self.rows[:, second], place

    def gram(self, weights: Array) -> Array:
        """rows' diag(w) rows for each row w of `weights`, which may stop before the last rows."""
        width = weights.shape[1]
        if self._products is None:
            return np.array([(self.rows[:width].T * w) @ self.rows[:width] for w in weights])
        products, place = self._products
        return (weights @ products[:width])[:, place]

    def loglik(self, value: Array) -> Array:
        """The log-likelihood for a sum of the family's terms over all the observations.

        They differ only for the linear model, whose variance is profiled out.
        """
        if self.shift is None:
            return value
        n = len(self.rows)
        return -n / 2 * (np.log(2 * np.pi * self.unit**2 * (-2 * value / n)) + 1)
