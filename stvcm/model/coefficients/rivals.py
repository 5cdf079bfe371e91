"""With correlated errors, other accounts of the intercept's curve and map.

A smooth and a field of errors can draw the same pattern, and the likelihood often hardly prefers
one. Yet they say very different things of the intercept: a field's own mean over the map may be far
from zero, and a centred smooth's cannot. So a band gives part of its draws to each fit in which the
errors have taken a smooth's place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stvcm.design.components import Effect
from stvcm.engine.errors.fitting import is_costly
from stvcm.engine.solution import Solution
from stvcm.model.fitted import FittedModel, remembered


def rival_fits(model: FittedModel, name: str) -> Sequence[Solution]:
    """For a band of the coefficient `name`. A costly model has none, as each is a whole fit."""
    covariate = model.design.covariates.get(name)
    concerned = any(
        e.label == name or (covariate and "Intercept" in covariate.includes) for e in _own(model)
    )
    return _fits(model) if model.errors is not None and concerned else ()


def _own(model: FittedModel) -> list[Effect]:
    return [e for e in model.effects.all if _is_the_intercepts(e) and model.effects.estimated(e)]


@remembered
def _fits(model: FittedModel) -> list[Solution]:
    problem, full = (
        replace(model.problem(), restricted=model.restricted).at(model.solution),
        model.solution,
    )
    effects = () if is_costly(problem.rows) else _own(model)
    zeros = (np.isin(np.arange(len(full.variances)), effect.components) for effect in effects)
    return [problem.solve(full.penalty, full, z, 0.1) for z in zeros if full.variances[z].any()]


def _is_the_intercepts(effect: Effect) -> bool:
    """An interaction is centred in every direction, and so leaves the level alone."""
    term = effect.term
    own = term is not None and term.coefficient == "Intercept" and term.kind in ("s", "te")
    return own and not effect.deviation
