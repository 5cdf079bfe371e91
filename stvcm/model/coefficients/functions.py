"""A coefficient as a linear function of the model's coefficients."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from stvcm.design.components import Effect
from stvcm.design.design import Design
from stvcm.design.domains import Domain
from stvcm.design.factors import Covariate
from stvcm.design.terms import MarginalSmooth, Term
from stvcm.errors import DataError, check_choice, listing, suggestion
from stvcm.inference.bands import FactoredBasis
from stvcm.inputs.columns import distinct_rows
from stvcm.inputs.labels import plain_label
from stvcm.linalg.columns import chunks, row_product
from stvcm.model.fitted import FittedModel, look_up

_STEP = 1e-5  # of a variable's range, in the central differences that give a basis's slope


@dataclass(frozen=True)
class GroupContrast:
    """Whose coefficient: the global one, a group's, its deviation, or a difference of two."""

    group: int | None = None
    deviation: bool = False
    versus: int | None = None

    @property
    def has_global(self) -> bool:
        return not self.deviation and self.versus is None

    def weights(self, groups: int) -> np.ndarray:
        """The weight of the global run of coefficients, then of each group's."""
        if groups == 1:
            return np.ones(1)
        own, units = np.zeros(groups), np.eye(groups)
        if self.group is not None:
            own = units[self.group] - (1 / groups if self.versus is None else units[self.versus])
        return np.append(float(self.has_global), own)

    def involves(self, effect: Effect) -> bool:
        if not effect.deviation:
            return self.has_global
        return self.group is not None and effect.group in (None, self.group, self.versus)

    def describe(self, design: Design) -> str:
        if self.group is None or design.group is None:
            return ""
        labels = design.group.labels
        if self.versus is not None:
            return f"{labels[self.group]} minus {labels[self.versus]}"
        return f"{labels[self.group]}{' minus global' * self.deviation}"


def check_grouped(design: Design) -> None:
    if design.group is None:
        raise DataError("This model has no groups. End its formula with | group to get them.")


def read_views(
    design: Design, group: Any, deviation: bool, versus: Any = None
) -> list[GroupContrast]:
    """`group` is None, a label, a list of labels, or "all"."""
    check_choice("deviation", deviation, (True, False))
    if group is None and not deviation and versus is None:
        return [GroupContrast()]
    check_grouped(design)
    assert design.group is not None
    labels, name = design.group.labels, design.group.name

    def number(label: Any) -> int:
        if plain_label(label) not in labels:
            raise DataError(
                f"{name!r} has no group {label!r}.{suggestion(label, labels)} "
                f"It has: {listing(labels, 40)}."
            )
        return labels.index(plain_label(label))

    other = None if versus is None else number(versus)
    if group is None:
        raise DataError(f"Say whose deviation you want: group= takes {listing(labels)}, or 'all'.")
    if isinstance(group, str) and group == "all" and "all" not in labels:
        group = [label for g, label in enumerate(labels) if g != other]
    if isinstance(group, set | frozenset):
        group = sorted(group, key=number)
    numbers = [number(label) for label in (group if np.ndim(group) else [group])]
    if other in numbers or not numbers:
        raise DataError("group= needs at least one group, and versus= a different one.")
    return [GroupContrast(g, deviation, other) for g in dict.fromkeys(numbers)]


def one_view(design: Design, group: Any, deviation: bool, versus: Any = None) -> GroupContrast:
    views = read_views(design, group, deviation, versus)
    if len(views) > 1:
        raise DataError(f"This takes one group at a time, and group={group!r} names several.")
    return views[0]


def term_named(design: Design, name: str) -> Term | None:
    """Here and below a `name` is a coefficient's, or else the label of a single smooth."""
    return next((term for term in design.terms if term.label == name), None)


def covariate_of(design: Design, name: str) -> Covariate:
    term = term_named(design, name)
    return design.covariates[name if term is None else term.coefficient]


def terms_of(design: Design, name: str) -> list[Term]:
    if (term := term_named(design, name)) is not None:
        return [term]
    return [t for t in design.terms if t.coefficient in design.covariates[name].includes]


def signed_terms(design: Design, name: str, minus: str | None) -> dict[Term, int]:
    """The terms of a coefficient, or of the difference of two, in which shared ones cancel."""
    added, taken = terms_of(design, name), [] if minus is None else terms_of(design, minus)
    signs = {term: (term in added) - (term in taken) for term in design.terms}
    return {term: sign for term, sign in signs.items() if sign}


def domains_of(design: Design, name: str, minus: str | None = None) -> list[Domain]:
    """What a coefficient varies over."""
    terms = signed_terms(design, name, minus)
    return [domain for domain in design.domains if any(domain in t.domains for t in terms)]


def varying(design: Design) -> list[str]:
    return list(dict.fromkeys(term.coefficient for term in design.terms))


def coefficient_name(design: Design, name: object) -> str:
    return look_up(name, list(design.covariates), "coefficient")


def constant_part(design: Design, weights: np.ndarray) -> tuple[np.ndarray, Any]:
    """Combinations of parametric coefficients (in rows), in terms of the centred columns."""
    intercept = weights[..., :1] * design.parsed.intercept
    return weights - intercept * design.means, intercept.sum(axis=-1) * design.shift


class CoefficientFunction:
    """A coefficient over some domains, averaged over the rest: basis @ contrast' b + shift.

    Averaging over a domain puts a margin's means in the place of its columns. Most margins are
    centred, and their terms then drop out. `minus` names a coefficient to subtract, and `along` a
    domain in which to take the slope.
    """

    def __init__(
        self,
        model: FittedModel,
        name: str,
        domains: Collection[Domain],
        minus: str | None = None,
        along: Domain | None = None,
    ) -> None:
        self.model, self.name, self.domains, self.along = model, name, domains, along
        design = model.design
        # A single term has no constant part, and a slope does not feel one.
        self._levels = [
            (design.covariates[each], sign)
            for each, sign in ((name, 1), (minus, -1))
            if each in design.covariates and along is None
        ]
        weights = sum((sign * c.constant for c, sign in self._levels), 0 * design.means)
        self.constant, self._shift = constant_part(design, weights)
        self.terms: list[Term] = []
        level = np.zeros(design.layout.width)
        level[: len(self.constant)] = self.constant
        parts = []
        for term, sign in signed_terms(design, name, minus).items():
            inside = [marginal.domain in domains for marginal in term.marginals]
            factors = [
                np.eye(marginal.margin.width) if i else marginal.means[:, None]
                for marginal, i in zip(term.marginals, inside, strict=True)
            ]
            if not all(factor.any() for factor in factors) or along not in (None, *term.domains):
                continue
            if any(inside):
                self.terms.append(term)
                parts.append(sign * sparse.csr_matrix(reduce(sparse.kron, factors)))
                level[term.span] = 0 if term.means is None or along else -sign * term.means
            elif term.means is None:
                level[term.span] = sign * reduce(np.kron, factors)[:, 0] * ~term.absent
        self._level, self._parts = level, parts
        used = [
            t.start + np.flatnonzero(p.getnnz(axis=1))
            for t, p in zip(self.terms, parts, strict=True)
        ]
        self.columns = np.concatenate([np.zeros(0, dtype=int), *used])

    def contrast(self, view: GroupContrast) -> np.ndarray:
        layout = self.model.design.layout
        ends = np.cumsum([1, *(part.shape[1] for part in self._parts)])
        base = np.zeros((layout.width, ends[-1]))
        base[:, 0] = self._level
        for term, part, end in zip(self.terms, self._parts, ends[1:], strict=True):
            base[term.span, end - part.shape[1] : end] = part.toarray()
        contrast = np.zeros((layout.size, base.shape[1]))
        contrast[: layout.dense] = np.kron(view.weights(layout.groups)[:, None], base)
        for covariate, sign in self._levels:
            for effect in self.model.effects.all:
                if effect.label == covariate.random:
                    contrast[effect.columns[covariate.level], 0] = sign * view.has_global
        return contrast

    def effects(self, views: Collection[GroupContrast]) -> list[Effect]:
        """The smooth effects that make up these views of the coefficient."""
        return [
            effect
            for effect in self.model.effects.all
            if effect.kind == "smooth"
            and effect.term in self.terms
            and self.model.effects.estimated(effect)
            and any(view.involves(effect) for view in views)
        ]

    def shrunk(self) -> list[Effect]:
        """The groups' levels and slopes in this coefficient, if those have variances too."""
        own = np.append(np.flatnonzero(self.constant), self.columns)
        effects = self.model.effects.all
        return [e for e in effects if e.kind == "shrunk" and np.isin(e.base, own).any()]

    def basis(self, points: Mapping[Domain, np.ndarray], rows: slice) -> FactoredBasis:
        """At some of the points. A margin with few distinct values there is held by indicators."""
        marginals = {s for term in self.terms for s in term.marginals if s.domain in self.domains}
        values, mixing = {}, {}
        for m in marginals:
            distinct, number = distinct_rows(own := points[m.domain][rows])
            if len(distinct) < m.margin.width:
                values[m], mixing[m] = np.eye(len(distinct))[number], self._columns(m, distinct)
            else:
                values[m], mixing[m] = self._columns(m, own), sparse.identity(m.margin.width)
        used = [[m for m in term.marginals if m in marginals] for term in self.terms]
        parts = [reduce(row_product, map(values.__getitem__, own)) for own in used]
        mixers = [reduce(sparse.kron, map(mixing.__getitem__, own)) for own in used]
        return FactoredBasis(
            np.hstack([np.ones((rows.stop - rows.start, 1)), *parts]),
            sparse.block_diag([np.ones((1, 1)), *mixers], format="csr"),
        )

    def _columns(self, marginal: MarginalSmooth, points: np.ndarray) -> np.ndarray:
        if marginal.domain is not self.along:
            return marginal.evaluate(points)
        step = _STEP * np.ptp(marginal.domain.points)
        above, below = points + step, points - step
        return (marginal.evaluate(above) - marginal.evaluate(below)) / (above - below)

    def evaluate(
        self,
        view: GroupContrast,
        points: Mapping[Domain, np.ndarray],
        count: int,
        with_se: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate at complete points, and its standard error given the variances."""
        solution, contrast = self.model.solution, self.contrast(view)
        weights = contrast.T @ solution.coefficients
        weights[0] += self._shift * view.has_global
        covariance = solution.covariance(contrast) if with_se else None
        estimate, variance = np.empty(count), np.full(count, np.nan)
        for rows in chunks(count, len(weights)):
            basis = self.basis(points, rows)
            estimate[rows] = basis.values @ (basis.mixing @ weights)
            if covariance is not None:
                variance[rows] = basis.quadratic(covariance)
        own = np.flatnonzero(self.constant)
        if not self.terms and len(own) and solution.penalty.removed[own].all():
            estimate[:], variance[:] = np.nan, np.nan  # aliased, which is not the same as zero
        return estimate, np.sqrt(np.maximum(variance, 0))
