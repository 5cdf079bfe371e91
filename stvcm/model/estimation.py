"""From prepared rows to a result: settle what is identified, fit, and say what needs care."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stvcm.design.components import VarianceComponents
from stvcm.design.matrices import explicit_matrices
from stvcm.engine.correlated import CorrelatedProblem
from stvcm.engine.identify import aliased_columns, thin_groups
from stvcm.engine.laplace import SeparationError, dispersion, log_likelihood
from stvcm.engine.levels import build_system
from stvcm.engine.mixedlm import mixedlm_variances
from stvcm.engine.penalty import Penalty
from stvcm.engine.problem import Problem, first_products
from stvcm.engine.search import fit_reml, starting_variances
from stvcm.engine.serial import LARGEST_RHO
from stvcm.engine.solution import Solution, count_fixed
from stvcm.errors import DataError, listing, warn
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows
from stvcm.model.fitted import FittedModel, pose
from stvcm.model.preparation import Prepared, Request
from stvcm.model.result import Fit
from stvcm.runtime import Progress

_MOST_MIXEDLM_COLUMNS = 1000


@one_thread_pool()
def estimate(request: Request, prepared: Prepared, progress: bool | None) -> Fit:
    design = prepared.design
    with Progress(None, "Fitting", progress) as bar:
        products = first_products(prepared.sample, request.family)
        problem = pose(
            design, prepared.ar1, prepared.errors, prepared.kept, prepared.sample, products
        )
        problem = replace(problem, restricted=request.restricted)
        effects = VarianceComponents(design, request.grouping)
        aliased, cautions = _aliased(effects, products)
        thin = _thin_groups(effects, products, aliased)
        while True:
            if thin:
                effects = VarianceComponents(design, replace(request.grouping, shrunk=True))
            penalty = Penalty(effects.weights, effects.absent).without(
                effects.in_every_copy(aliased)
            )
            _check_rows(products, penalty)
            try:
                if request.backend == "statsmodels":
                    solution = _by_mixedlm(problem, effects, penalty)
                else:
                    solution = problem.solve(penalty, on_step=bar.update)
                break
            except SeparationError as error:
                moving = _separated(effects, products, error.direction)
                if design.group is None or thin or moving.any(axis=1).all():
                    raise _separation(effects, moving, request) from None
                thin = [design.group.labels[g] for g in np.flatnonzero(moving.any(axis=1))]
            except np.linalg.LinAlgError as error:
                raise DataError(
                    f"The model cannot be fitted: {error}. Covariates that are nearly constant or "
                    "collinear, or a link that lets the mean leave its range, cause this. Centre "
                    "the covariates of varying coefficients, lower k, or use the default link."
                ) from error

    notes = list(prepared.notes)
    if thin:
        notes.append(
            f"These groups are too small or too local to fix their own level and slopes: "
            f"{listing(thin)}. So the groups' levels and slopes are shrunk toward the global ones."
        )
    loglik, scale = _likelihood_and_scale(problem, solution)
    cautions += _cautions(solution, scale)
    if not request.family.known_scale:
        solution = solution.amended(scale=scale)
    for caution in cautions:
        warn(caution)
    return Fit(
        FittedModel(
            design=design,
            coordinates=prepared.coordinates,
            grouping=effects.grouping,
            ar1=prepared.ar1,
            solution=solution,
            restricted=request.restricted,
            backend=request.backend,
            loglik=loglik,
            frame=prepared.frame,
            mask=prepared.mask,
            notes=tuple(filter(None, notes)),
            cautions=(*prepared.doubts, *cautions),
            errors=prepared.errors,
            idle=prepared.idle,
        )
    )


def _fixed_columns(effects: VarianceComponents, copy: int) -> np.ndarray:
    """The fixed effects among one group's columns, those of the intercept's terms first."""
    width = effects.layout.width
    fixed = np.flatnonzero(Penalty(effects.weights, effects.absent).fixed[copy * width :][:width])
    by_level = np.zeros(width, dtype=bool)
    for term in effects.design.terms:
        by_level[term.span] = effects.design.covariates[term.coefficient].factor is not None
    return fixed[np.argsort(by_level[fixed], kind="stable")]


def _aliased(effects: VarianceComponents, products: CrossProducts) -> tuple[np.ndarray, list[str]]:
    fixed, design = _fixed_columns(effects, 0), effects.design
    if products.nobs <= len(fixed):
        _check_rows(products, Penalty(effects.weights, effects.absent))
    found = aliased_columns(products.gram.dense[:, fixed][:, :, fixed].sum(axis=0))
    cautions = []
    for j, others in found.items():
        owner = next((t for t in design.terms if t.start <= fixed[j] < t.span.stop), None)
        shared = owner is not None and any(
            t.marginals == owner.marginals
            and t.coefficient in design.covariates[owner.coefficient].includes[:-1]
            for t in design.terms
        )
        if shared and len(others):
            continue  # s(t) beside a curve for every level: one level's slope is the reference
        names = ", ".join(dict.fromkeys(effects.column_name(k) for k in fixed[others]))
        cause = f"it follows from {names}" if names else "it is constant in the rows used"
        name = effects.column_name(fixed[j])
        cautions.append(f"Aliased, and so left out: {name}; {cause}. Remove the repeated term.")
    return fixed[list(found)], list(dict.fromkeys(cautions))


def _thin_groups(
    effects: VarianceComponents, products: CrossProducts, aliased: np.ndarray
) -> list[object]:
    group = effects.design.group
    if group is None:
        return []
    fixed = np.setdiff1d(_fixed_columns(effects, 1), aliased)
    return [group.labels[g] for g in thin_groups(products.gram.dense[:, fixed][:, :, fixed])]


def _check_rows(products: CrossProducts, penalty: Penalty) -> None:
    fixed = count_fixed(penalty, products.layout)
    if products.nobs <= fixed + bool(len(penalty.weights)):
        raise DataError(
            f"There are too few rows: {products.nobs:,}, for a model with {fixed:,} unpenalized "
            "coefficients. Use more data or fewer terms."
        )


def _separated(
    effects: VarianceComponents, products: CrossProducts, direction: np.ndarray
) -> np.ndarray:
    """Which of each group's coefficients run away."""
    size = np.sqrt(np.einsum("gii->i", products.gram.dense))
    pace = np.abs(effects.layout.by_group(direction)) * size
    return pace > 0.01 * pace.max()


def _separation(effects: VarianceComponents, moving: np.ndarray, request: Request) -> DataError:
    fixed = np.intersect1d(np.flatnonzero(moving.any(axis=0)), _fixed_columns(effects, 0))
    names = list(dict.fromkeys(effects.column_name(j) for j in fixed))
    names = [name for name in names if name != "Intercept"] or names or ["a smooth term"]
    outcome = "all 0 or all 1" if request.family.counts_trials else "always 0"
    return DataError(
        f"Separation: in the rows picked out by {', '.join(names)}, the outcome is {outcome}, so "
        "the estimates are infinite. Remove that term, merge rare levels, or make the factor a "
        "random effect."
    )


def _by_mixedlm(
    problem: Problem | CorrelatedProblem, effects: VarianceComponents, penalty: Penalty
) -> Solution:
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
    problem: Problem | CorrelatedProblem, solution: Solution
) -> tuple[float, float]:
    """The log likelihood given the coefficients, and the scale that the residuals show."""
    products = solution.products
    if not solution.family.linear:
        if isinstance(problem, CorrelatedProblem):
            return problem.log_likelihood(solution), solution.scale
        assert problem.sample is not None
        return (
            log_likelihood(problem.sample, solution),
            dispersion(problem.sample, solution),
        )
    penalized = solution.scale * solution.dof
    squares = max(
        penalized - solution.factor.precision @ solution.coefficients**2, 1e-9 * penalized
    )
    deviance = products.nobs * (1 + np.log(2 * np.pi * squares / products.nobs))
    return float(products.log_weights - deviance) / 2, solution.scale


def _cautions(solution: Solution, scale: float) -> list[str]:
    family = solution.family
    cautions = []
    if family.linear and solution.scale * solution.dof < 1e-11 * solution.products.yy:
        cautions.append(
            "The model reproduces the response almost exactly, so variances, standard errors and "
            "tests reflect rounding alone. Check that the response is not made from the covariates."
        )
    elif not solution.converged:
        cautions.append(
            f"The fit did not converge ({solution.stopped}), so its estimates may be wrong. Lower "
            "k, remove terms that repeat one another, or centre the covariates."
        )
    if solution.rho is not None and abs(solution.rho) > LARGEST_RHO - 1e-6:
        cautions.append(
            f"The AR(1) correlation reached its bound of {solution.rho:.3f}. Add a random "
            "intercept for the unit, or model changes from one time to the next."
        )
    cautions.append(family.caution(scale, max(solution.nobs - solution.edf.sum(), 1)))
    return list(filter(None, cautions))
