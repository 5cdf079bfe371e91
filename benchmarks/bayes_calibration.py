"""Whether fit_bayes samples the right posterior and selects the right effects. Needs no R.

python benchmarks/bayes_calibration.py [joint] [jags] [simulation]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from harness import print_table, rate
from scipy import stats

import stvcm
from stvcm.bayes.priors import MODELS, SCENARIOS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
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
    headings = ["Model", "Statistics", "Root mean square z", "Largest |z|", "Of"]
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


def one_data_set(seed):
    data, edges = stvcm.datasets.simulate_counts(seed=seed)

    def fit(**options):
        formula = "cases ~ " + " + ".join(COVARIATES)
        columns = {"area": "county", "time": "year", "expected": "expected"}
        return stvcm.fit_bayes(formula, data, adjacency=edges, seed=seed, **columns, **options)

    fits = [*(fit(model=model) for model in MODELS[:4]), full := fit(thin=2)]
    scenario = full.to_arviz(log_likelihood=False).posterior["scenario"].values
    by_chain = (scenario[..., None] == np.arange(5)).mean(axis=1)
    fixed, risk = full.fixed_effects().loc[COVARIATES[:3]], full.relative_risk()
    averages = data[[f"true_{name}" for name in fixed.index]].mean().to_numpy()
    return {
        "nllk": [(f.nllk_cv, f.nllk_loo, f.cpo()["unstable"].sum(), f.converged) for f in fits],
        "scenarios": by_chain.mean(axis=0),
        "gap": np.ptp(by_chain, axis=0).max(),
        "vague": fit(priors="paper", tune=500, draws=1000).scenario_probabilities().to_numpy(),
        "fixed": ((fixed["lower"] <= averages) & (averages <= fixed["upper"])).mean(),
        "risk": data["true_risk"].between(risk["lower"], risk["upper"]).mean(),
    }


def simulation():
    runs = [one_data_set(seed) for seed in SEEDS]
    found = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    right, vague = ((found[k].argmax(axis=2) == TRUTH).all(axis=1) for k in ("scenarios", "vague"))
    gap, best = found["gap"].max(), found["nllk"][:, :, 0].argmin(axis=1) == 4
    rows = [
        ("All four true scenarios are the most probable", "0.9", rate(right), right.mean() >= 0.9),
        ("The same with priors='paper'", None, rate(vague), None),
        ("Largest gap between all-in and all-out chains", "0.1", gap, gap <= 0.1),
        ("Model 5 has the smallest NLLK_CV", None, rate(best), None),
        ("95% intervals cover the fixed effects", None, mean_and_error(found["fixed"], 3), None),
        ("95% intervals cover the relative risks", None, mean_and_error(found["risk"], 3), None),
    ]
    show(f"{len(runs)} simulated data sets", ["Measure", "Target", "Figure", "Result"], rows)
    rows = [
        (
            f"{m + 1}, {MODELS[m]}",
            f"{PAPER_NLLK[m]:.0f}",
            *(mean_and_error(values, 0) for values in found["nllk"][:, m, :3].T),
            int(found["nllk"][:, m, 3].sum()),
        )
        for m in range(5)
    ]
    headings = ["Model", "Paper's NLLK_CV", "NLLK_CV", "By PSIS-LOO", "Unstable rows", "Converged"]
    show("Table 1", headings, rows)
    rows = [
        (name, *(f"{mean_and_error(a, 2)} ({b:.2f})" for a, b in zip(ours.T, theirs, strict=True)))
        for name, ours, theirs in zip(
            COVARIATES, found["scenarios"].swapaxes(0, 1), PAPER_SCENARIOS, strict=True
        )
    ]
    show("Table 2, with the paper's values in brackets", ["Covariate", *SCENARIOS], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # convergence is counted in Table 1
    parts = {"joint": joint, "jags": jags, "simulation": simulation}
    for name in sys.argv[1:] or parts:
        parts[name]()
