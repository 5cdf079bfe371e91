"""The model's variance components: which columns each covers, and what it is called."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stvcm.design.design import Design, Term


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
    """Every effect, with the penalty's `weights` and the columns that are `absent` by design."""

    def __init__(self, design: Design, grouping: Grouping) -> None:
        self.design, self.grouping, self.layout = design, grouping, design.layout
        self.all: list[Effect] = []
        self._penalties: list[tuple[np.ndarray, np.ndarray]] = []
        self.absent = np.zeros(self.layout.size, dtype=bool)

        for term in design.terms:
            base = np.arange(term.span.start, term.span.stop)
            if term.kind == "ti" and not grouping.global_interaction:
                self.absent[base] = True
            else:
                self._add(Effect(term.label, "smooth", base, base, (), term), term.penalties())
        self._add_random()
        if design.group is not None:
            self._add_deviations()
        for term in design.terms:
            if term.kind == "te":  # the product of the margins' constants is the coefficient's own
                self.absent[self.in_every_copy(np.array([term.start]))] = True

        self.weights = np.zeros((len(self._penalties), self.layout.size))
        for row, (columns, penalty) in zip(self.weights, self._penalties, strict=True):
            row[columns] = penalty

    def in_every_copy(self, base: np.ndarray) -> np.ndarray:
        """Some of one group's columns, in the global part and in every deviation."""
        return (base + self.layout.width * np.arange(self.layout.copies)[:, None]).ravel()

    def _add(self, effect: Effect, penalties: np.ndarray) -> None:
        first = len(self._penalties)
        repeats = len(effect.columns) // penalties.shape[1]
        self._penalties += [(effect.columns, np.tile(penalty, repeats)) for penalty in penalties]
        self.all.append(replace(effect, components=tuple(range(first, len(self._penalties)))))

    def _add_random(self) -> None:
        start = self.layout.dense
        for term in self.design.random:
            columns = np.arange(len(term.factor)) + (start if term.start is None else term.start)
            if term.start is None:
                start += len(columns)
            else:  # a level has one effect, whichever group its rows are in
                self.absent[self.in_every_copy(columns)[len(columns) :]] = True
            self._add(
                Effect(term.label, "random", columns, columns, ()), np.ones((1, len(columns)))
            )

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
                self._add(effect, term.penalties())
                continue
            for g, columns in enumerate(effect.columns.reshape(len(group), -1)):
                label = f"{effect.label}[{group.labels[g]}]"
                self._add(replace(effect, label=label, columns=columns, group=g), term.penalties())

        if not self.grouping.shrunk:
            return
        factors = design.parametric.factors
        free = [
            (":".join(names) or "Intercept", np.flatnonzero([f == names for f in factors]), None)
            for names in dict.fromkeys(factors)
        ]
        slopes = [
            (
                f"linear({t.label})",
                t.start + np.flatnonzero(~t.penalties().any(axis=0))[int(t.kind == "te") :],
                t,
            )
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
        areas = any(marginal.domain.graph is not None for marginal in term.marginals)
        return f"the {'level of a component' if areas else 'linear part'} of {term.label}"
