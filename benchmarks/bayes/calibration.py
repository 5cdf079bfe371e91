"""Whether fit_bayes samples the right posterior and selects the right effects. Needs no R.

python -m benchmarks.bayes.calibration [joint] [jags] [simulation] [vague] [uncentred]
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
from bayes_joint import z_scores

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
    scores = {m: z_scores(m, 8000 if m == MODELS[-1] else 2000, 25, seed=1) for m in MODELS}
    show_z("Joint-distribution test", scores)


def jags():
    fits = {m: fit_murders(model=m, draws=10_000, thin=3) for m in ("convolution", "dirichlet")}
    show_z("Against JAGS", {model: z_against_jags(fit) for model, fit in fits.items()})


def fit(seed, scaled=False, **options):
    data, edges = stvcm.datasets.simulate_counts(seed=seed)
    if scaled:
        data[COVARIATES] /= data[COVARIATES].std()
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
        "gap": np.ptp(by_chain, axis=0).max(),
        "fixed": ((fixed["lower"] <= averages) & (averages <= fixed["upper"])).mean(),
        "risk": data["true_risk"].between(risk["lower"], risk["upper"]).mean(),
    }


def show_selection(title, verdicts):
    found = pd.DataFrame(verdicts)
    right, gap = rate(found["right"]), found["gap"].max()
    rows = [
        ("All four true scenarios are the most probable", "0.9", right, right.value >= 0.9),
        ("Largest gap between all-in and all-out chains", "0.1", gap, gap <= 0.1),
        ("95% intervals cover the fixed effects", None, mean_and_error(found["fixed"], 3), None),
        ("95% intervals cover the relative risks", None, mean_and_error(found["risk"], 3), None),
    ]
    show(title, ["Measure", "Target", "Figure", "Result"], rows)


def vague():
    verdicts = [judge(fit(seed, priors="paper", tune=500, draws=1000), seed) for seed in SEEDS]
    show_selection("The paper's priors", verdicts)


def uncentred():
    """The default priors on covariates that are scaled but keep their zero."""
    options = {"priors": stvcm.BayesPriors(standardize=False), "tune": 700, "draws": 1500}
    found = pd.DataFrame([judge(fit(seed, scaled=True, **options), seed) for seed in SEEDS])
    row = [found["right"].sum(), found["gap"].max(), (found["gap"] > 0.1).sum()]
    show("Without centring", ["All scenarios right, of 10", "Largest gap", "Gaps over 0.1"], [row])


def run_longer(first):
    """Do as the warning says, for each seed whose first fit did not converge."""
    rows = []
    for seed, post in first.items():
        if not post.converged:
            longer = fit(seed, thin=10)
            before, after = judge(post, seed), judge(longer, seed)
            answers = (before["right"], after["right"], longer.converged)
            rows.append(
                (seed, before["gap"], after["gap"], *("yes" if a else "no" for a in answers))
            )
    headings = ["Seed", "Gap", "Gap after", "All right", "All right after", "Converged after"]
    show("The fits that warned, run five times as long", headings, rows)


def simulation():
    full = {seed: fit(seed, thin=2) for seed in SEEDS}
    show_selection("Default priors", [judge(post, seed) for seed, post in full.items()])
    run_longer(full)

    def scores(post):
        return post.nllk_cv, post.nllk_loo, post.cpo()["unstable"].sum(), post.converged

    nllk = np.array(
        [[*(scores(fit(s, model=m)) for m in MODELS[:4]), scores(full[s])] for s in SEEDS]
    )
    scenarios = np.array([post.scenario_probabilities() for post in full.values()])
    rows = [
        (
            f"{m + 1}, {MODELS[m]}",
            f"{PAPER_NLLK[m]:.0f}",
            *(mean_and_error(values, 0) for values in nllk[:, m, :3].T),
            int(nllk[:, m, 3].sum()),
        )
        for m in range(5)
    ]
    headings = ["Model", "Paper's NLLK_CV", "NLLK_CV", "By PSIS-LOO", "Unstable rows", "Converged"]
    show("Table 1", headings, rows)
    print(f"\nModel 5 has the smallest NLLK_CV in {(nllk[:, :, 0].argmin(axis=1) == 4).sum()}.")
    rows = [
        (name, *(f"{mean_and_error(a, 2)} ({b:.2f})" for a, b in zip(ours.T, theirs, strict=True)))
        for name, ours, theirs in zip(
            COVARIATES, scenarios.swapaxes(0, 1), PAPER_SCENARIOS, strict=True
        )
    ]
    show("Table 2, with the paper's values in brackets", ["Covariate", *SCENARIOS], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # convergence is counted in Table 1
    parts = {part.__name__: part for part in (joint, jags, simulation, vague, uncentred)}
    for name in sys.argv[1:] or parts:
        parts[name]()
