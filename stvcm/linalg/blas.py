"""Keep the heavy algebra on one pool of threads.

NumPy and SciPy usually each bring a BLAS, whose idle threads spin. Alternating between the two
makes a fit slower on all cores than on one. So large products go through SciPy, like the
decompositions, while NumPy's pool rests.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

_TILE = 200

_lock = threading.Lock()
_limits: list[Any] = []  # one for each call in progress; the first knows the user's setting


def product(left: np.ndarray, right: np.ndarray, **options: Any) -> np.ndarray:
    """left @ right. BLAS wants Fortran order, so it is asked for the transpose."""
    (a, flip_a), (b, flip_b) = (
        (m, True) if m.flags.f_contiguous else (m.T, False) for m in (right, left)
    )
    return blas.dgemm(1.0, a, b, trans_a=flip_a, trans_b=flip_b, **options).T


def add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """total += left @ right, with no array in between. `total` is in C order."""
    assert total.flags.c_contiguous
    product(left, right, beta=1.0, c=total.T, overwrite_c=True)


def cross_product(matrix: np.ndarray) -> np.ndarray:
    """matrix.T @ matrix, at half the cost."""
    flip = matrix.flags.f_contiguous  # BLAS then needs no copy
    return mirrored(blas.dsyrk(1.0, matrix if flip else matrix.T, trans=flip))


def quadratic_forms(rows: np.ndarray, symmetric: np.ndarray) -> np.ndarray:
    """x'Mx for each row x. One triangle of M gives it at half the cost."""
    half = blas.dtrmm(2.0, symmetric if symmetric.flags.f_contiguous else symmetric.T, rows.T).T
    twice = np.einsum("ij,ij->i", half, rows)  # which counts the diagonal twice
    return twice - np.einsum("ij,j,ij->i", rows, np.diag(symmetric), rows)


def mirrored(triangle: np.ndarray) -> np.ndarray:
    """A symmetric matrix, from one triangle with zeros in the other."""
    triangle = triangle.T if triangle.flags.f_contiguous else triangle
    whole = np.empty(triangle.shape)
    # By tiles, since reading a large matrix down its columns is several times slower.
    tiles = [slice(start, start + _TILE) for start in range(0, len(whole), _TILE)]
    for rows, columns in itertools.product(tiles, repeat=2):
        np.add(triangle[rows, columns], triangle[columns, rows].T, out=whole[rows, columns])
    np.fill_diagonal(whole, np.diag(triangle))
    return whole


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The lower factor of a symmetric matrix, which it overwrites, and the log determinant."""
    ordered = matrix if matrix.flags.f_contiguous else matrix.T  # LAPACK then needs no copy
    lower, failed = lapack.dpotrf(ordered, lower=True, overwrite_a=True)
    logdet = np.nan if failed else 2 * float(np.log(np.diag(lower)).sum())
    if not np.isfinite(logdet):
        raise np.linalg.LinAlgError("the mixed-model equations are not positive definite")
    return lower, logdet


def symmetric_inverse(lower: np.ndarray) -> np.ndarray:
    """The whole inverse, from a lower Cholesky factor."""
    return mirrored(lapack.dpotri(lower, lower=True)[0])


@cache
def _numpy_pool() -> ThreadpoolController:
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool.filepath for pool in pools.lib_controllers]
    return pools.select(filepath=[path for path in paths if _in_numpy(path) and len(paths) > 1])


def _in_numpy(path: str) -> bool:
    """Whether a library came in NumPy's wheel: in numpy.libs, or on macOS in numpy/.dylibs."""
    folder = PurePath(path).parent
    return folder.name == "numpy.libs" or folder.parts[-2:] == ("numpy", ".dylibs")


@contextmanager
def one_thread_pool() -> Iterator[None]:
    """Rest NumPy's own BLAS threads, if it has any, until the last fit in progress ends."""
    with _lock:
        _limits.append(_numpy_pool().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
