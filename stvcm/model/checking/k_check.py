"""Was each k large enough? Smooth the residuals with twice as much, as Wood (2006) advises."""

from __future__ import annotations

from functools import reduce

import numpy as np
import pandas as pd

from stvcm.basis.catalogue import BASES
from stvcm.basis.margin import Margin
from stvcm.basis.markov import MarkovField
from stvcm.design.terms import MarginalSmooth, Term
from stvcm.inference.checks import projected, residual_pattern
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.columns import KroneckerBlock, row_product
from stvcm.linalg.kronecker import choose_route
from stvcm.model.fitted import FittedModel
from stvcm.model.results.tables import edf


def basis_table(model: FittedModel, rng: np.random.Generator) -> pd.DataFrame:
    """By term and margin, an RLRT of the residuals on what doubling that margin's k would add."""
    finer = {
        marginal: _finer(marginal)
        for marginal in {s for t in model.design.terms for s in t.marginals}
    }
    residual, weights = np.nan_to_num(model.fitted[2]), _working_weights(model)
    dof = max(np.count_nonzero(weights) - model.solution.edf.sum(), 2)
    rows = {}
    for term in model.design.terms:
        effects = [e for e in model.effects.all if e.term is term and e.kind == "smooth"]
        columns = sum(len(effect.columns) for effect in effects)
        used = sum(edf(model, effect) for effect in effects)
        for marginal in (m for m in term.marginals if m.domain.levels is None):
            tested = (np.nan, np.nan)
            if (larger := finer[marginal]) is not None:
                blocks = _added_columns(model, term, marginal, larger, residual, weights)
                tested = residual_pattern(blocks, float(residual @ residual), dof, rng)
            rows[term.label, ", ".join(marginal.domain.names)] = (
                marginal.margin.k,
                columns,
                used,
                *tested,
            )
    index = pd.MultiIndex.from_tuples(list(rows), names=["term", "over"])
    return pd.DataFrame(list(rows.values()), index, ["k", "columns", "edf", "statistic", "pvalue"])


def _working_weights(model: FittedModel) -> np.ndarray:
    family = model.solution.family
    if family.linear:
        return model.design.response.read(model.kept())[1]
    rows = model.rows()
    eta = rows.predictor(model.solution.coefficients)
    return rows.in_table_order(np.nan_to_num(family.expected_weights(rows.weights, eta)))


def _finer(marginal: MarginalSmooth) -> MarginalSmooth | None:
    """The same kind of margin with twice the k; None if the data allow no more."""
    domain, basis = marginal.domain, marginal.margin.basis
    k = min(2 * marginal.margin.k, len(domain.labels) or len(domain.points))
    if k <= marginal.margin.k:
        return None
    if isinstance(basis, MarkovField):
        margin = Margin.of_areas(basis, k)
    else:
        ends = None if marginal.margin.period is None else marginal.margin.period[:, None]
        bs = marginal.bs if marginal.bs in BASES else None
        margin = Margin.learn(domain.planar(domain.points), bs, k, ends)
    return MarginalSmooth(domain, margin, marginal.bs)


def _added_columns(
    model: FittedModel,
    term: Term,
    marginal: MarginalSmooth,
    larger: MarginalSmooth,
    residual: np.ndarray,
    weights: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's Z'Z and Z'r, for the finer term's columns Z less what the term already spans.

    The fit has emptied the residuals in those directions, and a test that looked there too would
    count that as evidence against any pattern.
    """
    design, frame = model.design, model.kept()

    def evaluate(one: MarginalSmooth, points: np.ndarray) -> np.ndarray:
        if one is not marginal:
            return one.evaluate(points)
        return np.hstack(
            [np.ones((len(points), 1)), marginal.evaluate(points), larger.evaluate(points)]
        )

    own = np.arange(1 + marginal.margin.width + larger.margin.width) <= marginal.margin.width
    known = reduce(
        np.kron,
        [own if s is marginal else np.ones(s.margin.width, dtype=bool) for s in term.marginals],
    )
    marginals = tuple(larger if s is marginal else s for s in term.marginals)
    finer = Term(term.label, term.kind, term.coefficient, marginals, 0)
    root = 1 / np.sqrt(np.maximum(finer.penalties().sum(axis=0), 1))

    *others, last = term.marginals
    by_row = reduce(
        row_product,
        [evaluate(other, other.domain.read(frame)) for other in others],
        (np.sqrt(weights) * design.covariates[term.coefficient].read(frame))[:, None],
    )
    points, group = last.domain.read(frame), design.groups(frame)
    blocks = []
    for g in range(design.layout.groups):
        places, place = distinct_rows(points[group == g])
        order = np.argsort(place, kind="stable")
        rows = np.flatnonzero(group == g)[order]
        columns = choose_route(
            (KroneckerBlock(by_row[rows], evaluate(last, places), 0),), place[order]
        )
        gram, scores = projected(
            columns.gram(np.ones(len(rows))), columns.transposed(residual[rows]), known
        )
        blocks.append((gram * np.outer(root, root), root * scores))
    return blocks
