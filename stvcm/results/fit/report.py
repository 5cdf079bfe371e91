"""The sections of a fit's summary."""

from __future__ import annotations

from typing import Any

import pandas as pd

from stvcm.design.design import Side
from stvcm.results.fit.check import serial_caution
from stvcm.results.fit.record import Record
from stvcm.results.fit.tables import group_table, parametric_table
from stvcm.results.fit.targets import varying
from stvcm.results.summary import Facts, Notes, Summary, Table


def summarise(record: Record, terms: pd.DataFrame, aic: float) -> Summary:
    design = record.design
    random = terms.index.isin([term.label for term in design.random])
    groups = (
        []
        if design.group is None
        else [Table("Groups (coefficients are averages)", group_table(record))]
    )
    cautions = [*record.cautions, "" if record.frame is None else serial_caution(record)]
    return Summary(
        "Varying coefficient model",
        [
            Facts(None, _facts(record, aic)),
            Facts("How the formula was read", _reading(record)),
            Table("Parametric coefficients", parametric_table(record)),
            Table("Smooth terms", terms[~random]),
            Table("Random effects", terms[random]),
            *groups,
            Notes("Notes", _notes(record, terms)),
            Notes("Warnings", [caution for caution in cautions if caution]),
        ],
    )


def _facts(record: Record, aic: float) -> dict[str, Any]:
    solution, family = record.solution, record.estimate.family
    method = "REML" if record.restricted else "ML"
    native = record.backend == "native"
    facts: dict[str, Any] = {
        "Formula": record.design.parsed.text,
        "Family": str(family),
        "Method": method
        + ("" if family.linear else " (Laplace)")
        + ("" if native else " (MixedLM)"),
        "Rows": solution.products.nobs,
        "Converged": ("yes" if solution.converged else "NO") + f", {solution.steps} steps" * native,
        "Total edf": float(solution.edf.sum()),
        "Scale": solution.scale,
        f"{method} log likelihood": -solution.criterion / 2,
        "AIC": aic,
    }
    if record.estimate.rho is not None:
        facts["AR(1) correlation"] = record.estimate.rho
    if family.name == "negative_binomial":
        facts["Theta"] = family.shape
    if family.linear and record.frame is not None:
        y, mean, _ = record.fitted
        weights = record.observations.response(record.kept())[1]
        total = weights @ (y - weights @ y / weights.sum()) ** 2
        facts["R-squared"] = float(1 - weights @ (y - mean) ** 2 / total)
    return facts


def _reading(record: Record) -> dict[str, str]:
    design, labels = record.design, record.observations.labels
    response = design.response.name + (f" (1 is {labels.labels[1]!r})" if labels else "")
    reading = {"Response": response}
    for name in varying(design):
        own = [t.label.removesuffix(f":{name}") for t in design.terms if t.coefficient == name]
        reading[f"Coefficient of {name}"] = " + ".join(["constant", *own])
    constant = [name for name in design.parametric.names if name not in varying(design)]
    sides = dict.fromkeys(side for term in design.terms for side in term.sides)
    others = {
        "Constant coefficients": ", ".join(constant),
        "Bases": "; ".join(dict.fromkeys(map(_basis, sides))),
        "Offset": " + ".join(offset.source.name for offset in design.offsets),
        "Weights": record.observations.weights or "",
        "Random effects": ", ".join(f"{t.label} ({len(t.factor):,} levels)" for t in design.random),
    }
    if design.group is not None:
        others["Groups"] = (
            f"{len(design.group)} of {design.group.name}, whose deviations sum to zero, with "
            f"{'separate' if record.grouping.separate else 'shared'} variances"
        )
    return reading | {key: value for key, value in others.items() if value}


def _basis(side: Side) -> str:
    domain = side.domain
    sources = tuple(source.name for source in domain.sources)
    origin = "" if sources == domain.names else f" (from {', '.join(sources)})"
    return f"{', '.join(domain.names)}{origin}: {side.bs}, k={side.margin.k}"


def _notes(record: Record, terms: pd.DataFrame) -> list[str]:
    notes = [*record.notes, *(d.projection.note() for d in record.design.domains if d.projection)]
    zero = terms.index[terms["variance"] == 0]
    if len(zero):
        notes.append(
            f"Variance estimated as zero: {', '.join(zero)}. Such a term keeps only its "
            "unpenalized part, which for s() is a line or plane."
        )
    return [note for note in notes if note]
