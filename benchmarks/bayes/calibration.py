"""Whether fit_bayes samples the right posterior and selects the right effects. Needs no R.

python -m benchmarks.bayes.calibration [joint] [jags] [simulation] [models] [vague]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import stvcm
from benchmarks.harness import print_table, rate
from stvcm.bayes.priors import MODELS, SCENARIOS

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from bayes_jags import fit_murders, z_against_jags
from bayes_joint import CASES, z_scores

COVARIATES, TRUTH = ["x2", "x3", "x4", "x5"], [4, 2, 3, 0]
SEEDS = range(201, 211)  # the default priors were chosen on other data sets
PAPER_NLLK = [1189.78, 1166.20, 1175.92, 1191.93, 879.51]
PAPER_SCENARIOS = [
    [0.03, 0.06, 0.14, 0.15, 0.62],
    [0.02, 0.04, 0.65, 0.13, 0.16],
    [0.03, 0.09, 0.08, 0.66, 0.14],
    [0.70, 0.16, 0.05, 0.07, 0.02],
]


def show(title, headings, rows):
    print(f"\n{title}\n")
    print_table(headings, rows)


def show_z(title, scores):
    headings = ["Model", "Statistics", "Root mean square z", "Largest z, in size", "Of"]
    rows = [
        (model, len(z), np.sqrt(np.mean(z**2)), z.abs().max(), z.abs().idxmax())
        for model, z in scores.items()
    ]
    show(title, headings, rows)


def mean_and_error(values, digits):
    return f"{np.mean(values):.{digits}f} ± {stats.sem(values):.{digits}f}"


def joint():
    scores = {}
    for model, overdispersion, times in CASES:
        name = model + ("" if overdispersion else ", overdispersion=False")
        chains = 4000 if model == MODELS[-1] else 1000
        scores[name + ", one time" * (times == 1)] = z_scores(
            model, chains, 20, seed=1, overdispersion=overdispersion, times=times
        )
    show_z("Joint-distribution test", scores)


def jags():
    options = {"overdispersion": False, "draws": 10_000, "thin": 3}
    fits = {m: fit_murders(model=m, **options) for m in ("convolution", "dirichlet")}
    show_z("Against JAGS", {model: z_against_jags(fit) for model, fit in fits.items()})


def fit(seed, **options):
    data, edges = stvcm.datasets.simulate_counts(seed=seed)
    formula = "cases ~ " + " + ".join(COVARIATES)
    columns = {"area": "county", "time": "year", "expected": "expected"}
    return stvcm.fit_bayes(formula, data, adjacency=edges, seed=seed, **columns, **options)


def judge(post, seed):
    """How a fit of Model 5 compares with the truth, and its all-in chain with its all-out one."""
    data = stvcm.datasets.simulate_counts(seed=seed)[0]
    scenario = post.to_arviz(log_likelihood=False).posterior["scenario"].values
    by_chain = (scenario[..., None] == np.arange(5)).mean(axis=1)
    fixed, risk = post.fixed_effects().loc[COVARIATES[:3]], post.relative_risk()
    averages = data[[f"true_{name}" for name in fixed.index]].mean().to_numpy()
    return {
        "right": (by_chain.mean(axis=0).argmax(axis=1) == TRUTH).all(),
        "converged": post.converged,
        "gap": np.ptp(by_chain, axis=0).max(),
        "fixed": ((fixed["lower"] <= averages) & (averages <= fixed["upper"])).mean(),
        "risk": data["true_risk"].between(risk["lower"], risk["upper"]).mean(),
    }


def show_selection(title, verdicts):
    found = pd.DataFrame(verdicts)
    right, gap = rate(found["right"]), found["gap"].max()
    covered = mean_and_error(found["fixed"], 3)
    rows = [
        ("All four true scenarios are the most probable", right),
        ("Largest gap between all-in and all-out chains", gap),
        ("Converged", int(found["converged"].sum())),
        ("95% intervals cover the fixed effects", covered),
        ("95% intervals cover the relative risks", mean_and_error(found["risk"], 3)),
    ]
    show(title, ["Measure", "Figure"], rows)


def vague():
    options = {"priors": "paper", "overdispersion": False, "tune": 500, "draws": 1000}
    show_selection("The paper's model and priors", [judge(fit(s, **options), s) for s in SEEDS])


def simulation():
    full = {seed: fit(seed) for seed in SEEDS}
    show_selection("Defaults", [judge(post, seed) for seed, post in full.items()])
    scenarios = np.array([post.scenario_probabilities() for post in full.values()])
    rows = [
        (name, *(f"{mean_and_error(a, 2)} ({b:.2f})" for a, b in zip(ours.T, theirs, strict=True)))
        for name, ours, theirs in zip(
            COVARIATES, scenarios.swapaxes(0, 1), PAPER_SCENARIOS, strict=True
        )
    ]
    show("Table 2, with the paper's values in brackets", ["Covariate", *SCENARIOS], rows)


def models():
    """The five models as the paper has them."""

    def scores(seed, model):
        post = fit(seed, model=model, overdispersion=False, draws=1000, tune=500)
        return post.nllk_cv, post.nllk_loo, post.cpo()["unstable"].sum()

    nllk = np.array([[scores(seed, model) for model in MODELS] for seed in SEEDS])
    rows = [
        (f"{m + 1}, {model}", f"{PAPER_NLLK[m]:.0f}", *(mean_and_error(v, 0) for v in nllk[:, m].T))
        for m, model in enumerate(MODELS)
    ]
    show("Table 1", ["Model", "Paper's NLLK_CV", "NLLK_CV", "By PSIS-LOO", "Unstable rows"], rows)
    print(f"\nModel 5 has the smallest NLLK_CV in {(nllk[:, :, 0].argmin(axis=1) == 4).sum()}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # convergence is counted in the tables
    parts = {part.__name__: part for part in (joint, jags, simulation, models, vague)}
    for name in sys.argv[1:] or parts:
        parts[name]()
