"""A fit's tidy tables: parametric coefficients, terms, groups and random effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from stvcm.design.components import Effect, VarianceComponents
from stvcm.engine.solution import Solution
from stvcm.errors import check_level
from stvcm.inference.wald import shrunk_term_test, smooth_test, tail
from stvcm.linalg.blas import one_thread_pool
from stvcm.model.coefficients.functions import GroupContrast, constant_part, varying
from stvcm.model.fitted import FittedModel


def parametric_estimates(model: FittedModel, view: GroupContrast) -> tuple[pd.Series, pd.DataFrame]:
    """The parametric coefficients and their covariance; NaN for one that is aliased."""
    design, solution, layout = model.design, model.solution, model.design.layout
    count = len(design.means)
    weights, shift = constant_part(design, np.eye(count))
    contrasts = np.zeros((layout.size, count))
    for copy, weight in enumerate(view.weights(layout.groups)):
        contrasts[copy * layout.width :][:count] = weight * weights.T
    aliased = np.where(solution.penalty.removed[:count], np.nan, 1)
    estimate = (contrasts.T @ solution.coefficients + shift * view.has_global) * aliased
    covariance = solution.covariance(contrasts) * np.outer(aliased, aliased)
    names = list(design.parametric.names)
    return pd.Series(estimate, names), pd.DataFrame(covariance, names, names)


def parametric_table(model: FittedModel, view: GroupContrast = GroupContrast()) -> pd.DataFrame:  # noqa: B008 (frozen)
    estimate, covariance = parametric_estimates(model, view)
    statistic = estimate / (se := np.sqrt(np.diag(covariance)))
    pvalues = [tail(value**2, 1, model.solution.residual_dof) for value in statistic]
    return pd.DataFrame({"estimate": estimate, "se": se, "statistic": statistic, "pvalue": pvalues})


def with_intervals(model: FittedModel, level: float) -> pd.DataFrame:
    """The parametric table, with confidence limits."""
    check_level(level)
    table = parametric_table(model)
    margin = table["se"] * model.solution.t_quantile(level)
    return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)


@one_thread_pool()
def term_table(model: FittedModel) -> pd.DataFrame:
    """A row for each effect. Groups with variances of their own are tested together."""
    rows: dict[str, tuple[float, ...]] = {}
    model = _untied(model)
    solution = model.solution
    shared = _with_shared_variances(model) if model.grouping.separate else solution
    for effect in model.effects.all:
        if effect.group == 0 and effect.term is not None and model.design.group is not None:
            parts = [e for e in model.effects.all if e.term is effect.term and e.group is not None]
            pooled = replace(
                effect,
                columns=np.concatenate([part.columns for part in parts]),
                components=tuple(a for part in parts for a in part.components),
            )
            variance = float(np.mean([model.variance(part) for part in parts]))
            label = f"{effect.term.label}|{model.design.group.name}"
            rows[label] = (edf(model, pooled), variance, *_test(shared, pooled))
        tested = (np.nan, np.nan) if effect.group is not None else _test(solution, effect)
        rows[effect.label] = (edf(model, effect), model.variance(effect), *tested)
    table = pd.DataFrame(
        list(rows.values()), list(rows), ["edf", "variance", "statistic", "pvalue"]
    )
    return table.astype(float).rename_axis("term")


def _untied(model: FittedModel) -> FittedModel:
    """The same fit, with terms that share an id given equal variances of their own."""
    effects = VarianceComponents(model.design, model.grouping, tied=False)
    if len(effects.shared) == len(model.effects.shared):
        return model
    penalty = replace(model.solution.penalty, weights=effects.weights, given=effects.given)
    variances = model.solution.variances[effects.shared]
    untied = replace(model, solution=model.solution.amended(penalty=penalty, variances=variances))
    untied.__dict__["effects"] = effects
    return untied


def _with_shared_variances(model: FittedModel) -> Solution:
    """The fit at each term's mean variance over the groups.

    Their own variances would weight most the groups that happen to deviate, and so overstate the
    evidence.
    """
    variances = model.solution.variances.copy()
    for term in model.design.terms:
        own = [e.components for e in model.effects.all if e.term is term and e.group is not None]
        variances[np.array(own, int)] = variances[np.array(own, int)].mean(axis=0)
    moved = replace(model.solution, variances=variances)
    coefficients = moved.factor.solve(moved.products.rhs)
    return moved.amended(coefficients=coefficients)


def _columns(solution: Solution, effect: Effect) -> np.ndarray:
    """An effect's columns, without linear ones that are shrunk as an effect of their own."""
    penalty = solution.penalty
    own = penalty.fixed | penalty.weights[list(effect.components)].any(axis=0)
    return effect.columns[(own & ~penalty.removed)[effect.columns]]


def edf(model: FittedModel, effect: Effect) -> float:
    return float(model.solution.edf[_columns(model.solution, effect)].sum())


def _test(solution: Solution, effect: Effect) -> tuple[float, float]:
    columns = _columns(solution, effect)
    fixed = solution.penalty.fixed[columns]
    if fixed.any() and not effect.deviation:
        return smooth_test(solution, columns, effect.components)
    count = round(solution.edf[columns[fixed]].sum())
    return shrunk_term_test(solution, columns, effect.components, count)


def group_table(model: FittedModel) -> pd.DataFrame:
    """Each group's rows, the edf of its deviations, and its average of each varying coefficient."""
    design, layout = model.design, model.design.layout
    assert design.group is not None
    levels = [parametric_table(model, GroupContrast(g))["estimate"] for g in range(layout.groups)]
    table = pd.DataFrame(levels, pd.Index(design.group.labels, name=design.group.name))
    table = table[[name for name in varying(design) if name in table] or table.columns[:6]]
    deviations = model.solution.edf[layout.width : layout.dense].reshape(layout.groups, -1)
    table.insert(0, "deviation edf", deviations.sum(axis=1), allow_duplicates=True)
    if model.frame is not None:
        table.insert(0, "rows", np.bincount(design.groups(model.kept())), allow_duplicates=True)
    return table


def random_table(model: FittedModel) -> pd.DataFrame:
    design, solution, layout = model.design, model.solution, model.design.layout
    effects = {effect.label: effect for effect in model.effects.all}
    tables = []
    for term in design.random:
        columns = effects[term.label].columns
        if term.start is None:
            own = (columns[0] - layout.dense) // layout.levels
            variance = model.covariance.levels[:, own, own]
        else:
            variance = np.diag(model.covariance.dense[0])[columns]
        absent = model.variance(effects[term.label]) == 0
        values = {
            "estimate": 0.0 if absent else solution.coefficients[columns],
            "se": 0.0 if absent else np.sqrt(solution.scale * variance),
        }
        tables.append(pd.DataFrame({"term": term.label, "level": term.factor.labels, **values}))
    if not tables:
        return pd.DataFrame(columns=["term", "level", "estimate", "se"])
    return pd.concat(tables, ignore_index=True)
