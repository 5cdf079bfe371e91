"""Was each k large enough? Smooth the residuals with twice as much, as Wood (2006) advises."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from stvcm.basis.catalogue import BASES
from stvcm.basis.margin import Margin
from stvcm.basis.markov import MarkovField
from stvcm.basis.splines import CubicSplines
from stvcm.design.columns import Piece, row_product
from stvcm.design.design import Side, Term
from stvcm.design.domains import distinct_rows
from stvcm.design.kronecker import choose_route
from stvcm.inference.checks import residual_pattern
from stvcm.results.fit.record import Record
from stvcm.results.fit.tables import edf


def basis_table(record: Record, rng: np.random.Generator) -> pd.DataFrame:
    """By term and margin, an RLRT of the residuals on what doubling that margin's k would add."""
    finer = {side: _finer(side) for side in {s for t in record.design.terms for s in t.sides}}
    residual, weights = np.nan_to_num(record.fitted[2]), _working_weights(record)
    dof = max(np.count_nonzero(weights) - record.solution.edf.sum(), 2)
    rows = {}
    for term in record.design.terms:
        effects = [e for e in record.effects.all if e.term is term and e.kind == "smooth"]
        columns = sum(len(effect.columns) for effect in effects)
        used = sum(edf(record, effect) for effect in effects)
        for side in term.sides:
            tested = (np.nan, np.nan)
            if (larger := finer[side]) is not None:
                blocks = _added_columns(record, term, side, larger, residual, weights)
                tested = residual_pattern(blocks, float(residual @ residual), dof, rng)
            rows[term.label, ", ".join(side.domain.names)] = (side.margin.k, columns, used, *tested)
    index = pd.MultiIndex.from_tuples(list(rows), names=["term", "over"])
    return pd.DataFrame(list(rows.values()), index, ["k", "columns", "edf", "statistic", "pvalue"])


def _working_weights(record: Record) -> np.ndarray:
    family = record.estimate.family
    if family.linear:
        return record.observations.response(record.kept())[1]
    rows = record.rows()
    eta = rows.predictor(record.solution.coefficients)
    return rows.in_table_order(np.nan_to_num(family.expected_weights(rows.weights, eta)))


def _finer(side: Side) -> Side | None:
    """The same kind of margin with twice the k; None if the data allow no more."""
    domain, basis = side.domain, side.margin.basis
    k = min(2 * side.margin.k, len(domain.graph.labels if domain.graph else domain.points))
    if k <= side.margin.k:
        return None
    if isinstance(basis, MarkovField):
        margin = Margin.of_areas(basis, k)
    else:
        ends = None
        if isinstance(basis, CubicSplines) and basis.cyclic:
            ends = basis.knots[[0, -1], None] * side.margin.scale + side.margin.centre
        bs = side.bs if side.bs in BASES else None
        margin = Margin.learn(domain.planar(domain.points), bs, k, ends)
    return Side(domain, margin, side.bs)


def _added_columns(
    record: Record, term: Term, side: Side, larger: Side, residual: np.ndarray, weights: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's Z'Z and Z'r, for the finer term's columns Z less what the term already spans.

    The fit has emptied the residuals in those directions, and a test that looked there too would
    count that as evidence against any pattern.
    """
    design, frame = record.design, record.kept()

    def evaluate(one: Side, points: np.ndarray) -> np.ndarray:
        if one is not side:
            return one.evaluate(points)
        return np.hstack(
            [np.ones((len(points), 1)), side.evaluate(points), larger.evaluate(points)]
        )

    own = np.arange(1 + side.margin.width + larger.margin.width) <= side.margin.width
    known = reduce(
        np.kron, [own if s is side else np.ones(s.margin.width, dtype=bool) for s in term.sides]
    )
    finer = replace(term, sides=tuple(larger if s is side else s for s in term.sides))
    root = 1 / np.sqrt(np.maximum(finer.penalties().sum(axis=0), 1))

    *others, last = term.sides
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
        columns = choose_route((Piece(by_row[rows], evaluate(last, places), 0),), place[order])
        gram, scores = _projected(
            columns.gram(np.ones(len(rows))), columns.transposed(residual[rows]), known
        )
        blocks.append((gram * np.outer(root, root), root * scores))
    return blocks


def _projected(
    gram: np.ndarray, scores: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cross-products of the other columns, after regressing them on the `known` ones."""
    values, vectors = np.linalg.eigh(gram[np.ix_(known, known)])
    kept = values > 1e-9 * values.max()
    basis = vectors[:, kept] / np.sqrt(values[kept])
    overlap, whole = gram[np.ix_(~known, known)] @ basis, gram[np.ix_(~known, ~known)]
    rest = whole - overlap @ overlap.T
    if np.trace(rest) <= 1e-6 * np.trace(whole):  # only rounding is left, as in a tiny group
        return np.zeros_like(rest), np.zeros(len(rest))
    return rest, scores[~known] - overlap @ (basis.T @ scores[known])
