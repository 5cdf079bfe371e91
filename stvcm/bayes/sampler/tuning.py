"""What tuning learns. It shapes the proposals only: the posterior is the same for any guide."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, spilu

from stvcm.bayes.sampler.state import SPATIAL, Data, Guide, Lattice, Prior, State

_MOST_NUMBERS = 5_000_000  # in the directions; beyond it, only the fixed effects get them
_ITERATIONS = 25


def first_guide(data: Data, state: State) -> Guide:
    """A guide from the counts alone, in which the fields do not give way."""
    return _guide(data, [state], np.log(data.y + np.exp(state.effects.eta).clip(max=0.5)), 0)


def learn_guide(data: Data, states: Sequence[State]) -> Guide:
    """A guide for the average of some states."""
    p, times = states[0].effects.gamma.shape
    moving = p + p * times if p * times * 2 * len(data.y) <= _MOST_NUMBERS else p
    return _guide(data, states, np.mean([state.effects.eta for state in states], axis=0), moving)


def learn_pseudo_priors(prior: Prior, states: Sequence[State]) -> Prior:
    """Centre the pseudo-priors on the precisions of states that have every effect in."""
    logs = np.log([state.effects.precision[:, SPATIAL:] for state in states])
    pseudo, shape = prior.pseudo.copy(), 2.0  # wider than most posteriors
    pseudo[:, SPATIAL:, 0], pseudo[:, SPATIAL:, 1] = shape, shape / np.exp(logs.mean(axis=0))
    return prior._replace(pseudo=pseudo)


def _guide(data: Data, states: Sequence[State], centre: np.ndarray, moving: int) -> Guide:
    """Expand the likelihood about `centre`, and find directions for `moving` coefficients.

    Let Z (N, p + p T) be the coefficients' columns, B (N, M) the fields', W the weights and K the
    fields' prior precision. With A = B'WB + K and C = B'WZ, the directions solve A R' = C, and
    the curvature along them is Z'WZ - RC - C'R' + RAR', however roughly they were solved.
    """
    weight = np.exp(centre)
    if not len(states[0].noise.values):
        return Guide(centre, weight, np.zeros((0, 0)), np.zeros((0, 0)))
    cells, root = np.arange(len(weight)), sparse.diags_array(np.sqrt(weight))

    def indicators(codes: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (cells, codes)))

    z = [sparse.csr_array(data.x.T), *(indicators(data.time, x) for x in data.x)]
    codes = [data.site] * 2 + [cells] * (2 if len(states[0].rough.values) else 0)
    z, b = (root @ sparse.hstack(m) for m in (z, [indicators(c, data.x[0]) for c in codes]))
    local, contacts, pieces, levels = _field_precision(data, states)
    local, cross = local + b.T @ b, (b.T @ z).tocsc()
    whole, size = (local - contacts).tocsr(), local.shape[0]

    def times_a(r: np.ndarray) -> np.ndarray:
        return whole @ r + pieces @ (levels @ (pieces.T @ r))

    directions = np.zeros((size, moving))
    if moving:  # conjugate gradients on all columns at once; each area alone preconditions them
        # Nothing is dropped, so this is exact; splu would reserve ten times the memory.
        exact = {"drop_tol": 0.0, "drop_rule": "basic", "diag_pivot_thresh": 0.0}
        by_area = spilu(local.tocsc(), fill_factor=2, permc_spec="MMD_AT_PLUS_A", **exact)
        a, m = (
            LinearOperator(
                (directions.size,) * 2, lambda r, f=f: f(r.reshape(size, -1)).ravel(), dtype=float
            )
            for f in (times_a, by_area.solve)
        )
        right = cross[:, :moving].toarray().ravel()
        directions = cg(a, right, M=m, maxiter=_ITERATIONS, rtol=1e-9)[0].reshape(size, -1)
    curvature, overlap = (z.T @ z).toarray(), cross.T @ directions
    curvature[:, :moving] -= overlap
    curvature[:moving] -= overlap.T
    curvature[:moving, :moving] += directions.T @ times_a(directions)
    return Guide(
        centre, weight, np.ascontiguousarray(directions.T), np.ascontiguousarray(curvature)
    )


def _field_precision(data: Data, states: Sequence[State]) -> list[sparse.csr_array]:
    """K at the states' average, as local - contacts + pieces @ levels @ pieces.T: see `car`."""
    layers = []
    for versions in zip(*(state[2:] for state in states), strict=True):
        if not len(versions[0].values):
            continue
        tau = np.exp(np.mean([np.log(layer.precision.flat[0]) for layer in versions]))
        in_time = np.ones((1, 1))
        if hasattr(versions[0], "rho"):
            lag = np.mean([layer.rho[0] for layer in versions]) ** data.gaps[1:]
            innovations = np.eye(len(data.gaps)) - np.diag(lag, -1)
            in_time = innovations.T / np.append(1, 1 - lag**2) @ innovations
        layers.append(_layer_precision(versions[0].lattice, sparse.csr_array(tau * in_time)))
    return [sparse.csr_array(sparse.block_diag(parts)) for parts in zip(*layers, strict=True)]


def _layer_precision(lattice: Lattice, in_time: sparse.csr_array) -> list[sparse.csr_array]:
    sites, degree = len(lattice.share), np.diff(lattice.first)
    edges = (np.ones(len(lattice.neighbours)), lattice.neighbours, lattice.first)
    joined = (np.sqrt(lattice.share) * (degree > 0), (np.arange(sites), lattice.component))
    pieces = sparse.csr_array(joined)
    pieces.eliminate_zeros()  # an island's level is local
    return [
        sparse.kron(sparse.diags_array(degree.clip(min=1.0)), in_time, "csr"),
        sparse.kron(sparse.csr_array(edges, shape=(sites, sites)), in_time, "csr"),
        sparse.kron(pieces, sparse.eye_array(in_time.shape[0]), "csr"),
        sparse.kron(sparse.eye_array(pieces.shape[1]), in_time, "csr"),
    ]
