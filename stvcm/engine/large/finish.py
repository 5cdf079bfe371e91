"""The last steps of a large model's search, which needs as few whole derivatives as possible.

Derivatives cost twice as much as the criterion. So once the optimum is near, a step is aimed with
care (`Corrected`) and judged by the criterion alone. One that gains a share e less than it promised
leaves about e^2 of that promise to be gained. If that is negligible, the search has ended.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np

from stvcm.engine.large.columns import FewerColumns, strong_columns
from stvcm.engine.newton import Search, Trial
from stvcm.engine.reml import Mode

LAST_STEP = 2.5  # a step that promises a smaller fall than this lands next to the optimum
_SHARPER = 300  # how many times smaller the error of a `Corrected` step is
_MISS = 1e-6  # how far above it a search may end: a thousandth of a standard error

Newton = Callable[..., Search]  # `minimise`, with its bounds already given


def finish(
    approach: Callable[[], Search[Mode]],
    evaluate: Callable[[np.ndarray], Mode],
    newton: Newton,
    tolerance: float,
) -> Search[Mode]:
    """Go on from where `approach` stops. It is called here, so that its factor can be freed."""
    aimed = partial(_aimed, newton, np.clip(tolerance, _MISS, 1e-3))
    search = aimed(approach())
    if tolerance > _MISS and max(search.model_error, search.expected_fall / 100) < tolerance:
        return search  # only the criterion is wanted, and the step's promise gives that
    while search.proposal is not None and search.expected_fall >= _MISS:
        promised, before, proposal = search.expected_fall, search.trial.criterion, search.proposal
        trace, model_error, information = (
            search.trace,
            search.model_error,
            _reusable(search.trial, proposal),
        )
        del search
        search = Search(evaluate(proposal), trace, True, "the last step gained what it promised")
        trace.append(np.append(search.trial.criterion, proposal))
        gain, search.trial.information = before - search.trial.criterion, information
        if max((gain - promised) ** 2 / promised, model_error) < max(tolerance, _MISS):
            return search
        if gain < promised / 2:  # the promises are poor, so go on in the ordinary way
            return newton(evaluate, search.trial, tolerance=_MISS).after(trace)
        search = aimed(newton(evaluate, search.trial, tolerance=LAST_STEP).after(trace))
    return search


def _aimed(newton: Newton, allowed: float, search: Search[Mode]) -> Search[Mode]:
    """If the proposal may miss by more than is `allowed`, move it to the `Corrected` minimum."""
    if search.trial.factor.probed:  # its Hessian's own error would undo a finer aim
        allowed = max(allowed, search.expected_fall / 300)
    if search.proposal is None or search.model_error < allowed:
        return search
    near = Corrected(search.trial)
    found = newton(near, near(search.proposal), tolerance=1e-3)
    fall = search.trial.criterion - found.trial.criterion + found.expected_fall
    if (
        found.proposal is None or not 0 < fall < 5 * search.expected_fall
    ):  # far off, its parabola is no guide
        return search
    return replace(
        search,
        proposal=found.proposal,
        expected_fall=fall,
        model_error=search.model_error / _SHARPER,
    )


def _reusable(mode: Mode, variances: np.ndarray) -> np.ndarray | None:
    """An estimated information is slow and a few per cent off, so it serves after a short step."""
    near = np.allclose(variances, mode.variances, rtol=0.1, atol=0)
    return mode.information if near and mode.integrated.probed else None


class Corrected:
    """The criterion near an `exact` mode: the strong columns' own, and a parabola for the rest.

    Nearly all of its departure from a parabola comes from the strong columns. So its minimum lies
    about ten times as near the true one as a Newton step from `exact` does.
    """

    def __init__(self, exact: Mode) -> None:
        products, penalty, self.origin = exact.products, exact.penalty, exact.variances
        kept = strong_columns(penalty, self.origin, exact.factor.system.diagonal, products.layout)
        restricted, known_scale = exact.integrated is exact.factor, np.isinf(exact.dof)
        self.strong = FewerColumns(products, penalty, kept, restricted, known_scale)
        own = self.strong(exact.variances)
        whole, part = exact.derivatives(), own.derivatives()
        self.level = exact.criterion - own.criterion
        self.gradient, self.hessian = whole.gradient - part.gradient, whole.hessian - part.hessian

    def __call__(self, variances: np.ndarray) -> Trial:
        own, step = self.strong(variances), variances - self.origin
        part, bend = own.derivatives(), self.hessian @ step
        whole = replace(
            part, gradient=part.gradient + self.gradient + bend, hessian=part.hessian + self.hessian
        )
        criterion = own.criterion + self.level + (self.gradient + bend / 2) @ step
        return SimpleNamespace(variances=variances, criterion=criterion, derivatives=lambda: whole)
