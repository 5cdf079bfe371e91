"""A model's design: all that was learned from the data, replayed on any table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np
import pandas as pd

from stvcm.design.domains import Domain
from stvcm.design.factors import Covariate, Factor, RandomTerm, Variable
from stvcm.design.parametric import Parametric
from stvcm.design.response import Response
from stvcm.design.terms import MarginalSmooth, Term
from stvcm.formula import ParsedFormula
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.columns import Columns, KroneckerBlock, chunks, row_product
from stvcm.linalg.kronecker import choose_route
from stvcm.linalg.products import Layout
from stvcm.linalg.rows import GroupRows, Rows


@dataclass(frozen=True, eq=False)
class Design:
    """Columns run: parametric, small random factors, then the terms.

    Terms that have a margin on `place` come last, and form one Kronecker block for each margin.
    """

    parsed: ParsedFormula
    response: Response
    offsets: tuple[Variable, ...]
    parametric: Parametric
    means: np.ndarray  # taken off the parametric columns, so that large values lose no digits
    shift: float  # taken off the response for the same reason
    covariates: dict[str, Covariate]
    domains: tuple[Domain, ...]
    place: Domain | None
    terms: tuple[Term, ...]  # in the formula's order
    random: tuple[RandomTerm, ...]
    group: Factor | None

    @property
    def eliminated(self) -> list[RandomTerm]:
        return [term for term in self.random if term.start is None]

    @property
    def layout(self) -> Layout:
        ends = [term.span.stop for term in self.terms]
        ends += [term.start + len(term.factor) for term in self.random if term.start is not None]
        return Layout(
            max([len(self.means), *ends]),
            1 if self.group is None else len(self.group),
            len(self.eliminated[0].factor) if self.eliminated else 0,
            len(self.eliminated),
        )

    @property
    def sources(self) -> list[Expression]:
        """Every expression on the right side."""
        factors = [term.factor for term in self.random] + [self.group] * (self.group is not None)
        variables = [*self.offsets, *(term.slope for term in self.random if term.slope)]
        return [
            *(coding.expression for coding in self.parametric.codings.values()),
            *(source for domain in self.domains for source in domain.sources),
            *(source for factor in factors if factor is not None for source in factor.sources),
            *(variable.source for variable in variables),
        ]

    @property
    def columns(self) -> list[str]:
        """The columns of a table that a prediction reads."""
        return [column for source in self.sources for column in source.columns]

    @property
    def parametric_labels(self) -> list[str]:
        """The label of each parametric column's term, such as ``z:g``."""
        return [":".join(names) or "Intercept" for names in self.parametric.factors]

    @property
    def origin(self) -> np.ndarray:
        """Where the parametric terms count as zero: at their columns' means, but in mgcv at 0."""
        return self.means * (not self.parsed.mgcv or self.group is not None)

    def common_curve(self, term: Term) -> Term | None:
        """The same smooth for all levels, if `term` is one level's."""
        shared = self.covariates[term.coefficient].includes[:-1]
        return next(
            (t for t in self.terms if t.marginals == term.marginals and t.coefficient in shared),
            None,
        )

    def groups(self, frame: pd.DataFrame) -> np.ndarray:
        if self.group is None:
            return np.zeros(len(frame), dtype=np.intp)
        return self.group.codes(frame, unseen="allow")

    def rows(
        self,
        frame: pd.DataFrame,
        y: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        group: np.ndarray | None = None,
        without: Collection[str] = (),
    ) -> Rows:
        """The model matrix for complete rows. A random factor's unseen levels get no effect.

        Nor do the terms whose labels are in `without`, and their variables are not read.
        """
        count = len(frame)
        group = self.groups(frame) if group is None else group
        points = {domain: domain.read(frame) for domain in self.domains_without(without)}
        places, place = np.zeros((1, 0)), np.zeros(count, dtype=np.intp)
        if self.place is not None and self.place in points:
            places, place = distinct_rows(points[self.place])
        order = np.argsort(group * len(places) + place, kind="stable")
        points = {domain: values[order] for domain, values in points.items()}
        place, blocks = place[order], self._blocks(frame, order, points, places, without)

        by_group = []
        edges = np.searchsorted(group[order], np.arange(self.layout.groups + 1))
        for g in np.flatnonzero(np.diff(edges)):
            own = slice(edges[g], edges[g + 1])
            by_group.append(GroupRows(int(g), own, _restricted(blocks, place, own)))

        level, effects = np.zeros(count, dtype=np.intp), np.zeros((count, len(self.eliminated)))
        for j, term in enumerate(self.eliminated):
            if term.label not in without:
                level = term.factor.codes(frame, unseen="allow")
                effects[:, j] = term.values(frame) * (level >= 0)
        offset = np.full(count, self.shift * ("Intercept" not in without), dtype=float)
        for variable in self.offsets:
            if offset_label(variable) not in without:
                offset += variable.read(frame)
        return Rows(
            self.layout,
            tuple(by_group),
            order,
            np.maximum(level[order], 0),
            effects[order],
            offset[order],
            np.zeros(count) if y is None else y[order],
            np.ones(count) if weights is None else weights[order],
        )

    def observed_rows(self, frame: pd.DataFrame) -> Rows:
        """The same, with the table's own response and weights."""
        return self.rows(frame, *self.response.read(frame))

    def domains_without(self, labels: Collection[str]) -> list[Domain]:
        """Those that the other terms run over."""
        used = {d for term in self.terms if term.label not in labels for d in term.domains}
        return [domain for domain in self.domains if domain in used]

    def parametric_without(self, labels: Collection[str]) -> Parametric:
        """The recipe for the other terms' columns."""
        whole, own = self.parametric, self.parametric_labels
        blocks, start = [], 0
        for block in whole.blocks:
            blocks += [block] * (own[start] not in labels)
            start += prod(len(whole.codings[text].labels(full)) for text, full in block)
        return Parametric(
            {text: whole.codings[text] for block in blocks for text, _ in block},
            tuple(blocks),
            tuple(
                name for name, label in zip(whole.names, own, strict=True) if label not in labels
            ),
            tuple(f for f, label in zip(whole.factors, own, strict=True) if label not in labels),
        )

    def _parametric_columns(self, frame: pd.DataFrame, without: Collection[str]) -> np.ndarray:
        if not without:
            return self.parametric.matrix(frame) - self.means
        X = np.tile(self.origin, (len(frame), 1))
        kept = [label not in without for label in self.parametric_labels]
        X[:, kept] = self.parametric_without(without).matrix(frame)
        return X - self.means * ("Intercept" not in without)

    def _blocks(
        self,
        frame: pd.DataFrame,
        order: np.ndarray,
        points: Mapping[Domain, np.ndarray],
        places: np.ndarray,
        without: Collection[str],
    ) -> tuple[KroneckerBlock, ...]:
        """Each block's factors that vary by row, and those that vary by place alone."""
        used = dict.fromkeys(term.coefficient for term in self.terms if term.label not in without)
        values = {name: self.covariates[name].read(frame)[order, None] for name in used}
        by_row: dict[MarginalSmooth, np.ndarray] = {}
        # Each entry lists products still to be taken, so that no n by q array is made twice.
        factors: dict[MarginalSmooth | None, list[list[np.ndarray]]] = {
            None: [[self._parametric_columns(frame, without)[order]]]
        }
        for random in self.random:
            if random.start is not None and random.label in without:
                factors[None].append([np.zeros((len(frame), len(random.factor)))])
            elif random.start is not None:
                codes = random.factor.codes(frame, unseen="allow")[order, None]
                indicators = codes == np.arange(len(random.factor))
                factors[None].append([random.values(frame)[order, None], indicators])
        for term in sorted(self.terms, key=lambda term: term.start):
            last = term.marginals[-1] if term.is_on(self.place) else None
            others = term.marginals[:-1] if last else term.marginals
            if term.label in without:
                width = prod(marginal.margin.width for marginal in others)
                factors.setdefault(last, []).append([np.zeros((len(frame), width))])
                continue
            for marginal in others:
                if marginal not in by_row:
                    by_row[marginal] = marginal.evaluate(points[marginal.domain])
            margins = [by_row[marginal] for marginal in others]
            if term.means is not None:
                margins = [reduce(row_product, margins) - term.means]
            factors.setdefault(last, []).append([values[term.coefficient], *margins])

        blocks: list[KroneckerBlock] = []
        for last, products in factors.items():
            if last is not None and last.domain in points:
                space = last.evaluate(places)
            else:
                space = np.ones((len(places), 1 if last is None else last.margin.width))
            block = KroneckerBlock(
                _side_by_side(products), space, blocks[-1].span.stop if blocks else 0
            )
            if block.rows.shape[1]:
                blocks.append(block)
        return tuple(blocks)


def offset_label(offset: Variable) -> str:
    return f"offset({offset.source.name})"


def _side_by_side(products: list[list[np.ndarray]]) -> np.ndarray:
    width = sum(int(np.prod([factor.shape[1] for factor in product])) for product in products)
    result = np.empty((len(products[0][0]), width))
    for rows in chunks(len(result), width * 8):
        parts = [reduce(row_product, [factor[rows] for factor in product]) for product in products]
        np.concatenate(parts, axis=1, out=result[rows])
    return result


def _restricted(blocks: tuple[KroneckerBlock, ...], place: np.ndarray, rows: slice) -> Columns:
    """Some of the rows, with only the places that they use."""
    used, place = np.unique(place[rows], return_inverse=True)
    return choose_route(
        tuple(KroneckerBlock(b.rows[rows], b.places[used], b.start) for b in blocks), place
    )
