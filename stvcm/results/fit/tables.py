"""A fit's tidy tables: parametric coefficients, terms, groups and random effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from stvcm.design.effects import Effect
from stvcm.engine.solution import Solution
from stvcm.errors import check_level
from stvcm.inference.wald import shrunk_term_test, smooth_test, tail
from stvcm.results.fit.record import Record
from stvcm.results.fit.targets import View, constant_part, varying


def parametric_table(record: Record, view: View = View()) -> pd.DataFrame:  # noqa: B008 (frozen)
    design, solution, layout = record.design, record.solution, record.design.layout
    count = len(design.means)
    weights, shift = constant_part(design, np.eye(count))
    contrasts = np.zeros((layout.size, count))
    for copy, weight in enumerate(view.weights(layout.groups)):
        contrasts[copy * layout.width :][:count] = weight * weights.T
    aliased = np.where(solution.penalty.removed[:count], np.nan, 1)
    estimate = (contrasts.T @ solution.coefficients + shift * view.has_global) * aliased
    se = np.sqrt(np.diag(solution.covariance(contrasts))) * aliased
    statistic = estimate / se
    pvalues = [tail(value**2, 1, solution.residual_dof) for value in statistic]
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "statistic": statistic, "pvalue": pvalues},
        list(design.parametric.names),
    )


def with_intervals(record: Record, level: float) -> pd.DataFrame:
    """The parametric table, with confidence limits."""
    check_level(level)
    table = parametric_table(record)
    margin = table["se"] * record.solution.t_quantile(level)
    return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)


def term_table(record: Record) -> pd.DataFrame:
    """A row for each effect. Groups with variances of their own are tested together."""
    rows: dict[str, tuple[float, ...]] = {}
    solution = record.solution
    shared = _with_shared_variances(record) if record.grouping.separate else solution
    for effect in record.effects.all:
        if effect.group == 0 and effect.term is not None and record.design.group is not None:
            parts = [e for e in record.effects.all if e.term is effect.term and e.group is not None]
            pooled = replace(
                effect,
                columns=np.concatenate([part.columns for part in parts]),
                components=tuple(a for part in parts for a in part.components),
            )
            variance = float(np.mean([record.variance(part) for part in parts]))
            label = f"{effect.term.label}|{record.design.group.name}"
            rows[label] = (edf(record, pooled), variance, *_test(shared, pooled))
        tested = (np.nan, np.nan) if effect.group is not None else _test(solution, effect)
        rows[effect.label] = (edf(record, effect), record.variance(effect), *tested)
    table = pd.DataFrame(
        list(rows.values()), list(rows), ["edf", "variance", "statistic", "pvalue"]
    )
    return table.astype(float).rename_axis("term")


def _with_shared_variances(record: Record) -> Solution:
    """The fit at each term's mean variance over the groups.

    Their own variances would weight most the groups that happen to deviate, and so overstate the
    evidence.
    """
    variances = record.solution.variances.copy()
    for term in record.design.terms:
        own = [e.components for e in record.effects.all if e.term is term and e.group is not None]
        variances[np.array(own)] = variances[np.array(own)].mean(axis=0)
    moved = replace(record.solution, variances=variances)
    coefficients = moved.factor.solve(moved.products.rhs)
    return replace(moved, coefficients=coefficients).reusing(moved.factor)


def _columns(solution: Solution, effect: Effect) -> np.ndarray:
    """An effect's columns, without linear ones that are shrunk as an effect of their own."""
    penalty = solution.penalty
    own = penalty.fixed | penalty.weights[list(effect.components)].any(axis=0)
    return effect.columns[(own & ~penalty.removed)[effect.columns]]


def edf(record: Record, effect: Effect) -> float:
    return float(record.solution.edf[_columns(record.solution, effect)].sum())


def _test(solution: Solution, effect: Effect) -> tuple[float, float]:
    columns = _columns(solution, effect)
    fixed = solution.penalty.fixed[columns]
    if fixed.any() and not effect.deviation:
        return smooth_test(solution, columns, effect.components)
    count = round(solution.edf[columns[fixed]].sum())
    return shrunk_term_test(solution, columns, effect.components, count)


def group_table(record: Record) -> pd.DataFrame:
    """Each group's rows, the edf of its deviations, and its average of each varying coefficient."""
    design, layout = record.design, record.design.layout
    assert design.group is not None
    levels = [parametric_table(record, View(g))["estimate"] for g in range(layout.groups)]
    table = pd.DataFrame(levels, pd.Index(design.group.labels, name=design.group.name))
    table = table[[name for name in varying(design) if name in table] or table.columns[:6]]
    deviations = record.solution.edf[layout.width : layout.dense].reshape(layout.groups, -1)
    table.insert(0, "deviation edf", deviations.sum(axis=1), allow_duplicates=True)
    if record.frame is not None:
        table.insert(0, "rows", np.bincount(design.groups(record.kept())), allow_duplicates=True)
    return table


def random_table(record: Record) -> pd.DataFrame:
    design, solution, layout = record.design, record.solution, record.design.layout
    effects = {effect.label: effect for effect in record.effects.all}
    tables = []
    for term in design.random:
        columns = effects[term.label].columns
        if term.start is None:
            own = (columns[0] - layout.dense) // layout.levels
            variance = record.covariance.levels[:, own, own]
        else:
            variance = np.diag(record.covariance.dense[0])[columns]
        absent = record.variance(effects[term.label]) == 0
        values = {
            "estimate": 0.0 if absent else solution.coefficients[columns],
            "se": 0.0 if absent else np.sqrt(solution.scale * variance),
        }
        tables.append(pd.DataFrame({"term": term.label, "level": term.factor.labels, **values}))
    if not tables:
        return pd.DataFrame(columns=["term", "level", "estimate", "se"])
    return pd.concat(tables, ignore_index=True)
