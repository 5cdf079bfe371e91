"""A smoothing parameter for each level of bs="sz", as mgcv has when no id= is given.

The levels' curves are contrasts C, (levels, levels - 1), times a smooth with precisions P. Level l
has the penalty S_l = c_l c_l' x P, where c_l is its row of C. No one choice of C makes every S_l
diagonal, but the eigenvectors of C' diag(lambda) C do so for their sum S. So the engine fits at
given ratios of the lambdas, which then move by the update of Wood and Fasiolo (2017):

    lambda_l  <-  lambda_l (tr(S^- S_l) - tr(H^-1 S_l)) / (b' S_l b / scale).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from stvcm.basis.margin import Margin
from stvcm.design.components import Grouping, VarianceComponents
from stvcm.design.design import Design
from stvcm.design.terms import Term
from stvcm.engine.problem import Problem, first_products
from stvcm.engine.solution import Solution
from stvcm.model.fitted import pose
from stvcm.model.fitting.preparation import Prepared

SHARED_NOTE = (
    'The levels of bs="sz" share one smoothing parameter, as with id=. Each has its own only in '
    "memory, by REML or ML, and without groups or correlation=."
)
_MOST_FITS = 100
_WIDEST_RATIO = 20.0  # of two levels' lambdas, on the log scale


def unshared_terms(design: Design) -> list[int]:
    """The positions of the terms in question. Two levels mirror each other, and need but one."""
    return [
        number
        for number, term in enumerate(design.terms)
        if term.kind == "sz" and term.smoothing.id is None and _levels(term)[1].k > 2
    ]


def fit_each_level(
    design: Design, prepared: Prepared, problem: Problem, solution: Solution
) -> tuple[Design, Problem, Solution]:
    """From the fit in which the levels share their smoothness."""
    logs = {n: np.zeros(_levels(design.terms[n])[1].k) for n in unshared_terms(design)}
    stride = 1.0  # the update alone is slow, so its steps grow for as long as they gain
    for _ in range(_MOST_FITS):
        moved, terms = {}, list(design.terms)
        for number, old in logs.items():
            new = old + np.clip(stride * _update(terms[number], solution), -3, 3)
            moved[number] = np.minimum(new - new.min(), _WIDEST_RATIO)
            terms[number] = _with_lambdas(terms[number], np.exp(moved[number]))
        proposal = replace(design, terms=tuple(terms))
        posed = replace(_posed(proposal, prepared), restricted=problem.restricted)
        weights = VarianceComponents(proposal, Grouping()).weights
        trial = posed.solve(replace(solution.penalty, weights=weights))
        gain = solution.criterion - trial.criterion
        if gain > 0:
            design, problem, solution, logs = proposal, posed, trial, moved
        if gain < 1e-5 and stride == 1:
            return design, problem, solution
        stride = 2 * stride if gain >= 1e-5 else 1.0
    stopped = 'the levels of bs="sz" did not settle'
    return design, problem, solution.amended(converged=False, stopped=stopped)


def _posed(design: Design, prepared: Prepared) -> Problem:
    assert prepared.kept is not None
    rows = design.observed_rows(prepared.kept)
    products = first_products(rows, design.response.family)
    return pose(design, prepared.ar1, None, prepared.kept, rows, products)


def _levels(term: Term) -> tuple[int, Margin]:
    return next((j, m.margin) for j, m in enumerate(term.marginals) if m.domain.levels is not None)


def _update(term: Term, solution: Solution) -> np.ndarray:
    """The log of each level's factor, (levels,)."""
    axis, margin = _levels(term)
    shape = [marginal.margin.width for marginal in term.marginals]
    grid = np.moveaxis(np.arange(term.span.start, term.span.stop).reshape(shape), axis, 0)
    columns = grid[:, solution.factor.precision[grid[0]] > 0]  # (contrasts, penalized)
    if not solution.edf[columns].any():
        return np.zeros(margin.k)
    L, b = solution.factor.precision[columns], solution.coefficients[columns]
    P = L[0] / margin.precision[0]
    units = np.zeros((len(solution.coefficients), columns.size))
    units[columns.ravel(), np.arange(columns.size)] = 1
    # L^-1 - H^-1 is F / L, which does not cancel.
    gap = (solution.factor.smooth(units)[columns.ravel()] / L.ravel()).reshape(columns.shape * 2)
    C = margin.rotation
    freedom = np.einsum("lc,cd,ld->l", C, np.einsum("cjdj,j->cd", gap, P), C)
    roughness = (C @ b) ** 2 @ P / solution.scale
    return np.log(np.maximum(freedom, 1e-300) / np.maximum(roughness, 1e-300))


def _with_lambdas(term: Term, lambdas: np.ndarray) -> Term:
    contrasts = helmert(len(lambdas)).T
    values, vectors = np.linalg.eigh(contrasts.T * lambdas @ contrasts)
    margin = Margin.of_levels(contrasts @ vectors, values / values[0])
    marginals = (
        m if m.domain.levels is None else replace(m, margin=margin) for m in term.marginals
    )
    return replace(term, marginals=tuple(marginals))
