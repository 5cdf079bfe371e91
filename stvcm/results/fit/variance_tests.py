"""Tests that a term is absent, or that groups do not differ, by restricted likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from stvcm.design.effects import Effect
from stvcm.engine.problem import Estimate
from stvcm.errors import DataError, check_choice, warn
from stvcm.inference.rlrt import bootstrap_null, fit_null, simulated_pvalue, spectral_null
from stvcm.inference.wald import wald_statistic
from stvcm.results.fit.record import Record, look_up
from stvcm.results.fit.targets import Target, View
from stvcm.results.saving import Saveable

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
        relation = "<=" if self.pvalue * (self.n_sim + 1) < 1.5 else "="
        return (
            f"<RLRT of {self.term}: statistic {self.statistic:.3f}, p {relation} "
            f"{self.pvalue:.3g} ({self.method}, {self.n_sim:,} draws)>"
        )


def find_effects(record: Record, label: str, group: int | None, deviation: bool) -> list[Effect]:
    """The effects that a term's label stands for, globally or in a group."""
    effects = record.effects.all
    labels = [e.label for e in effects] + [term.label for term in record.design.terms]
    label = look_up(label, list(dict.fromkeys(labels)), "term")
    if group is None and not deviation:
        found = [effect for effect in effects if effect.label == label]
    else:
        found = [
            effect
            for effect in effects
            if effect.kind == "smooth"
            and effect.term is not None
            and effect.term.label == label
            and (effect.deviation if group is None else View(group, deviation).involves(effect))
        ]
    if not found:
        raise DataError(
            f"{label} has no such part. With global_interaction=False pass deviation=True; for a "
            "label that already names its groups, or a random effect, leave group= out."
        )
    return found


class Tester:
    """Runs several tests of one fit, sharing its rows and its REML estimate."""

    def __init__(
        self,
        record: Record,
        method: str | None,
        n_sim: int | None,
        seed: int | None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        check_choice("method", method, (None, "spectral", "bootstrap"))
        if n_sim is not None and (not isinstance(n_sim, int | np.integer) or n_sim < 1):
            raise ValueError(f"n_sim={n_sim!r} must be a positive whole number.")
        self.record, self.method, self.n_sim, self.seed = record, method, n_sim, seed
        self.executor, self.progress = executor, progress
        self.problem = record.problem(with_rows=method == "bootstrap")
        self.full = record.estimate
        if not record.restricted:
            self.full = self.problem.solve(record.solution.penalty, record.estimate)

    def _null(self, effects: Sequence[Effect]) -> tuple[Estimate, float, np.ndarray]:
        zero = np.zeros(len(self.full.solution.variances), dtype=bool)
        zero[[a for effect in effects for a in effect.components]] = True
        null, statistic = fit_null(self.problem, self.full, zero)
        if not (null.solution.converged and self.full.solution.converged):
            warn(f"A fit for the test of {effects[0].label} did not converge, so it may be wrong.")
        return null, statistic, zero

    def _spectral(
        self, null: Estimate, effects: Sequence[Effect], n_sim: int, rng: np.random.Generator
    ) -> np.ndarray:
        for effect in effects:
            if len(effect.columns) > _WIDEST_SPECTRUM:
                raise DataError(
                    f"{effect.label} has {len(effect.columns):,} columns, too many to decompose. "
                    "Use rlrt(..., method='bootstrap'), or the p-value in smooth_table()."
                )
        # Each margin of te() counts as a term of its own, which errs on the side of caution.
        terms = [effect.components for effect in effects for _ in effect.components]
        return spectral_null(null.solution, terms, n_sim, rng)

    def _label(self, method: str) -> str:
        if method == "bootstrap":
            return "parametric bootstrap"
        return "spectral" if self.full.family.linear else "spectral, on the working model"

    def test(self, effects: Sequence[Effect]) -> VarianceTest:
        """That the variances of all these effects are zero."""
        method = self.method or ("spectral" if self.full.family.linear else "bootstrap")
        n_sim = self.n_sim or _REPLICATES[method]
        null, statistic, zero = self._null(effects)
        if statistic == 0:  # no draw can be smaller
            draws = np.zeros(n_sim)
        elif method == "spectral":
            draws = self._spectral(null, effects, n_sim, np.random.default_rng(self.seed))
        else:
            draws = bootstrap_null(
                self.problem, null, zero, n_sim, self.seed, self.executor, self.progress
            )
            if failed := int(np.isnan(draws).sum()):
                warn(f"{failed} of {n_sim} bootstrap fits failed and are left out of the p-value.")
            draws = draws[~np.isnan(draws)]
        term = " and ".join(effect.label for effect in effects)
        pvalue = simulated_pvalue(statistic, draws)
        return VarianceTest(term, statistic, pvalue, self._label(method), len(draws))

    def group_test(self, name: str) -> VarianceTest:
        """That all groups share a coefficient: the RLRT of the deviations' variances, plus the
        Wald statistic of their levels and slopes under that null, which is independent of it."""
        record, design = self.record, self.record.design
        if design.group is None:
            raise DataError("This model has no groups. End its formula with | group to get them.")
        target = Target(record, name, design.domains)
        own = np.append(np.flatnonzero(design.covariates[name].constant), target.columns)
        effects = [e for e in record.effects.all if e.deviation and np.isin(e.base, own).any()]
        null, statistic, _ = self._null(effects)
        n_sim, rng = self.n_sim or _REPLICATES["spectral"], np.random.default_rng(self.seed)
        draws = self._spectral(null, effects, n_sim, rng)

        fixed = null.solution.penalty.fixed[design.layout.width :]
        free = np.append(fixed[np.flatnonzero(target.constant)].any(), fixed[target.columns])
        if free.any():
            views = [View(g, deviation=True) for g in range(1, len(design.group))]
            contrasts = np.hstack([target.contrast(view)[:, free] for view in views])
            statistic += wald_statistic(null.solution, contrasts)
            df, dof = contrasts.shape[1], null.solution.dof
            draws += df * rng.f(df, dof, n_sim) if np.isfinite(dof) else rng.chisquare(df, n_sim)
        term = f"the deviations of {name} by {design.group.name}"
        pvalue = simulated_pvalue(statistic, draws)
        return VarianceTest(term, statistic, pvalue, self._label("spectral"), n_sim)
