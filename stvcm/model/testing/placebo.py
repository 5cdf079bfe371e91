"""`Fit.placebo_test`: would a covariate like this one be found, if it had no effect at all?"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from stvcm.design.error_design import ErrorDesign
from stvcm.engine.generalized.laplace import SeparationError
from stvcm.errors import DataError, check_level, listing, warn
from stvcm.inference.lookalikes import Lookalikes
from stvcm.inference.monte_carlo import check_draws, mark_floor, simulated_pvalue
from stvcm.inference.wald import tail
from stvcm.inputs.columns import is_categorical
from stvcm.model.checking.dependence import whereabouts
from stvcm.model.coefficients.functions import CoefficientFunction, GroupContrast, coefficient_name
from stvcm.model.fitted import FittedModel
from stvcm.model.testing.variance_tests import VarianceTester, find_effects
from stvcm.report.summary import Facts, Notes, Summary, Table
from stvcm.runtime import run_tasks, seeded_batches
from stvcm.storage.files import Saveable

_NULL_DRAWS = 2000  # of each spectral test


@dataclass(frozen=True, eq=False, repr=False)
class PlaceboTest(Saveable):
    """A covariate's tests, beside those of placebos that took its place.

    Attributes
    ----------
    name : str
        The covariate.
    n_sim : int
        The number of placebos.
    level : float
        A test rejects when its p-value is at most 1 - `level`.
    """

    name: str
    n_sim: int
    level: float
    _table: pd.DataFrame
    _over: str

    @property
    def table(self) -> pd.DataFrame:
        """By term: the real `statistic` and its usual `pvalue`, and two columns from the placebos.

        `placebo_rate` is the share of placebos in which the usual test found the term. It is near
        1 - `level` if that test can be trusted. `placebo_pvalue` is the share of all covariates,
        the real one included, whose statistic is at least the real one's.
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The table, with the null hypothesis and what the rates say."""
        from scipy.special import bdtrc

        alpha, rates = 1 - self.level, self._table["placebo_rate"]
        error = np.sqrt(alpha * self.level / self.n_sim)
        chance = bdtrc(np.rint(rates * self.n_sim).astype(int) - 1, self.n_sim, alpha)
        verdict = f"No term is found clearly more often than {alpha:.0%} in the placebos."
        if len(often := rates.index[chance < 0.02 / len(rates)]):
            verdict = (
                f"Placebos are found too often in {listing(often)}, so do not trust pvalue there. "
                "Read placebo_pvalue, or improve the error model with correlation=."
            )
        null = (
            f"The null hypothesis: {self.name} is unrelated to the response and the other "
            "covariates, and its normal scores are one draw from the Gaussian process that was "
            f"fitted to them over {self._over}. A placebo is another draw, given the same values."
        )
        facts = {"Placebos": self.n_sim, "Rate of a sound test": f"{alpha:.3f} ± {error:.3f}"}
        table, usual = self.table, self._table["pvalue"]
        # The first row's own p-value, the average's, is not simulated.
        table["pvalue"] = [usual.iloc[0], *mark_floor(usual.iloc[1:], _NULL_DRAWS)]
        table["placebo_pvalue"] = mark_floor(table["placebo_pvalue"], self.n_sim)
        return Summary(
            f"Placebo test of {self.name}",
            [Facts(None, facts), Table(None, table), Notes("Notes", [verdict, null])],
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def placebo_test(
    model: FittedModel,
    name: str,
    n_sim: int,
    level: float,
    seed: int | None,
    executor: Executor | None,
    progress: bool | None,
) -> PlaceboTest:
    check_draws(n_sim)
    check_level(level)
    name = coefficient_name(model.design, name)
    frame, column, where = model.kept(), _column(model, name), whereabouts(model)
    if where is None:
        raise DataError(
            "A placebo copies a covariate's dependence over places and times, and this model "
            "shows neither. Fit it with correlation=stvcm.Correlation(space=, time=)."
        )
    _check_role(model, where, column)
    rows = model.rows()
    values = frame[column].to_numpy(float)[rows.order]
    placebos = Lookalikes.learn(*where.cells(frame, rows), values)
    task = partial(_placebo_tests, model, name, column, placebos, rows.order)
    seeds = [stream for _, stream in seeded_batches(n_sim, 1, seed)]
    found = run_tasks(task, seeds, executor=executor, progress=progress, description="Placebos")
    tables = [table for table in found if table is not None]
    if not tables:
        raise DataError(f"All {n_sim} fits with a placebo failed. Use a smaller model.")
    if len(tables) < n_sim:
        warn(f"{n_sim - len(tables)} of {n_sim} fits with a placebo failed, and are left out.")

    table = _tests(model, name, seed)
    statistics, pvalues = np.array([t.loc[table.index].to_numpy() for t in tables]).T
    table["placebo_rate"] = (pvalues <= 1 - level + 1e-12).mean(axis=1)
    table["placebo_pvalue"] = list(map(simulated_pvalue, table["statistic"], statistics))
    over = " and ".join(", ".join(domain.names) for domain in where.domains)
    return PlaceboTest(name, len(tables), level, table, over)


def _column(model: FittedModel, name: str) -> str:
    """The one column of numbers that a coefficient's covariate is made from."""
    codings = model.design.parametric.codings.values()
    own = [coding.expression for coding in codings if coding.expression.name == name]
    if not own or len(own[0].columns) > 1 or own[0].parts or np.isnan(_average(model, name)[0]):
        raise DataError(
            f"placebo_test() replaces one covariate that the model estimates, and {name!r} is "
            "none. Name a numeric column of the formula; a product or a dummy can be made a column."
        )
    column = model.kept()[own[0].columns[0]]
    if column.dtype.kind not in "biuf" or is_categorical(column, name):
        raise DataError(f"A placebo is a number, and {name!r} is not. Make it a numeric column.")
    return own[0].columns[0]


def _check_role(model: FittedModel, where: ErrorDesign, column: str) -> None:
    design = model.design
    factors = [term.factor for term in design.random] + [design.group] * (design.group is not None)
    sources = [design.response.source, *(offset.source for offset in design.offsets)]
    sources += [
        source
        for owner in (*design.domains, *factors)
        if owner is not None
        for source in owner.sources
    ]
    if column in {
        *where.columns,
        design.response.weights,
        *(c for s in sources for c in s.columns),
    }:
        raise DataError(
            f"{column!r} is also in the response, an offset, the weights, a place, a time or a "
            "smooth's own variable, so a placebo would change more than its effect. Give the "
            "covariate a column of its own."
        )


def _average(model: FittedModel, name: str) -> tuple[float, float]:
    """The squared t-value of a coefficient's average, and its p-value; NaN if it is aliased."""
    estimate, se = CoefficientFunction(model, name, []).evaluate(GroupContrast(), {}, 1)
    statistic = float((estimate[0] / se[0]) ** 2)
    return statistic, tail(statistic, 1, model.solution.residual_dof)


def _tests(model: FittedModel, name: str, seed: int | None) -> pd.DataFrame:
    """The squared t-value of the coefficient's average, and the RLRT of each of its smooths."""
    rows = {name: _average(model, name)}
    tester, group = VarianceTester(model, "spectral", _NULL_DRAWS, seed), model.design.group
    for effect in model.effects.all:
        if effect.kind == "smooth" and effect.term and effect.term.coefficient == name:
            if not model.effects.is_testable(effect):
                continue
            label = effect.term.label + (f"|{group.name}" if effect.deviation and group else "")
            if label not in rows:
                test = tester.test(find_effects(model, effect.term.label, None, effect.deviation))
                rows[label] = test.statistic, test.pvalue
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="term"), ["statistic", "pvalue"])


def _placebo_tests(
    model: FittedModel,
    name: str,
    column: str,
    placebos: Lookalikes,
    order: np.ndarray,
    seed: np.random.SeedSequence,
) -> pd.DataFrame | None:
    rng, frame = np.random.default_rng(seed), model.kept().copy()
    values = np.empty(len(frame))
    values[order] = placebos.draw(rng)
    frame[column] = values
    try:
        refitted = replace(model, frame=frame, mask=None).refitted()
        return (
            _tests(refitted, name, int(rng.integers(2**31)))
            if refitted.solution.converged
            else None
        )
    except (SeparationError, np.linalg.LinAlgError):
        return None
