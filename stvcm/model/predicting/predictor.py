"""The linear predictor x'b of new rows and its variance, with any terms left out.

A level or group that the model has not seen gets no effect of its own, and the variance of such
effects in addition. So does a new observation whose level or group is left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from stvcm.design.design import offset_label
from stvcm.design.domains import Domain
from stvcm.design.factors import Factor, RandomTerm, Variable
from stvcm.design.terms import Term
from stvcm.errors import listing, warn
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.labels import UNSEEN
from stvcm.linalg.columns import chunks, row_product
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows
from stvcm.model.coefficients.coverage import warn_of_far_rows
from stvcm.model.coefficients.functions import GroupContrast
from stvcm.model.coefficients.grids import warn_if_outside
from stvcm.model.coefficients.labels import term_columns
from stvcm.model.fitted import FittedModel


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    model: FittedModel
    without: frozenset[str] = frozenset()  # labels; a term takes its groups' deviations with it
    observation: bool = False

    @cached_property
    def kept(self) -> np.ndarray:
        """Marks all coefficients but the deviations that are left out. `rows` drops the rest."""
        design, layout = self.model.design, self.model.design.layout
        kept = np.ones(layout.size, dtype=bool)
        for label, columns in term_columns(design).items():
            kept[columns] = label not in self.without
        kept[: layout.width] = kept[layout.dense :] = True
        return kept

    @cached_property
    def _pooled(self) -> bool:
        """Whether no deviation is left, so that a row's group does not matter."""
        design = self.model.design
        terms = [*design.parametric_labels, *(term.label for term in design.terms)]
        name = design.group.name if design.group else ""
        return bool(name) and all({label, f"{label}|{name}"} & self.without for label in terms)

    @property
    def columns(self) -> list[str]:
        """Those of a table that it reads."""
        design, without = self.model.design, self.without
        if not without:
            return design.columns
        parts: list[Factor | Variable | None] = [None if self._pooled else design.group]
        parts += [offset for offset in design.offsets if offset_label(offset) not in without]
        sources: list[Expression] = []
        for random in design.random:
            kept = random.label not in without
            parts += [random.factor] * kept + [random.slope] * (kept or self.observation)
        for term in design.terms:
            kept = term.label not in without
            if kept or (self.observation and _is_by_level(term)):
                covariate = design.covariates[term.coefficient]
                parts += [*covariate.variables, covariate.factor]
                domains = [m.domain for m in term.marginals if kept or m.domain.levels is None]
                sources += [source for domain in domains for source in domain.sources]
        for part in parts:
            if part is not None:
                sources += part.sources if isinstance(part, Factor) else [part.source]
        columns = [column for source in sources for column in source.columns]
        return [*design.parametric_without(without).columns, *columns]

    def groups(self, frame: pd.DataFrame) -> np.ndarray:
        return np.full(len(frame), UNSEEN) if self._pooled else self.model.design.groups(frame)

    def numbered_groups(self, frame: pd.DataFrame) -> np.ndarray:
        """As `groups`, but each new group has a number of its own, after the model's."""
        design, group = self.model.design, self.groups(frame).copy()
        if design.group is not None and (new := group == UNSEEN).any():
            group[new] = design.layout.groups + _numbered(design.group.sources, frame[new])
        return group

    def rows(self, frame: pd.DataFrame, group: np.ndarray) -> Rows:
        return self.model.design.rows(frame, group=group, without=self.without)

    def checked_rows(self, frame: pd.DataFrame) -> tuple[Rows, np.ndarray]:
        """The rows, and which have a group that the model has seen. The others are in the first."""
        group = self.groups(frame)
        self._warn(frame, group)
        return self.rows(frame, np.maximum(group, 0)), group != UNSEEN

    def evaluate(self, frame: pd.DataFrame, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """x'b for complete rows, and its variance over the scale."""
        layout, group = self.model.design.layout, self.groups(frame)
        self._warn(frame, group)
        eta, variance = np.zeros((2, len(frame)))
        for seen in np.unique(group != UNSEEN):
            own = (group != UNSEEN) == seen
            rows = self.rows(frame if own.all() else frame[own], group[own] * seen)
            coefficients = self.model.solution.coefficients * self.kept
            coefficients[layout.width : layout.dense] *= seen
            eta[own] = rows.in_table_order(rows.predictor(coefficients))
            if with_variance:
                variance[own] = rows.in_table_order(rows.quadratic(self._covariance(seen)))
        if with_variance:
            for term, new in self._new_levels(frame):
                X, spread = _new_level(self.model, term, frame[new])
                variance[new] += np.einsum("ij,ij->i", X @ spread, X)
        return eta, variance

    def draw(
        self, eta: np.ndarray, frame: pd.DataFrame, changes: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Fill `eta` with x'(b + change) for each of the `changes`.

        The rows of a new level or group share their draw of its effects.
        """
        solution, layout, n = self.model.solution, self.model.design.layout, changes.shape[1]
        self._warn(frame, self.groups(frame))
        group = self.numbered_groups(frame)

        def effects(spread: np.ndarray, levels: int) -> np.ndarray:
            """(levels, columns, n)."""
            normal = rng.multivariate_normal(0 * spread[0], spread, (levels, n), "ignore")
            return solution.scale**0.5 * normal.transpose(0, 2, 1)

        newcomer = np.maximum(group - layout.groups + 1, 0)  # 0 for all the groups that were seen
        for number in np.unique(newcomer):
            b = solution.coefficients[:, None] + changes
            if number:
                b[layout.width : layout.dense] = 0
                b[: layout.width] += effects(self._group_spread, 1)[0]
            own = np.flatnonzero(newcomer == number)
            for some in (own[part] for part in chunks(len(own), n // 4)):
                rows = self.rows(frame.iloc[some], group[some] * (number == 0))
                eta[some[rows.order]] = rows.offset[:, None] + rows.multiply_many(b)

        for term, new in self._new_levels(frame):
            X, spread = _new_level(self.model, term, frame[new])
            level, position = _numbered(_factor(term).sources, frame[new]), np.flatnonzero(new)
            for levels in chunks(level.max() + 1, n * len(spread)):
                drawn = effects(spread, levels.stop - levels.start)
                own = np.flatnonzero((level >= levels.start) & (level < levels.stop))
                for some in (own[part] for part in chunks(len(own), n * len(spread))):
                    theirs = drawn[level[some] - levels.start]
                    eta[position[some]] += np.einsum("ij,ijn->in", X[some], theirs)

    @cached_property
    def _group_spread(self) -> np.ndarray:
        """The covariance of a new group's deviations, over the scale."""
        model, layout = self.model, self.model.design.layout
        precision = model.solution.factor.precision[layout.width : layout.dense]
        estimates = layout.by_group(model.solution.coefficients)
        deviations = estimates - estimates.mean(axis=0)
        return _spread(model, precision.reshape(layout.groups, -1), deviations, layout.groups)

    def _covariance(self, seen: bool) -> Blocks:
        """Of each group's own coefficients, or of those of a group that has not been `seen`."""
        model, layout = self.model, self.model.design.layout
        if seen and self.kept.all():
            return model.covariance
        dense, cross = [], []
        for g in range(layout.groups) if seen else [None]:
            contrast = np.zeros((layout.size, layout.width))
            weights = GroupContrast(g).weights(layout.groups)
            contrast[: layout.dense] = np.kron(weights[:, None], np.eye(layout.width))
            contrast *= self.kept[:, None]
            solved = model.solution.spread(contrast)
            dense.append(contrast.T @ solved)
            cross.append(solved[layout.dense :])
        deviates = self.kept[layout.width : 2 * layout.width]
        unknown = np.where(deviates, not seen and not self._pooled, self.observation)
        levels = model.covariance.levels if layout.effects else np.zeros((0, 0, 0))
        return Blocks(
            np.array(dense) + self._group_spread * np.outer(unknown, unknown),
            np.array(cross),
            levels,
        )

    def _new_levels(self, frame: pd.DataFrame) -> Iterator[tuple[Term | RandomTerm, np.ndarray]]:
        """The terms that differ by level at random, each with the rows whose level is new."""
        design = self.model.design
        terms: list[Term | RandomTerm] = [*design.random, *filter(_is_by_level, design.terms)]
        for term in terms:
            if term.label in self.without:
                new = np.full(len(frame), self.observation)
            elif isinstance(term, RandomTerm):
                new = term.factor.codes(frame, unseen="allow") == UNSEEN
            else:
                new = next(d for d in term.domains if d.levels).read(frame)[:, 0] == UNSEEN
            if new.any():
                yield term, new

    def _warn(self, frame: pd.DataFrame, group: np.ndarray) -> None:
        design = self.model.design
        domains = [d for d in design.domains_without(self.without) if d.levels is None]
        points = {domain: domain.read(frame) for domain in domains}
        for domain, values in points.items():
            warn_if_outside(domain, values)
        terms = [term for term in design.terms if term.label not in self.without]
        warn_of_far_rows(self.model, frame, points, terms, group)
        if design.group is not None and not self._pooled and (group == UNSEEN).any():
            strangers = design.group.sources[0].evaluate(frame[group == UNSEEN]).unique()
            warn(
                f"{design.group.name!r} has groups that the model has not seen: "
                f"{listing(strangers)}. They get the global coefficients, and wider intervals."
            )
        for term, new in self._new_levels(frame):
            if term.label not in self.without:
                warn(
                    f"{new.sum():,} rows have a level of {_factor_name(term)!r} that the model has "
                    f"not seen. Their {term.label} is taken as 0, and their intervals are wider."
                )


def _is_by_level(term: Term) -> bool:
    return term.kind in ("fs", "sz")


def _factor(term: Term | RandomTerm) -> Factor | Domain:
    if isinstance(term, RandomTerm):
        return term.factor
    return next(domain for domain in term.domains if domain.levels)


def _factor_name(term: Term | RandomTerm) -> str:
    return ":".join(source.name for source in _factor(term).sources)


def _numbered(sources: Sequence[Expression], frame: pd.DataFrame) -> np.ndarray:
    """A number for each combination of labels."""
    return pd.MultiIndex.from_arrays([source.evaluate(frame) for source in sources]).factorize()[0]


def _new_level(
    model: FittedModel, term: Term | RandomTerm, frame: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that a new level's own effects multiply, and their covariance over the scale."""
    solution = model.solution
    if isinstance(term, RandomTerm):
        precision = solution.factor.precision[term_columns(model.design)[term.label][0]]
        return term.values(frame)[:, None], np.array([[1 / precision if precision else np.inf]])
    axis = next(j for j, marginal in enumerate(term.marginals) if marginal.domain.levels)
    widths = [marginal.margin.width for marginal in term.marginals]
    precision, estimates = (
        np.moveaxis(values[term.span].reshape(widths), axis, 0).reshape(widths[axis], -1)
        for values in (solution.factor.precision, solution.coefficients)
    )
    count = len(term.marginals[axis].domain.labels) if term.kind == "sz" else np.inf
    others = [m.evaluate(m.domain.read(frame)) for m in term.marginals if not m.domain.levels]
    X = reduce(row_product, others) * model.design.covariates[term.coefficient].read(frame)[:, None]
    return X, _spread(model, precision, estimates, count)


def _spread(
    model: FittedModel, precision: np.ndarray, deviations: np.ndarray, count: float
) -> np.ndarray:
    """The covariance, over the scale, of a new level's deviation from the mean of `count` levels.

    `precision` and `deviations` are those of the levels seen, or of their orthonormal contrasts:
    (levels, columns).
    """
    free = (precision == 0).any(axis=0)
    spread = np.diag(np.divide(1, precision, out=np.zeros_like(precision), where=~free).mean(0))
    if free.any():  # these have no variance of their own, so use how the estimates vary
        squares = deviations[:, free].T @ deviations[:, free]
        spread[np.ix_(free, free)] = squares / (count - 1) / model.solution.scale
    # A new level differs from the mean of those seen by a little more than they do.
    return spread * (1 + 1 / count)
