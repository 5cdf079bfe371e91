"""The sections of a fit's summary."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.design import Side
from stvcm.errors import listing
from stvcm.results.fit.record import Record
from stvcm.results.fit.serial import serial_caution
from stvcm.results.fit.tables import group_table, with_intervals
from stvcm.results.fit.targets import terms_of, varying
from stvcm.results.summary import Facts, Notes, Summary, Table


def summarise(record: Record, terms: pd.DataFrame, aic: float) -> Summary:
    design = record.design
    random = terms.index.isin([term.label for term in design.random])
    groups = (
        []
        if design.group is None
        else [Table("Groups, with the average of each one's own coefficients", group_table(record))]
    )
    cautions = [*record.cautions, "" if record.frame is None else serial_caution(record)]
    return Summary(
        "Varying coefficient model",
        [
            Facts(None, _facts(record, aic)),
            Facts("How the formula was read", _reading(record), listed=True),
            Table(
                "Parametric coefficients (a varying one's average), with 95% intervals",
                with_intervals(record, 0.95),
            ),
            Table("Smooth terms", terms[~random]),
            Table("Random effects", _random_effects(record, terms[random])),
            *groups,
            Notes("Notes", _notes(record, terms)),
            Notes("Warnings", [caution for caution in cautions if caution]),
        ],
    )


def _random_effects(record: Record, terms: pd.DataFrame) -> pd.DataFrame:
    levels = pd.Series({term.label: len(term.factor) for term in record.design.random}, dtype=int)
    table = terms.assign(levels=levels.reindex(terms.index), sd=np.sqrt(terms["variance"]))
    return table[["levels", "edf", "variance", "sd", "statistic", "pvalue"]]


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
        own = [t.label.removesuffix(f":{t.coefficient}") for t in terms_of(design, name)]
        key = name if name == "Intercept" else f"Coefficient of {name}"
        reading[key] = " + ".join(["constant", *dict.fromkeys(own)])
    constant = [name for name in design.parametric.names if name not in varying(design)]
    sides = dict.fromkeys(side for term in design.terms for side in term.sides)
    others = {
        "Constant coefficients": ", ".join(constant),
        **_bases(sides),
        "Offset": " + ".join(offset.source.name for offset in design.offsets),
        "Weights": record.observations.weights or "",
        "Random effects": ", ".join(term.label for term in design.random),
        "Errors": _errors(record),
    }
    if design.group is not None:
        others["Groups"] = (
            f"{len(design.group)} of {design.group.name}, whose deviations sum to zero, with "
            f"{'separate' if record.grouping.separate else 'shared'} variances"
        )
    return reading | {key: value for key, value in others.items() if value}


def _errors(record: Record) -> str:
    given, group = record.observations, record.design.group
    unit = dict.fromkeys([*given.unit, *([] if group is None else [group.name])])
    return "" if given.time is None else f"AR(1) over {given.time}, within each {', '.join(unit)}"


def _bases(sides: Iterable[Side]) -> dict[str, str]:
    bases: dict[str, list[str]] = {}
    for side in sides:
        sources = tuple(source.name for source in side.domain.sources)
        origin = "" if sources == side.domain.names else f" (from {', '.join(sources)})"
        key = f"Basis of {', '.join(side.domain.names)}"
        bases.setdefault(key, []).append(f"{side.bs}, k={side.margin.k}{origin}")
    return {key: "; ".join(dict.fromkeys(kinds)) for key, kinds in bases.items()}


def _notes(record: Record, terms: pd.DataFrame) -> list[str]:
    notes = [*record.notes, *(d.projection.note() for d in record.design.domains if d.projection)]
    zero = terms.index[terms["variance"] == 0]
    if len(zero):
        notes.append(
            f"Variance estimated as zero: {listing(zero, 12)}. An s() term is then a line or "
            "plane, and a ti() term or a random effect drops out. This is not a failure to "
            "converge."
        )
    return [note for note in notes if note]
