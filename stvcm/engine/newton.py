"""Newton's method over m variance components, which may reach zero.

Steps are taken in x = log(v + shift). With u = v + shift, the criterion's derivatives there are

    gradient = u dC/dv,      hessian = (u u') d2C/dv2 + diag(gradient),

and a step d moves v to v + u (exp(d) - 1). The search ends when the fall that the next step
promises, -gradient'd, is negligible.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from stvcm.engine.quadratic import bounded_step

MOST_STEPS = 100
TOLERANCE = 1e-9  # on the criterion's predicted fall; it is a deviance, so this has no units
_NEAR = 1e-5  # below this fall, rounding in the criterion can exceed what a step gains
LARGEST_MOVE = 5.0  # in log variance


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Derivatives of the criterion in the variances."""

    gradient: np.ndarray  # (m,)
    hessian: np.ndarray  # (m, m)
    edf: np.ndarray  # of each component
    reach: np.ndarray  # the change of variance over which the criterion bends


class Trial(Protocol):
    """The model at one set of variances. Derivatives cost more, so they come on request."""

    variances: np.ndarray
    criterion: float

    def derivatives(self) -> Derivatives: ...


T = TypeVar("T", bound=Trial)


@dataclass(frozen=True, eq=False)
class Search(Generic[T]):
    trial: T
    trace: list[np.ndarray]  # at the start and after each step: the criterion, then the variances
    converged: bool
    stopped: str  # why, in words
    expected_fall: float = 0.0  # how much further the criterion is expected to fall
    proposal: np.ndarray | None = None  # the variances at which it is expected to do so
    model_error: float = (
        0.0  # how much of that a step might miss, as the criterion is not a parabola
    )

    @property
    def steps(self) -> int:
        return len(self.trace) - 1

    @property
    def aim(self) -> np.ndarray:
        """The best guess at the variances: a step ahead if there is one, else the trial's."""
        return self.trial.variances if self.proposal is None else self.proposal

    def after(self, trace: list[np.ndarray]) -> Search[T]:
        """As the continuation of an earlier search."""
        return replace(self, trace=[*trace, *self.trace[1:]])


def minimise(
    evaluate: Callable[[np.ndarray], T],
    trial: T,
    ceiling: np.ndarray,
    held: np.ndarray,
    tolerance: float = TOLERANCE,
    on_step: Callable[[], object] | None = None,
    longest: float = LARGEST_MOVE,
) -> Search[T]:
    """Minimise from a first `trial`, keeping the components in `held` as they are."""
    previous = np.inf
    secant = _Secant()
    trace = [np.append(trial.criterion, trial.variances)]
    for _ in range(MOST_STEPS):
        if held.all():
            return Search(trial, trace, True, "there was no variance to estimate")
        variances, derivatives = trial.variances, trial.derivatives()
        # x is like the log variance for a term that matters, and like the variance itself near
        # zero, so that zero is reached in one step, not approached.
        shift = np.maximum(derivatives.reach - variances, 0) / np.maximum(derivatives.edf, 1) ** 4
        unit = variances + np.where(variances > 0, shift, derivatives.reach)
        gradient = unit * derivatives.gradient
        hessian = secant.corrected(variances, derivatives, unit) + np.diag(gradient)
        blocked = ((variances <= 0) & (gradient >= 0)) | ((variances >= ceiling) & (gradient <= 0))
        floor = np.log(np.maximum(1 - variances / unit, 1e-300))
        step = _step(gradient, hessian, ~(held | blocked), floor, longest)
        fall = -float(gradient @ step)
        proposals = (
            np.where(held, variances, _moved(variances, unit, step / 2**halvings, floor, ceiling))
            for halvings in range(30)
        )
        if fall < tolerance or previous <= fall < _NEAR:
            stopped = "a further step would gain nothing"
            model_error = float(np.abs(gradient * step) @ step**2) / 8
            return Search(trial, trace, True, stopped, fall / 2, next(proposals), model_error)
        previous = fall

        for proposal in proposals:
            try:
                candidate = evaluate(proposal)
            except np.linalg.LinAlgError:
                continue
            if candidate.criterion <= trial.criterion + (_NEAR if fall < _NEAR else 0):
                break
        else:
            return Search(trial, trace, fall < 1e-3, "no step lowered the criterion")
        trial = candidate
        trace.append(np.append(trial.criterion, trial.variances))
        if on_step is not None:
            on_step()
    return Search(trial, trace, False, f"it reached the limit of {MOST_STEPS} steps")


def _moved(
    variances: np.ndarray,
    unit: np.ndarray,
    step: np.ndarray,
    floor: np.ndarray,
    ceiling: np.ndarray,
) -> np.ndarray:
    move = _bent(step, floor)
    return np.where(move <= floor, 0, np.clip(variances + unit * np.expm1(move), 0, ceiling))


class _Secant:
    """Learns from the exact gradients what an approximate Hessian lacks (Powell's update).

    Sparse binary data need this, since their Hessian ignores how the weights move.
    """

    def __init__(self) -> None:
        self.last: tuple[np.ndarray, Derivatives] | None = None
        self.lacking: np.ndarray | float = 0.0

    def corrected(
        self, variances: np.ndarray, derivatives: Derivatives, unit: np.ndarray
    ) -> np.ndarray:
        """The Hessian in the variances, each measured in its `unit`."""
        units = np.outer(unit, unit)
        if self.last is not None:
            change, before = variances - self.last[0], self.last[1]
            step = change / unit
            if 0 < np.abs(step).max() < 0.3:
                assumed = (derivatives.hessian + before.hessian) / 2 + self.lacking
                missed = (
                    unit * (derivatives.gradient - before.gradient - assumed @ change) * (step != 0)
                )
                along = step / (step @ step)
                half = np.outer(missed - (missed @ step) * along / 2, along)
                self.lacking = self.lacking + (half + half.T) / units
            else:  # a long step leaves behind what was learned
                self.lacking = 0.0
        self.last = variances, derivatives
        return units * (derivatives.hessian + self.lacking)


def _step(
    gradient: np.ndarray, hessian: np.ndarray, free: np.ndarray, floor: np.ndarray, longest: float
) -> np.ndarray:
    """Newton's step in the `free` components, which takes no variance below zero."""
    step = np.zeros(len(gradient))
    if free.any():
        lowest = -np.expm1(-np.maximum(floor[free], -LARGEST_MOVE))  # the floor before `_bent`
        step[free] = bounded_step(gradient[free], hessian[np.ix_(free, free)], lowest, longest)[0]
    return step


def _bent(step: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Correct a step for the criterion's known asymmetry.

    With a single random effect the criterion is x + c exp(-x), and Newton's step d is right when
    replaced by -log(1 - d). The two agree near the optimum, so convergence stays quadratic.
    """
    move = -np.log1p(-np.minimum(step, 0.8)) + np.maximum(step - 0.8, 0) / 2
    return np.where(move <= floor * (1 - 1e-9), floor, move)
