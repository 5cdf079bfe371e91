"""Slow, plain versions of the local models, written from their equations alone."""

import numpy as np
from scipy import optimize, special, stats

BOUND = 10  # on the log of the ratio of sigma across the data, as documented


def squared_distances(points, focal):
    return ((np.asarray(points, dtype=float) - np.asarray(focal, dtype=float)) ** 2).sum(axis=1)


def loglik(family, X, y, d2, beta, gamma):
    """Equation 15, or the normal likelihood under equation 8 at its best base variance."""
    if family == "gaussian":
        shape = np.exp(gamma * d2)
        variance = np.mean((y - X @ beta) ** 2 / shape) * shape
        return stats.norm.logpdf(y, X @ beta, np.sqrt(variance)).sum()
    log_cdf = special.log_ndtr if family == "probit" else special.log_expit
    return log_cdf((2 * y - 1) * (X @ beta) / np.exp(gamma * d2)).sum()


def _binary_maximum(family, signed):
    """An ordinary probit or logit by Newton's method with step halving, from zero."""
    signed = np.linalg.qr(signed)[0]
    log_cdf = special.log_ndtr if family == "probit" else special.log_expit
    t = np.zeros(len(signed))
    terms = log_cdf(t)
    for _ in range(200):
        if family == "probit":
            slope = np.exp(-t * t / 2 - terms) / np.sqrt(2 * np.pi)
            curvature = slope * (slope + t)
        else:
            slope = special.expit(-t)
            curvature = slope * (1 - slope)
        step = signed @ np.linalg.solve((signed.T * curvature) @ signed, slope @ signed)
        if slope @ step < 1e-8:
            return terms.sum()
        while (new := log_cdf(t + step)).sum() < terms.sum():
            step /= 2
        t, terms = t + step, new
    raise RuntimeError("The reference fit did not converge.")


def profile(family, X, y, d2, gamma):
    """The log-likelihood at the best beta for this gamma."""
    if family == "gaussian":
        weight = np.exp(-gamma * d2 / 2)
        beta = np.linalg.lstsq(X * weight[:, None], y * weight, rcond=None)[0]
        return loglik(family, X, y, d2, beta, gamma)
    return _binary_maximum(family, X * ((2 * y - 1) / np.exp(gamma * d2))[:, None])


def brute_force(family, X, y, d2, grid_size=21, nonnegative=False):
    """The highest profile likelihood: a grid over gamma, refined around each of its peaks."""
    limit = BOUND * (2 if family == "gaussian" else 1) / np.ptp(d2)
    grid = np.linspace(0 if nonnegative else -limit, limit, grid_size)
    heights = np.array([profile(family, X, y, d2, gamma) for gamma in grid])
    padded = np.r_[-np.inf, heights, -np.inf]
    best = heights.max()
    for i in np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:])):
        refined = optimize.minimize_scalar(
            lambda gamma: -profile(family, X, y, d2, gamma),
            bounds=(grid[max(i - 1, 0)], grid[min(i + 1, grid_size - 1)]),
            options={"xatol": 1e-5 * limit},
        )
        best = max(best, -refined.fun)
    return best


def paper_covariance(family, X, d2, beta, gamma):
    """The inverse of R'H'HR, equations 18, 19 and 22."""
    distribution = stats.norm if family == "probit" else stats.logistic
    sigma = np.exp(gamma * d2)
    index = X @ beta / sigma
    R = distribution.pdf(index)[:, None] * np.column_stack([X / sigma[:, None], -index * d2])
    HR = R / np.sqrt(np.maximum(distribution.cdf(index) * distribution.sf(index), 1e-300))[:, None]
    return np.linalg.inv(HR.T @ HR)


def kernel_weights(d2, kernel, bandwidth, adaptive):
    """As documented, an adaptive radius reaches just beyond the last row that it counts."""
    radius = np.sqrt(np.sort(d2)[bandwidth - 1]) * (1 + 1e-7) if adaptive else bandwidth
    z = np.sqrt(d2) / radius
    return np.exp(-(z**2) / 2) if kernel == "gaussian" else np.where(z < 1, (1 - z**2) ** 2, 0)
