"""The words, tables and maps that present a local fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import check_choice, check_level
from stvcm.local.estimates import AT_BOUND, CONVERGED, FAILED, SEPARATED
from stvcm.local.families import Array
from stvcm.plotting.figures import panels, plain
from stvcm.plotting.maps import draw_map
from stvcm.report.summary import Facts, Notes, Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stvcm.local.result import LocalFit

_MEANINGS = {
    AT_BOUND: "the likelihood still rises at the limit of gamma",
    SEPARATED: "the rows with most weight are classified without error",
    FAILED: "the weights leave too little information, so the estimates are NaN",
}
_POOR_RATIO = -10  # a fixed gamma that loses this much to the global model is plainly not true


def adjust(pvalues: Array, focal: Array) -> tuple[Array, Array]:
    """Benjamini-Hochberg and Bonferroni p-values. A repeated place is one test."""
    _, first, place = np.unique(focal, axis=0, return_index=True, return_inverse=True)
    count = len(first)
    order = np.argsort(pvalues[first])  # NaN goes last, and stays NaN
    scaled = pvalues[first][order] * count / np.arange(1, count + 1)
    adjusted = np.empty(count)
    adjusted[order] = np.fmin.accumulate(scaled[::-1])[::-1]
    return adjusted[place.ravel()].clip(max=1), (pvalues * count).clip(max=1)


def tally(status: np.ndarray) -> str:
    """The statuses other than "converged", counted and explained; empty if there are none."""
    counts = {name: int((status == name).sum()) for name in _MEANINGS}
    return "; ".join(f"{n:,} {name} ({_MEANINGS[name]})" for name, n in counts.items() if n)


def cautions(diagnostics: pd.DataFrame, gamma: float | None) -> list[str]:
    """What a user must hear about, both as warnings and in the summary."""
    found = []
    if trouble := tally(diagnostics["status"].to_numpy()):
        remedy = "fix gamma=" if gamma is None else "try a gamma nearer 0"
        found.append(
            f"Not all of the {len(diagnostics):,} focal points converged: {trouble}. "
            f"See diagnostics['status']; use fewer terms, or {remedy}."
        )
    if gamma is not None and (diagnostics["lr"] < _POOR_RATIO).mean() > 0.5:
        found.append(
            f"At most focal points gamma={gamma:g} fits far worse than the global model. Standard "
            "errors take it to be true, so do not rely on them: leave gamma= out to estimate it."
        )
    return found


def summarise(fit: LocalFit, level: float) -> Summary:
    """See `LocalFit.summary`."""
    check_level(level)
    diagnostics, projection, size = fit.diagnostics, fit._places.projection, 1 - level
    converged = (diagnostics["status"] == CONVERGED).to_numpy()
    facts = {
        "Formula": fit.formula,
        **({"Event": str(fit._labels[1])} if fit._labels else {}),
        "Rows": fit.nobs,
        "Focal points converged": f"{converged.sum():,} of {len(converged):,}",
        "Gamma": "estimated" if fit._gamma is None else f"fixed at {fit._gamma:g}",
        "Global log likelihood": fit.global_fit.llf,
    }
    local = _quartiles(fit.params[converged])
    local["significant"] = (fit.pvalues[converged] < size).sum()
    tests = {
        "Unadjusted": int((diagnostics["pvalue"] < size).sum()),
        "False discovery rate": int((diagnostics["pvalue_adjusted"] < size).sum()),
        "Bonferroni": int((diagnostics["pvalue_bonferroni"] < size).sum()),
    }
    unit = "square km" if projection.active else "squared unit of the coordinates"
    tails = fit._tail_factor()
    notes = [
        *cautions(diagnostics, fit._gamma),
        f"Gamma is per {unit}. Where it is positive, far rows count less; where negative, more.",
        "The local tests are strongly dependent: homogeneity_test() gives one overall p-value.",
        f"P-values use lr / {tails:.2f}, to allow for heavy tails." if tails > 1 else "",
        projection.note(),
        fit._mask.note(),
    ]
    model = "linear" if fit.family == "gaussian" else fit.family
    return Summary(
        f"Geographically weighted {model} model",
        [
            Facts(None, facts),
            Table("Global model", fit.global_fit.table(level=level)),
            Table("Local coefficients, over the points that converged", local),
            Table("Local fits", _quartiles(diagnostics[["gamma", "loglik", "lr"]])),
            Facts(f"Focal points that beat the global model at {100 * size:.3g}%", tests),
            Notes("Notes", notes),
        ],
    )


def _quartiles(table: pd.DataFrame) -> pd.DataFrame:
    spread = table.quantile([0, 0.25, 0.5, 0.75, 1]).T
    return spread.set_axis(["min", "25%", "median", "75%", "max"], axis=1)


def draw(
    fit: LocalFit, names: str | Sequence[str] | None, level: float, polygons: Any, ax: Any
) -> Figure:
    """See `LocalFit.plot`."""
    check_level(level)
    params, pvalues, diagnostics = fit.params, fit.pvalues, fit.diagnostics
    names = list(params.columns if names is None else [names] if isinstance(names, str) else names)
    for name in names:
        check_choice("names", name, [*params.columns, "gamma", "lr"])
    places = fit._places
    if places.crs is not None and getattr(polygons, "crs", None) is not None:
        polygons = polygons.to_crs(places.crs)
    x, y = places.projection.map_points(fit.focal_points.to_numpy()).T
    converged = (diagnostics["status"] == CONVERGED).to_numpy()

    figure, axes = panels(len(names), ax, size=(4.6, 3.7))
    for panel, name in zip(axes, names, strict=True):
        is_coefficient = name in params.columns
        values = (params if is_coefficient else diagnostics)[name].to_numpy()
        pvalue = pvalues[name] if is_coefficient else diagnostics["pvalue_adjusted"]
        shown = converged & (pvalue.to_numpy() < 1 - level)
        draw_map(
            panel,
            x,
            y,
            values,
            label="coefficient" if is_coefficient else name,
            diverging=is_coefficient or name != "lr",
            # Grey points can be extreme, and must not wash out the colours of the others.
            limits=(values[shown].min(), values[shown].max()) if shown.any() else None,
            muted=~shown,
            polygons=polygons,
            aspect=places.projection.aspect,
        )
        xlabel, ylabel = map(plain, places.projection.map_names)
        panel.set(xlabel=xlabel, ylabel=ylabel)
        panel.set_title(
            f"{plain(name)}\n{shown.sum():,} of {len(shown):,} significant; others grey",
            fontsize="medium",
        )
    return figure
