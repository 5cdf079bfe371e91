"""The summaries of a fit and of a homogeneity test."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from stvcm.inference.monte_carlo import pvalue_relation
from stvcm.mixed_frequency.design import COUNT, SummedDesign
from stvcm.mixed_frequency.joint import PanelEstimate
from stvcm.report.summary import Facts, Notes, Summary, Table

GROUPS = {"unit": "units", "time": "periods"}
STATISTICS = {"d": "Mean gap D", "q": "Dispersion Q"}
_MOST_SHOWN = 30


def fit_summary(fit: Any) -> Summary:
    """Of a `MixedFrequencyFit`."""
    design, rows, estimate = fit._design, fit._rows, fit._estimate
    facts = {
        "Formula": fit.formula,
        "Method": {"reml": "REML", "backfit": "backfitting"}[fit.method],
        "Converged": estimate.converged,
        "Rows": len(rows.y),
        "Units": len(rows.unit_codes),
        "Periods": len(np.unique(rows.period)),
        "Sub-periods": " to ".join(map(str, dict.fromkeys(rows.subperiods))),
        "Joined on": design.keys,
        "AR(1) correlation": estimate.rho,
        "AR(1) step": str(rows.calendar.step),
        "Error SD": np.sqrt(estimate.scale),
        "Innovation SD": np.sqrt(estimate.scale * (1 - estimate.rho**2)),
    }
    coefficients, notes = fit.params.to_frame(), list(fit._notes)
    if fit.method == "reml":
        parts = [coefficients, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()]
        coefficients = pd.concat(parts, axis=1)
        facts["Standard errors"] = "by period" if fit.cov_type == "cluster" else "model-based"
    else:
        facts["Passes"] = estimate.steps
        notes.append("Backfitting gives no standard errors; method='reml' does.")
    if design.counted:
        notes.append(f"{COUNT} is what one more sub-period with an average reading adds.")
    return Summary(
        "Mixed-frequency panel with AR(1) errors",
        [
            Facts(None, facts),
            Table("Coefficients", coefficients),
            Table("Smooths, summed over sub-periods", _smooths(design, estimate)),
            Table("Random effects", _random_effects(design, estimate)),
            Notes("Notes", notes),
        ],
    )


def _smooths(design: SummedDesign, estimate: PanelEstimate) -> pd.DataFrame:
    table = []
    for smooth, block in zip(design.smooths, design.blocks, strict=True):
        sizes = [reading.margin.k for reading in smooth.readings]
        k = sizes[0] if len(sizes) == 1 else " x ".join(map(str, sizes))
        ends = smooth.readings[0 if smooth.has_effect(0) else 1].quantiles[[0, -1]]
        table.append((k, estimate.edf[block].sum(), *ends))
    labels = [smooth.label for smooth in design.smooths]
    return pd.DataFrame(table, labels, ["k", "edf", "from", "to"])


def _random_effects(design: SummedDesign, estimate: PanelEstimate) -> pd.DataFrame:
    table = {}
    if design.random and (solution := estimate.solution) is not None:
        sds = np.sqrt(solution.scale * solution.variances[-len(design.random) :])
        for term, block, sd in zip(design.random, design.random_blocks, sds, strict=True):
            table[term.label] = len(term.factor), estimate.edf[block].sum(), sd
    return pd.DataFrame(list(table.values()), list(table), ["levels", "edf", "sd"])


def stated_pvalue(test: Any, at_most: str = "<=") -> str:
    """As "= 0.03". Where no null replicate was as large, the simulation gives only a bound."""
    floor = pvalue_relation(test.pvalue, len(test._null)) == "<="
    return f"{at_most} {test.pvalue:.2g}" if floor else f"= {test.pvalue:.3g}"


def homogeneity_summary(test: Any) -> Summary:
    """Of a `PanelHomogeneityTest`."""
    groups, table, notes = GROUPS[test.across], test.intervals, list(test._notes)
    pvalue = stated_pvalue(test).removeprefix("= ")
    facts = {
        STATISTICS[test.kind]: test.statistic,
        f"Critical value at {100 * (1 - test.level):g}%": test.critical_value,
        "p-value": pvalue,
        "Median estimate": table["estimate"].median(),
        groups.capitalize(): len(table),
        "Standing out": len(test.standouts),
        "Pairs resamples": test._n_boot,
        "Null replicates": len(test._null),
    }
    if pvalue.startswith("<"):
        notes.append("No null replicate was as large: raise n_sim to resolve a smaller p-value.")
    if test.kind == "d" and test.statistic == 0:
        notes.append("All the intervals overlap, so D is 0. statistic='q' grades the evidence.")
    standing = table[table["stands_out"]].drop(columns="stands_out")
    if len(standing) > _MOST_SHOWN:
        notes.append(
            f"Only the first {_MOST_SHOWN} that stand out are shown; .intervals has them all."
        )
    return Summary(
        f"Test that {test.name} has one coefficient across {groups}",
        [
            Facts(None, facts),
            Table(f"{groups.capitalize()} that stand out", standing.head(_MOST_SHOWN)),
            Notes("Notes", notes),
        ],
    )
