"""Large bases take only the eigenvectors that they need."""

import numpy as np
from numpy.testing import assert_allclose

from stvcm.basis.knots import fair_sample
from stvcm.basis.margin import Margin
from stvcm.basis.markov import MarkovField
from stvcm.basis.radial import _leading_eigenvectors, thin_plate_kernel


def lattice(side, first=0):
    cells = first + np.arange(side**2).reshape(side, side)
    pairs = [(cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])]
    return np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])


def test_a_lattices_equal_eigenvalues_are_all_found():
    along = 2 - 2 * np.cos(np.pi * np.arange(40) / 40)
    values, _ = MarkovField(lattice(40), np.ones(1600, dtype=bool)).smoothest(60)
    assert_allclose(values, np.sort(np.add.outer(along, along).ravel())[:60], atol=1e-10)


def test_a_sparse_field_is_the_dense_one():
    """Two parts with data, one without, and three islands."""
    edges = np.vstack([lattice(30), lattice(10, 900), lattice(3, 1000)])
    observed = ~np.isin(np.arange(1012), [5, *range(1000, 1009)])
    field = MarkovField(edges, observed)
    sparse, dense = Margin.of_areas(field, 41), Margin.of_areas(field, 300)
    assert_allclose(sparse.precision, dense.precision[:40], atol=1e-8)
    X = sparse.rotation
    assert_allclose(X.T @ X / 1012, np.eye(40), atol=1e-9)
    roughness = X.T @ field.penalty() @ X
    assert_allclose(roughness / roughness[1, 1], np.diag(sparse.precision), atol=1e-7)
    assert_allclose(X.mean(axis=0), 0, atol=1e-12)


def test_subspace_iteration_finds_a_kernels_leading_space():
    points = np.indices((24, 24)).reshape(2, -1).T / 7
    kernel = thin_plate_kernel(points, points)
    values, vectors = np.linalg.eigh(kernel)
    leading = vectors[:, np.argsort(-np.abs(values))[:15]]
    found = _leading_eigenvectors(kernel, 15)
    assert_allclose(found @ found.T, leading @ leading.T, atol=1e-7)


def test_a_fair_sample_crowds_where_the_points_do():
    points = np.unique(np.random.default_rng(0).exponential(size=(5000, 2)), axis=0)
    quantiles = [
        np.quantile(p, [0.1, 0.5, 0.9], axis=0) for p in (points, fair_sample(points, 999))
    ]
    assert_allclose(*quantiles, rtol=0.05)
