"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice
from stvcm.inference.smoothness import extra_edf
from stvcm.model.fitted import FittedModel, remembered


def aic(model: FittedModel) -> float:
    """Conditional on the fitted coefficients, which count by their edf."""
    return float(-2 * model.loglik + 2 * _parameters(model))


@remembered
def corrected_aic(model: FittedModel) -> float:
    """GCV gives the variances no posterior, and so no correction."""
    extra = extra_edf(model.solution, model.restricted) if model.gcv is None else 0.0
    return aic(model) + 2 * extra


def bic(model: FittedModel) -> float:
    return float(-2 * model.loglik + np.log(model.solution.nobs) * _parameters(model))


def _parameters(model: FittedModel) -> float:
    family = model.solution.family
    own = family.estimate_shape * len(family.parameters)
    others: float = (not family.known_scale) + own
    if (errors := model.solution.errors) is not None:
        # Its variances include the scale of a Gaussian model.
        others += len(errors.covariance.values) - len(errors.held) + errors.sd_dof - family.linear
    return float(model.solution.edf.sum() + others)


def compare_models(models: Sequence[FittedModel], names: Sequence[str], by: str) -> pd.DataFrame:
    check_choice("by", by, ("aic", "llf"))
    for model, name in zip(models[1:], names[1:], strict=True):
        if not _same_response(models[0], model):
            raise DataError(
                f"{names[0]} and {name} were fitted to different rows or responses "
                f"({models[0].solution.nobs:,} and {model.solution.nobs:,} "
                "rows), so neither their likelihoods nor their AICs can be compared. Fit both to "
                "the same complete rows, with the response on the same scale."
            )
    for model, name in zip(models, names, strict=True):
        if not model.solution.family.has_likelihood:
            raise DataError(
                f"{name} has only a quasi-likelihood, which depends on the response's unit. Use a "
                'family that has a likelihood, such as "negative_binomial", "tweedie" or "beta", '
                "or compare predictions on held-out rows."
            )
    if len({model.solution.family.discrete for model in models}) > 1:
        raise DataError(
            "One fit gives its response probabilities and another densities, so their likelihoods "
            "cannot be compared. Compare their predictions on held-out rows."
        )
    table = pd.DataFrame(
        {
            "formula": [model.design.parsed.text for model in models],
            "edf": [model.solution.edf.sum() for model in models],
            "aic": [aic(model) for model in models],
        },
        pd.Index(names, name="fit"),
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["aic_corrected"] = [corrected_aic(model) for model in models]
    obstacle = _why_not_likelihoods(models)
    if obstacle and by == "llf":
        raise DataError(obstacle)
    if obstacle:
        return table.assign(note=obstacle.partition(",")[0] + ": llf not comparable")
    return table.assign(llf=[-model.solution.criterion / 2 for model in models])


def _same_response(a: FittedModel, b: FittedModel) -> bool:
    if a.solution.nobs != b.solution.nobs:
        return False
    same_text = a.design.response.source.text == b.design.response.source.text
    if a.frame is None or b.frame is None:
        return same_text
    first, second = (r.design.response.read(r.kept())[0] for r in (a, b))
    if same_text:  # the rows may be in another order
        first, second = np.sort(first), np.sort(second)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-10, atol=0)


def _why_not_likelihoods(models: Sequence[FittedModel]) -> str:
    if any(model.gcv is not None or model.solution.penalty.gamma != 1 for model in models):
        return "GCV or gamma=, so no likelihood was maximised. Compare by AIC, or fit without that."
    if len({model.restricted for model in models}) > 1:
        return "REML beside ML, which are different likelihoods. Fit all with the same method=."
    if not models[0].restricted:
        return ""
    if len({model.solution.family.link for model in models}) > 1:
        return (
            "Different links, so REML integrates the fixed effects on different scales. Compare by "
            'AIC, or fit with method="ml".'
        )
    if not all(_same_fixed_effects(models[0], model) for model in models[1:]):
        return (
            "Different fixed effects, so each REML likelihood describes different contrasts of the "
            'data. Compare by AIC, or fit with method="ml". A smooth\'s linear part is fixed too.'
        )
    return ""


def _same_fixed_effects(a: FittedModel, b: FittedModel) -> bool:
    """By name and by value: even rescaling a covariate shifts the restricted likelihood."""
    if _fixed_names(a) != _fixed_names(b):
        return False
    if a.frame is None or b.frame is None:
        return True
    first, second = _fingerprint(a), _fingerprint(b)
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-12 * first.max(initial=0)))


def _fixed_names(model: FittedModel) -> list[tuple[str, str]]:
    layout = model.design.layout
    fixed = np.flatnonzero(model.solution.penalty.fixed[: layout.dense])
    group = model.design.group.name if model.design.group else ""
    return sorted((model.effects.column_name(j), group * bool(j >= layout.width)) for j in fixed)


def _fingerprint(model: FittedModel) -> np.ndarray:
    """The fixed columns' products with the response and its square, in no particular order."""
    rows = model.rows()
    y = (rows.y - rows.y.mean()) / rows.y.std()
    products = np.array([rows.transposed(y), rows.transposed(y**2)])
    return np.sort(np.abs(products[:, model.solution.penalty.fixed]))
