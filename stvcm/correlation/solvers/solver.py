"""What a fit needs of the covariance V of some cells, their noise included."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance, Sums
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows


class Noise(NamedTuple):
    """By cell."""

    variance: np.ndarray
    slope: np.ndarray  # in the parameter "noise"


class ErrorDerivatives(NamedTuple):
    """Of  log det V + tr(R' V^-1 R),  in the covariance's k active parameters.

    The curvature comes from the vectors h = dV V^-1 r, where r is the first column of R. The
    expected value of h' V^-1 h is the information (Gilmour, Thompson and Cullis 1995).
    """

    gradient: np.ndarray  # (k,)
    information: np.ndarray  # h' V^-1 h, (k, k)
    solved: np.ndarray  # V^-1 h, (m, k)


class Kriging(NamedTuple):
    """For new cells whose covariances with the observed ones are the rows of C."""

    predict: Callable[[np.ndarray], np.ndarray]  # C V^-1 values
    explained: Callable[[], np.ndarray]  # the diagonal of C V^-1 C'


class Solver(ABC):
    """Values are (cells, columns)."""

    logdet: float

    def __init__(self, cells: Cells, covariance: Covariance, noise: Noise) -> None:
        self.cells, self.covariance, self.noise = cells, covariance, noise
        self.count = len(cells)  # those whose likelihood it gives

    @abstractmethod
    def solve(self, values: np.ndarray) -> np.ndarray:
        """V^-1 values."""

    @abstractmethod
    def derivatives(self, R: np.ndarray) -> ErrorDerivatives: ...

    def gram(self, X: Rows) -> Blocks:
        """X'V^-1 X, a few columns at a time."""
        width, G = X.layout.width, X.layout.groups
        whole = np.zeros((G, width, G, width))
        for group, span, columns in X.column_runs():
            whole[:, :, group, span] = X.transposed_by_group(self.solve(columns))
        square = whole.reshape(G * width, -1)
        return Blocks.of_coupled((square + square.T) / 2, G)

    def in_order(self, sums: Sums) -> np.ndarray:
        """A gradient, from its entries' names."""
        return np.array([sums[name] for name in self.covariance.active], float)

    def side_by_side(self, h: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Arrays of this `shape`, from their names, along a last axis."""
        stacked = np.zeros((*shape, len(self.covariance.active)))
        for j, name in enumerate(self.covariance.active):
            stacked[..., j] = h.get(name, 0)
        return stacked


class Sequential(Solver):
    """A solver that takes the cells in some order, each given those before it: V = L L'."""

    @abstractmethod
    def whiten(self, values: np.ndarray) -> np.ndarray:
        """L^-1 values."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Errors with the covariance V."""

    @abstractmethod
    def inverse_diagonal(self) -> np.ndarray:
        """One over each cell's variance, given all the others."""


class Exact(Sequential):
    width: int  # the numbers that kriging holds for each new cell

    @abstractmethod
    def kriging(self, covariance: Covariance, both: Cells) -> Kriging:
        """`both` has this solver's cells and then the new ones, and `covariance` covers them."""


Build = Callable[[Covariance, Noise], Solver]
