"""A fit's error model in the data's units, and in words."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from stvcm.correlation.parts import FIELDS, VARIANCES
from stvcm.design.domains import Domain
from stvcm.design.error_parts import entry_of, to_entry
from stvcm.engine.errors.prior import NoisePrior
from stvcm.errors import DataError, check_level
from stvcm.inference.error_intervals import error_intervals
from stvcm.linalg.blas import one_thread_pool
from stvcm.model.fitted import FittedModel

_TITLES = {
    "lasting_field": "Lasting, shared with nearby places",
    "lasting_own": "Lasting, each place's own",
    "passing_field": "Passing, shared with nearby places",
    "passing_own": "Passing, each place's own",
    "broad_field": "Passing, shared across a broad region",
    "common": "Passing, common to all places",
    "date": "Each time's own shock, common to all places",
    "noise": "Each row's own noise",
}
_SOLVERS = {
    "dense": "one dense matrix",
    "state space": "a Kalman filter over time",
    "kronecker": "the panel's times and places taken apart",
    "vecchia": "blocks of neighbours",
}


def error_estimates(model: FittedModel) -> pd.Series | None:
    """SDs are those of the errors, not of their shocks, so their squares add up."""
    design, fitted = model.errors, model.solution.errors
    if design is None or fitted is None:
        return None
    covariance, estimates = fitted.covariance.scaled(model.solution.scale), {}
    for name, value in covariance.values.items():
        estimates[entry_of(name)] = to_entry(design, name, value)
        if name == "rho":
            estimates["time_step"] = design.step
    estimates |= {
        reach: np.nan
        for field, reach in FIELDS.items()
        if covariance.values.get(field) == 0 and reach not in (design.fixed or ())
    }
    if fitted.plan and "passing_own" in covariance.values and model.error_model().cells.followed:
        estimates["shock_spread"] = 0.0 if covariance.sd is None else np.log(covariance.sd).std()
    if design.smoothness != 0.5:
        estimates["smoothness"] = covariance.smoothness
    return pd.Series(estimates, dtype=float, name="correlation")


@one_thread_pool()
def error_table(model: FittedModel, level: float) -> pd.DataFrame:
    check_level(level)
    if model.errors is None or (estimates := error_estimates(model)) is None:
        raise DataError(
            "This fit has no error model to report. Fit with correlation=stvcm.Correlation(...)."
        )
    table = estimates.to_frame("estimate").assign(lower=np.nan, upper=np.nan)
    problem = replace(model.problem(), restricted=model.restricted)
    for name, limits in error_intervals(problem, model.solution, level).items():
        table.loc[entry_of(name), ["lower", "upper"]] = to_entry(model.errors, name, limits)
    return table


def describe_errors(model: FittedModel) -> dict[str, str]:
    """The summary's lines on the error model; none if the errors are independent."""
    design, fitted, found = model.errors, model.solution.errors, error_estimates(model)
    if design is None or found is None or fitted is None:
        return {}
    over = [f"{len(design.space.points):,} places ({_names(design.space)})"] if design.space else []
    over += [f"{len(design.time.points):,} times ({_names(design.time)})"] if design.time else []
    lines = {"Correlated over": " and ".join(over) + ", as read off the formula" * design.automatic}
    for name, title in _TITLES.items():
        sd = found.get(f"{name}_sd")
        if sd is not None and (sd or name not in fitted.held):
            lines[title] = f"SD {_rounded(sd)}" if sd else "none (SD at its bound of 0)"
            if name in FIELDS and sd and design.space is not None:
                lines[title] += (
                    f", range {_rounded(found[FIELDS[name]])} {_distance_unit(design.space)}"
                )
    if "smoothness" in found:
        chosen = ", the likeliest" * (design.smoothness == "auto")
        lines["Fields"] = f"Matérn, with smoothness {found['smoothness']:g}{chosen}"
    if "anisotropy_ratio" in found:
        lines["Anisotropy"] = (
            f"the fields reach {found['anisotropy_ratio']:.2f} times as far along the direction "
            f"{found['anisotropy_direction']:.0f} degrees anticlockwise from east as across it"
        )
    if design.time is not None:
        rho, step = found["rho"], design.step
        if rho > 0.99:  # which says little in three digits
            rho, step = np.exp(-1), -step / np.log(rho)
        lag = f"{_rounded(step)} {_time_unit(design.time)}"
        lines["Persistence"] = f"the passing parts have correlation {rho:.3f} after {lag}"
    if (sd := fitted.covariance.sd) is not None:
        low, high = np.quantile(sd, [0.05, 0.95])
        lines["Size of shocks"] = f"{low:.2f} to {high:.2f} times the usual, in 9 places of 10"
    kinds = [kind for kind in ("lasting", "passing") if f"{kind}_shared" in found]
    if kinds:
        shared = (f"{found[f'{kind}_shared']:.2f} in the {kind} parts" for kind in kinds)
        lines["Between groups"] = "correlation " + " and ".join(shared)
    if design.fixed:
        lines["Held as given"] = ", ".join(
            f"{name} = {value:.4g}" for name, value in design.fixed.items()
        )
    return lines | {"Computation": _computation(model)}


def _computation(model: FittedModel) -> str:
    """Each approximation that was used."""
    fitted, errors, steps = model.solution.errors, model.error_model(), []
    assert fitted is not None
    if fitted.plan is None:
        pql = ", on the link scale by penalized quasi-likelihood (PQL)" * (not errors.gaussian)
        return f"by an earlier release of stvcm{pql}"
    choice = errors.choice(fitted.covariance, fitted.plan)
    if not errors.gaussian:
        steps.append("on the link scale, by expectation propagation (EP)")
    steps.append(f"{'exact, ' * (not choice.approximations)}with {_SOLVERS[choice.name]}")
    steps += choice.approximations
    if count := model.problem().regression(model.solution.penalty).probes:
        steps.append(f"the search's gradient from {count} random probes of the coefficients")
    if off := fitted.accuracy:
        steps.append(
            f"twice the neighbours would move the estimates by {off.estimates:.2f} standard "
            f"errors, those by {off.errors:.1%}, and the log likelihood by {off.likelihood:.1f}"
        )
    return "; ".join(steps)


def error_notes(model: FittedModel) -> list[str]:
    """What a range means, and which estimates stand at a bound."""
    design, fitted = model.errors, model.solution.errors
    if design is None or fitted is None:
        return []
    covariance, errors, notes = fitted.covariance, model.error_model(), []
    if any(covariance[field] for field in FIELDS):
        notes.append("A range is the distance at which a field's correlation has fallen to 0.37.")
    regression = model.problem().regression(model.solution.penalty)
    if fitted.plan and NoisePrior(regression, model.solution.family).acts_on(covariance):
        notes.append(
            "A weak prior keeps the errors from taking the place of the family's own variance. The "
            "log likelihood leaves it out."
        )
    coordinates = regression.coordinates(covariance)
    for name in coordinates.names:
        (part, _, kind), (low, high) = name.partition("_"), coordinates.limits(name)
        lower, upper = np.isclose(covariance[name], [low, high], rtol=1e-8, atol=1e-12)
        if name in VARIANCES or not (lower or upper):
            continue
        side = "upper" if upper else "lower"
        if kind == "range" and part != "broad" and covariance[f"{part}_field"]:
            meaning = {
                "upper": "the width of the map. Only the field's rise over shorter distances is "
                "known, and its SD is not",
                "lower": "so the field hardly differs from each place's own part",
            }
            notes.append(f"The {part} field's range is at its {side} bound, {meaning[side]}.")
        elif name == "broad_range" and covariance["broad_field"]:
            notes.append(f"The broad field's range is at its {side} bound.")
        elif name == "rho":
            meaning = {"upper": "are close to a random walk", "lower": "may persist even less"}
            notes.append(
                f"The persistence is at its {side} bound: the passing parts {meaning[side]}."
            )
        elif kind == "shared":
            notes.append(f"The groups' correlation in the {part} parts is at its {side} bound.")
        elif kind == "ratio":
            notes.append("The anisotropy's ratio is at its bound: the fields are close to stripes.")
    if design.time is None and len(errors.cell) >= 2 * len(errors.cells):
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
