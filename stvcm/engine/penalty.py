"""The diagonal penalty: how variance components give each column its prior precision."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# A variance of zero is held as this share of what the data could detect. No sum feels it, yet the
# derivatives with respect to it stay defined, so the boundary needs no algebra of its own.
NEGLIGIBLE = 1e-30


@dataclass(frozen=True, eq=False)
class Penalty:
    """Column i has precision sum_a weights[a, i] / v[a], relative to that of the errors.

    So v[a] is a variance component over the error variance, and 1 / v[a] a smoothing parameter.
    Columns with no weight are fixed effects.
    """

    weights: np.ndarray  # (components, columns)
    removed: np.ndarray  # columns held at zero, such as aliased ones
    given: np.ndarray | None = None  # the variances that are not estimated; NaN for the others
    gamma: float = 1.0  # the search counts n rows as n / gamma, which makes fits smoother

    @classmethod
    def of(cls, weights: np.ndarray) -> Penalty:
        return cls(weights, np.zeros(weights.shape[1], dtype=bool))

    @property
    def fixed(self) -> np.ndarray:
        return ~(self.weights.any(axis=0) | self.removed)

    @property
    def held(self) -> np.ndarray:
        return np.zeros(len(self.weights), bool) if self.given is None else ~np.isnan(self.given)

    def with_given(self, variances: np.ndarray) -> np.ndarray:
        return variances if self.given is None else np.where(self.held, self.given, variances)

    def columns_of(self, components: tuple[int, ...]) -> np.ndarray:
        return np.flatnonzero(self.weights[list(components)].any(axis=0) & ~self.removed)

    def without(self, columns: np.ndarray) -> Penalty:
        removed = self.removed.copy()
        removed[columns] = True
        return replace(self, removed=removed)

    def on(self, columns: np.ndarray) -> Penalty:
        """For a model with only these columns."""
        return replace(self, weights=self.weights[:, columns], removed=self.removed[columns])

    def detectable(self, diagonal: np.ndarray) -> np.ndarray:
        """For each component, the variance at which its best-informed column is half shrunk."""
        signal = np.divide(
            diagonal, self.weights, out=np.zeros_like(self.weights), where=self.weights > 0
        )
        strongest = signal.max(axis=1, initial=0)
        return 1 / np.where(strongest > 0, strongest, 1)

    def ceiling(self, diagonal: np.ndarray) -> np.ndarray:
        """For each component, the variance beyond which its penalty is lost in rounding.

        Very uneven knots spread a term's weights so far that its last columns need more.
        """
        weights = np.where(self.weights > 0, self.weights, np.nan)
        span = np.fmax.reduce(weights, axis=1, initial=1) / np.fmin.reduce(
            weights, axis=1, initial=np.inf
        )
        return self.detectable(diagonal) * np.maximum(1e14, 1e6 * span)

    def floored(self, variances: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        return np.maximum(variances, NEGLIGIBLE * self.detectable(diagonal))

    def precision(self, variances: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Each column's prior precision, given the diagonal of X'WX."""
        precision = (1 / self.floored(variances, diagonal)) @ self.weights
        precision[self.removed] = np.where(diagonal > 0, diagonal, 1)[self.removed] / NEGLIGIBLE
        return precision

    def shares(self, variances: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Each component's share of each column's precision: 0 or 1, except under te()."""
        parts = self.weights * ~self.removed / self.floored(variances, diagonal)[:, None]
        total = parts.sum(axis=0)
        return parts / np.where(total > 0, total, 1)
