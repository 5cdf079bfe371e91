"""The search for the covariance of correlated errors.

1. Fit the covariance to the residuals of a rough fit, from the best of a few ranges.
2. Take scoring steps with the whole model (`scoring`, `gls`). Under PQL, alternate them with
   renewing the working model (`working`).
3. Once that is roughly settled, estimate each place's size of shocks, and go on to the end.
4. If a field has vanished or its range has collapsed, see whether it is real at a longer range.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stvcm.correlation import parts
from stvcm.correlation.covariance import PARTS, Covariance
from stvcm.correlation.parts import FittedErrors
from stvcm.correlation.shocks import place_sds
from stvcm.engine.errors.gls import GLS, FixedResiduals, Regression
from stvcm.engine.errors.scoring import descend
from stvcm.engine.errors.working import Working, independent_pql
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.solution import Solution
from stvcm.linalg.products import CrossProducts

# Falls of the criterion that end the search, where its gradient is not exact. They leave the
# parameters about a seventh and a third of a standard error from the optimum.
ENOUGH, _ENOUGH_FOR_PQL = 0.02, 0.1
_ROUGH = 5.0  # the same for step 3, and more in proportion beyond 2,500 rows
_SMALL_DRIFT = 20.0  # of the working model, in deviance, before the covariance is moved
_MOST_ROUNDS = 50


class ErrorSearch:
    """With `renews`, the working model follows the fit; otherwise it stays as it is given."""

    def __init__(
        self,
        model: Regression,
        names: Sequence[str],
        renews: bool,
        tolerance: float,
        on_step: Callable[[], object] | None,
    ) -> None:
        self.model, self.names, self.sites = model, list(names), model.route.sites
        self.renews, self.tolerance, self.on_step, self.steps = renews, tolerance, on_step, 0
        self.bounds = parts.bounds(self.names, self.sites)
        self.enough = ENOUGH if model.family.linear else _ENOUGH_FOR_PQL
        if model.route.exact and model.X is not None:
            self.enough = max(tolerance, 1e-7 if model.family.linear else 1e-5)

    def afresh(self, products: CrossProducts, varying: np.ndarray | None) -> Solution:
        """`products` have independent errors; `varying` marks the covariates' smooths."""
        return self.finished(*self.searched(*self.start(products), varying))

    def searched(
        self, covariance: Covariance, working: Working, varying: np.ndarray | None
    ) -> tuple[GLS, bool, float]:
        """The best point, whether it settled, and the degrees of freedom of sd(s)."""
        point, sd_dof = self.at(covariance, working, None), 0.0
        if "passing_own" in self.names and len(self.sites) == self.sites.cells:
            point = self.settle(point, _ROUGH * max(len(self.sites) / 2500, 1))[0]
            sd, sd_dof = self._place_sds(point, varying)
            if sd is not None:
                point = self._next(
                    self._for_residuals(replace(point.covariance, sd=sd), point), point
                )
        found = [self.settle(point, self.enough)]
        if (revived := self._revived(found[0][0])) is not None:
            found.append(self.settle(self._next(revived, found[0][0]), self.enough))
        best = min(found, key=lambda pair: pair[0].criterion + self._to_response(pair[0]))
        return *best, sd_dof

    def _for_residuals(self, covariance: Covariance, point: GLS) -> Covariance:
        """Steps at fixed residuals, which need no whitened X. They cover most of a long way."""
        if not self.model.family.linear:
            return covariance

        def evaluate(covariance: Covariance, before: object = None) -> FixedResiduals:
            return FixedResiduals(self.model.route, covariance, point.working, point.R)

        return descend(evaluate, evaluate(covariance), self.bounds, 30.0)[0].covariance

    def from_near(self, near: Solution, working: Working) -> Solution:
        assert near.errors is not None
        start = near.variances if self.model.held is None else near.variances * ~self.model.held
        point = self.at(near.errors.covariance, working, start)
        return self.finished(*self.settle(point, self.enough), near.errors.sd_dof)

    def at(self, covariance: Covariance, working: Working, start: np.ndarray | None) -> GLS:
        self.steps += 1
        if self.on_step is not None:
            self.on_step()
        return GLS(self.model, covariance, working, start, self.enough / 10)

    def _next(self, covariance: Covariance, before: GLS) -> GLS:
        return self.at(covariance, before.working, before.solution.variances)

    def start(self, products: CrossProducts) -> tuple[Covariance, Working]:
        model, noisy = self.model, not self.model.family.linear
        if noisy:
            rough, working, variance = independent_pql(model.rows, model.family, model.penalty)
        else:
            rough = fit_reml(products, model.penalty, tolerance=10.0)
            working, variance = Working.at(model.rows, model.family), 1.0
        R, route = model.moments(rough, working), model.route if noisy else model.route.sampled()

        def evaluate(covariance: Covariance, before: object = None) -> FixedResiduals:
            return FixedResiduals(route, covariance, working, R)

        starts = parts.starting_points(self.names, self.sites, R[:, 0], variance, noisy)
        point = min(map(evaluate, starts), key=lambda point: point.criterion)
        if not noisy:  # steps on a sample are cheap, so they may go further
            point = descend(evaluate, point, self.bounds, 30.0 if route is model.route else 1.0)[0]
        return point.covariance, working

    def settle(self, point: GLS, enough: float) -> tuple[GLS, bool]:
        if not self.renews:
            return descend(self._next, point, self.bounds, enough)
        for _ in range(_MOST_ROUNDS):
            eta, drift = point.next_eta()
            if drift < _SMALL_DRIFT:
                point, settled = descend(self._next, point, self.bounds, max(enough, drift / 4))
                eta, drift = point.next_eta()
                if drift < enough:  # where it is cheap, end on a step toward the mode alone
                    return (self._renewed(point, eta) if self.model.route.exact else point), settled
            point = self._renewed(point, eta)
        return point, False

    def _renewed(self, point: GLS, eta: np.ndarray) -> GLS:
        working = Working.at(self.model.rows, self.model.family, eta)
        return self.at(point.covariance, working, point.solution.variances)

    def _place_sds(self, point: GLS, varying: np.ndarray | None) -> tuple[np.ndarray | None, float]:
        if self.model.family.linear or varying is None:
            return place_sds(point.kernel, point.R[:, 0], if_evident=True)
        # Counts say little about sd(s), and a varying coefficient can hide that little by fitting a
        # few unusual places. So its bends go back into the residuals, and no test is asked for.
        solution = point.solution
        bends = self.model.rows.multiply(solution.coefficients * varying * ~solution.penalty.fixed)
        residuals = point.R[:, 0] + bends / np.sqrt(solution.scale)
        return place_sds(point.kernel, residuals, if_evident=False)

    def _revived(self, point: GLS) -> Covariance | None:
        """The same covariance, with its lost fields at a range from which they would grow."""
        covariance, lost = point.covariance, []
        for part in (part for part in PARTS if f"{part}_field" in self.names):
            shortest = self.bounds[0][self.names.index(f"{part}_range")] + 1e-9
            if covariance[f"{part}_field"] == 0 or covariance[f"{part}_range"] <= shortest:
                heir = next((n for n in (f"{part}_own", "noise") if n in self.names), None)
                moved = {heir: covariance[heir] + covariance.field_variance(part)} if heir else {}
                covariance = covariance.moved(**moved, **{f"{part}_field": 0.0})
                lost.append(part)
        best, gain = None, 0.5
        fields = [self.names.index(f"{part}_field") for part in lost]
        for log_range in np.unique(parts.trial_ranges(self.sites)[1:]) if lost else ():
            trial = covariance.moved(**{f"{part}_range": log_range for part in lost})
            there = FixedResiduals(point.route, trial, point.working, point.R)
            if (slope := np.minimum(there.gradient[fields], 0)).any():
                promised = float((slope**2 / np.diag(there.information)[fields]).sum()) / 2
                best, gain = (trial, promised) if promised > gain else (best, gain)
        return best

    def _to_response(self, point: GLS) -> float:
        return point.working.to_response(self.model.rows, point.family, point.solution.scale)

    def finished(self, point: GLS, settled: bool, sd_dof: float) -> Solution:
        solution = point.solution = self.model.fitted(
            point.products, point.solution.variances, self.tolerance
        )
        covariance, latent = point.covariance, None
        if point.working.eta is None:  # so that the scale is the errors' variance
            solution = solution.rescaled(covariance.total)
            covariance = covariance.scaled(1 / covariance.total)
        else:
            latent = point.working.eta - self.model.rows.predictor(solution.coefficients)
        return solution.amended(
            family=point.family,
            errors=FittedErrors(covariance, sd_dof, latent),
            criterion=solution.criterion + self._to_response(point),
            steps=self.steps,
            converged=solution.converged and settled,
            stopped=solution.stopped if settled else "the error model did not settle",
        )
