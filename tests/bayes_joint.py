"""A joint-distribution test of the sampler (Geweke 2004), shared with the calibration benchmark.

Draw parameters from the prior. Then alternate between drawing counts given the parameters and a
sweep given the counts. If the sweep is right, the parameters keep the prior's distribution. Here
many short chains each start from an exact draw, so their averages are independent and the z-scores
need no allowance for autocorrelation. The prior is simulated with dense NumPy and SciPy, from the
model's definition and none of the sampler's code.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from stvcm.bayes.counts import read_counts
from stvcm.bayes.draws import Draws
from stvcm.bayes.priors import MODELS, BayesPriors
from stvcm.bayes.sampler.start import make_data, make_prior, make_state, make_trace
from stvcm.bayes.sampler.state import Trace
from stvcm.bayes.sampler.sweep import advance
from stvcm.bayes.sampler.tuning import learn_guide

# A triangle with a tail, a separate pair and an island. The times have a gap, and two cells and a
# whole area have no count.
EDGES = [(0, 1), (1, 2), (0, 2), (2, 3), (4, 5), (6, 6)]
PIECES = [[0, 1, 2, 3], [4, 5], [6]]
AREAS, YEARS, P, ATOMS = 7, (1, 2, 4), 3, 4
PRIORS = BayesPriors(
    intercept=(6, 1.0),
    fixed=(5, 0.6),
    spatial=(5, 0.8),
    temporal=(6, 0.3),
    overdispersion=(6, 0.5),
    weights=(3, 12),
    concentration=(2, 1, 3),
    link=0.9,
    pivot=0.15,
    inclusion=(0.7, 0.6, 0.4),
)


def small_counts(times):
    rng = np.random.default_rng(0)
    table = pd.DataFrame([(i, t) for i in range(AREAS) for t in YEARS], columns=["i", "t"])
    table = table.drop([4, 11]).assign(y=1, e=1.5, a=rng.normal(size=19), b=rng.uniform(size=19))
    table = table.assign(a=table["a"] + table["i"]).query(f"i != 2 and t <= {YEARS[times - 1]}")
    options = dict.fromkeys(["population", "coords", "lonlat", "context"])
    options |= {"area": "i", "time": "t", "expected": "e", "standardize": True, "missing": "raise"}
    options["unobserved"] = "estimate"
    return read_counts("y ~ a + b", table, adjacency=EDGES, **options)


def car_matrix(areas=AREAS, edges=EDGES, pieces=PIECES):
    contacts = np.zeros((areas, areas))
    for a, b in edges:
        contacts[a, b] = contacts[b, a] = a != b
    matrix = np.diag(contacts.sum(axis=1)) - contacts
    for piece in pieces:
        matrix[np.ix_(piece, piece)] += 1 / len(piece)
    return matrix


def draw_prior(model, overdispersion, times, size, rng):
    """`size` draws of every parameter."""

    def gamma(pair, *shape):
        return rng.gamma(pair[0], 1 / pair[1], (size, *shape))

    def car(matrix, *shape):
        root = np.linalg.cholesky(np.linalg.inv(matrix))
        return rng.normal(size=(size, *shape, len(matrix))) @ root.T

    precision = np.stack([gamma(v, P) for v in (PRIORS.fixed, PRIORS.spatial, PRIORS.temporal)], 2)
    precision[:, 0, 0] = gamma(PRIORS.intercept)
    has = rng.random((size, P, 3)) < PRIORS.inclusion
    has &= has[:, :, :1]
    if model != "semiparametric":
        has[:] = True, False, model == "dynamic"
    has[:, 0] = True, model in ("semiparametric", "dirichlet"), True
    has[..., 2] &= times > 1
    steps = rng.normal(size=(size, P, times)) * np.sqrt([1, 1, 2][:times] / precision[:, :, 2:])
    draw = {
        "scenario": has @ [1, 1, 2],
        "precision": precision,
        "alpha": rng.normal(size=(size, P)) / np.sqrt(precision[:, :, 0]),
        "gamma": steps.cumsum(axis=2),
    }
    if overdispersion and model != "dynamic" and times > 1:
        for name, matrix in (("smooth", car_matrix()), ("rough", np.eye(AREAS))):
            tau, rho = gamma(PRIORS.overdispersion, 1), rng.random((size, 1))
            covariance = rho[..., None] ** np.abs(np.subtract.outer(YEARS, YEARS)) / tau[..., None]
            values = (np.linalg.cholesky(covariance) @ car(matrix, times)).swapaxes(1, 2)
            draw |= {name: values, f"{name}_precision": tau, f"{name}_rho": rho}
    if model in ("semiparametric", "dirichlet"):
        c = P if model == "semiparametric" else 1
        shape, rate, bound = PRIORS.concentration
        law = stats.gamma(shape, scale=1 / rate)
        mass = law.ppf(rng.random((size, c)) * law.cdf(bound))
        tau, link = gamma(PRIORS.weights, c), rng.uniform(0, PRIORS.link, (size, c))
        phi = car(car_matrix(), c, ATOMS - 1) / np.sqrt(tau)[..., None, None]
        breaks = rng.beta(1, mass[..., None], (size, c, ATOMS - 1))
        power = link[..., None, None]
        half = np.clip(phi * power / 2, -1, 1)
        u = 0.5 + 0.5 * np.tanh(np.arctanh(half * (1 - 1e-16)) / power)  # equation 8
        stops = rng.random(phi.shape) < breaks[..., None] * (u if c > 1 else 1)
        draw |= {
            "atoms": rng.normal(size=(size, c, ATOMS)) / np.sqrt(precision[:, :c, 1:2]),
            "labels": np.where(stops.any(axis=2), stops.argmax(axis=2), ATOMS - 1),
            "breaks": breaks,
            "concentration": mass,
        }
        draw |= {"phi": phi, "phi_precision": tau, "link": link} if c > 1 else {}
        if not overdispersion:
            return draw
        if c > 1:
            draw["pivot"] = PRIORS.pivot * rng.standard_t(2, (size, P)) * (np.arange(P) > 0)
    q, (shape, rate) = P if model == "mcar" else 1, PRIORS.spatial
    matrix = np.kron(car_matrix(), np.eye(times)) if model == "dynamic" else car_matrix()
    wishart = stats.wishart(2 * shape + q - 1, np.eye(q) / (2 * rate))
    between = wishart.rvs(size, random_state=rng).reshape(size, q, q)
    rough = gamma(PRIORS.spatial, 1, 1)
    return draw | {
        "car": np.linalg.cholesky(np.linalg.inv(between)) @ car(matrix, q),
        "car_precision": between,
        "noise": rng.normal(size=(size, 1, len(matrix))) / np.sqrt(rough),
        "noise_precision": rough,
    }


def predictor(draw, data):
    """The log relative risks of a stack of draws."""
    scenario = draw["scenario"][..., None]
    theta = (scenario > 0) * draw["alpha"][..., None]
    theta = theta + (scenario > 2) * draw["gamma"][:, :, data.time]
    if "atoms" in draw:
        beta = np.take_along_axis(draw["atoms"], draw["labels"], axis=2)
        c = beta.shape[1]
        theta[:, :c] += np.isin(scenario[:, :c], (2, 4)) * beta[:, :, data.site]
    if "smooth" in draw:
        theta[:, 0] += (draw["smooth"] + draw["rough"]).reshape(len(theta), -1)
    if "car" in draw:
        theta[:, : draw["car"].shape[1]] += draw["car"][:, :, data.site]
        theta[:, :1] += draw["noise"][:, :, data.site]
    return (theta * (data.x + draw.get("pivot", np.zeros(P))[..., None])).sum(axis=1)


def statistics(draw, data):
    """Functions of the parameters, each of shape (draws,). Excluded effects count as zero."""
    scenario, eta = draw["scenario"], predictor(draw, data)
    has = np.stack([scenario > 0, np.isin(scenario, (2, 4)), scenario > 2], axis=2)
    eta = np.arcsinh(eta)  # which has a variance, however far the pivot
    found = {f"scenario {s}": (scenario == s)[:, 1:] for s in range(5)}
    found |= {
        "eta": eta,
        "eta squared": eta**2,
        "alpha": has[..., 0] * draw["alpha"],
        "alpha squared": has[..., 0] * draw["alpha"] ** 2,
        "gamma squared": has[..., 2:] * draw["gamma"] ** 2,
        "alpha x gamma": has[..., 2] * draw["alpha"] * draw["gamma"][..., 0],
    }
    for e, name in enumerate(["fixed", "spatial", "temporal"]):
        logs = has[..., e] * np.log(draw["precision"][..., e])
        found[f"{name} precision"] = logs[:, 1:]
        found[f"intercept's {name} precision"] = logs[:, 0]
    if "atoms" in draw:
        labels = draw["labels"]
        on, beta = has[:, : labels.shape[1], 1], np.take_along_axis(draw["atoms"], labels, axis=2)
        found |= {f"label {s}": labels == s for s in range(ATOMS)}
        found |= {f"break {s}": draw["breaks"][..., s] for s in range(ATOMS - 1)}
        found |= {
            "beta squared": on[..., None] * beta**2,
            "neighbours together": on * (labels[..., 0] == labels[..., 1]),
            "strangers together": on * (labels[..., 0] == labels[..., 6]),
            "concentration": draw["concentration"],
            "break x label": (draw["breaks"][..., :1] - 0.5) * (labels == 0),
        }
    if "phi" in draw:
        phi = draw["phi"] * np.sqrt(draw["phi_precision"])[..., None, None]
        found |= {
            "phi": phi,
            "phi squared": phi**2,
            "phi of neighbours": phi[..., 2] * phi[..., 3],
            "phi x label": phi[:, :, 0] * (draw["labels"] == 0),
            "phi precision": np.log(draw["phi_precision"]),
            "link": draw["link"],
        }
    if "car" in draw:
        car, between = draw["car"], draw["car_precision"]
        found |= {
            "car squared": car**2,
            "car level": car.mean(axis=2) ** 2,
            "car precision": np.linalg.slogdet(between)[1],
            "car x precision": (between @ car) * car,
            "precision corner": between[:, 0, -1] ** 2,
            "noise squared": draw["noise"] ** 2,
            "noise precision": np.log(draw["noise_precision"]),
            "car x noise": car[:, :1] * draw["noise"],
            "alpha x noise": draw["alpha"][:, 1:2] * draw["noise"][:, 0, data.site] * data.x[1],
        }
        found["alpha x noise"] *= has[:, 1:2, 0]
    if "car" in draw and "atoms" in draw:
        found["beta x noise"] = beta[:, 0] * draw["noise"][:, 0]
    if "pivot" in draw:
        kappa = np.tanh(draw["pivot"])  # it has no variance
        found |= {
            "pivot": kappa,
            "pivot squared": kappa**2,
            "pivot x alpha": kappa * has[..., 0] * draw["alpha"] * draw["alpha"][:, :1],
            "pivot x beta": (kappa * on)[..., None] * beta * (draw["noise"] + draw["car"]),
            "pivot x gamma": (kappa * has[..., 2])[..., None]
            * draw["gamma"]
            * draw["gamma"][:, :1],
        }
    for name in ("smooth", "rough") if "smooth" in draw else ():
        values, tau, rho = (draw[name + part] for part in ("", "_precision", "_rho"))
        scaled = values * np.sqrt(tau)[..., None]
        found |= {
            f"{name} squared": values**2,
            f"{name} scaled": scaled**2,
            f"{name} of neighbours": scaled[:, 0] * scaled[:, 1],
            f"{name} over the gap": (rho - 0.5) * scaled[..., 1] * scaled[..., 2],
            f"{name} x noise": values * draw["noise"][:, 0, :, None],
            f"{name} x eta": values.reshape(eta.shape) * eta,
            f"{name} precision": np.log(tau),
            f"{name} rho": rho,
            f"{name} rho squared": (rho - 0.5) ** 2,
        }
    return {name: v.reshape(len(eta), -1).mean(axis=1) for name, v in found.items()}


# model, overdispersion, times
CASES = [
    *((model, True, 3) for model in MODELS),
    ("semiparametric", False, 3),
    ("semiparametric", True, 1),
    ("convolution", False, 3),
    ("dirichlet", False, 3),
]


def z_scores(model, chains, length, seed=0, priors=PRIORS, overdispersion=True, times=3):
    """How far each statistic's mean under the sampler, given `priors`, is from that of PRIORS."""
    rng = np.random.default_rng(seed)
    counts = small_counts(times)
    data, lattice, offset = make_data(counts, model)
    prior = make_prior(priors, model, True, data)
    prior = prior._replace(pseudo=prior.precision * [0.7, 1.0])  # must not change the posterior
    state = make_state(data, lattice, offset, prior, model, overdispersion, ATOMS, True, rng)
    guide = learn_guide(data, [state])  # nor must this, which suits none of the counts to come
    effects, sticks, car, noise, smooth, rough = state
    arrays = effects._asdict() | sticks._asdict()
    arrays |= {"precision": effects.precision, "phi_precision": sticks.precision}
    arrays |= {"car": car.values, "car_precision": car.precision}
    arrays |= {"noise": noise.values, "noise_precision": noise.precision}
    for name, drift in (("smooth", smooth), ("rough", rough)):
        arrays |= {name: drift.values, f"{name}_precision": drift.precision}
        arrays[f"{name}_rho"] = drift.rho

    draw = partial(draw_prior, model, overdispersion, times, rng=rng)
    starts, trace = draw(chains), make_trace(state, 1)
    excluded = ~np.stack(
        [starts["scenario"] > 0, np.isin(starts["scenario"], (2, 4)), starts["scenario"] > 2], 2
    )
    pseudo = rng.gamma(prior.pseudo[..., 0], 1 / prior.pseudo[..., 1], excluded.shape)
    starts["alpha"] *= np.where(excluded, np.sqrt(starts["precision"] / pseudo), 1)[..., 0]
    starts["precision"] = np.where(excluded, pseudo, starts["precision"])
    seen = {name: np.empty((chains * length, *v.shape[1:]), v.dtype) for name, v in starts.items()}
    etas = np.empty((chains * length, len(offset)))
    for chain, eta in enumerate(offset + predictor(starts, data)):
        effects.eta[:] = eta
        for name, values in starts.items():
            arrays[name][...] = values[chain]
        for step in range(chain * length, (chain + 1) * length):
            data.y[:] = rng.poisson(np.exp(effects.eta.clip(max=25)))  # a rare, far pivot
            trace.spatial[:] = 0  # recording adds to it
            advance(data, prior, guide, state, trace, 1, False, rng)
            etas[step] = effects.eta
            for name, values in seen.items():
                values[step] = arrays[name]
    kept = Draws.from_trace(Trace(*(a[None] for a in trace)), counts, "atoms" not in starts)
    used = counts.area * times + counts.time
    recorded = kept.log_risk(counts, slice(None))[0, 0]
    np.testing.assert_allclose(recorded, (effects.eta - offset)[used], atol=1e-5)
    np.testing.assert_allclose(etas, offset + predictor(seen, data), atol=1e-9)

    exact, scores = statistics(draw(chains * length), data), {}
    for name, values in statistics(seen, data).items():
        means = values.reshape(chains, length).mean(axis=1)
        error = np.hypot(stats.sem(means), stats.sem(exact[name]))
        if error > 1e-12:
            scores[name] = (means.mean() - exact[name].mean()) / error
    return pd.Series(scores)
