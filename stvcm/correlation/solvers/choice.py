"""Which solver a table gets: the cheapest exact one, unless an approximation is far cheaper."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.solvers.dense import Dense
from stvcm.correlation.solvers.gaps import Gaps
from stvcm.correlation.solvers.kronecker import Kronecker
from stvcm.correlation.solvers.lowrank import BY_OCCASION, BY_SERIES, LowRank, Shared
from stvcm.correlation.solvers.neighbours import (
    Conditional,
    Neighbours,
    Units,
    find_neighbours,
    has_long_series,
)
from stvcm.correlation.solvers.solver import Build, Noise
from stvcm.correlation.solvers.state_space import FEWEST_CELLS, StateSpace, Stretch, stretches

AFFORDABLE = 8e9  # multiplications for one step of the search: a part of a second
MOST_GAPS = 150  # in a panel; each is one more column in every solve and gradient
_BLOCK = 128  # places in a block of a map
_KNOTS = 2  # blocks' worth
_MOST_SHARED = 2500  # values of the parts that are taken in low rank
_SAMPLED_BLOCKS = 60


@dataclass(frozen=True)
class Plan:
    """How an approximation picks its neighbours. A fit keeps it, so that refits use the same."""

    level: int = 0  # each one doubles their number
    pace: float = 0.0  # the distance that a step in time counts for
    anisotropy: tuple[float, float] | None = None  # the ratio and the direction
    sampled: bool = False  # for a start: only some blocks of a large map, or times of a long table


class Choice(NamedTuple):
    name: str
    cost: float
    build: Build
    approximations: tuple[str, ...] = ()  # in words

    @property
    def exact(self) -> bool:
        return not self.approximations


def _dense_cost(cells: float, columns: int) -> float:
    """Filling in a matrix's entries takes as long as 600 multiplications each."""
    return cells**2 * (cells + 600 + 4 * columns)


def is_panel(cells: Cells) -> bool:
    return len(cells.points) > 1 < len(cells.times) and cells.gaps <= min(MOST_GAPS, len(cells))


@dataclass(frozen=True, eq=False)
class Solvers:
    """Those of some cells, with the neighbours that have been found for them."""

    cells: Cells
    columns: int  # of the model
    even: bool  # whether all cells have the same noise
    _found: dict[tuple[Plan, int], Neighbours] = field(default_factory=dict)

    def choose(self, covariance: Covariance, plan: Plan, sequential: bool = False) -> Choice:
        """With `sequential`, among those that can whiten and draw."""
        found = sorted(self.offers(covariance, plan, sequential), key=lambda choice: choice.cost)
        allowed = max(AFFORDABLE * 4.0**plan.level, 2 * found[0].cost)
        return next((own for own in found if own.exact and own.cost <= allowed), found[0])

    def exact(self, covariance: Covariance, plan: Plan) -> Choice | None:
        """An `Exact` solver for kriging, which is done once and so may cost more than a step."""
        choice = self.choose(covariance, replace(plan, level=plan.level + 1), sequential=True)
        return choice if choice.exact else None

    def offers(self, covariance: Covariance, plan: Plan, sequential: bool = False) -> list[Choice]:
        """All that can serve."""
        cells, k, m = self.cells, self.columns, len(self.cells)
        size, shared = self.block_size(plan), self.shared(covariance, plan)
        cost = 4 * m / size * _dense_cost(size, k // 4) * (1 + bool(shared))
        cost += 4 * sum(len(own.owners) for own in shared) ** 3
        words = f"Vecchia's approximation, in blocks of about {size} cells"
        if shared:
            kinds = (
                "common shocks" if own.parts == BY_OCCASION else "lasting parts" for own in shared
            )
            words += f", but for the {' and '.join(kinds)}, which are exact"
        found = [
            Choice("dense", _dense_cost(m, k), partial(Dense, cells)),
            Choice("vecchia", cost, partial(self._vecchia, plan), (words,)),
        ]
        if len(cells.times) > 1 and {"lasting", "passing"} & set(covariance.kinds):
            step, state = max(m / len(cells.times), FEWEST_CELLS), 2 * len(cells.series[0])
            cost = m * (8 * state**2 * (1 + 50 / step) + 3 * step**2 + 4 * k * (state + step))
            found.append(Choice("state space", cost, partial(self._state_space, plan)))
        if self.even and is_panel(cells) and not sequential:
            found += self._panel_offers(covariance, plan)
        return found

    def _panel_offers(self, covariance: Covariance, plan: Plan) -> list[Choice]:
        cells, S, noisy = self.cells, len(self.cells.points), "noise" in covariance.active
        given = 2 + plan.level
        factors = min(cells.groups, 2) * (len(cells.times) + 2 * given**3 if noisy else 2)
        columns = (self.columns + 3 * cells.gaps) * len(cells.times) * cells.groups

        def offer(size: int) -> Choice:
            share = 4 if size < S else 1  # a quarter of a block is new
            cost = share * S / size * _dense_cost(size, columns // share // factors) * factors
            maps, kind = partial(self._maps, plan, size), Gaps if cells.gaps else Kronecker
            build = partial(kind, cells, maps=maps, given=given)
            words = [f"Vecchia's approximation over the map, in blocks of {size} places"] * (
                size < S
            )
            words += [f"each place's level given {given} summaries of its series"] * noisy
            return Choice("kronecker", cost, build, tuple(words))

        return [offer(S)] + [offer(size) for size in [_BLOCK << plan.level] if size < S]

    def block_size(self, plan: Plan) -> int:
        """In cells."""
        rows = 2.5 if self.cells.followed else min(len(self.cells.occasions[0]), 1.5)
        return int(rows * _BLOCK) << plan.level

    def units(self, plan: Plan, cells: Cells | None = None) -> Units:
        cells = cells or self.cells
        return Units.of(cells, self.stretched(plan, cells.points), plan.pace)

    def stretched(self, plan: Plan, points: np.ndarray) -> np.ndarray:
        names = ("anisotropy_ratio", "anisotropy_direction")
        return Covariance(dict(zip(names, plan.anisotropy or (), strict=False))).isotropic(points)

    def shared(self, covariance: Covariance, plan: Plan) -> list[Shared]:
        """The parts that are taken in low rank."""
        return [
            own
            for own in self._shared
            if {*own.parts} & {*covariance.active} and len(own.owners) <= _MOST_SHARED << plan.level
        ]

    @cached_property
    def _shared(self) -> list[Shared]:
        if len(self.cells.points) == 1:
            return []
        long_series = has_long_series(self.cells)
        return [
            Shared.of(parts, self.cells) for parts in [BY_OCCASION, BY_SERIES][: 1 + long_series]
        ]

    @cached_property
    def _stretches(self) -> dict[bool, list[Stretch]]:
        return {sampled: stretches(self.cells, sampled) for sampled in (False, True)}

    def _state_space(self, plan: Plan, covariance: Covariance, noise: Noise) -> StateSpace:
        return StateSpace(self.cells, covariance, noise, self._stretches[plan.sampled])

    def _vecchia(self, plan: Plan, covariance: Covariance, noise: Noise) -> LowRank:
        found = self._neighbours(plan, 0, self.cells, self.block_size(plan))
        return LowRank(self.cells, covariance, noise, *found, self.shared(covariance, plan))

    def _maps(self, plan: Plan, size: int, count: int) -> tuple[Cells, Neighbours]:
        """`count` values at each place, for `Kronecker`."""

        def repeated(cells: Cells) -> Cells:
            own = cells.take(np.arange(len(cells)).repeat(count))
            return replace(own, time=np.tile(1.0 * np.arange(count), len(cells)))

        place = np.arange(len(self.cells.points))
        cells = replace(self.cells, place=place, time=0.0 * place, group=0 * place)
        if size == len(cells):
            cells = repeated(cells)
            return cells, Neighbours(cells, [Conditional(cells.patch(), len(cells))])
        if (plan, count) not in self._found:
            extended, blocks = self._neighbours(plan, 1, cells, size)
            extended = repeated(extended)
            runs = [
                (count * patch.cells[:, None] + np.arange(count)).ravel() for patch, _ in blocks
            ]
            blocks = [
                Conditional(extended.patch(own), count * b.new)
                for own, b in zip(runs, blocks, strict=True)
            ]
            self._found[plan, count] = Neighbours(extended, blocks)
        return repeated(cells), self._found[plan, count]

    def _neighbours(self, plan: Plan, count: int, cells: Cells, size: int) -> Neighbours:
        if (plan, count) not in self._found:
            if plan.sampled:
                found = self._neighbours(replace(plan, sampled=False), count, cells, size)
                stride = len(found.blocks) // _SAMPLED_BLOCKS * (len(self.cells.times) == 1) + 1
                found = found._replace(blocks=found.blocks[::stride])
            else:
                found = find_neighbours(cells, self.units(plan, cells), size, _KNOTS * size)
            self._found[plan, count] = found
        return self._found[plan, count]

    def planned(self, covariance: Covariance, noise: Noise, plan: Plan) -> Plan:
        """With the neighbours that suit this covariance.

        Vecchia's log determinant exceeds the true one by twice the approximation's Kullback-Leibler
        divergence. So the best pace is the one with the least.
        """
        if "anisotropy_ratio" in covariance.values:
            turn = covariance["anisotropy_ratio"], covariance["anisotropy_direction"]
            plan = replace(plan, anisotropy=turn)
        timed = "passing_range" in covariance.values and not self.cells.followed
        if (
            not (timed or has_long_series(self.cells))
            or self.choose(covariance, plan).name != "vecchia"
        ):
            return plan
        pace = covariance["passing_range"] * -np.log(max(abs(covariance["rho"]), 0.05))
        plans = [
            replace(plan, pace=own) for own in ([0, pace / 5, pace] if timed else [0.4, 1, 2.5])
        ]
        plan = min(plans, key=lambda own: self._vecchia(own, covariance, noise).logdet)
        for key in [key for key in self._found if key[0] != plan]:
            del self._found[key]
        return plan
