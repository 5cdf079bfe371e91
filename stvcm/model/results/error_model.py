"""A fit's error model in the data's units, and in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stvcm.correlation.covariance import PARTS, VARIANCES
from stvcm.correlation.parts import bounds
from stvcm.design.domains import Domain
from stvcm.model.fitted import FittedModel

_NAMES = {
    "lasting_field": "Lasting, shared with nearby places",
    "lasting_own": "Lasting, each place's own",
    "passing_field": "Passing, shared with nearby places",
    "passing_own": "Passing, each place's own",
    "common": "Passing, common to all places",
    "noise": "Each row's own noise",
}


def error_estimates(model: FittedModel) -> pd.Series | None:
    """SDs are those of the errors, not of their shocks, so their squares add up."""
    design, fitted = model.errors, model.solution.errors
    if design is None or fitted is None:
        return None
    covariance, estimates = fitted.covariance, {}
    for name, value in covariance.values.items():
        part, _, kind = name.partition("_")
        if name == "noise" and model.solution.family.estimate_shape:
            continue  # it is reported as the family's own parameter
        if name in VARIANCES:
            variance = covariance.field_variance(part) if kind == "field" else value
            if part in ("passing", "common"):
                variance /= 1 - covariance.rho**2
            estimates[f"{name}_sd"] = np.sqrt(variance * model.solution.scale)
        elif kind == "range":
            real = covariance[f"{part}_field"] > 0
            estimates[name] = covariance.range(part) * design.spacing if real else np.nan
        elif name == "angle":
            estimates |= {"rho": covariance.rho, "time_step": design.step}
        else:
            estimates[name] = value
    return pd.Series(estimates, dtype=float, name="correlation")


def describe_errors(model: FittedModel) -> dict[str, str]:
    """The summary's lines on the error model; none if the errors are independent."""
    design, found = model.errors, error_estimates(model)
    if design is None or found is None or model.solution.errors is None:
        return {}
    over = [f"{len(design.space.points):,} places ({_names(design.space)})"] if design.space else []
    over += [f"{len(design.time.points):,} times ({_names(design.time)})"] if design.time else []
    lines = {"Correlated over": " and ".join(over) + ", as read off the formula" * design.automatic}
    for name, title in _NAMES.items():
        if (sd := found.get(f"{name}_sd")) is not None:
            lines[title] = f"SD {_rounded(sd)}" if sd else "none (SD at its bound of 0)"
            if name.endswith("_field") and sd and design.space is not None:
                reach = _rounded(found[name.replace("field", "range")])
                lines[title] += f", range {reach} {_distance_unit(design.space)}"
    if design.time is not None:
        lines["Persistence"] = (
            f"the passing parts have correlation {found['rho']:.3f} "
            f"after {_rounded(design.step)} {_time_unit(design.time)}"
        )
    if (sd := model.solution.errors.covariance.sd) is not None:
        low, high = np.quantile(sd, [0.05, 0.95])
        lines["Size of shocks"] = f"{low:.2f} to {high:.2f} times the usual, in 9 places of 10"
    shared = [
        f"{found[f'{p}_shared']:.2f} in the {p} parts" for p in PARTS if f"{p}_shared" in found
    ]
    if shared:
        lines["Between groups"] = "correlation " + " and ".join(shared)
    exact = model.correlated().route.exact
    method = "exact" if exact else "Vecchia's approximation, by blocks of neighbours"
    if not model.solution.family.linear:
        pql = "on the link scale, by penalized quasi-likelihood (PQL)"
        method = pql if exact else f"{pql} and {method}"
    return lines | {"Computation": method}


def error_notes(model: FittedModel) -> list[str]:
    """What a range means, and which estimates stand at a bound."""
    design, fitted = model.errors, model.solution.errors
    if design is None or fitted is None:
        return []
    covariance, sites, notes = fitted.covariance, model.correlated().route.sites, []
    if any(covariance[f"{part}_field"] for part in PARTS):
        notes.append("A range is the distance at which a field's correlation has fallen to 0.37.")
    names = list(covariance.values)
    for name, low, high in zip(names, *bounds(names, sites), strict=True):
        part, _, kind = name.partition("_")
        value = covariance[name]
        if name in VARIANCES or low + 1e-9 < value < high - 1e-9:
            continue
        side = "upper" if value > low + 1e-9 else "lower"
        if kind == "range" and covariance[f"{part}_field"]:
            meaning = {
                "upper": "the width of the map. Only the field's rise over shorter distances is "
                "known, and its SD is not",
                "lower": "so the field hardly differs from each place's own part",
            }
            notes.append(f"The {part} field's range is at its {side} bound, {meaning[side]}.")
        elif name == "angle":
            meaning = {"upper": "are close to a random walk", "lower": "may persist even less"}
            notes.append(
                f"The persistence is at its {side} bound: the passing parts {meaning[side]}."
            )
        elif kind == "shared":
            notes.append(f"The groups' correlation in the {part} parts is at its {side} bound.")
    if design.time is None and len(sites) >= 2 * sites.cells:
        notes.append(
            "Places have several rows each, which are taken to be in no order. If they follow one "
            "another in time, name that column in stvcm.Correlation(time=)."
        )
    return notes


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def _names(domain: Domain) -> str:
    return ", ".join(source.name for source in domain.sources)


def distance_label(space: Domain) -> str:
    return f"distance {'in ' * _has_unit(space)}{_distance_unit(space)}"


def _has_unit(space: Domain) -> bool:
    return space.graph is not None or (space.projection is not None and space.projection.active)


def _distance_unit(space: Domain) -> str:
    if not _has_unit(space):
        return f"in {_names(space)}"
    return "km" if space.graph is None else "steps between neighbours"


def _time_unit(time: Domain) -> str:
    units = {"datetime": "days", "duration": "days", "period": "periods"}
    return units.get(time.axes[0].kind, f"in {_names(time)}")
