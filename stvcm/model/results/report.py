"""The sections of a fit's summary."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.terms import MarginalSmooth
from stvcm.errors import listing
from stvcm.linalg.blas import one_thread_pool
from stvcm.model.checking.dependence import caution
from stvcm.model.checking.goodness import Goodness
from stvcm.model.coefficients.functions import terms_of, varying
from stvcm.model.fitted import FittedModel
from stvcm.model.results.error_model import describe_errors, error_notes
from stvcm.model.results.tables import group_table, with_intervals
from stvcm.model.testing.comparison import aic, corrected_aic
from stvcm.report.formatting import format_label
from stvcm.report.summary import Facts, Notes, Summary, Table


@one_thread_pool()
def summarise(model: FittedModel, terms: pd.DataFrame) -> Summary:
    design = model.design
    random = terms.index.isin([term.label for term in design.random])
    groups = (
        []
        if design.group is None
        else [Table("Groups, with the average of each one's own coefficients", group_table(model))]
    )
    cautions = [*model.cautions, caution(model)]
    return Summary(
        "Varying coefficient model",
        [
            Facts(None, _facts(model)),
            Facts("How the formula was read", _reading(model), listed=True),
            Facts("Correlated errors", describe_errors(model), listed=True),
            Table(
                "Parametric coefficients (a varying one's average), with 95% intervals",
                with_intervals(model, 0.95),
            ),
            Table("Smooth terms", terms[~random]),
            Table("Random effects", _random_effects(model, terms[random])),
            *groups,
            Notes("Notes", _notes(model, terms)),
            Notes("Warnings", list(filter(None, cautions))),
        ],
    )


def _random_effects(model: FittedModel, terms: pd.DataFrame) -> pd.DataFrame:
    levels = pd.Series({term.label: len(term.factor) for term in model.design.random}, dtype=int)
    table = terms.assign(levels=levels.reindex(terms.index), sd=np.sqrt(terms["variance"]))
    return table[["levels", "edf", "variance", "sd", "statistic", "pvalue"]]


def _facts(model: FittedModel) -> dict[str, Any]:
    solution, family = model.solution, model.solution.family
    method = "REML" if model.restricted else "ML"
    approximation = "" if family.linear else " (Laplace)"
    if not family.linear and solution.errors is not None:
        approximation = " (EP)" if solution.errors.latent is None else " (PQL)"
    quasi = "" if family.has_likelihood else "quasi-"
    criterion = {f"{method} log {quasi}likelihood": -solution.criterion / 2}
    if model.gcv is not None:
        method, approximation = "GCV.Cp", ""
        criterion = {"UBRE score" if family.known_scale else "GCV score": model.gcv}
    if solution.penalty.gamma != 1:
        criterion["Smoothing gamma"] = solution.penalty.gamma
    native = model.backend == "native"
    facts: dict[str, Any] = {
        "Formula": model.design.parsed.text,
        "Family": str(family),
        "Method": method + approximation + ("" if native else " (MixedLM)"),
        "Rows": solution.nobs,
        "Converged": ("yes" if solution.converged else "NO") + f", {solution.steps} steps" * native,
        "Total edf": float(solution.edf.sum()),
        "Scale": solution.scale,
        **criterion,
        "AIC": aic(model),
    }
    if family.has_likelihood and model.gcv is None:
        facts["AIC, corrected"] = corrected_aic(model)
    if model.ar1 is not None:
        facts["AR(1) correlation"] = model.solution.rho
        facts["AR(1) step"] = str(model.ar1.step_in(model.kept()))
    facts |= {name.replace("_", " ").capitalize(): v for name, v in family.parameters.items()}
    # On a curved link, means without their correlated errors are not those of the data.
    if model.frame is not None and (family.linear or model.errors is None):
        goodness = Goodness.of(model)
        facts["Deviance explained"] = goodness.deviance_explained
        if model.design.parsed.mgcv:
            facts["Adjusted R-squared"] = goodness.adjusted_r_squared(solution.edf.sum())
        elif family.linear:
            facts["R-squared"] = goodness.r_squared
    return facts


def _reading(model: FittedModel) -> dict[str, str]:
    design, labels = model.design, model.design.response.labels
    response = design.response.name + (f" (1 is {labels.labels[1]!r})" if labels else "")
    reading = {"Response": response}
    for name in varying(design):
        own = [t.label.removesuffix(f":{t.coefficient}") for t in terms_of(design, name)]
        key = name if name == "Intercept" else f"Coefficient of {name}"
        reading[key] = " + ".join(["constant", *dict.fromkeys(own)])
    constant = [name for name in design.parametric.names if name not in varying(design)]
    marginals = dict.fromkeys(marginal for term in design.terms for marginal in term.marginals)
    others = {
        "Constant coefficients": ", ".join(constant),
        **_bases(marginals),
        "Offset": " + ".join(offset.source.name for offset in design.offsets),
        "Weights": model.design.response.weights or "",
        "Random effects": ", ".join(term.label for term in design.random),
        "Errors": _errors(model),
    }
    if design.group is not None:
        others["Groups"] = (
            f"{len(design.group)} of {design.group.name}, whose deviations sum to zero, with "
            f"{'separate' if model.grouping.separate else 'shared'} variances"
        )
    return reading | {key: value for key, value in others.items() if value}


def _errors(model: FittedModel) -> str:
    given, group = model.ar1, model.design.group
    if given is None:
        return ""
    unit = dict.fromkeys([*given.unit, *([] if group is None else [group.name])])
    return f"AR(1) over {given.time}, within each {', '.join(unit)}"


def _bases(marginals: Iterable[MarginalSmooth]) -> dict[str, str]:
    bases: dict[str, list[str]] = {}
    for marginal in marginals:
        if marginal.domain.levels is not None:
            continue
        sources = tuple(source.name for source in marginal.domain.sources)
        origin = "" if sources == marginal.domain.names else f" (from {', '.join(sources)})"
        key = f"Basis of {', '.join(marginal.domain.names)}"
        bases.setdefault(key, []).append(
            f"{marginal.bs}, k={marginal.margin.k}{origin}{_period(marginal)}"
        )
    return {key: "; ".join(dict.fromkeys(kinds)) for key, kinds in bases.items()}


def _period(marginal: MarginalSmooth) -> str:
    """The two values that a cyclic smooth takes to be the same."""
    if marginal.margin.period is None:
        return ""
    start, end = (
        f"{value:.6g}" if isinstance(value, float) else format_label(value)
        for value in marginal.domain.axes[0].decode(marginal.margin.period)
    )
    return f", period from {start} to {end}"


def _notes(model: FittedModel, terms: pd.DataFrame) -> list[str]:
    domains = [*model.design.domains, *(model.errors.domains if model.errors else ())]
    projections = dict.fromkeys(d.projection.note() for d in domains if d.projection)
    notes = [*model.notes, *projections, *error_notes(model)]
    zero = terms.index[terms["variance"] == 0]
    if len(zero):
        notes.append(
            f"Variance estimated as zero: {listing(zero, 12)}. An s() term is then a line or "
            "plane, and a ti() term or a random effect drops out. This is not a failure to "
            "converge."
        )
    return [note for note in notes if note]
