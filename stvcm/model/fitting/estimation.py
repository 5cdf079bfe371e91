"""From prepared rows to a result: settle what is identified, fit, and say what needs care."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stvcm.correlation.model import ErrorModel
from stvcm.correlation.parts import VARIANCES
from stvcm.design.components import Grouping, VarianceComponents
from stvcm.design.design import Design
from stvcm.design.matrices import explicit_matrices
from stvcm.engine.errors.fitting import ACCURATE, UNSETTLED, has_run_away
from stvcm.engine.errors.serial import LARGEST_RHO
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.gcv import fit_gcv
from stvcm.engine.generalized.laplace import SeparationError
from stvcm.engine.generalized.passes import dispersion, log_likelihood
from stvcm.engine.mixedlm import mixedlm_variances
from stvcm.engine.penalty import Penalty
from stvcm.engine.problem import Problem, first_products
from stvcm.engine.search import starting_variances
from stvcm.engine.solution import Solution
from stvcm.engine.systems.levels import build_system
from stvcm.errors import DataError, listing, warn
from stvcm.families.density import DensityFamily
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.rows import Rows
from stvcm.model.fitted import FittedModel, pose
from stvcm.model.fitting.identification import (
    check_rows,
    find_aliasing,
    picks_out_levels,
    runaway_columns,
    runaway_names,
    separation_caution,
    separation_error,
    too_thin,
)
from stvcm.model.fitting.preparation import Prepared
from stvcm.model.fitting.request import Request
from stvcm.model.fitting.sum_to_zero import SHARED_NOTE, fit_each_level, unshared_terms
from stvcm.model.results.result import Fit

_MOST_MIXEDLM_COLUMNS = 1000
_FAR_OFF = 5  # times the error that an approximate solver aims at


@one_thread_pool()
def estimate(request: Request, prepared: Prepared, on_step: Callable[[], object]) -> Fit:
    design, grouping, problem, solution, notes, cautions = _solve(request, prepared, on_step)
    if unshared_terms(design):
        if prepared.kept is None or prepared.errors or design.group or request.gcv:
            notes.append(SHARED_NOTE)
        else:
            design, problem, solution = fit_each_level(design, prepared, problem, solution)
    score = None
    if request.gcv and (
        solution.family.estimate_shape or isinstance(solution.family, DensityFamily)
    ):
        cautions.append(f"This family ({solution.family}) needs REML, which replaces GCV.Cp.")
    elif request.gcv:
        assert isinstance(problem, Problem)
        solution, score = fit_gcv(problem, solution)

    as_mgcv = design.parsed.mgcv and not request.restricted
    by_residuals = as_mgcv or any(request.other_smoothing.values())
    loglik, scale = _likelihood_and_scale(problem, solution, by_residuals)
    cautions += _cautions(solution, scale, prepared.ar1 is not None)
    if not request.family.known_scale:
        solution = solution.amended(scale=scale)
    for caution in cautions:
        warn(caution)
    return Fit(
        FittedModel(
            design=design,
            coordinates=prepared.coordinates,
            grouping=grouping,
            ar1=prepared.ar1,
            solution=solution,
            restricted=request.restricted,
            backend=request.backend,
            loglik=loglik,
            frame=prepared.frame,
            mask=prepared.mask,
            notes=tuple(filter(None, notes)),
            cautions=(*prepared.warnings, *cautions),
            errors=prepared.errors,
            idle=prepared.idle,
            gcv=score,
        )
    )


class _Solved(NamedTuple):
    design: Design
    grouping: Grouping
    problem: Problem
    solution: Solution
    notes: list[str]
    cautions: list[str]


def _solve(request: Request, prepared: Prepared, on_step: Callable[[], object]) -> _Solved:
    """Fit by likelihood, with what the data cannot estimate set aside."""
    design, sample = prepared.design, prepared.sample
    products = first_products(sample, request.family)
    effects = VarianceComponents(design, request.grouping)
    aliasing = find_aliasing(effects, products)
    thin, cautions = too_thin(effects, products, aliasing.columns), aliasing.cautions
    while True:  # a second round follows only if the outcome is separated
        if thin:
            effects = VarianceComponents(design, replace(request.grouping, shrunk=True))
        left_out = np.append(effects.in_every_copy(aliasing.columns), aliasing.levels)
        penalty = Penalty(effects.weights, effects.absent, effects.given, float(request.gamma))
        penalty = penalty.without(left_out)
        check_rows(products, penalty)
        problem = pose(design, prepared.ar1, prepared.errors, prepared.kept, sample, products)
        problem = replace(problem, restricted=request.restricted)
        try:
            if request.backend == "statsmodels":
                solution = _by_mixedlm(problem, effects, penalty)
            else:
                solution = problem.solve(penalty, on_step=on_step)
            break
        except SeparationError as error:
            moving = runaway_columns(effects, products, error.direction)
            names = runaway_names(effects, moving)
            if design.group is not None and not thin and not moving.any(axis=1).all():
                thin = [design.group.labels[g] for g in np.flatnonzero(moving.any(axis=1))]
            elif error.rows < products.nobs and picks_out_levels(design, moving):
                design = _with_floor(design, sample.total(_response_sum) / products.nobs)
                cautions.append(separation_caution(design, prepared.kept, names))
            else:
                raise separation_error(design, names) from None
        except np.linalg.LinAlgError as error:
            raise DataError(
                f"The model cannot be fitted: {error}. Covariates that are nearly constant or "
                "collinear, or a link that lets the mean leave its range, cause this. Centre "
                "the covariates of varying coefficients, lower k, or use the default link."
            ) from error

    notes = [*prepared.notes, *aliasing.notes]
    if thin:
        notes.append(
            f"These groups are too small or too local to fix their own level and slopes: "
            f"{listing(thin)}. So the groups' levels and slopes are shrunk toward the global ones."
        )
    return _Solved(design, effects.grouping, problem, solution, notes, cautions)


def _response_sum(rows: Rows) -> float:
    return float(rows.y.sum())


def _with_floor(design: Design, mean: float) -> Design:
    family = replace(design.response.family, floor=1e-8 * mean)
    return replace(design, response=replace(design.response, family=family))


def _by_mixedlm(problem: Problem, effects: VarianceComponents, penalty: Penalty) -> Solution:
    """MixedLM's variances, and the coefficients and covariance that follow from them."""
    rows = problem.sample
    assert isinstance(rows, Rows)
    if rows.layout.size > _MOST_MIXEDLM_COLUMNS:
        raise DataError(
            f"MixedLM would take too long on {rows.layout.size:,} coefficients; its limit here is "
            f'{_MOST_MIXEDLM_COLUMNS:,}. Lower k, or use backend="native".'
        )
    start = starting_variances(penalty, build_system(problem.products.gram).diagonal)
    X, _, Z = explicit_matrices(effects, rows, penalty.removed, start)
    weights = rows.in_table_order(rows.weights)
    root = np.sqrt(weights[weights > 0, None])
    variances, converged = mixedlm_variances(
        rows.in_table_order(rows.y - rows.offset)[weights > 0] * root[:, 0],
        X[weights > 0] * root,
        [block[weights > 0] * root for block in Z.values()],
        start,
        problem.restricted,
    )
    held = np.ones(len(start), dtype=bool)
    variances = np.where(variances < 1e-8 * start, 0, variances)
    solution = fit_reml(
        problem.products, penalty, restricted=problem.restricted, start=variances, held=held
    )
    return solution.amended(converged=converged, stopped="MixedLM ended its search")


def _likelihood_and_scale(
    problem: Problem, solution: Solution, by_residuals: bool
) -> tuple[float, float]:
    """The log likelihood given the coefficients, and the scale that the residuals show.

    At the optimum of REML its own scale is the residual sum of squares over n - edf. A Gaussian fit
    that is elsewhere gets that `by_residuals`.
    """
    products = solution.products
    if not solution.family.linear and solution.errors is None:
        assert problem.sample is not None
        return log_likelihood(problem.sample, solution), dispersion(problem.sample, solution)
    penalized = solution.scale * solution.dof
    if isinstance(problem.errors, ErrorModel):  # which holds the scale, so the fit did not find it
        penalized = products.yy - products.rhs @ solution.coefficients
    squares = max(
        penalized - solution.factor.precision @ solution.coefficients**2, 1e-9 * penalized
    )
    if not solution.family.linear and solution.errors is not None:
        of_sites = squares / solution.scale + products.nobs * np.log(2 * np.pi * solution.scale)
        beyond = solution.errors.site_excess if solution.family.has_likelihood else np.nan
        return float(products.log_weights - of_sites - beyond) / 2, solution.scale
    deviance = products.nobs * (1 + np.log(2 * np.pi * squares / products.nobs))
    scale = solution.scale
    if by_residuals and not isinstance(problem.errors, ErrorModel):
        scale = squares / solution.residual_dof
    return float(products.log_weights - deviance) / 2, scale


def _remedy(solution: Solution) -> str:
    """For a fit that did not converge, from what was being estimated when it stopped."""
    if solution.errors is None or not solution.stopped.startswith(UNSETTLED):
        smooths = "Lower k, remove" if (~solution.penalty.fixed).any() else "Remove"
        return f"{smooths} terms that repeat one another, or centre the covariates."
    covariance = solution.errors.covariance.scaled(solution.scale)
    if has_run_away(covariance, solution.family):
        return (
            f"The errors' SD has run to {covariance.total**0.5:.3g} on the link scale, as it does "
            "when whole regions or times have only zeros, or only ones. Leave those out, or hold "
            "that SD with Correlation(fixed=)."
        )
    parts = [f"{name}_sd" for name in VARIANCES if name in covariance.active and covariance[name]]
    if len(parts) < 2:
        return "The data say little about the errors. Hold an entry with Correlation(fixed=)."
    least = min(parts, key=lambda part: covariance[part.removesuffix("_sd")])
    return (
        "The data may not tell its parts apart. Remove one, as in "
        f"Correlation(..., fixed={{{least!r}: 0}})."
    )


def _cautions(solution: Solution, scale: float, serial: bool) -> list[str]:
    family = solution.family
    cautions = []
    if family.linear and solution.scale * solution.dof < 1e-11 * solution.products.yy:
        cautions.append(
            "The model reproduces the response almost exactly, so variances, standard errors and "
            "tests reflect rounding alone. Check that the response is not made from the covariates."
        )
    elif not solution.converged:
        cautions.append(
            f"The fit did not converge ({solution.stopped}), so its estimates may be wrong. "
            + _remedy(solution)
        )
    if serial and solution.rho is not None and abs(solution.rho) > LARGEST_RHO - 1e-6:
        cautions.append(
            f"The AR(1) correlation reached its bound of {solution.rho:.3f}. Add a random "
            "intercept for the unit, or model changes from one time to the next."
        )
    if (
        solution.errors
        and (off := solution.errors.accuracy)
        and max(np.divide(off, ACCURATE)[:2]) > _FAR_OFF
    ):
        cautions.append(
            f"The errors' covariance is approximated, and the estimates may be off by up to "
            f"{off.estimates:.1f} standard errors, and those by {off.errors:.0%}. More neighbours "
            "would take too long. Compare a fit to fewer places or times, which can be exact."
        )
    if not family.linear:
        cautions.append(family.caution(scale, max(solution.nobs - solution.edf.sum(), 1)))
    return list(filter(None, cautions))
