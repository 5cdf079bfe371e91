"""REML with correlated errors: generalized least squares, and a search over their covariance V.

At a given V, whitening gives the cross-products X'V^-1 X and X'V^-1 y, and the ordinary engine
chooses the smooths' variances. The gradient of that criterion in V's parameters is the gradient of

    log det V + tr(V^-1 R R'),      R = [ (y - X b) / sqrt(scale),  X H^-1/2 ],

with R held fixed. The first column is the residual. The others stand for what the fit has taken out
of it; without them the smooths would hide the correlation. In large models a few random
combinations of them serve.

Other families are fitted by penalized quasi-likelihood (PQL; Breslow and Clayton 1993). The errors
u lie on the link scale, eta = X b + u, and the working response z = eta + (y - mu) / mu' has
covariance V + 1 / W. So it is the same problem, with z and W renewed at every step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stvcm.correlation import parts
from stvcm.correlation.covariance import PARTS, Covariance, Kernel
from stvcm.correlation.lowrank import SplitWhitening, low_rank_parts
from stvcm.correlation.neighbours import LARGE, LONG_SERIES, USUAL, Conditional, conditioning_blocks
from stvcm.correlation.panel import PanelWhitening, map_sites, same_in_all_groups
from stvcm.correlation.parts import FittedErrors
from stvcm.correlation.shocks import place_sds
from stvcm.correlation.sites import Sites
from stvcm.correlation.vecchia import Vecchia, information
from stvcm.engine.newton import TOLERANCE
from stvcm.engine.penalty import Penalty
from stvcm.engine.problem import Problem
from stvcm.engine.scoring import descend
from stvcm.engine.search import fit_reml
from stvcm.engine.solution import Solution
from stvcm.families import Family
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows

_PROBES = 32
_ROUGH = 5.0  # the same, before sd(s) is estimated
_PILOT_BLOCKS = 60
_MOST_ROUNDS = 50
_SMALL_DRIFT = 20.0  # of the working model, in deviance, before the covariance is moved
_EXACT_WORK = 1e8  # rows times squared columns, up to which R has all its columns
_MOST_MAP_WORK = 4e4  # a row, of squared places times moments, for the average information
_MOST_PANEL_TIMES = 1000  # the panel's rotation is a dense matrix of the times
# Falls of the criterion that end the search, where its gradient is not exact. They leave the
# parameters about a seventh and a third of a standard error from the optimum.
_ENOUGH, _ENOUGH_FOR_PQL = 0.02, 0.1


class Working(NamedTuple):
    """A linear model for z: its errors, times `root`, have the covariance of a `Kernel`."""

    z: np.ndarray
    root: np.ndarray
    known: np.ndarray
    loading: np.ndarray
    eta: np.ndarray | None  # where a family was linearised


@dataclass(frozen=True, eq=False)
class CorrelatedProblem:
    sample: Rows
    family: Family
    products: CrossProducts  # with independent errors, to start from
    sites: Sites
    restricted: bool = True
    without: tuple[str, ...] = ()  # parameters that a term of the formula replaces
    varying: np.ndarray | None = None  # which coefficients belong to smooths of a covariate
    frozen: Working | None = None  # a working model that is no longer renewed

    @cached_property
    def blocks(self) -> list[Conditional]:
        usual = self.family.linear and len(self.sites) <= LONG_SERIES * len(self.sites.points)
        return conditioning_blocks(self.sites, self.sample.y, USUAL if usual else LARGE)

    @cached_property
    def names(self) -> list[str]:
        binary = self.family.counts_trials and self.sample.weights.max() <= 1
        noisy = self.family.linear or (self.family.known_scale and not binary)
        names = [n for n in parts.parameter_names(self.sites, noisy) if n not in self.without]
        return list(dict.fromkeys(names + ["noise"] * self.family.estimate_shape))

    @cached_property
    def map_blocks(self) -> list[Conditional] | None:
        """The places' own blocks, if the panel's shortcut applies."""
        sites, root = self.sites, np.sqrt(self.sample.weights)
        suits = self.family.linear and sites.balanced and "noise" not in self.names
        suits = suits and len(sites.times) <= _MOST_PANEL_TIMES
        if suits and same_in_all_groups(sites, self.sample, root):
            return conditioning_blocks(map_sites(sites), np.zeros(len(sites.points)))
        return None

    @property
    def exact(self) -> bool:
        """Whether the covariance is used as it is, with no approximation."""
        return len(self.map_blocks or self.blocks) == 1

    @cached_property
    def written_out(self) -> np.ndarray | None:
        """X, if it is small."""
        size = self.sample.layout.size
        if size > _PROBES and (len(self.sites) * size**2 > _EXACT_WORK or not self.exact):
            return None
        return np.column_stack([self.sample.multiply(unit) for unit in np.eye(size)])

    def working(self, eta: np.ndarray | None) -> Working:
        """The linear model at `eta`, or else near the data."""
        rows, family, ones = self.sample, self.family, np.ones(len(self.sites))
        if self.frozen is not None:
            return self.frozen
        if family.linear:
            return Working(rows.y - rows.offset, np.sqrt(rows.weights), 0 * ones, ones, None)
        eta = family.starting_eta(rows.y, rows.weights) if eta is None else eta
        known, loading = family.working_variance(rows.weights, eta)
        z = eta - rows.offset + (family.inside(rows.y) - family.mean(eta)) / family.slope(eta)
        return Working(z, ones, known, loading, eta)

    def working_at(self, solution: Solution) -> Working:
        assert solution.errors is not None
        latent = solution.errors.latent
        return self.working(
            None if latent is None else self.sample.predictor(solution.coefficients) + latent
        )

    def kernel(self, covariance: Covariance, working: Working) -> Kernel:
        return Kernel(covariance, self.sites, working.known, working.loading)

    def whitening(self, kernel: Kernel) -> SplitWhitening:
        """By the general route."""
        return SplitWhitening(
            kernel, self.blocks, low_rank_parts(self.sites, self.names, self.blocks)
        )

    def at(self, solution: Solution) -> CorrelatedProblem:
        """The problem in which to test `solution`: likelihoods compare only for one response."""
        return self if self.family.linear else replace(self, frozen=self.working_at(solution))

    def moments(self, solution: Solution, working: Working) -> np.ndarray:
        """R, (n, 1 + k)."""
        factor, rows, size = solution.factor, self.sample, len(solution.coefficients)
        if not self.restricted:  # ML takes the fixed effects as known
            random = solution.penalty.without(solution.penalty.fixed)
            factor = factor.system.factor(
                random.precision(solution.variances, factor.system.diagonal)
            )
        if self.written_out is not None:
            taken = self.written_out @ factor.root(np.eye(size))
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES))
            taken = np.column_stack([rows.multiply(b) for b in factor.root(signs / _PROBES**0.5).T])
        residual = (working.z - rows.multiply(solution.coefficients)) / np.sqrt(solution.scale)
        return working.root[:, None] * np.column_stack([residual, taken])

    @one_thread_pool()
    def solve(
        self,
        penalty: Penalty,
        near: Solution | None = None,
        zero: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
        on_step: Callable[[], object] | None = None,
    ) -> Solution:
        """Fit, starting from `near` if given, with the components in `zero` held at zero."""
        enough = _ENOUGH if self.family.linear else _ENOUGH_FOR_PQL
        if self.exact and self.written_out is not None:
            enough = max(tolerance, 1e-7 if self.family.linear else 1e-5)
        steps = 0

        def evaluate(covariance: Covariance, before: _Point | None, renew: bool = False) -> _Point:
            nonlocal steps
            steps += 1
            if on_step is not None:
                on_step()
            working, start = (before.working, before.solution) if before else (first, near)
            working = self.working(before.eta) if before and renew else working
            variances = (
                None if start is None else start.variances * (True if zero is None else ~zero)
            )
            point = _Point(self, covariance, working)
            point.fit(penalty, variances, zero, enough / 10)
            return point

        def search(point: _Point, enough: float = enough) -> tuple[_Point, bool]:
            """Alternate between the covariance and the working model, if there is one."""
            for _ in range(_MOST_ROUNDS):
                if point.drift < _SMALL_DRIFT:
                    point, settled = descend(evaluate, point, bounds, max(enough, point.drift / 4))
                    if point.drift < enough:
                        return point, settled
                point = evaluate(point.covariance, point, renew=True)
            return point, False

        if near is None or near.errors is None:
            errors, first = self._start(penalty)
        else:
            errors, first = near.errors, self.working_at(near)
        bounds = parts.bounds(self.names, self.sites)
        point = evaluate(errors.covariance, None)
        if near is None and "passing_own" in self.names and len(self.sites) == self.sites.cells:
            point = search(point, _ROUGH)[0]
            sd, dof = self._place_sds(point)
            if sd is not None:
                point, errors = (
                    evaluate(replace(point.covariance, sd=sd), point),
                    replace(errors, sd_dof=dof),
                )
        point, settled = search(point)
        if near is None and (revived := point.revived()) is not None:
            other = search(evaluate(revived, point))
            point, settled = min((point, settled), other, key=lambda x: x[0].likelihood_criterion())
        point.fit(penalty, point.solution.variances, zero, tolerance)
        return point.finished(errors, steps, settled)

    def _place_sds(self, point: _Point) -> tuple[np.ndarray | None, float]:
        """Counts say little about sd(s), and a varying coefficient can hide that little by fitting
        a few unusual places. So its bends go back into the residuals, and no test is asked for."""
        if self.family.linear or self.varying is None:
            return place_sds(point.kernel, point.R[:, 0], if_evident=True)
        solution = point.solution
        bends = self.sample.multiply(solution.coefficients * self.varying * ~solution.penalty.fixed)
        return place_sds(
            point.kernel, point.R[:, 0] + bends / np.sqrt(solution.scale), if_evident=False
        )

    def _start(self, penalty: Penalty) -> tuple[FittedErrors, Working]:
        """Fit the error model to a rough fit's residuals, which needs no whitened X."""
        noisy, working, variance = not self.family.linear, self.working(None), 1.0
        if noisy:
            if self.family.reaches_edge:  # the fixed effects alone reveal separation; PQL would not
                fixed = Penalty(penalty.weights[:0], ~penalty.fixed)
                plain = replace(self.family, estimate_shape=False)
                Problem(self.sample, plain, self.products).solve(fixed)
            pilot, working, variance = self._independent_pql(penalty, working)
        else:
            pilot = fit_reml(self.products, penalty, tolerance=10.0)
        R = self.moments(pilot, working)

        # Every block's term is a likelihood of its own, so some of them are enough for a start.
        problem, stride = self, len(self.map_blocks or self.blocks) // _PILOT_BLOCKS
        if stride > 2 and len(self.sites.times) == 1 and not noisy:
            problem = replace(self)
            vars(problem).update(blocks=self.blocks[::stride], map_blocks=None)

        def evaluate(covariance: Covariance, before: object = None) -> _PilotPoint:
            return _PilotPoint(problem, covariance, working, R)

        starts = parts.starting_points(self.names, self.sites, R[:, 0], variance, noisy)
        point = min(map(evaluate, starts), key=lambda point: point.criterion)
        if noisy:
            return FittedErrors(point.covariance), working
        covariance = descend(
            evaluate, point, parts.bounds(self.names, self.sites), 30.0 if problem is self else 1.0
        )[0].covariance
        return FittedErrors(covariance), working

    def _independent_pql(
        self, penalty: Penalty, working: Working
    ) -> tuple[Solution, Working, float]:
        """A few rounds with independent errors on the link scale, and their variance."""
        rows, variance = self.sample, 0.3 * float(np.median(working.known))
        for _ in range(5):
            assert working.eta is not None
            weights = 1 / (working.known + variance)
            products = rows.products(weights, working.z)
            pilot = fit_reml(products, penalty, known_scale=self.family.known_scale, tolerance=10.0)
            residual = working.z - rows.multiply(pilot.coefficients)
            target = rows.offset + working.z - working.known * weights * residual
            excess = weights**2 @ (residual**2 / pilot.scale - working.known) / (weights @ weights)
            variance = max(float(excess), variance / 1.5)
            working = self.working(self.family.toward(working.eta, target))
        return pilot, working, variance

    def whitened_residuals(self, solution: Solution) -> np.ndarray:
        """Each row's residual given its earlier neighbours'. They have the variance `scale`."""
        assert solution.errors is not None
        working = self.working_at(solution)
        whitening = Vecchia(self.kernel(solution.errors.covariance, working), self.blocks)
        return whitening.whiten(
            working.root * (working.z - self.sample.multiply(solution.coefficients))
        )

    def log_likelihood(self, solution: Solution) -> float:
        """Given the coefficients, with the errors integrated out."""
        products, b, scale = solution.products, solution.coefficients, solution.scale
        squares = products.yy - products.rhs @ b - solution.factor.precision @ b**2
        deviance = (
            squares / scale + products.nobs * np.log(2 * np.pi * scale) - products.log_weights
        )
        correction = _to_response(self.sample, solution.family, self.working_at(solution), scale)
        return -float(deviance + correction) / 2

    def resampled(self, truth: Solution, rng: np.random.Generator) -> CorrelatedProblem:
        """The same problem, with a response drawn from a fitted model."""
        assert truth.errors is not None
        rows, zeros = self.sample, np.zeros(len(self.sites))
        covariance = truth.errors.covariance
        if self.family.estimate_shape:  # the family draws that part itself
            covariance = covariance.moved(noise=0.0)
        kernel = Kernel(covariance, self.sites, zeros + 1e-12, zeros + 1)
        errors = self.whitening(kernel).draw(rng)
        eta, errors = rows.predictor(truth.coefficients), errors * np.sqrt(truth.scale)
        if self.family.linear:
            y = eta + errors / np.sqrt(rows.weights)
        else:
            y = truth.family.draw(rng, eta + errors, rows.weights, truth.scale)
        return replace(self, sample=replace(rows, y=y), frozen=None)


class _PilotPoint:
    """The likelihood of fixed residuals."""

    def __init__(
        self,
        problem: CorrelatedProblem,
        covariance: Covariance,
        working: Working,
        R: np.ndarray | None = None,
    ) -> None:
        self.problem, self.covariance, self.working = problem, covariance, working
        self.kernel = problem.kernel(covariance, working)
        self.whitening: PanelWhitening | SplitWhitening
        if problem.map_blocks is None:
            self.whitening = problem.whitening(self.kernel)
        else:
            self.whitening = PanelWhitening(covariance, problem.sites, problem.map_blocks)
        if R is not None:
            self.R = R
            self.criterion = self.whitening.logdet + float(np.vdot(R, self.whitening.solve(R)))

    @cached_property
    def gradient(self) -> np.ndarray:
        by_name = self.whitening.gradient(self.R)
        return np.array([by_name[name] for name in self.covariance.values], dtype=float)

    def information(self) -> np.ndarray:
        """The average of the observed and the expected information, which needs no trace.

        It is h' P h, for the vectors h = dV V^-1 r (Gilmour, Thompson and Cullis 1995). Those need
        the whole map's covariance, so large maps take the Fisher information of some blocks.
        """
        sites = self.problem.sites
        work = len(sites.points) ** 2 * (50 + len(sites.moments[0]))
        if work > _MOST_MAP_WORK * len(sites) and not self.problem.exact:
            return information(self.kernel, self.problem.blocks)
        return self.projected(self.kernel.slopes_times(self.whitening.solve(self.R[:, 0])))

    def projected(self, h: np.ndarray) -> np.ndarray:
        return h.T @ self.whitening.solve(h)


class _Point(_PilotPoint):
    """The whole model at one covariance."""

    drift = 0.0  # how far the fit has moved from where its working model was made

    @cached_property
    def products(self) -> CrossProducts:
        rows, (z, root, *_) = self.problem.sample, self.working
        solved = root * self.whitening.solve(root * z)
        log_weights = 2 * float(np.log(root).sum()) - self.whitening.logdet
        gram = self.whitening.gram(rows, root)
        return CrossProducts(gram, rows.transposed(solved), float(z @ solved), len(z), log_weights)

    def fit(
        self, penalty: Penalty, start: np.ndarray | None, held: np.ndarray | None, within: float
    ) -> None:
        problem, working = self.problem, self.working
        self.solution = fit_reml(
            self.products,
            penalty,
            restricted=problem.restricted,
            known_scale=problem.family.known_scale,
            start=start,
            held=held,
            tolerance=within,
        )
        self.criterion, self.eta = self.solution.criterion, working.eta
        if working.eta is not None and problem.frozen is None:
            residual = working.z - problem.sample.multiply(self.solution.coefficients)
            noise = self.kernel.known if self._noise_is_latent else self.kernel.noise(slice(None))
            target = problem.sample.offset + working.z - noise * self.whitening.solve(residual)
            self.eta = problem.family.toward(working.eta, target)
            self.drift = float(((target - working.eta) ** 2 / noise).sum()) / self.solution.scale

    @property
    def _noise_is_latent(self) -> bool:
        """With a shape to estimate, the noise is the family's own overdispersion."""
        return not self.problem.family.estimate_shape

    @cached_property
    def R(self) -> np.ndarray:  # type: ignore[override]
        return self.problem.moments(self.solution, self.working)

    def projected(self, h: np.ndarray) -> np.ndarray:
        """P takes out X, and the smooths' variances and the scale adjust themselves too."""
        rows, solution, root = self.problem.sample, self.solution, self.working.root[:, None]
        own = solution.shares[solution.variances > 0] * solution.coefficients
        free = [root * np.array([rows.multiply(b) for b in own]).reshape(-1, len(h)).T]
        free += [self.R[:, :1]] * (
            self.working.eta is not None and not self.problem.family.known_scale
        )
        count, h = h.shape[1], np.hstack([h, *free])
        solved = self.whitening.solve(h)
        scores = np.column_stack([rows.transposed(column) for column in (root * solved).T])
        whole = h.T @ solved - scores.T @ solution.factor.solve(scores)
        size = np.sqrt(np.abs(np.diag(whole)[count:])) + 1e-150
        # A little extra on the diagonal, since a variance near zero cannot adjust downward.
        adjusting = whole[count:, count:] / np.outer(size, size) + 0.1 * np.eye(len(size))
        cross = whole[count:, :count] / size[:, None]
        return whole[:count, :count] - cross.T @ np.linalg.solve(adjusting, cross)

    def revived(self) -> Covariance | None:
        """A field that has vanished or collapsed may be real at another range. Look there."""
        covariance, sites = self.covariance, self.problem.sites
        shortest = parts.bounds(["range"], sites)[0][0] + 1e-9
        lost = [
            part
            for part in PARTS
            if f"{part}_field" in covariance.values
            and (covariance[f"{part}_field"] == 0 or covariance[f"{part}_range"] <= shortest)
        ]
        for part in lost:
            heir = next((n for n in (f"{part}_own", "noise") if n in covariance.values), None)
            inherited = {heir: covariance[heir] + covariance.field_variance(part)} if heir else {}
            covariance = covariance.moved(**inherited, **{f"{part}_field": 0.0})
        best, gain = None, 0.5
        for log_range in np.unique(parts.trial_ranges(sites)[1:]) if lost else ():
            trial = covariance.moved(**{f"{part}_range": log_range for part in lost})
            point = _PilotPoint(self.problem, trial, self.working)
            point.R = self.R
            own = [list(trial.values).index(f"{part}_field") for part in lost]
            if (slope := np.minimum(point.gradient[own], 0)).any():
                promised = float((slope**2 / np.diag(point.information())[own]).sum()) / 2
                best, gain = (trial, promised) if promised > gain else (best, gain)
        return best

    @property
    def family(self) -> Family:
        family = self.problem.family
        return (
            family.with_overdispersion(self.covariance["noise"])
            if family.estimate_shape
            else family
        )

    def likelihood_criterion(self) -> float:
        correction = _to_response(
            self.problem.sample, self.family, self.working, self.solution.scale
        )
        return self.criterion + correction

    def finished(self, errors: FittedErrors, steps: int, settled: bool) -> Solution:
        solution, covariance, latent = self.solution, self.covariance, None
        if self.working.eta is None:  # so that the scale is the errors' variance
            solution = solution.rescaled(covariance.total)
            covariance = covariance.scaled(1 / covariance.total)
        else:
            latent = self.working.eta - self.problem.sample.predictor(solution.coefficients)
        return solution.amended(
            family=self.family,
            errors=replace(errors, covariance=covariance, latent=latent),
            criterion=self.likelihood_criterion(),
            steps=steps,
            converged=solution.converged and settled,
            stopped=solution.stopped if settled else "the error model did not settle",
        )


def _to_response(rows: Rows, family: Family, working: Working, scale: float) -> float:
    """What turns a criterion for z into Laplace's approximation to that for y."""
    if working.eta is None:
        return 0.0
    weights = family.expected_weights(rows.weights, working.eta) / scale
    of_z = (
        weights @ (working.z + rows.offset - working.eta) ** 2 - np.log(weights / (2 * np.pi)).sum()
    )
    of_y = family.deviance(rows.y, rows.weights, working.eta) / scale
    return float(of_y - 2 * family.saturated(rows.y, rows.weights)(scale) - of_z)
