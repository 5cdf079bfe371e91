"""Updates of the two effects that each area has at each time.

Each is an (n, T) array with precision kron(Q, P). Q is the CAR matrix of the map for the smooth
one, and the identity for the rough one. P is the tridiagonal precision of a stationary AR(1)
series with variance 1 / tau, whose correlation across a gap of g steps is rho^g.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.moves import accept, draw_gamma, jitter, log_likelihood, misfit
from stvcm.bayes.sampler.newton import draw_memory
from stvcm.bayes.sampler.state import Data, Drift, Field, Guide, Lattice


@kernel
def _lag_correlations(gaps: np.ndarray, rho: float) -> np.ndarray:
    """Each time's correlation with the one before; 0 for the first."""
    lag = np.zeros(len(gaps))
    for t in range(1, len(gaps)):
        lag[t] = math.pow(rho, gaps[t])
    return lag


@kernel
def series_precision(gaps: np.ndarray, tau: float, rho: float) -> np.ndarray:
    """P as a band (2, T): the diagonal, and each row's entry to the left of it."""
    lag, band = _lag_correlations(gaps, rho), np.zeros((2, len(gaps)))
    for t in range(len(gaps)):
        innovation = tau / (1.0 - lag[t] * lag[t])
        band[0, t], band[1, t] = innovation, -innovation * lag[t]
        if t > 0:
            band[0, t - 1] += innovation * lag[t] * lag[t]
    return band


@kernel
def add_product(band: np.ndarray, series: np.ndarray, sign: float, total: np.ndarray) -> None:
    """Add `sign` times the product of a band and a series to `total`."""
    for t in range(len(series)):
        total[t] += sign * band[0, t] * series[t]
    for t in range(1, len(series)):
        total[t] += sign * band[1, t] * series[t - 1]
        total[t - 1] += sign * band[1, t] * series[t]


@kernel
def solve_band(band: np.ndarray, vector: np.ndarray, spread: float, rng: Generator) -> None:
    """Overwrite b by a draw from N(A^-1 b, spread^2 A^-1). The band of A is overwritten too."""
    band[0, 0] = 1.0 / band[0, 0]
    for t in range(1, len(vector)):  # A = L D L', keeping L and the inverse of D
        ratio = band[1, t] * band[0, t - 1]
        band[0, t], band[1, t] = 1.0 / (band[0, t] - ratio * band[1, t]), ratio
        vector[t] -= ratio * vector[t - 1]
    after = 0.0
    for t in range(len(vector) - 1, -1, -1):
        vector[t] = vector[t] * band[0, t] - after
        if spread > 0.0:
            vector[t] += spread * math.sqrt(band[0, t]) * rng.standard_normal()
        after = band[1, t] * vector[t]


@kernel
def _component_series(lattice: Lattice, values: np.ndarray) -> np.ndarray:
    """`car.component_means` at every time."""
    means = np.zeros(values.shape)
    for i in range(len(values)):
        for t in range(values.shape[1]):
            means[lattice.component[i], t] += lattice.share[i] * values[i, t]
    return means


@kernel
def _series_of_q(
    lattice: Lattice, values: np.ndarray, means: np.ndarray, i: int, series: np.ndarray
) -> float:
    """`car.row_of_q` at every time: write row i of Q V into `series`, and return Q_ii."""
    degree = lattice.first[i + 1] - lattice.first[i]
    for t in range(len(series)):
        series[t] = means[lattice.component[i], t] + degree * values[i, t]
    for edge in range(lattice.first[i], lattice.first[i + 1]):
        other = lattice.neighbours[edge]
        for t in range(len(series)):
            series[t] -= values[other, t]
    return degree + lattice.share[i]


@kernel
def add_pull(gaps: np.ndarray, drift: Drift, total: np.ndarray) -> None:
    """Add kron(Q, P) times the effect, which is minus the gradient of its log prior, to `total`."""
    band, series = series_precision(gaps, drift.precision[0], drift.rho[0]), np.zeros(len(gaps))
    means = _component_series(drift.lattice, drift.values)
    for i in range(len(drift.values)):
        _series_of_q(drift.lattice, drift.values, means, i, series)
        add_product(band, series, 1.0, total[i * len(gaps) : (i + 1) * len(gaps)])


@kernel
def update_series(
    data: Data, guide: Guide, eta: np.ndarray, drift: Drift, climb: bool, rng: Generator
) -> None:
    """Propose each area's whole series from the guide's Gaussian, given the other areas."""
    lattice, values, times = drift.lattice, drift.values, len(data.gaps)
    y, weight, centre = data.y, guide.weight, guide.centre
    prior = series_precision(data.gaps, drift.precision[0], drift.rho[0])
    means = _component_series(lattice, values)
    band, series, step = np.zeros((2, times)), np.zeros(times), np.zeros(times)
    for i in range(len(values)):
        diagonal, first = _series_of_q(lattice, values, means, i, series), i * times
        memory = draw_memory(rng)
        for t in range(times):
            row = first + t
            band[0, t], band[1, t] = diagonal * prior[0, t] + weight[row], diagonal * prior[1, t]
            step[t] = (1.0 - memory) * (y[row] - weight[row] * (1.0 + eta[row] - centre[row]))
        add_product(prior, series, memory - 1.0, step)
        solve_band(band, step, math.sqrt(1.0 - memory * memory), rng)
        log_ratio, gain = 0.0, 0.0
        for t in range(times):
            row = first + t
            log_ratio += misfit(weight[row], eta[row] - centre[row], step[t])
            if climb:  # as in newton.move_block
                gain += y[row] * step[t] - math.exp(eta[row] + step[t]) + math.exp(eta[row])
        if accept(log_ratio, rng) or gain > times + 20.0:
            for t in range(times):
                values[i, t] += step[t]
                means[lattice.component[i], t] += lattice.share[i] * step[t]
                eta[first + t] += step[t]


@kernel
def split_series(gaps: np.ndarray, smooth: Drift, rough: Drift, rng: Generator) -> None:
    """Share each area's series anew between the two effects; the data see only the sum."""
    lattice, times = smooth.lattice, len(gaps)
    own = series_precision(gaps, smooth.precision[0], smooth.rho[0])
    other = series_precision(gaps, rough.precision[0], rough.rho[0])
    means = _component_series(lattice, smooth.values)
    band, series, step = np.zeros((2, times)), np.zeros(times), np.zeros(times)
    for i in range(len(smooth.values)):
        diagonal = _series_of_q(lattice, smooth.values, means, i, series)
        for t in range(times):
            step[t] = 0.0
            for side in range(2):
                band[side, t] = diagonal * own[side, t] + other[side, t]
        add_product(own, series, -1.0, step)
        add_product(other, rough.values[i], 1.0, step)
        solve_band(band, step, 1.0, rng)
        for t in range(times):
            smooth.values[i, t] += step[t]
            rough.values[i, t] -= step[t]
            means[lattice.component[i], t] += lattice.share[i] * step[t]


@kernel
def split_level(gaps: np.ndarray, drift: Drift, noise: Field, rng: Generator) -> None:
    """Likewise, pass a constant between each area's series and its lasting independent effect."""
    lattice, values, times = drift.lattice, drift.values, len(gaps)
    sums, series = np.zeros(times), np.zeros(times)
    for t in range(times):
        series[t] = 1.0
    add_product(series_precision(gaps, drift.precision[0], drift.rho[0]), series, 1.0, sums)
    means = _component_series(lattice, values)
    for i in range(len(values)):
        diagonal, precision = _series_of_q(lattice, values, means, i, series), noise.precision[0, 0]
        pull = precision * noise.values[0, i]
        for t in range(times):
            precision += diagonal * sums[t]
            pull -= sums[t] * series[t]
        step = pull / precision + rng.standard_normal() / math.sqrt(precision)
        noise.values[0, i] -= step
        for t in range(times):
            values[i, t] += step
            means[lattice.component[i], t] += lattice.share[i] * step


@kernel
def _propose_rho(rho: float, step: float) -> tuple[float, float]:
    """A step on the logit scale, and its log Jacobian."""
    new = rho / (rho + (1.0 - rho) * math.exp(-step))
    return new, math.log(new * (1.0 - new) / (rho * (1.0 - rho)))


@kernel
def update_drift_prior(
    gaps: np.ndarray, drift: Drift, shape: float, rate: float, rng: Generator
) -> None:
    """Move rho with tau integrated out, then draw tau."""
    values, times = drift.values, len(gaps)
    means = _component_series(drift.lattice, values)
    moments, series = np.zeros((2, times)), np.zeros(times)  # the band of V' Q V
    for i in range(len(values)):
        _series_of_q(drift.lattice, values, means, i, series)
        for t in range(times):
            moments[0, t] += series[t] * values[i, t]
        for t in range(1, times):
            moments[1, t] += series[t] * values[i, t - 1]

    shape += 0.5 * values.size
    current, tau_rate = -math.inf, rate
    for attempt in range(8):  # the first only evaluates the current rho
        rho, log_jacobian = _propose_rho(drift.rho[0], 0.3 * jitter(rng) if attempt else 0.0)
        band, lag = series_precision(gaps, 1.0, rho), _lag_correlations(gaps, rho)
        total, log_density = rate, 0.0
        for t in range(times):
            total += 0.5 * band[0, t] * moments[0, t] + band[1, t] * moments[1, t]
            log_density -= 0.5 * len(values) * math.log(1.0 - lag[t] * lag[t])
        log_density -= shape * math.log(total)
        if accept(log_density - current + log_jacobian, rng):
            drift.rho[0], current, tau_rate = rho, log_density, total
    drift.precision[0] = draw_gamma(shape, tau_rate, rng)


@kernel
def reshape_series(
    data: Data,
    guide: Guide,
    eta: np.ndarray,
    drift: Drift,
    noise: Field,
    shape: float,
    rate: float,
    rng: Generator,
) -> None:
    """Move tau and rho with the standardized innovations held: how they move if counts are small.

    The area's lasting independent effect takes up the change in its level.
    """
    values, times, tau = drift.values, len(data.gaps), noise.precision[0, 0]
    step = 0.5 * jitter(rng)
    rho, log_ratio = _propose_rho(drift.rho[0], jitter(rng))
    log_ratio += shape * step - rate * drift.precision[0] * (math.exp(step) - 1.0)
    old, new = _lag_correlations(data.gaps, drift.rho[0]), _lag_correlations(data.gaps, rho)
    scale = np.zeros(times)
    for t in range(times):
        scale[t] = math.sqrt(math.exp(-step) * (1.0 - new[t] * new[t]) / (1.0 - old[t] * old[t]))

    moved, levels, proposed = np.zeros(values.shape), np.zeros(len(values)), eta.copy()
    for i in range(len(values)):
        total = tau
        for t in range(times):  # at t = 0 both correlations are 0
            innovation = values[i, t] - old[t] * values[i, t - 1]
            moved[i, t] = new[t] * moved[i, t - 1] + scale[t] * innovation
            levels[i] += guide.weight[i * times + t] * (moved[i, t] - values[i, t])
            total += guide.weight[i * times + t]
        levels[i] /= total
        log_ratio += tau * levels[i] * (noise.values[0, i] - 0.5 * levels[i])
        for t in range(times):
            proposed[i * times + t] += moved[i, t] - values[i, t] - levels[i]
    if accept(log_ratio + log_likelihood(data.y, proposed) - log_likelihood(data.y, eta), rng):
        drift.precision[0] *= math.exp(step)
        drift.rho[0] = rho
        for i in range(len(values)):
            noise.values[0, i] -= levels[i]
            for t in range(times):
                values[i, t], eta[i * times + t] = moved[i, t], proposed[i * times + t]
