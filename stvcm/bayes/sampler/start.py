"""Turn a model and its data into the sampler's arrays, and choose where a chain starts."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stvcm.bayes.counts import Counts
from stvcm.bayes.priors import SCENARIOS, BayesPriors, scenario_prior
from stvcm.bayes.sampler.state import (
    Data,
    Drift,
    Effects,
    Field,
    Lattice,
    Prior,
    State,
    Sticks,
    Trace,
)

# The scenarios of the intercept and of the covariates, Gaussian fields apart.
_SCENARIOS = {
    "convolution": ("temporal", "fixed"),
    "mcar": ("temporal", "fixed"),
    "dynamic": ("temporal", "temporal"),
    "dirichlet": ("both", "fixed"),
    "semiparametric": ("both", "both"),
}
_AT_ONE_TIME = {"temporal": "fixed", "both": "spatial"}
_NO_COUNT = -300.0  # the log offset of a cell without a count: 0 is then certain, whatever its risk


def make_lattice(contacts: sparse.csr_array) -> Lattice:
    """The lattice of a symmetric matrix of contacts."""
    component = connected_components(contacts, directed=False)[1].astype(np.int64)
    share = 1.0 / np.bincount(component)[component]
    first, neighbours = contacts.indptr.astype(np.int64), contacts.indices.astype(np.int64)
    return Lattice(first, neighbours, component, share)


def make_data(counts: Counts, model: str) -> tuple[Data, Lattice, np.ndarray]:
    """The cells in order of area and time, the lattice of their sites, and the log offsets."""
    contacts, times = counts.graph.matrix(), len(counts.steps)
    cells, used = contacts.shape[0] * times, counts.area * times + counts.time
    y, x, offset = np.zeros(cells), np.zeros((len(counts.names), cells)), np.full(cells, _NO_COUNT)
    y[used], x[:, used], offset[used], x[0] = counts.y, counts.x.T, np.log(counts.expected), 1.0
    site, time = np.divmod(np.arange(cells, dtype=np.int64), times)
    if model == "dynamic":  # a separate copy of the map at each time
        site, contacts = site * times + time, sparse.kron(contacts, sparse.eye(times), "coo")
    lattice = make_lattice(sparse.csr_array(contacts))
    first_row = np.arange(0, cells + 1, cells // len(lattice.share), dtype=np.int64)
    gaps = np.diff(counts.steps, prepend=counts.steps[0] - 1).astype(float)
    return Data(y, x, site, time, first_row, gaps), lattice, offset


def make_prior(priors: BayesPriors, model: str, select: bool, data: Data) -> Prior:
    """The priors as arrays."""
    precision = np.tile([priors.fixed, priors.spatial, priors.temporal], (len(data.x), 1, 1))
    precision[0, 0] = priors.intercept
    # A vague prior's own draws are absurd, and an effect proposed with one is never accepted.
    pseudo = precision.copy()
    pseudo[..., 0] = np.maximum(pseudo[..., 0], 0.5)
    full = model == "semiparametric"
    with np.errstate(divide="ignore"):
        log_scenario = np.log(scenario_prior(priors, len(data.gaps)))
    return Prior(
        precision=precision,
        pseudo=pseudo,
        log_scenario=log_scenario,
        weights=priors.weights,
        drift=priors.overdispersion,
        concentration=priors.concentration,
        link=priors.link,
        pivot=priors.pivot if full and priors.standardize else 0.0,
        select=select and full,
        area_weights=full,
    )


def make_state(
    data: Data,
    lattice: Lattice,
    offset: np.ndarray,
    prior: Prior,
    model: str,
    overdispersion: bool,
    truncation: int,
    all_in: bool,
    rng: np.random.Generator,
) -> State:
    """A random start, with every covariate's effects in the model or, if they may be, all out."""
    p, sites, times = len(data.x), len(lattice.share), len(data.gaps)
    clustered = {"dirichlet": 1, "semiparametric": p}.get(model, 0)
    smooth = {"convolution": 1, "mcar": p, "dynamic": 1}.get(model, int(overdispersion))
    # The dynamic model's fields, and any model's at a single time, are area-time effects already.
    drifting = sites if overdispersion and model != "dynamic" and times > 1 else 0
    names = [_AT_ONE_TIME.get(name, name) if times == 1 else name for name in _SCENARIOS[model]]
    intercept, covariate = (SCENARIOS.index(name) for name in names)
    scenario = np.full(p, covariate if all_in or not prior.select else 0, dtype=np.int64)
    scenario[0] = intercept

    size = np.sqrt(np.mean(data.x**2, axis=1))
    alpha = rng.normal(0, 0.2, p) / size * (scenario > 0)
    alpha[0] += np.log((data.y.sum() + 0.5) / np.exp(offset + alpha @ data.x).sum())
    effects = Effects(
        eta=offset + alpha @ data.x,
        scenario=scenario,
        alpha=alpha,
        gamma=np.zeros((p, times)),
        atoms=np.zeros((clustered, truncation)),
        labels=rng.integers(min(truncation, 4), size=(clustered, sites)),
        precision=np.outer(size**2, [0.1, 10.0, 10.0]),
        pivot=np.zeros(p),
    )
    sticks = Sticks(
        breaks=np.full((clustered, truncation - 1), 0.5),
        phi=rng.uniform(-1, 1, (clustered, truncation - 1, sites)),
        precision=np.ones(clustered),
        link=np.full(clustered, prior.link / 2),
        concentration=np.full(clustered, min(1.0, prior.concentration[2] / 2)),
    )
    rough = min(smooth, 1)
    islands = make_lattice(sparse.csr_array((sites, sites)))
    car = Field(lattice, np.zeros((smooth, sites)), np.diag(10.0 * size[:smooth] ** 2))
    noise = Field(islands, np.zeros((rough, sites)), 10.0 * np.eye(rough))
    drifts = (
        Drift(graph, np.zeros((drifting, times)), np.array([100.0]), np.array([0.5]))
        for graph in (lattice, islands)
    )
    return State(effects, sticks, car, noise, *drifts)


def make_trace(state: State, draws: int) -> Trace:
    """Room for some draws."""
    (p, times), (clustered, sites) = state.effects.gamma.shape, state.effects.labels.shape
    return Trace(
        scenario=np.zeros((draws, p), dtype=np.int8),
        alpha=np.zeros((draws, p)),
        spatial=np.zeros((draws, max(clustered, len(state.car.values)), sites)),
        temporal=np.zeros((draws, p, times)),
        precision=np.zeros((draws, p, 3)),
        concentration=np.zeros((draws, clustered)),
        atoms=np.zeros((draws, sites if clustered and len(state.car.values) else 0)),
        cells=np.zeros((draws, *state.rough.values.shape), dtype=np.float32),
        field_precision=np.zeros((draws, 4)),
        rho=np.zeros((draws, 2)),
    )
