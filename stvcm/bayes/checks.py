"""Whether the chains have converged, and how well the model fits and predicts the counts."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from stvcm.bayes.counts import Counts
from stvcm.bayes.draws import Draws, own_scale
from stvcm.bayes.export import smoothed_weights
from stvcm.bayes.mixing import mixing
from stvcm.bayes.priors import SCENARIOS
from stvcm.errors import listing

MOST_RHAT = 1.05
LEAST_ESS = 100
MOST_DISAGREEMENT = 0.1
MOST_PARETO_K = 0.7


def mixing_table(counts: Counts, draws: Draws) -> pd.DataFrame:
    """R-hat and effective sample sizes of each fixed effect, and of each other effect's size."""
    fixed = draws.fixed @ own_scale(counts).T
    series = {}
    for k, name in enumerate(counts.names):
        series[name, "fixed"] = fixed[:, :, k]
        effects = {"spatial": draws.spatial, "temporal": draws.temporal}
        if draws.interaction is not None:
            effects["area-time"] = draws.interaction[:, :, None]
        for effect, values in effects.items():
            if k < values.shape[2]:
                own = values[:, :, k].reshape(*fixed.shape[:2], -1)
                size = np.sqrt(np.einsum("cdi,cdi->cd", own, own) / own.shape[2], dtype=float)
                if (size := size.round(12)).any():  # a lone cluster leaves only rounding error
                    series[name, effect] = size
    index = pd.MultiIndex.from_tuples(series, names=["coefficient", "effect"])
    rows = [mixing(values) for values in series.values()]
    return pd.DataFrame(rows, index=index, columns=["rhat", "ess_bulk", "ess_tail"])


def scenario_shares(draws: Draws) -> np.ndarray:
    """Each chain's share of draws in each scenario: (chains, p, 5)."""
    return np.stack([(draws.scenario == s).mean(axis=1) for s in range(len(SCENARIOS))], axis=-1)


def mixing_problems(counts: Counts, draws: Draws, table: pd.DataFrame) -> list[str]:
    """A sentence for each sign that the chains are too short."""
    labels = np.array([f"{name} ({effect})" for name, effect in table.index], dtype=object)
    problems = []
    if (high := (table["rhat"] > MOST_RHAT).to_numpy()).any():
        problems.append(
            f"R-hat is above {MOST_RHAT} (up to {table['rhat'].max():.3f}) for "
            f"{listing(labels[high], 4)}."
        )
    if (low := (table["ess_bulk"] < LEAST_ESS).to_numpy()).any():
        problems.append(
            f"There are fewer than {LEAST_ESS} effective draws (down to "
            f"{int(table['ess_bulk'].min())}) for {listing(labels[low], 4)}."
        )
    gap = np.ptp(scenario_shares(draws), axis=0).max(axis=1)
    if (apart := gap > MOST_DISAGREEMENT).any():
        names = np.array(counts.names, dtype=object)[apart]
        problems.append(
            f"The chains' scenario probabilities differ by more than {MOST_DISAGREEMENT} (up to "
            f"{gap.max():.3f}) for {listing(names, 4)}."
        )
    return problems


def overdispersion_doubt(counts: Counts, draws: Draws) -> str:
    """A sentence if the counts vary more about their means than Poisson counts can.

    If the model is right, Pearson's statistic has the same distribution at a posterior draw as at
    the truth (Johnson 2007): a mean of 1 for each count, and a variance of 2 + 1 / mu.
    """
    pearson, variance, size = 0.0, 0.0, len(counts.y)
    for rows in draws.chunks(size):
        mu = counts.expected[rows] * np.exp(draws.log_risk(counts, rows))
        pearson += ((counts.y[rows] - mu) ** 2 / mu).mean(axis=(0, 1)).sum()
        variance += (2 + 1 / mu).mean(axis=(0, 1)).sum()
    if not pearson > size + 3 * np.sqrt(variance):
        return ""
    return (
        f"The counts are overdispersed: they vary {pearson / size:.3g} times as much as this model "
        "allows. That can pass for varying coefficients, and makes intervals too narrow. Use "
        "overdispersion=True."
    )


def leave_one_out(counts: Counts, draws: Draws) -> dict[str, np.ndarray]:
    """Two estimates of each count's log probability given the other counts.

    Both reweight the draws by one over the count's likelihood. The CPO uses those weights raw,
    which gives the harmonic mean; PSIS smooths the largest. The Pareto shape of their tail says
    when a few draws decide the answer.
    """
    raw, smoothed, shape = np.empty((3, len(counts.y)))
    for rows in draws.chunks(len(counts.y)):
        loglik = np.ascontiguousarray(draws.log_likelihood(counts, rows).reshape(draws.size, -1).T)
        raw[rows] = np.log(draws.size) - logsumexp(-loglik, axis=1)
        weights, shape[rows] = smoothed_weights(loglik)
        smoothed[rows] = logsumexp(weights + loglik, axis=1)
    failed = np.isnan(smoothed)  # a tail too wild to fit keeps its raw weights
    smoothed[failed], shape[failed] = raw[failed], np.inf
    unstable = ~(shape <= MOST_PARETO_K)
    return {"log_cpo": raw, "log_loo": smoothed, "pareto_k": shape, "unstable": unstable}
