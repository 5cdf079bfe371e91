"""The Markov random field: one value an area, with a penalty on neighbours' differences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from stvcm.inputs.limits import check_memory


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

    def _ties(self) -> np.ndarray:
        """For each component without a free level, its mean less the others', (ties, areas)."""
        component, free = self._components()
        size = 24 * int((~free).sum()) * len(component)
        check_memory(size, f"A field with {(~free).sum():,} islands", "Join them to a neighbour.")
        anchor = self.observed & (free[component] | ~free.any())
        members = component == np.flatnonzero(~free)[:, None]
        return members / members.sum(axis=1, keepdims=True) - anchor / anchor.sum()

    def penalty(self) -> np.ndarray:
        ties = self._ties()
        return laplacian(self._graph()).toarray() + ties.T @ ties

    def _null_space(self) -> np.ndarray:
        """Orthonormal, with the constant first. A tied component takes the others' mean."""
        component, free = self._components()
        levels = (component[:, None] == np.flatnonzero(free)[1:]).astype(float)
        if free.any():
            levels[~free[component]] = levels[self.observed & free[component]].mean(axis=0)
        return np.linalg.qr(np.column_stack([np.ones(len(component)), levels]))[0]

    def smoothest(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's k least eigenvalues and their vectors, without ever forming it.

        They are the greatest of its inverse, which a sparse factor of the Laplacian applies. The
        ties are added by Woodbury's identity.
        """
        from scipy.sparse.linalg import LinearOperator, eigsh, splu

        size, null, ties = len(self.observed), self._null_space(), self._ties()
        shift = 1 / size  # about the least eigenvalue; it makes the Laplacian invertible
        solve = splu((laplacian(self._graph()) + shift * sparse.identity(size)).tocsc()).solve
        solved = solve(ties.T) if len(ties) else ties.T
        weights = np.linalg.inv(np.eye(len(ties)) + ties @ solved)

        def inverse(x: np.ndarray) -> np.ndarray:
            x = solve(x - null @ (null.T @ x))
            x -= solved @ (weights @ (ties @ x))
            return x - null @ (null.T @ x)

        start = np.random.default_rng(0).standard_normal(size)
        operator = LinearOperator((size, size), inverse, dtype=float)
        values, vectors = eigsh(operator, k - null.shape[1], v0=start)
        values = np.append(np.zeros(null.shape[1]), 1 / values[::-1] - shift)
        return values, np.hstack([null, vectors[:, ::-1]])
