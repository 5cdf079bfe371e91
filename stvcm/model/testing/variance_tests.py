"""Tests that a term is absent, or that groups do not differ, by restricted likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from stvcm.design.components import Effect
from stvcm.engine.solution import Solution
from stvcm.errors import DataError, FormulaError, check_choice, warn
from stvcm.formula import display_name, parse
from stvcm.inference.monte_carlo import check_draws, generator, pvalue_relation, simulated_pvalue
from stvcm.inference.rlrt import beyond_reach, bootstrap_null, fit_null, spectral_null
from stvcm.inference.wald import wald_statistic
from stvcm.linalg.blas import one_thread_pool
from stvcm.model.coefficients.functions import (
    CoefficientFunction,
    GroupContrast,
    check_grouped,
    one_view,
)
from stvcm.model.fitted import FittedModel, look_up
from stvcm.runtime import Progress
from stvcm.storage.files import Saveable

_WIDEST_SPECTRUM = 8000
_REPLICATES = {"spectral": 10_000, "bootstrap": 199}


@dataclass(frozen=True, repr=False)
class VarianceTest(Saveable):
    """The result of a restricted likelihood ratio test.

    Attributes
    ----------
    term
        What the null hypothesis sets to zero.
    statistic, pvalue
        The p-value is simulated, so it is at least 1 / (n_sim + 1).
    method, n_sim
        How the null distribution was simulated, and from how many draws.
    """

    term: str
    statistic: float
    pvalue: float
    method: str
    n_sim: int

    def __repr__(self) -> str:
        relation = pvalue_relation(self.pvalue, self.n_sim)
        return (
            f"<RLRT of {self.term}: statistic {self.statistic:.3f}, p {relation} "
            f"{self.pvalue:.3g} ({self.method}, {self.n_sim:,} draws)>"
        )


def find_effects(model: FittedModel, label: str, group: Any, deviation: bool) -> list[Effect]:
    """The effects whose variances a term's label stands for, with all that share them by id."""
    found = _labelled(model, label, group, deviation)
    for effect in found:
        if not model.effects.is_testable(effect):
            raise DataError(
                f"fx= or sp= sets the smoothness of {effect.label}, so it has no variance to test. "
                "See its p-value in smooth_table()."
            )
    shared = {effect.components for effect in found}
    return [effect for effect in model.effects.all if effect.components in shared]


def _labelled(model: FittedModel, label: str, group: Any, deviation: bool) -> list[Effect]:
    design, effects = model.design, model.effects.all
    check_choice("deviation", deviation, (True, False))
    if deviation:
        check_grouped(design)
    number = None if group is None else one_view(design, group, deviation).group
    terms = {term.label: term for term in design.terms}
    if design.group is not None:
        terms |= {f"{term.label}|{design.group.name}": term for term in design.terms}
    labels = list(dict.fromkeys([*terms, *(effect.label for effect in effects)]))
    label = look_up(label if label in labels else _standard_label(label), labels, "term")
    if label not in terms:
        if group is not None or deviation:
            raise DataError(f"{label} is a single variance, so leave group= and deviation= out.")
        return [effect for effect in effects if effect.label == label]

    deviation = deviation or label != terms[label].label
    view = GroupContrast(number, deviation)
    own = [e for e in effects if e.kind == "smooth" and e.term is terms[label]]
    found = [e for e in own if (e.deviation == deviation if group is None else view.involves(e))]
    if not found:
        raise DataError(f"With global_interaction=False, {label} needs deviation=True.")
    return found


def _standard_label(text: str) -> str:
    """A smooth's label from any spelling that a formula accepts, such as z:s(t, k=8)."""
    try:
        parsed = parse(f"_ ~ {text}")
    except FormulaError:
        return text
    if len(parsed.smooths) != 1 or parsed.random or len(parsed.terms) > bool(parsed.smooths[0].by):
        return text
    group = "" if parsed.group is None else f"|{display_name(parsed.group)}"
    return parsed.smooths[0].label + group


def _describe(model: FittedModel, effects: Sequence[Effect]) -> str:
    """Their labels; those of every group's own variance are given as one."""
    group, labels = model.design.group, [effect.label for effect in effects]
    if group is not None and {e.group for e in effects} >= set(range(len(group))):
        labels = [
            f"{e.term.label}|{group.name}" if e.term and e.group is not None else e.label
            for e in effects
        ]
    return " and ".join(dict.fromkeys(labels))


class VarianceTester:
    """Runs several tests of one fit, sharing its rows and its REML estimate."""

    def __init__(
        self,
        model: FittedModel,
        method: str | None,
        n_sim: int | None,
        seed: int | None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        check_choice("method", method, (None, "spectral", "bootstrap"))
        if n_sim is not None:
            check_draws(n_sim)
        generator(seed)
        if model.gcv is not None or model.solution.penalty.gamma != 1:
            how = 'method="GCV.Cp"' if model.gcv is not None else "gamma="
            raise DataError(
                f"This test needs REML, whose likelihoods it compares, and the fit used {how}. "
                "Fit again without that, or read the p-values in smooth_table()."
            )
        self.model, self.method, self.n_sim, self.seed = model, method, n_sim, seed
        self.executor, self.progress = executor, progress
        # A bootstrap of correlated errors is slow, and its statistic is the working model's anyway.
        family = model.solution.family
        spectral = family.linear or model.errors or not family.has_likelihood
        self.usual = "spectral" if spectral else "bootstrap"
        self.problem = model.problem(with_rows=method == "bootstrap")
        self.full = model.solution
        # An earlier release's likelihood for correlated errors was approximated in other ways.
        outdated = model.errors and model.solution.errors and model.solution.errors.plan is None
        if not model.restricted or outdated:
            self.full = self.problem.solve(model.solution.penalty, model.solution)

    def _null(self, effects: Sequence[Effect]) -> tuple[Solution, float, np.ndarray]:
        zero = np.zeros(len(self.full.variances), dtype=bool)
        zero[[a for effect in effects for a in effect.components]] = True
        with Progress(None, "Fitting the null model", False if self.progress is False else None):
            null, statistic = fit_null(self.problem, self.full, zero)
        if not (null.converged and self.full.converged):
            warn("A fit that this test needs did not converge, so its result may be wrong.")
        return null, statistic, zero

    def _spectral(
        self, null: Solution, effects: Sequence[Effect], n_sim: int, rng: np.random.Generator
    ) -> np.ndarray:
        for effect in effects:
            if len(effect.columns) > _WIDEST_SPECTRUM:
                raise DataError(
                    f"{effect.label} has {len(effect.columns):,} columns, too many to decompose. "
                    "Use rlrt(..., method='bootstrap'), or the p-value in smooth_table()."
                )
        # Each margin of te() counts as a term of its own, which errs on the side of caution.
        terms = [own for own in dict.fromkeys(e.components for e in effects) for _ in own]
        return spectral_null(null, terms, n_sim, rng)

    def _redrawn(self) -> np.ndarray:
        """The columns whose effects the bootstrap draws anew.

        Under the null, other terms soak up the tested one's pattern, and keeping their estimates
        would put it into every replicate. Splines do keep theirs on a nonlinear link, where a
        draw from their wide prior can give absurd means.
        """
        redrawn = np.zeros(len(self.full.coefficients), dtype=bool)
        for effect in self.model.effects.all:
            areal = effect.term and any(d.graph is not None for d in effect.term.domains)
            if self.full.family.linear or effect.kind != "smooth" or areal:
                redrawn[self.full.penalty.columns_of(effect.components)] = True
        return redrawn

    def _label(self, method: str) -> str:
        if method == "bootstrap":
            return "parametric bootstrap"
        return "spectral" if self.full.family.linear else "spectral, on the working model"

    @one_thread_pool()
    def test(self, effects: Sequence[Effect]) -> VarianceTest:
        """That the variances of all these effects are zero."""
        method = self.method or self.usual
        n_sim = self.n_sim or _REPLICATES[method]
        null, statistic, zero = self._null(effects)
        certain = method == "spectral" and beyond_reach(statistic, int(zero.sum()), n_sim)
        if statistic == 0 or certain:  # no draw can be smaller, or none as large
            draws = np.zeros(n_sim)
        elif method == "spectral":
            draws = self._spectral(null, effects, n_sim, generator(self.seed))
        else:
            draws = bootstrap_null(
                self.problem,
                null,
                zero,
                self._redrawn(),
                n_sim,
                self.seed,
                self.executor,
                self.progress,
            )
            if np.isnan(draws).all():
                raise DataError(
                    f"All {n_sim} bootstrap fits failed, as happens when events are very rare. "
                    "Use method='spectral', or a smaller model."
                )
            if failed := int(np.isnan(draws).sum()):
                warn(f"{failed} of {n_sim} bootstrap fits failed and are left out of the p-value.")
            draws = draws[~np.isnan(draws)]
        term = _describe(self.model, effects)
        pvalue = simulated_pvalue(statistic, draws)
        return VarianceTest(term, statistic, pvalue, self._label(method), len(draws))

    def group_test(self, name: str) -> VarianceTest:
        """That all groups share a coefficient: the RLRT of the deviations' variances, plus the
        Wald statistic of their levels and slopes under that null, which is independent of it."""
        model, design = self.model, self.model.design
        check_grouped(design)
        assert design.group is not None
        target = CoefficientFunction(model, name, design.domains)
        own = np.append(np.flatnonzero(design.covariates[name].constant), target.columns)
        effects = [e for e in model.effects.all if e.deviation and np.isin(e.base, own).any()]
        null, statistic, _ = self._null(effects)
        n_sim, rng = self.n_sim or _REPLICATES["spectral"], generator(self.seed)
        draws = self._spectral(null, effects, n_sim, rng)

        fixed = null.penalty.fixed[design.layout.width :]
        free = np.append(fixed[np.flatnonzero(target.constant)].any(), fixed[target.columns])
        if not (effects or free.any()):
            raise DataError(f"{name!r} is aliased and was left out, so there is nothing to test.")
        if free.any():
            views = [GroupContrast(g, deviation=True) for g in range(1, len(design.group))]
            contrasts = np.hstack([target.contrast(view)[:, free] for view in views])
            statistic += wald_statistic(null, contrasts)
            df, dof = contrasts.shape[1], null.dof
            draws += df * rng.f(df, dof, n_sim) if np.isfinite(dof) else rng.chisquare(df, n_sim)
        term = f"the deviations of {name} by {design.group.name}"
        pvalue = simulated_pvalue(statistic, draws)
        return VarianceTest(term, statistic, pvalue, self._label("spectral"), n_sim)
