"""Simultaneous bands, from the largest standardised error in posterior draws.

A function is f(x) = B(x)'c, where c = contrasts' b holds q combinations of the coefficients. With
draws e of c about its estimate, (q, n_sim),

    se(x)^2 = mean of (B(x)'e)^2,       critical = quantile of  max over x of |B(x)'e| / se(x),

and the band is the estimate plus or minus critical * se(x).

A plug-in band draws e at the fitted variances. An integrated band also draws each term's variance
v from its posterior. In the coordinates u of `spectrum`, with eigenvalues m and scores r,

    u_j | y, v ~ N(k_j r_j, scale k_j),       k_j = v / (1 + v m_j),

so a standardised draw z at the fitted variance moves to any other v with no new factorization:

    u_j moves by (k_j - fitted k_j) r_j + (sqrt(k_j) - sqrt(fitted k_j)) sqrt(scale) z_j.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from stvcm.engine.solution import Solution
from stvcm.errors import DataError
from stvcm.inference.monte_carlo import check_draws, generator
from stvcm.inference.spectrum import Spectrum, spectrum
from stvcm.inputs.limits import check_memory
from stvcm.linalg.blas import cholesky, cross_product, mirrored, product, quadratic_forms
from stvcm.linalg.columns import chunks

# Wider terms keep their fitted variance: decomposing them is slow, and so many columns pin it down.
WIDEST_MIXED_TERM = 2000


class Mixed(NamedTuple):
    """A term whose variance a band integrates out."""

    components: tuple[int, ...]
    pooled: bool = False  # whether it holds several groups' smooth deviations


class FactoredBasis(NamedTuple):
    """B at some points, as a product. At one time, a space-time basis has few distinct columns."""

    values: np.ndarray  # (points, r)
    mixing: sparse.csr_matrix  # (r, q)

    @classmethod
    def of(cls, basis: np.ndarray) -> FactoredBasis:
        return cls(basis, sparse.identity(basis.shape[1], format="csr"))

    def quadratic(self, matrix: np.ndarray) -> np.ndarray:
        """B(x)' matrix B(x) at each point."""
        inner = self.mixing @ (self.mixing @ matrix).T
        return quadratic_forms(self.values, inner)


@dataclass(frozen=True, eq=False)
class Limits:
    """For each function and point: a band is the estimate plus or minus critical * se."""

    se: np.ndarray  # (functions, points)
    critical: np.ndarray  # (functions,)
    pointwise: float

    def columns(self, estimate: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of a band's table, for the functions' estimates one after the other."""
        se, reach = self.se.ravel(), (self.critical[:, None] * self.se).ravel()
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - reach,
            "upper": estimate + reach,
            "pointwise_lower": estimate - self.pointwise * se,
            "pointwise_upper": estimate + self.pointwise * se,
        }

    def widened(self, variance: np.ndarray, dof: float, fewer: float) -> Limits:
        """With more variance at each point, and the same tail areas on `fewer` than `dof`."""
        from scipy.special import stdtr, stdtrit

        *critical, pointwise = stdtrit(fewer, stdtr(dof, [*self.critical, self.pointwise]))
        return Limits(np.sqrt(self.se**2 + variance), np.array(critical), float(pointwise))


def simultaneous_limits(
    solution: Solution,
    contrasts: Sequence[np.ndarray],
    basis: Callable[[slice], FactoredBasis],
    points: int,
    *,
    mixed: Sequence[Mixed] = (),
    rivals: Sequence[Solution] = (),
    level: float = 0.95,
    bonferroni: bool = False,
    n_sim: int = 5000,
    seed: int | np.random.Generator | None = 0,
) -> Limits:
    """Bands that hold together for the functions basis @ contrast' b, one for each contrast.

    `basis` gives some of the grid's rows (by q columns), and each contrast is (coefficients, q).
    The variance of each term in `mixed` is integrated out. `rivals` are other fits of the same
    coefficients, which get a share of the draws in proportion to their likelihood.
    """
    check_draws(n_sim)
    if n_sim * (1 - level) / (len(contrasts) if bonferroni else 1) < 5:
        raise ValueError(f"n_sim={n_sim} draws are too few for a band at level={level}: raise it.")
    values = n_sim * sum(contrast.shape[1] for contrast in contrasts)
    check_memory(24 * values, f"A band from n_sim={n_sim:,} draws", "Lower n_sim.")
    rng = generator(seed)
    mixed = [
        t for t in mixed if len(solution.penalty.columns_of(t.components)) <= WIDEST_MIXED_TERM
    ]
    every = np.hstack(contrasts)
    errors, covariance = _posterior_errors(*_zeros_apart(solution, mixed), every, n_sim, rng)
    if rivals:
        criteria = np.array([fit.criterion for fit in (solution, *rivals)])
        weights = np.exp((criteria.min() - criteria) / 2)
        edges = np.rint(n_sim * weights.cumsum() / weights.sum()).astype(int)
        for rival, (start, stop) in zip(rivals, pairwise(edges), strict=True):
            if stop > start:
                drawn = _posterior_errors(*_zeros_apart(rival, mixed), every, stop - start, rng)[0]
                apart = every.T @ (rival.coefficients - solution.coefficients)
                errors[:, start:stop] = drawn + apart[:, None]
        covariance = cross_product(errors.T) / n_sim
    dof = solution.residual_dof
    if np.isfinite(dof):  # the scale is estimated too
        errors *= np.sqrt(dof / rng.chisquare(dof, n_sim))

    width = contrasts[0].shape[1]
    se, largest = np.empty((len(contrasts), points)), np.zeros((len(contrasts), n_sim))
    # Single precision halves the cost of the large product, and a quantile needs no more.
    unit = np.sqrt(np.maximum(np.diag(covariance), 0)).max() or 1.0
    single = (errors / unit).astype(np.float32)
    for rows in chunks(points, max(n_sim // 2, width)):
        block = basis(rows)
        for f in range(len(contrasts)):
            own = slice(f * width, (f + 1) * width)
            variance = block.quadratic(covariance[own, own])
            se[f, rows] = np.sqrt(np.maximum(variance, 0))
            standard = block.values * (unit / np.where(variance > 0, se[f, rows], np.inf))[:, None]
            drawn = block.mixing.astype(np.float32) @ single[own]
            deviations = blas.sgemm(1.0, drawn.T, standard.astype(np.float32).T).T
            largest[f] = np.max([largest[f], deviations.max(axis=0), -deviations.min(axis=0)], 0)

    if bonferroni:
        critical = np.quantile(largest, 1 - (1 - level) / len(contrasts), axis=1)
    else:
        critical = np.full(len(contrasts), np.quantile(largest.max(axis=0), level))
    pointwise = solution.t_quantile(level)
    return Limits(se, np.maximum(critical, pointwise), pointwise)


def _zeros_apart(solution: Solution, mixed: Sequence[Mixed]) -> tuple[Solution, list[Mixed]]:
    """Split each te() that has only some variances at zero into two terms.

    A term's variances are scaled together, which would leave such a zero where it is, and the band
    sure of a straight line. The columns that it holds at zero feel no other penalty, so giving them
    to it alone leaves the fit as it is.
    """
    weights, terms = solution.penalty.weights.copy(), []
    for term in mixed:
        zero = tuple(a for a in term.components if solution.variances[a] == 0)
        rest = tuple(a for a in term.components if a not in zero)
        weights[np.ix_(np.array(rest, dtype=int), solution.penalty.columns_of(zero))] = 0
        terms += [term._replace(components=part) for part in (zero, rest) if part]
    if len(terms) == len(mixed):
        return solution, terms
    penalty = replace(solution.penalty, weights=weights)
    terms = [term for term in terms if len(penalty.columns_of(term.components))]
    return solution.amended(penalty=penalty), terms


def _posterior_errors(
    solution: Solution,
    mixed: Sequence[Mixed],
    contrasts: np.ndarray,
    n_sim: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of contrasts' b about its estimate, (q, n_sim), and their second moments.

    Draw at the fitted variances, together with each mixed term's standardised effects. Then draw
    that term's variance, move its effects to where the new variance puts them, and let the
    target follow by its regression on them. For one term this is exact.
    """
    q, sd = contrasts.shape[1], np.sqrt(solution.scale)
    spectra = [spectrum(solution, term.components) for term in mixed]
    fitted_sds = [sd * np.sqrt(s.variance / (1 + s.variance * s.values)) for s in spectra]
    joint = _joint_covariance(solution, contrasts, spectra, fitted_sds)
    root = _root(joint, q)
    draws = product(root, rng.standard_normal((len(joint), n_sim)))
    errors, start = draws[:q], q
    if not spectra:
        return errors, root @ root.T

    for term, fitted_sd, (_, pooled) in zip(spectra, fitted_sds, mixed, strict=True):
        own = slice(start, start + len(fitted_sd))
        start = own.stop
        grid, weights = _variance_posterior(term, solution, pooled)
        drawn = np.searchsorted(weights.cumsum(), (rng.permutation(n_sim) + 0.5) / n_sim)
        k = grid / (1 + np.outer(term.values, grid))  # (columns, variances)
        shift = (k - (fitted_sd[:, None] / sd) ** 2) * term.scores[:, None]
        stretch = sd * np.sqrt(k) - fitted_sd[:, None]
        moves = shift.take(drawn, 1) + stretch.take(drawn, 1) * draws[own]
        errors += product(joint[:q, own] / fitted_sd, moves)
    return errors, cross_product(errors.T) / n_sim


def _root(joint: np.ndarray, q: int) -> np.ndarray:
    """A Cholesky factor of this singular covariance, with the least ridge that rounding allows.

    The first q coordinates share one unit, since their basis is orthonormal. Scaling each by its
    own SD would magnify the rounding in those that a zero variance holds fixed.
    """
    size = np.ones(len(joint))
    size[:q] = np.sqrt(np.diag(joint)[:q].max()) or 1.0
    for ridge in np.logspace(-12, -4, 5):
        scaled = joint / size / size[:, None]
        np.fill_diagonal(scaled, np.diag(scaled) + ridge)
        with suppress(np.linalg.LinAlgError):
            return size[:, None] * cholesky(scaled)[0]
    raise DataError(
        "Rounding has spoilt this coefficient's covariance, so no band can be drawn. Centre the "
        "covariates, or remove terms that repeat one another."
    )


def _joint_covariance(
    solution: Solution, contrasts: np.ndarray, spectra: list[Spectrum], sds: list[np.ndarray]
) -> np.ndarray:
    """The covariance of the target and of each term's effects divided by their SD."""
    factor = solution.factor
    # u = readers' b, since vectors' L vectors is the identity over v.
    readers = [
        s.variance * factor.precision[s.columns, None] * s.vectors / sd
        for s, sd in zip(spectra, sds, strict=True)
    ]
    edges = np.cumsum([contrasts.shape[1], *map(len, sds)])
    spans = [slice(a, b) for a, b in pairwise(edges)]
    joint = np.eye(edges[-1])
    used = reduce(np.union1d, (s.columns for s in spectra), np.flatnonzero(contrasts.any(axis=1)))
    solved = solution.scale * factor.solve_on(used, contrasts[used])
    joint[: edges[0], : edges[0]] = product(contrasts[used].T, solved)
    moved = contrasts[used].T @ solution.drift[used]
    joint[: edges[0], : edges[0]] += solution.scale * moved @ moved.T
    for a, term in enumerate(spectra):
        joint[spans[a], : edges[0]] = readers[a].T @ solved[np.isin(used, term.columns)]
    # The widest term goes last in each pair, so that it never needs a solve of its own.
    order = sorted(range(len(spectra)), key=lambda a: len(sds[a]))
    for position, a in enumerate(order[:-1]):
        moved = np.zeros((len(factor.precision), len(sds[a])))
        moved[spectra[a].columns] = spectra[a].variance * spectra[a].vectors / sds[a]
        moved = -solution.scale * factor.smooth(moved)  # H^-1 is (I - F) / L
        for b in order[position + 1 :]:
            block = readers[b].T @ moved[spectra[b].columns]
            joint[spans[b], spans[a]], joint[spans[a], spans[b]] = block, block.T
    return mirrored(np.tril(joint))


def _variance_posterior(
    term: Spectrum, solution: Solution, pooled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A grid of variances, weighted by the restricted likelihood and a flat prior on the SD.

    A pooled term's prior is flat on the variance, which leans higher. Groups tend to deviate by
    multiples of one shape, so the likelihood counts the same evidence of smoothness many times.
    """
    power = 1 if pooled else 0.5
    detectable = 1 / term.values.max() if term.values.any() else term.variance
    ends = np.log([1e-6 * detectable, 1e4 * max(detectable, term.variance)])
    for _ in range(2):  # the second pass covers only where the first found weight
        logs = np.linspace(ends[0], ends[1], 120)
        density = power * logs - term.criterion(np.exp(logs), solution.scale, solution.dof) / 2
        inside = np.flatnonzero(density > density.max() - 12)
        ends = logs[[max(inside[0] - 1, 0), min(inside[-1] + 1, len(logs) - 1)]]
    weights = np.exp(density - density.max())
    return np.exp(logs), weights / weights.sum()
