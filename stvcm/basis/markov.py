"""The Markov random field: one value an area, with a penalty on neighbours' differences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian


def default_rank(areas: int) -> int:
    """A value for every area while that is cheap, else the smoothest patterns."""
    return areas if areas <= 400 else 200


@dataclass(frozen=True, eq=False)
class MarkovField:
    """Points are area numbers. Each connected component with data has a free level.

    An island, or a component without data, cannot fix a level of its own. Its mean is tied to
    that of the other areas with data, as strongly as to a single neighbour.
    """

    edges: np.ndarray  # (pairs, 2)
    observed: np.ndarray  # whether each area has data

    def _graph(self) -> sparse.csr_matrix:
        size = len(self.observed)
        one_way = sparse.csr_matrix((np.ones(len(self.edges)), self.edges.T), shape=(size, size))
        return one_way + one_way.T

    def _components(self) -> tuple[np.ndarray, np.ndarray]:
        """Each area's component, and whether each component has a free level."""
        component = connected_components(self._graph(), directed=False)[1]
        free = (np.bincount(component) > 1) & (np.bincount(component, self.observed) > 0)
        return component, free

    @property
    def null_dimension(self) -> int:
        return max(int(self._components()[1].sum()), 1)

    def design(self, points: np.ndarray) -> np.ndarray:
        return (points[:, :1] == np.arange(len(self.observed))).astype(float)

    def penalty(self) -> np.ndarray:
        component, free = self._components()
        anchor = self.observed & (free[component] | ~free.any())
        members = component == np.flatnonzero(~free)[:, None]
        ties = members / members.sum(axis=1, keepdims=True) - anchor / anchor.sum()
        return laplacian(self._graph()).toarray() + ties.T @ ties
