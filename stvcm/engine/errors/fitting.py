"""The fit of a model with correlated errors, in stages of the one outer search (`optimize`).

1. Fit the covariance to the residuals of a rough fit, from the best of a few `starts`.
2. Search roughly with the regression in it, and then estimate the places' multipliers.
3. Search on. Choose the smoothness if that is asked for, and let parts that lie at zero try again.
4. Search to the end. An approximate fit then checks itself, and takes more neighbours if it must.

A model with very many columns takes the stages up to 3 on the ones that carry information.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stvcm.correlation import starts
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.kernels import KERNELS
from stvcm.correlation.model import Accuracy, FittedErrors, Sites
from stvcm.correlation.parts import FIELDS, VARIANCES
from stvcm.correlation.shocks import Multipliers, place_multipliers
from stvcm.correlation.solvers.choice import AFFORDABLE, Plan
from stvcm.engine.errors.accuracy import accuracy
from stvcm.engine.errors.ep import Normal, Propagated, Tilted, separated
from stvcm.engine.errors.gls import GLS, AtResiduals, ErrorState, Regression, narrowed
from stvcm.engine.errors.uncertainty import uncertainty
from stvcm.engine.large.columns import is_large, strong_columns
from stvcm.engine.optimize import optimize, propose
from stvcm.engine.solution import Solution, count_fixed
from stvcm.errors import DataError
from stvcm.families import Family
from stvcm.families.links import POWERS
from stvcm.linalg.rows import Rows

# Falls of the criterion that end a search. One of c leaves a parameter root c SEs off.
_FINEST = 1e-7
_ENOUGH = 0.004  # where a step is just `AFFORDABLE`; in proportion for cheaper and costlier ones
_PROBED = 0.2  # about the error that random probes put in the gradient
_ROUGH = 5.0
_EVIDENT = 6.0  # a fall that two idle parameters give one time in twenty
ACCURATE = Accuracy(0.07, 0.02, 0.25)
UNSETTLED = "the error model did not settle"
_MOST_ROUNDS = 15
_WILDEST = 3.0  # an SD on a log or logit scale
_COSTLIEST = 20 * AFFORDABLE  # a solver to which a fit will refine


def is_costly(rows: Rows) -> bool:
    return is_large(rows.layout) and len(rows.y) * rows.layout.width**2 > AFFORDABLE


def has_run_away(covariance: Covariance, family: Family) -> bool:
    """Whether the errors differ between neighbours by more than any real odds or means do."""
    kernel, local = covariance.kernel, 0.0
    for field, reach in FIELDS.items():
        if covariance[field]:
            local += covariance[field] * (1 - kernel.value(kernel.scaled(1.0, covariance[reach])))
    return family.link not in POWERS and local > _WILDEST**2


def _is_binary(rows: Rows, family: Family) -> bool:
    """Zeros and ones cannot be overdispersed."""
    return family.counts_trials and bool((np.isin(rows.y, (0, 1)) & (rows.weights == 1)).all())


class ErrorFit:
    """It holds the search's current point, and its trace so far."""

    def __init__(
        self, model: Regression, state: ErrorState, kind: type[GLS], tolerance: float
    ) -> None:
        self.errors, self.tolerance = model.errors, tolerance
        self.trace: list[dict[str, float]] = []
        self.converged, self.stopped = True, ""
        self.accuracy: Accuracy | None = None
        self.drift: np.ndarray | None = None
        self.point = kind.at(model, state, _ROUGH)

    @property
    def enough(self) -> float:
        """Only a small fit with an exact gradient is taken to its very optimum."""
        point = self.point
        choice = self.errors.choice(point.state.covariance, point.state.plan)
        if not choice.exact or point.model.probes or len(self.errors.cells) > 1000:
            enough = float(np.clip(_ENOUGH * choice.cost / AFFORDABLE, 1e-4, _PROBED))
            return max(self.tolerance, _PROBED if point.model.probes else enough)
        return max(self.tolerance, _FINEST * (1 if self.errors.gaussian else 1e3))

    @property
    def rough(self) -> float:
        """For the stages that the last one follows."""
        return min(200 * self.enough, max(self.tolerance, 0.5))

    def search(self, tolerance: float, state: ErrorState | None = None) -> GLS:
        """On from the current point, or from another `state`."""
        if state is not None:
            self.point.V.release()
            self.point = self.point.at(self.point.model, state, tolerance)
        found = optimize(self.point, tolerance)
        self.trace += found.trace
        self.point, self.converged, self.stopped = found.point, found.converged, found.stopped
        return self.point

    def settle_scale(self, tolerance: float) -> None:
        """A quasi family's is the mean of its squared Pearson residuals, given all the data.

        The errors and that mean depend on each other, so the secant method finds where they agree.
        """
        rows, family, last = self.point.model.rows, self.point.state.family, None
        if family.has_likelihood or _is_binary(rows, family):
            return
        n = len(rows.y)
        for _ in range(_MOST_ROUNDS):
            point = self.point
            assert isinstance(point, Propagated)
            at = np.log(point.state.scale)
            gap = np.log(point.tilted.pearson(family) / (n - 2)) - at  # the 2 is `NoisePrior`'s k
            slope = (last[1] - gap) / (at - last[0]) if last else 0.5
            step, last = np.clip(gap / np.clip(slope, 2 / n, 1), -1, 1), (at, gap)
            if has_run_away(point.state.covariance, family) or not np.isfinite(step):
                break
            if n * gap * step / 2 < max(tolerance, 0.02):
                return
            self.search(tolerance, point.onward._replace(scale=float(np.exp(at + step))))
        raise DataError(
            f"The {family.name} family cannot be fitted with these correlated errors: they take "
            "the place of its scale, which then has no estimate. Use a family with a distribution: "
            '"tweedie" for amounts with zeros, "negative_binomial" for counts, "gamma" for '
            'positive amounts, or "binomial" or "beta" for proportions.'
        )

    def multipliers(self) -> Multipliers:
        """They are estimated once, and then held."""
        errors, point = self.errors, self.point
        spread, covariance = errors.fixed.get("shock_spread"), point.state.covariance
        if spread == 0 or not errors.cells.followed or "passing_own" not in covariance.active:
            return Multipliers()
        residuals, solution = point.R[:, 0], point.solution
        if not errors.gaussian and point.model.varying is not None:
            # Counts say little about them, and a varying coefficient can hide that little by
            # fitting a few unusual places. So its bends go back, and no test is asked for.
            bends = solution.coefficients * point.model.varying * ~solution.penalty.fixed
            residuals = residuals + point.model.rows.multiply(bends)
        noise = point.V.noise.variance
        return place_multipliers(
            errors.cells, covariance, point.V.M @ residuals, noise, errors.gaussian, spread
        )

    def try_from(self, state: ErrorState, handicap: float = 0.0) -> bool:
        """Search from `state`, and stay there if that ends lower than here plus a `handicap`."""
        before = self.point, self.converged, self.stopped
        if self.search(self.rough, state).criterion < before[0].criterion + handicap:
            return True
        self.point, self.converged, self.stopped = before
        return False

    def choose_smoothness(self) -> None:
        for smoothness in sorted(KERNELS)[1:]:
            state = self.point.state
            if not self.try_from(
                state._replace(covariance=replace(state.covariance, smoothness=smoothness))
            ):
                break

    def revive(self) -> None:
        """A score test: would a part that is at zero grow?"""
        point, state, best = self.point, self.point.state, None
        build, gain = (
            self.errors.choice(state.covariance, state.plan).build,
            max(2 * self.enough, 1e-5),
        )
        for covariance in starts.revivals(state.covariance, self.errors.cells, self.errors.fixed):
            there = point.held_at(build, covariance=covariance)
            zero, parameters = there.parameters.is_variance & (there.x == 0), there.parameters
            woken, asleep = (
                propose(there.x, *there.derivatives(), own)
                for own in (parameters, parameters.holding(zero))
            )
            if woken.promised - asleep.promised > gain:
                # Noise makes a panel's steps several times as slow, so it must earn its own place.
                quiet = parameters.holding(zero & (np.array(parameters.names) == "noise"))
                without = propose(there.x, *there.derivatives(), quiet)
                woken = without if woken.promised - without.promised < self.enough else woken
                growing = np.array(parameters.names)[woken.move > 0]
                dormant = tuple(name for name in state.covariance.dormant if name not in growing)
                best, gain = replace(covariance, dormant=dormant), woken.promised - asleep.promised
        if best is not None:  # a part that wakes may call for another solver, and so no comparison
            woke = best.dormant != state.covariance.dormant
            self.try_from(state._replace(covariance=best), np.inf if woke else 0)
        covariance = self.point.state.covariance
        if covariance.sd is None and point.criterion - self.point.criterion > _EVIDENT:
            # The passing field's range was a compromise between two fields, and so too long.
            shortest = starts.BROADER * covariance["passing_range"]
            if shortest < covariance.shortest_broad and covariance["broad_field"]:
                freed = replace(covariance, shortest_broad=shortest)
                self.search(self.rough, self.point.state._replace(covariance=freed))

    def replan(self) -> ErrorState:
        """The current state, with the neighbours that suit it."""
        state = self.point.state
        return state._replace(
            plan=self.errors.solvers.planned(state.covariance, self.point.V.noise, state.plan)
        )

    def refine(self) -> None:
        while not self.errors.choice(
            self.point.state.covariance, plan := self.point.state.plan
        ).exact:
            self.accuracy = accuracy(self.point, finer := replace(plan, level=plan.level + 1))
            choice = self.errors.choice(self.point.state.covariance, finer)
            close = np.array(self.accuracy) < ACCURATE
            # A large table's likelihood is never that close, and its estimates need not wait.
            close[2] |= not choice.exact and choice.cost > AFFORDABLE
            if close.all() or choice.cost > _COSTLIEST:
                return
            self.search(self.enough, self.point.state._replace(plan=finer))
        self.accuracy = None

    def solution(self, sd_dof: float, sd_charge: float, excess: float = 0.0) -> Solution:
        """With every variance relative to the scale, which for a Gaussian model is the errors'."""
        point, model = self.point, self.point.model
        covariance, plan, sites, family, scale, variances = point.state
        solution = model.fitted(point.solution.products, variances, self.tolerance)
        dof, excess = np.inf, excess + point.excess
        if self.errors.gaussian:
            scale = covariance.total
            dof = solution.nobs - model.restricted * count_fixed(model.penalty, model.rows.layout)
        errors = FittedErrors(
            covariance=point.coordinates.upright(covariance).scaled(1 / scale),
            sd_dof=sd_dof,
            sd_charge=sd_charge,
            site_excess=excess,
            held=tuple(name for name in self.errors.fixed if name in covariance.values),
            sites=None if self.errors.gaussian else Sites(sites.z, sites.variance / scale),
            plan=plan,
            accuracy=self.accuracy,
            drift=None if self.drift is None else self.drift / scale**0.5,
        )
        names = list(dict.fromkeys(name for row in self.trace for name in row))
        return solution.rescaled(scale).amended(
            family=family,
            errors=errors,
            dof=float(dof),
            criterion=solution.criterion + sd_charge + excess,
            trace=np.array([[row.get(name, 0.0) for name in names] for row in self.trace]),
            steps=len(self.trace) - 1,
            converged=solution.converged and self.converged,
            stopped=solution.stopped if self.converged else f"{UNSETTLED}: {self.stopped}",
        )


def fit_errors(model: Regression, rough: Solution, tolerance: float) -> Solution:
    """From a `rough` fit with independent errors."""
    errors, quick = model.errors, model
    if is_costly(model.rows):
        diagonal = rough.factor.system.diagonal
        quick = narrowed(model, strong_columns(model.penalty, None, diagonal, model.rows.layout))
    fit = ErrorFit(quick, _start(model, rough), GLS if errors.gaussian else Propagated, tolerance)
    if not (errors.gaussian and errors.cells.followed):  # for a panel, the start has done this
        fit.search(_ROUGH * max(len(errors.cells) / 2500, 1))
    fit.settle_scale(fit.rough)
    multipliers, state = fit.multipliers(), fit.replan()
    changed = multipliers.sd is not None or state.plan != fit.point.state.plan
    if multipliers.sd is not None:
        scaled = starts.with_multipliers(
            state.covariance, multipliers.sd, errors.cells, errors.fixed
        )
        state = state._replace(covariance=scaled)
    fit.search(fit.rough, state if changed else None)
    if errors.smoothness == "auto":
        fit.choose_smoothness()
    fit.revive()
    if quick is not model:
        fit.point = fit.point.at(model, fit.point.state, _ENOUGH)
    fit.search(fit.enough)
    fit.settle_scale(fit.enough)
    fit.refine()
    if not errors.gaussian:
        fit.drift = uncertainty(fit.point).drift
    return fit.solution(multipliers.dof, multipliers.charge)


def refit_errors(
    model: Regression, near: Solution, state: ErrorState, renew: bool, tolerance: float
) -> Solution:
    """From the `state` of a fit that is `near`. Its sites stay as they are, unless they `renew`."""
    assert near.errors is not None
    fit = ErrorFit(model, state, Propagated if renew else GLS, tolerance)
    fit.search(fit.rough)
    fit.revive()
    fit.search(fit.enough)
    fit.accuracy = near.errors.accuracy
    return fit.solution(
        near.errors.sd_dof, near.errors.sd_charge, near.errors.site_excess * (not renew)
    )


def _start(model: Regression, rough: Solution) -> ErrorState:
    rows, errors, family = model.rows, model.errors, rough.family
    sites, variance, scale = Sites(rows.y - rows.offset, 0 * rows.y), rough.scale, 1.0
    if not errors.gaussian:
        eta, scale = (
            rows.multiply(rough.coefficients),
            1.0 if _is_binary(rows, family) else rough.scale,
        )
        # The rows' own variance is taken to hide errors of about its size, as far as that is sane.
        own = scale / np.maximum(family.expected_weights(rows.weights, eta + rows.offset), 1e-300)
        variance = float(np.median(own)) if family.link in POWERS else 0.5
        cavity = Normal(eta, np.full(len(eta), variance))
        sites = Tilted(rows, family, scale, cavity, cavity.times(modes := Sites(eta, own))).sites()
        sites = Sites(*np.where(separated(family, modes), modes, sites))
        weights = 1 / (sites.variance + variance)
        excess = weights**2 @ ((sites.z - eta) ** 2 - sites.variance) / (weights @ weights)
        variance = max(float(excess), min(variance, float(np.median(sites.variance))) / 3)
    R = model.residuals(rough, sites)
    means = np.bincount(errors.cell, R[:, 0]) / np.bincount(errors.cell)
    guess = starts.first_guess(errors.names, errors.cells, means, variance, not errors.gaussian)
    plan = Plan(level=int(not errors.gaussian))

    def at(values: dict[str, float]) -> AtResiduals:
        state = ErrorState(
            errors.covariance(values), replace(plan, sampled=True), sites, family, scale
        )
        return AtResiduals(model, *model.within_bounds(state), R)

    def best_size(point: AtResiduals) -> tuple[float, float]:
        """The criterion, if all variances may be multiplied by one factor; and that factor."""
        if not errors.gaussian or any(errors.fixed.get(name) for name in VARIANCES):
            return point.criterion, 1.0
        count = point.V.solver.count + len(errors.cell) - len(errors.cells)
        factor = max(point.criterion - point.V.logdet, 1e-300) / count
        return point.V.logdet + count * np.log(factor), factor

    point = at(guess)
    for changes in starts.alternatives(errors.cells):
        values = point.state.covariance.values
        trials = [
            at(values | change) for change in changes if {*change} & {*point.coordinates.names}
        ]
        point = min([point, *trials], key=best_size)
    if errors.gaussian:
        point = at(point.state.covariance.scaled(best_size(point)[1]).values)
        point = optimize(point, _ROUGH * (0.2 if len(errors.cells.times) == 1 else 2)).point
    return point.state._replace(plan=plan)
