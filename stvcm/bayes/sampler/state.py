"""The arrays that the sampler reads and changes.

Sizes: N rows, p coefficients (the intercept first), T times, r atoms, and n sites. A site is an
area, except in the dynamic model, where it is an area at one time. The first c coefficients have
a stick-breaking prior and the first q a Gaussian CAR field. What a model lacks has no rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

FIXED, SPATIAL, TEMPORAL = 0, 1, 2


class Data(NamedTuple):
    """A row for every area and time, in that order. A cell without a count expects none."""

    y: np.ndarray  # (N,) counts
    x: np.ndarray  # (p, N) covariates
    site: np.ndarray  # (N,)
    time: np.ndarray  # (N,)
    first_row: np.ndarray  # (n + 1,) where each site's rows begin
    gaps: np.ndarray  # (T,) steps of the random walk since the time before


class Lattice(NamedTuple):
    """Which sites touch, and the CAR precision matrix that follows: see `car`."""

    first: np.ndarray  # (n + 1,) where each site's neighbours begin
    neighbours: np.ndarray
    component: np.ndarray  # (n,)
    share: np.ndarray  # (n,) one over the size of the site's component


class Prior(NamedTuple):
    """The priors. Gamma distributions are given by shape and rate."""

    precision: np.ndarray  # (p, 3, 2) of the fixed, spatial and temporal effects
    pseudo: np.ndarray  # (p, 3, 2) stands in for `precision` while an effect is excluded
    log_scenario: np.ndarray  # (5,)
    weights: tuple[float, float]  # of the precision of phi
    drift: tuple[float, float]  # of the precision of an area-time effect
    concentration: tuple[float, float, float]  # shape, rate and upper bound of M
    link: float  # upper bound of lambda
    pivot: float  # scale of the prior of kappa; 0 holds it at 0
    select: bool
    area_weights: bool  # False gives an ordinary Dirichlet process


class Effects(NamedTuple):
    """The terms of the linear predictor, the Gaussian fields apart."""

    eta: np.ndarray  # (N,) log of the Poisson mean, kept in step with every change
    scenario: np.ndarray  # (p,)
    alpha: np.ndarray  # (p,)
    gamma: np.ndarray  # (p, T)
    atoms: np.ndarray  # (c, r) the distinct spatial values
    labels: np.ndarray  # (c, n) which atom each area takes
    precision: np.ndarray  # (p, 3)
    pivot: np.ndarray  # (p,) kappa: see `pivots`


class Sticks(NamedTuple):
    """What sets each area's probabilities for the atoms."""

    breaks: np.ndarray  # (c, r - 1) V
    phi: np.ndarray  # (c, r - 1, n)
    precision: np.ndarray  # (c,) of phi
    link: np.ndarray  # (c,) lambda
    concentration: np.ndarray  # (c,) M


class Field(NamedTuple):
    """Gaussian site effects, with precision matrix kron(`precision`, Q of the lattice)."""

    lattice: Lattice
    values: np.ndarray  # (q, n)
    precision: np.ndarray  # (q, q)


class Drift(NamedTuple):
    """An effect for each area and time, which is AR(1) over time: see `drift`."""

    lattice: Lattice
    values: np.ndarray  # (n, T)
    precision: np.ndarray  # (1,) tau
    rho: np.ndarray  # (1,)


class Guide(NamedTuple):
    """A Gaussian likeness of the posterior, from which moves are proposed: see `tuning`."""

    centre: np.ndarray  # (N,) the eta about which the log-likelihood is expanded to second order
    weight: np.ndarray  # (N,) its curvature there, exp(centre)
    directions: np.ndarray  # (at most p + p T, M) R of `exchange`
    curvature: np.ndarray  # (p + p T, p + p T) H of `exchange`


class State(NamedTuple):
    """Everything that a sweep changes."""

    effects: Effects
    sticks: Sticks
    car: Field
    noise: Field  # on a lattice of islands, so its values are independent
    smooth: Drift
    rough: Drift  # on islands too


class Trace(NamedTuple):
    """What is kept of d draws. An excluded effect is zero, and the intercept is for x = 0."""

    scenario: np.ndarray  # (d, p)
    alpha: np.ndarray  # (d, p)
    spatial: np.ndarray  # (d, max(c, q), n)
    temporal: np.ndarray  # (d, p, T)
    precision: np.ndarray  # (d, p, 3)
    concentration: np.ndarray  # (d, c)
    atoms: np.ndarray  # (d, n) the intercept's, if `spatial` mixes them with fields
    cells: np.ndarray  # (d, n, T) smooth + rough, in single precision since they are so many
    field_precision: np.ndarray  # (d, 4) of the intercept's car, noise, smooth and rough
    rho: np.ndarray  # (d, 2) of smooth and rough
