"""The words on a figure: what is drawn, in the names of the user's own columns."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from stvcm.design.design import Design
from stvcm.design.domains import Domain
from stvcm.model.coefficients.functions import GroupContrast, covariate_of, domains_of, term_named

_SCALES = {"Identity": "{}", "Log": "log mean {}", "Logit": "log odds of {}"}
_RATIOS = {"Log": "ratio of mean {}", "Logit": "odds ratio of {}"}


class Caption(NamedTuple):
    heading: str
    quantity: str = "coefficient"  # on the vertical axis or the colour bar
    averaged: str = ""  # such as "averaged over year"
    null: float | None = 0.0  # the value that means no effect; None for a level of the response


def link_scale(design: Design) -> str:
    """The linear predictor, in words."""
    link = design.response.family.link
    return _SCALES.get(link, link.lower() + " link of {}").format(design.response.name)


def is_level(design: Design, name: str, view: GroupContrast) -> bool:
    """Whether this is the linear predictor itself, and not a change in it."""
    covariate = covariate_of(design, name)
    constant = name == "Intercept" or (covariate.factor is not None and not covariate.variables)
    return constant and view.has_global and term_named(design, name) is None


def caption_of(
    design: Design,
    name: str,
    domains: Collection[Domain],
    view: GroupContrast,
    minus: str | None = None,
    per: str | None = None,
    mean: bool = False,
) -> Caption:
    """For a coefficient or term over `domains`, less `minus`; `per` is the unit of a slope.

    With `mean`, it is on the response's scale.
    """
    response, link = design.response.name, design.response.family.link
    covariate, scale = covariate_of(design, name), link_scale(design)
    level = is_level(design, name, view) and minus is None and per is None
    if mean:
        scale = f"mean {response}" if level else _RATIOS[link].format(response)
    unit = ":".join(variable.source.name for variable in covariate.variables)
    quantity = f"{scale}\nper unit of {unit}" if unit else scale

    if term_named(design, name):
        heading = name
        quantity = quantity if mean else f"partial effect on {quantity}"
    elif unit:
        heading = f"Effect of {name} on {response}"
        quantity = quantity if mean else f"change in {quantity}"
    else:
        heading = f"Fitted {response}" + f" for {name}" * (covariate.factor is not None)
        heading += _held(design, name) if level else ""
        quantity += "\nrelative to the offset" * bool(level and design.offsets)
    if minus is not None:
        heading += f" minus {minus}"
    effect = quantity.replace("change in", "effect on", 1)
    if (minus is not None or not view.has_global) and not mean:
        quantity = effect = f"difference in {effect}"
    if per is not None:
        heading, quantity = f"Slope: {heading}", f"slope of {effect},\nper {per}"

    rest = [n for d in domains_of(design, name, minus) if d not in domains for n in d.names]
    averaged = f"averaged over {', '.join(rest)}" if rest else ""
    averaged += f" on the {link.lower()} scale" * bool(rest and mean)
    # Beside an offset such as log(expected), a level of zero is "as expected".
    null = None if level and not (design.offsets and link == "Log") else float(mean)
    return Caption(heading, quantity, averaged, null)


def _held(design: Design, name: str) -> str:
    """An intercept is the response where the covariates are zero, which may be far from any row."""
    factor = design.covariates[name].factor
    own = set() if factor is None else {source.name for source in factor.sources}
    codings = [c for c in design.parametric.codings.values() if c.expression.name not in own]
    if not codings:
        return ""
    if len(codings) > 2 or any(coding.levels is not None for coding in codings):
        return " at baseline (covariates 0)"
    return f" at {' = '.join(coding.expression.name for coding in codings)} = 0"
