"""The sums over rows that are all the engine needs to know about the data."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np


@dataclass(frozen=True)
class Layout:
    """Where things stand in the vector of coefficients.

    First come `width` global coefficients. With several groups, `width` more follow for each
    group: call them e_g. Group g's own coefficients are global + e_g - mean(e), so deviations
    sum to zero while the e_g stay independent. Last come the random effects of the factor with
    the most levels, one run of `levels` for each of its `effects`.
    """

    width: int
    groups: int = 1
    levels: int = 0
    effects: int = 0

    @property
    def copies(self) -> int:
        return 1 if self.groups == 1 else self.groups + 1

    @property
    def dense(self) -> int:
        return self.copies * self.width

    @property
    def size(self) -> int:
        return self.dense + self.levels * self.effects

    def coefficients_of(self, columns: np.ndarray) -> np.ndarray:
        """The positions of some of one group's columns in every copy, then of all the levels."""
        copies = columns + self.width * np.arange(self.copies)[:, None]
        return np.append(copies, np.arange(self.dense, self.size))

    def by_group(self, coefficients: np.ndarray) -> np.ndarray:
        """Each group's own coefficients, (groups, width, ...)."""
        runs = coefficients[: self.dense].reshape(self.copies, self.width, *coefficients.shape[1:])
        return runs if self.groups == 1 else runs[0] + (runs[1:] - runs[1:].mean(axis=0))

    def collect(self, by_group: np.ndarray) -> np.ndarray:
        """The transpose of `by_group`: from each group's X'v to that of the whole model."""
        if self.groups == 1:
            return by_group[0]
        return np.concatenate([by_group.sum(axis=0), *(by_group - by_group.mean(axis=0))])


@dataclass(frozen=True, eq=False)
class Blocks:
    """The parts of a symmetric matrix that single rows touch.

    These hold X'WX on the way to the engine, and the posterior covariance on the way back.
    """

    dense: np.ndarray  # (groups, width, width)
    cross: np.ndarray  # (groups, effects * levels, width)
    levels: np.ndarray  # (levels, effects, effects)
    # What correlated errors add between groups: (groups * width, groups * width), or a single
    # (width, width) that is added for every pair of groups, a group with itself included.
    between: np.ndarray | None = None

    @classmethod
    def zeros(cls, layout: Layout) -> Blocks:
        return cls(
            np.zeros((layout.groups, layout.width, layout.width)),
            np.zeros((layout.groups, layout.effects * layout.levels, layout.width)),
            np.zeros((layout.levels, layout.effects, layout.effects)),
        )

    @classmethod
    def of_dense(cls, dense: np.ndarray) -> Blocks:
        return cls(dense, np.zeros((len(dense), 0, dense.shape[1])), np.zeros((0, 0, 0)))

    @classmethod
    def of_coupled(cls, whole: np.ndarray, groups: int) -> Blocks:
        """From a matrix over every group's own columns, which it takes over."""
        if groups == 1:
            return cls.of_dense(whole[None])
        pairs, own = whole.reshape(groups, -1, groups, len(whole) // groups), np.arange(groups)
        dense, pairs[own, :, own] = pairs[own, :, own], 0
        return replace(cls.of_dense(dense), between=whole)

    def __add__(self, other: Blocks) -> Blocks:
        return Blocks(
            self.dense + other.dense, self.cross + other.cross, self.levels + other.levels
        )

    def __mul__(self, factor: float) -> Blocks:
        between = None if self.between is None else self.between * factor
        return Blocks(self.dense * factor, self.cross * factor, self.levels * factor, between)


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """Weighted cross-products of the columns X and the response y. They add over rows."""

    gram: Blocks  # X'WX
    rhs: np.ndarray  # X'Wy
    yy: float  # y'Wy
    nobs: int
    log_weights: float  # log det W

    @classmethod
    def of_matrix(cls, X: np.ndarray, y: np.ndarray, log_weights: float = 0.0) -> CrossProducts:
        """For a model matrix and response that are already weighted."""
        return cls(Blocks.of_dense((X.T @ X)[None]), X.T @ y, float(y @ y), len(y), log_weights)

    @property
    def layout(self) -> Layout:
        groups, width, _ = self.gram.dense.shape
        return Layout(width, groups, *self.gram.levels.shape[:2])

    def on(self, columns: np.ndarray) -> CrossProducts:
        """Those of the model with only some of one group's columns."""
        gram, layout = self.gram, self.layout
        between = gram.between
        if between is not None:
            own = (columns + np.arange(0, len(between), layout.width)[:, None]).ravel()
            between = between[np.ix_(own, own)]
        dense = gram.dense[:, columns[:, None], columns]
        fewer = Blocks(np.ascontiguousarray(dense), gram.cross[:, :, columns], gram.levels, between)
        return replace(self, gram=fewer, rhs=self.rhs[layout.coefficients_of(columns)])

    def __add__(self, other: CrossProducts) -> CrossProducts:
        return CrossProducts(
            *(getattr(self, f.name) + getattr(other, f.name) for f in fields(self))
        )
