"""South Carolina's murders, fitted by JAGS and by fit_bayes, as draws of the same quantities.

Run this file to renew tests/bayes/reference/jags.json (needs R, rjags and jsonlite).
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import stvcm
from stvcm.bayes.export import arviz
from stvcm.datasets import load_carolinas, load_carolinas_adjacency

REFERENCE = Path(__file__).parent / "bayes" / "reference"
COVARIATES = ["pct_black", "income", "income_support", "unemp_insurance"]
FIXED = ["Intercept", *COVARIATES]
ROWS = [0, 95, 229, 459]


def murders():
    data = load_carolinas().query("state == 'SC' and year >= 1987")
    return data.sort_values(["fips", "year"], ignore_index=True)


def fit_murders(covariates=COVARIATES, **options):
    return stvcm.fit_bayes(
        "murders ~ " + " + ".join(covariates),
        murders(),
        area="fips",
        time="year",
        adjacency=load_carolinas_adjacency(),
        expected="expected",
        unobserved="drop",
        **options,
    )


def our_draws(fit):
    """The quantities that are compared, each of shape (chains, draws)."""
    posterior, data = fit.to_arviz(log_likelihood=False).posterior, murders()
    found = {name: posterior["fixed"].sel(coefficient=name).values for name in FIXED}
    for row in ROWS:
        found[f"log risk {row}"] = (
            posterior["fixed"].values @ [1, *data.loc[row, COVARIATES]]
            + posterior["spatial"].sel(varying="Intercept", area=data["fips"][row]).values
            + posterior["temporal"].sel(coefficient="Intercept", time=data["year"][row]).values
        )
    for name in ("spatial_sd", "temporal_sd", "noise_sd", "concentration"):
        if name in posterior:
            values = posterior[name].values
            found[f"log {name}"] = np.log(values if values.ndim == 2 else values[:, :, 0])
    return found


def run_jags(form, draws, *, tune=1000, glm=True, seed=1):
    """One chain of the same quantities from JAGS, and its report of the time taken."""
    data = murders()
    area, labels = pd.factorize(data["fips"], sort=True)
    edges = load_carolinas_adjacency().apply(labels.get_indexer).to_numpy()
    contacts = np.zeros((46, 46))
    contacts[tuple(edges[(edges >= 0).all(axis=1)].T)] = 1
    contacts += contacts.T
    raw, time = data[COVARIATES].to_numpy(float), data["year"].to_numpy() - 1987
    x = np.column_stack([np.ones(len(raw)), (raw - raw.mean(axis=0)) / raw.std(axis=0)])
    table = {"y": data["murders"], "E": data["expected"], "x": x}
    table |= {"area": area + 1, "time": time + 1, "N": len(x), "p": x.shape[1], "n": 46, "T": 10}
    job = {"form": form, "glm": glm, "draws": draws, "tune": tune, "seed": seed, "data": table}
    job["Q"] = np.diag(contacts.sum(axis=1)) - contacts + 1 / 46
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "job.json"), Path(folder, "draws.csv")
        source.write_text(json.dumps(job, default=lambda values: values.tolist()))
        command = ["Rscript", REFERENCE / "jags.R", source, target]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        chain = pd.read_csv(target)

    alpha, b, gamma = (chain.filter(regex=rf"^{v}\[").to_numpy() for v in ("alpha", "b", "gamma"))
    slopes = alpha[:, 1:] / raw.std(axis=0)
    level = alpha[:, 0] + b.mean(axis=1) + gamma.mean(axis=1) - slopes @ raw.mean(axis=0)
    found = dict(zip(FIXED, [level, *slopes.T], strict=True))
    for row in ROWS:
        found[f"log risk {row}"] = alpha @ x[row] + b[:, area[row]] + gamma[:, time[row]]
    names = {"tau_space": "spatial_sd", "tau_time": "temporal_sd", "tau_noise": "noise_sd"}
    found |= {f"log {new}": -0.5 * np.log(chain[old]) for old, new in names.items() if old in chain}
    if "M" in chain:
        found["log concentration"] = np.log(chain["M"])
    report = json.loads(done.stdout.strip().splitlines()[-1])
    return {name: np.asarray(values)[None] for name, values in found.items()}, report


def moments(draws):
    """Each quantity's posterior mean and standard deviation, with their Monte Carlo errors."""

    def error(values):
        return float(values.std() / np.sqrt(arviz().ess(values, method="mean")))

    return {
        name: {
            "mean": [v.mean(), error(v)],
            "sd": [v.std(), error((v - v.mean()) ** 2) / (2 * v.std())],
        }
        for name, v in draws.items()
    }


def z_against_jags(fit):
    """Our moments less the stored ones of JAGS, in units of their joint Monte Carlo error."""
    theirs = json.loads((REFERENCE / "jags.json").read_text())[fit.model]
    ours = moments(our_draws(fit))
    assert set(ours) == set(theirs)
    return pd.Series(
        {
            f"{moment} of {name}": (ours[name][moment][0] - value)
            / np.hypot(ours[name][moment][1], error)
            for name, pairs in theirs.items()
            for moment, (value, error) in pairs.items()
        }
    )


if __name__ == "__main__":
    stored = {}
    for model, form, length in (
        ("convolution", "marginal", 10_000),
        ("dirichlet", "dirichlet", 20_000),
    ):
        draws, report = run_jags(form, length, glm=model == "dirichlet")  # whichever mixes better
        stored |= {"version": report["version"], model: moments(draws)}
    (REFERENCE / "jags.json").write_text(json.dumps(stored, indent=1) + "\n")
