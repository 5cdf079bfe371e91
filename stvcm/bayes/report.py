"""A fit's summary, and its ranking among other fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stvcm.bayes import checks, tables
from stvcm.bayes.posterior import Posterior
from stvcm.bayes.priors import MODELS, BayesPriors
from stvcm.errors import DataError, listing, warn
from stvcm.report.summary import Facts, Notes, Summary, Table


def summarise(fit: Posterior, level: float) -> Summary:
    """See `BayesFit.summary`."""
    counts, (chains, draws, _) = fit._counts, fit._draws.fixed.shape
    presets = {BayesPriors(): "default", BayesPriors.paper(): "paper"}
    facts = {
        "Formula": fit.formula,
        "Model": f"{fit.model} (Model {MODELS.index(fit.model) + 1})",
        "Priors": presets.get(fit.priors, "custom"),
        "Overdispersion": "allowed for" if fit.overdispersion else "not added",
        "Rows": fit.nobs,
        "Areas": len(counts.graph.labels),
        "Times": len(counts.times),
        "Chains": f"{chains} x {draws:,} draws",
        "Tuning, thinning": f"{fit.tune:,}, {fit.thin:,}",
        "NLLK_CV (CPO)": f"{fit.nllk_cv:,.1f}",
        "NLLK (PSIS-LOO)": f"{fit.nllk_loo:,.1f}",
        "Converged": "yes" if fit.converged else "no",
    }
    mixing = fit._mixing.xs("fixed", level="effect").copy()
    mixing[["ess_bulk", "ess_tail"]] = mixing[["ess_bulk", "ess_tail"]].round().astype("Int64")
    title = f"Fixed effects: averages over areas and times, with {100 * level:g}% intervals"
    fixed = tables.fixed_effects(counts, fit._draws, level).join(mixing)
    sections: list[Any] = [Facts(None, facts), Table(title, fixed)]
    notes = [*fit._warnings, *counts.notes, _unstable_note(fit), _truncation_note(fit)]
    if fit.select and len(counts.names) > 1:
        inclusion = tables.inclusion(counts, fit._draws, fit.priors)
        scenarios = tables.scenario_probabilities(counts, fit._draws)
        shown = inclusion.map("{:.3f}".format)
        factors = [column for column in inclusion if column.startswith("bf_")]
        shown[factors] = inclusion[factors].map(_bayes_factor)
        sections += [
            Table("Scenario probabilities", scenarios.map("{:.3f}".format)),
            Table("Inclusion probabilities and Bayes factors", shown),
        ]
        if inclusion[factors].isin([0, np.inf]).any(axis=None):
            notes.append("A Bayes factor of 0 or inf is beyond what this many draws can measure.")
        notes.append(_confounding_note(fit))
    return Summary("Bayesian space-time model for counts", [*sections, Notes("Notes", notes)])


def _bayes_factor(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _unstable_note(fit: Posterior) -> str:
    if not (count := int(fit._scores["unstable"].sum())):
        return ""
    return (
        f"The CPO is unstable for {count:,} of {fit.nobs:,} rows (Pareto k above "
        f"{checks.MOST_PARETO_K}), which tends to make both scores too small: see cpo()."
    )


def _truncation_note(fit: Posterior) -> str:
    """Name the spatial effects that often use every atom."""
    if "concentration" not in fit._draws.hyperparameters:
        return ""
    every, clustered = -(-fit._draws.size // 500), range(fit._draws.spatial.shape[2])
    spatial = np.stack([fit._draws.atom_values(k)[:, ::every] for k in clustered], axis=2)
    used = 1 + (np.diff(np.sort(spatial), axis=-1) > 0).sum(axis=-1)
    full = np.flatnonzero((used == fit.truncation).mean(axis=(0, 1)) > 0.25)
    if not len(full):
        return ""
    names = listing(fit._counts.names[k] for k in full)
    return f"All {fit.truncation} clusters are often in use for {names}: try a larger truncation=."


def _confounding_note(fit: Posterior) -> str:
    """Name the covariates whose varying effect the intercept could take over."""
    counts, x = fit._counts, pd.DataFrame(fit._counts.x, columns=list(fit._counts.names))
    sentences = []
    for codes, what, effect in (
        (counts.area, "areas", "spatial"),
        (counts.time, "times", "temporal"),
    ):
        within = (x - x.groupby(codes).transform("mean")).var()
        if len(names := x.columns[within < 0.01 * x.var()]):
            sentences.append(
                f"Nearly all the variation in {listing(names)} is between {what}, so only the "
                f"prior tells a {effect} effect of theirs from the intercept's."
            )
    return " ".join(sentences)


def compare(fits: Sequence[Posterior], names: Sequence[str]) -> pd.DataFrame:
    """Fits to the same counts, from the best PSIS-LOO score down, with paired standard errors."""
    cells, scores, rows = [], [], []
    for fit, name in zip(fits, names, strict=True):
        counts = fit._counts
        order = np.lexsort((counts.time, counts.area))
        keys = (counts.area[order], counts.times[counts.time[order]], counts.y[order])
        cells.append(np.array(keys))
        if not np.array_equal(cells[0], cells[-1]):
            raise DataError(
                f"{name!r} and {names[0]!r} were fitted to different counts ({fit.nobs:,} and "
                f"{fits[0].nobs:,} rows), so their scores cannot be compared. Fit both to the "
                "same rows, with the same response, area and time columns."
            )
        scores.append(-fit._scores["log_loo"][order])
        unstable = int(fit._scores["unstable"].sum())
        rows.append((fit.model, fit.nllk_cv, fit.nllk_loo, unstable, fit.converged))
    table = pd.DataFrame(
        rows, list(names), ["model", "nllk_cv", "nllk_loo", "unstable", "converged"]
    )
    gaps = np.array(scores) - scores[int(np.argmin(table["nllk_loo"]))]
    table.insert(3, "difference", gaps.sum(axis=1))
    table.insert(4, "se", np.sqrt(gaps.shape[1]) * gaps.std(axis=1))
    if not table["converged"].all():
        stuck = listing(table.index[~table["converged"]])
        warn(f"The chains of {stuck} have not converged, so the ranking may change.")
    return table.sort_values("nllk_loo", kind="stable")
