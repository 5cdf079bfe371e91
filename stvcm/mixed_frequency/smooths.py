"""A smooth f of each reading, whose basis is summed over the readings of a period.

With B(x) the basis of s(x), or the row-wise product of two margins in te(x, m),

    sum over k of f(x[k]) = (sum over k of B(x[k])) b,

so the summed basis is an ordinary block of the model matrix, with the term's usual penalties.

Sums cannot tell what each sub-period m adds in itself, if every period has the same ones. So the
effect of x in te(x, m) is stated against the readings at the same m: f(x, m) - E[f | m], where
the expectation is a regression on the margin of m.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from stvcm.basis.margin import Margin
from stvcm.design.defaults import with_defaults
from stvcm.design.margins import MarginalSmooths
from stvcm.design.terms import Term
from stvcm.errors import warn
from stvcm.formula import ParsedFormula, Smooth
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.columns import distinct_rows, numeric
from stvcm.linalg.columns import chunks, row_product, summing

MOST_SLICES = 12  # a variable with more values is shown at a few of its quantiles


@dataclass(frozen=True, eq=False)
class Reading:
    """A variable of `high`, with its basis and 501 quantiles of its fitted values."""

    variable: Expression
    margin: Margin
    quantiles: np.ndarray

    @property
    def name(self) -> str:
        return self.variable.name

    def read(self, high: pd.DataFrame) -> np.ndarray:
        return numeric(self.variable.evaluate(high), self.name)

    def columns(self, values: np.ndarray) -> np.ndarray:
        distinct, number = np.unique(values, return_inverse=True)
        return self.margin.evaluate(distinct[:, None])[number]


@dataclass(frozen=True, eq=False)
class Slices:
    """Where the effect of one variable of te() is shown, and against what.

    Attributes
    ----------
    values, low, high
        Some values of the other variable, and this one's range among the readings near each.
    reference
        (the other margin's columns, the term's columns): the regression that gives E[B | other].
    """

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    reference: np.ndarray

    @classmethod
    def learn(cls, own: np.ndarray, other: np.ndarray, reference: np.ndarray) -> Slices:
        values = np.unique(other)
        if len(values) > MOST_SLICES:
            values = np.unique(np.quantile(other, [0.1, 0.5, 0.9], method="nearest"))
        near = pd.Series(own).groupby(np.searchsorted((values[1:] + values[:-1]) / 2, other))
        return cls(values, near.min().to_numpy(), near.max().to_numpy(), reference)


@dataclass(frozen=True, eq=False)
class SummedSmooth:
    """One s() or te(), centred so that f averages zero over the readings that were fitted.

    Attributes
    ----------
    means, penalties
        Of all the term's columns; there is a row of penalties for each variance.
    dropped
        Columns of te() that depend on one variable alone, and whose sums the data cannot see.
    """

    label: str
    readings: tuple[Reading, ...]
    means: np.ndarray
    penalties: np.ndarray
    slices: tuple[Slices, ...] = ()
    dropped: tuple[int, ...] = ()

    @classmethod
    def learn(cls, smooth: Smooth, marginals: MarginalSmooths, high: pd.DataFrame) -> SummedSmooth:
        own = tuple(marginals.get(smooth, spec) for spec in smooth.margins)
        points = np.hstack([marginal.domain.read(high) for marginal in own])
        quantiles = np.quantile(points, np.linspace(0, 1, 501), axis=0, method="nearest").T
        readings = tuple(
            Reading(marginal.domain.sources[0], marginal.margin, spread)
            for marginal, spread in zip(own, quantiles, strict=True)
        )
        penalties = Term(smooth.label, smooth.kind, "Intercept", own, 0).penalties()
        width = penalties.shape[1]
        distinct, number = distinct_rows(points)
        shares = np.bincount(number) / len(points)
        means, moments = np.zeros(width), np.zeros((width, width))
        for rows in chunks(len(distinct), width):
            B = _product(readings, distinct[rows])
            means += shares[rows] @ B
            moments += (shares[rows] * B.T) @ B
        slices = []
        for j in range(len(readings)) if len(readings) > 1 else ():
            other = _alone(readings, 1 - j)
            reference = np.linalg.lstsq(moments[np.ix_(other, other)], moments[other], None)[0]
            slices.append(Slices.learn(points[:, j], points[:, 1 - j], reference))
        return cls(smooth.label, readings, means, penalties, tuple(slices))

    @property
    def weights(self) -> np.ndarray:
        """The penalties of the columns that are kept, (variances, columns)."""
        return self._kept(np.atleast_2d(self.penalties))

    def _kept(self, columns: np.ndarray) -> np.ndarray:
        return np.delete(columns, list(self.dropped), axis=1)

    def alone(self, j: int) -> np.ndarray:
        """Among all the columns of te(), those that depend on variable j alone."""
        return _alone(self.readings, j)[1:]

    def has_effect(self, j: int) -> bool:
        """Whether the sums reveal the whole effect of variable j."""
        return not self.slices or not np.isin(self.alone(j), self.dropped).any()

    def read(self, high: pd.DataFrame) -> np.ndarray:
        """The points, (readings, variables)."""
        return np.column_stack([reading.read(high) for reading in self.readings])

    def summed(self, points: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """The sums of the centred basis over the points in each cell (0, 1, ...)."""
        sums = np.zeros((cell.max() + 1, len(self.means)))
        for rows in chunks(len(points), len(self.means)):
            centred = _product(self.readings, points[rows]) - self.means
            sums += summing(cell[rows], len(sums), np.ones(len(centred))) @ centred
        return self._kept(sums)

    def effect(self, j: int, points: np.ndarray) -> np.ndarray:
        """The basis of the effect of variable j, relative to its average reading."""
        average = self.means
        if self.slices:
            average = self.readings[1 - j].columns(points[:, 1 - j]) @ self.slices[j].reference
        return self._kept(_product(self.readings, points) - average)

    def check_range(self, points: np.ndarray) -> None:
        for reading, values in zip(self.readings, points.T, strict=True):
            low, high = reading.quantiles[[0, -1]]
            room = 0.05 * (high - low)
            if beyond := int(((values < low - room) | (values > high + room)).sum()):
                warn(
                    f"{beyond:,} readings of {reading.name!r} lie well outside the fitted "
                    f"range, {low:g} to {high:g}, where {self.label} is extrapolated."
                )


def learn_smooths(
    parsed: ParsedFormula, high: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[SummedSmooth, ...]:
    """The formula's smooths, with the margins and penalties that `stvcm.fit` would give them."""
    for text in dict.fromkeys(text for smooth in parsed.smooths for text in smooth.variables):
        variable = Expression.learn(text, high, context)
        numeric(variable.evaluate(high), variable.name)  # stvcm.fit would take dates too
    parsed = with_defaults(parsed)
    marginals = MarginalSmooths(parsed, high, context, {}, None, None, None)
    return tuple(SummedSmooth.learn(smooth, marginals, high) for smooth in parsed.smooths)


def _product(readings: tuple[Reading, ...], points: np.ndarray) -> np.ndarray:
    return reduce(row_product, map(Reading.columns, readings, points.T))


def _alone(readings: tuple[Reading, ...], j: int) -> np.ndarray:
    """The columns of te() in which the other margin is its constant; the first is all constant."""
    widths = [reading.margin.width for reading in readings]
    return np.arange(widths[j]) * (widths[1] if j == 0 else 1)
