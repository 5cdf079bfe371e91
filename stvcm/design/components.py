"""The model's variance components: which columns each covers, and what it is called."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stvcm.design.design import Design
from stvcm.design.factors import RandomTerm
from stvcm.design.terms import Term


@dataclass(frozen=True)
class Grouping:
    """How the groups' deviations are modelled."""

    separate: bool = False  # a variance for each group, not one for all
    global_interaction: bool = True
    shrunk: bool = False  # whether levels and slopes deviate at random too, or freely


@dataclass(frozen=True, eq=False)
class Effect:
    """A row of the table of terms: some coefficients, and the variances that govern them."""

    label: str
    kind: str  # "smooth", "random", or "shrunk" for groups' levels and slopes
    columns: np.ndarray  # among all the coefficients
    base: np.ndarray  # among one group's
    components: tuple[int, ...]
    term: Term | None = None
    deviation: bool = False
    group: int | None = None  # set where it is one group's deviation


class VarianceComponents:
    """Every effect, with the penalty's `weights` and the columns that are `absent` by design.

    `given` holds the variances that sp= sets, and NaN for those to be estimated. Terms with one
    id share their components; unless `tied` is False, when `shared` says which would.
    """

    def __init__(self, design: Design, grouping: Grouping, tied: bool = True) -> None:
        self.design, self.grouping, self.layout = design, grouping, design.layout
        self.all: list[Effect] = []
        self.shared: list[int] = []
        self._tied = tied
        self._penalties: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._first: dict[object, tuple[int, float]] = {}  # each component's number and unit
        self._given: list[float] = []
        self.absent = np.zeros(self.layout.size, dtype=bool)

        for term in design.terms:
            base = np.arange(term.span.start, term.span.stop)
            if term.kind == "ti" and not grouping.global_interaction:
                self.absent[base] = True
            else:
                self._add(
                    Effect(term.label, "smooth", base, base, (), term), term.penalties(), term
                )
        self._add_random()
        if design.group is not None:
            self._add_deviations()
        for term in design.terms:
            self.absent[self.in_every_copy(term.start + np.flatnonzero(term.absent))] = True

        self.given = np.array(self._given)
        self.weights = np.zeros((len(self.given), self.layout.size))
        for component, columns, penalty in self._penalties:
            self.weights[component, columns] = penalty

    def in_every_copy(self, base: np.ndarray) -> np.ndarray:
        """Some of one group's columns, in the global part and in every deviation."""
        return (base + self.layout.width * np.arange(self.layout.copies)[:, None]).ravel()

    def _add(
        self, effect: Effect, penalties: np.ndarray, term: Term | RandomTerm | None = None
    ) -> None:
        repeats, components = len(effect.columns) // penalties.shape[1], []
        name = term and term.smoothing.id
        sp = term.smoothing.sp if term and not effect.deviation else ()
        for j, penalty in enumerate(penalties):
            given, unit = sp[j] if sp else -1, term.units[j] if term and term.units else 1.0
            if given == 0:
                continue
            key = (name or effect, effect.deviation, effect.group, j)
            new = key not in self._first
            number, first_unit = self._first.setdefault(key, (len(self._first), unit))
            if new or not self._tied:
                self.shared.append(number)
                self._given.append(1 / (given * first_unit) if given > 0 else np.nan)
            components.append(number if self._tied else len(self._given) - 1)
            weights = np.tile(penalty, repeats) * (unit / first_unit)
            self._penalties.append((components[-1], effect.columns, weights))
        self.all.append(replace(effect, components=tuple(components)))

    def estimated(self, effect: Effect) -> tuple[int, ...]:
        """Those of an effect's components that sp= does not set."""
        return tuple(a for a in effect.components if np.isnan(self.given[a]))

    def is_testable(self, effect: Effect) -> bool:
        """Whether an effect has variances, and sp= sets none of them."""
        return bool(effect.components) and self.estimated(effect) == effect.components

    def _add_random(self) -> None:
        start = self.layout.dense
        for term in self.design.random:
            columns = np.arange(len(term.factor)) + (start if term.start is None else term.start)
            if term.start is None:
                start += len(columns)
            else:  # a level has one effect, whichever group its rows are in
                self.absent[self.in_every_copy(columns)[len(columns) :]] = True
            effect = Effect(term.label, "random", columns, columns, ())
            self._add(effect, np.ones((1, len(columns))), term)

    def _add_deviations(self) -> None:
        design, group = self.design, self.design.group
        assert group is not None

        def deviation(label: str, kind: str, base: np.ndarray, term: Term | None) -> Effect:
            columns = self.in_every_copy(base)[len(base) :]
            return Effect(f"{label}|{group.name}", kind, columns, base, (), term, deviation=True)

        for term in design.terms:
            base = np.arange(term.span.start, term.span.stop)
            effect = deviation(term.label, "smooth", base, term)
            if not self.grouping.separate:
                self._add(effect, term.penalties(), term)
                continue
            for g, columns in enumerate(effect.columns.reshape(len(group), -1)):
                label = f"{effect.label}[{group.labels[g]}]"
                own = replace(effect, label=label, columns=columns, group=g)
                self._add(own, term.penalties(), term)

        if not self.grouping.shrunk:
            return
        factors = design.parametric.factors
        free = [
            (":".join(names) or "Intercept", np.flatnonzero([f == names for f in factors]), None)
            for names in dict.fromkeys(factors)
        ]
        slopes = [
            (f"linear({t.label})", t.start + np.flatnonzero(~t.penalties().any(0) & ~t.absent), t)
            for t in design.terms
        ]
        for label, base, owner in [*free, *slopes]:
            if len(base):
                self._add(deviation(label, "shrunk", base, owner), np.ones((1, len(base))))

    def column_name(self, column: int | np.integer) -> str:
        """What an unpenalized column is, for messages."""
        column %= self.layout.width
        if column < len(self.design.means):
            return self.design.parametric.names[column]
        term = next(t for t in self.design.terms if t.start <= column < t.span.stop)
        if any(term.smoothing.fx) or 0 in term.smoothing.sp:
            return f"column {column - term.start + 1} of {term.label}"
        areas = any(marginal.domain.graph is not None for marginal in term.marginals)
        return f"the {'level of a component' if areas else 'linear part'} of {term.label}"
