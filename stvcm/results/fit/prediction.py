"""Predictions for any table, keeping its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.products import Blocks
from stvcm.errors import check_level, listing, warn
from stvcm.inputs.columns import UNSEEN, is_missing
from stvcm.inputs.tables import require_columns
from stvcm.results.fit.grids import warn_if_outside
from stvcm.results.fit.record import Record


def predict(record: Record, data: Any, level: float | None) -> pd.DataFrame:
    """The mean of each row and, given a level, its standard error and interval."""
    design, family = record.design, record.estimate.family
    frame = record.table() if data is None else record.coordinates.table(data, "new")
    needed = [c for source in design.sources for c in source.columns]
    require_columns(frame, needed, table="new")
    complete = np.ones(len(frame), dtype=bool)
    for column in dict.fromkeys(needed):
        complete &= ~is_missing(frame[column])
    if data is None and record.mask is not None:
        complete &= record.mask.keep
    eta, variance = np.full((2, len(frame)), np.nan)
    if complete.any():
        rows = frame if complete.all() else frame[complete]
        eta[complete], variance[complete] = _linear_predictor(record, rows, level is not None)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.where(complete, family.mean(np.nan_to_num(values)), np.nan)

    table = pd.DataFrame({"mean": mean(eta)}, frame.index)
    if level is None:
        return table
    from scipy.special import stdtrit

    check_level(level)
    se = np.sqrt(np.maximum(variance, 0) * record.solution.scale)
    reach = se * stdtrit(min(record.solution.residual_dof, 1e9), (1 + level) / 2)
    lower, upper = np.sort([mean(eta - reach), mean(eta + reach)], axis=0)
    return table.assign(se=se * np.abs(family.slope(eta)), lower=lower, upper=upper)


def _linear_predictor(
    record: Record, frame: pd.DataFrame, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    design, solution = record.design, record.solution
    for domain in design.domains:
        warn_if_outside(domain, domain.read(frame))
    group = design.groups(frame)
    eta, variance = np.zeros((2, len(frame)))

    known = group != UNSEEN
    if known.any():
        rows = design.rows(frame if known.all() else frame[known], group=group[known])
        eta[known] = rows.in_table_order(rows.predictor(solution.coefficients))
        if with_variance:
            variance[known] = rows.in_table_order(rows.quadratic(record.covariance))
    if design.group is not None and not known.all():
        strangers = design.group.sources[0].evaluate(frame[~known]).unique()
        warn(
            f"{design.group.name!r} has groups that the model has not seen: {listing(strangers)}. "
            "They get the global coefficients, and wider intervals."
        )
        rows = design.rows(frame[~known], group=0 * group[~known])
        overall = solution.coefficients.copy()
        overall[design.layout.width : design.layout.dense] = 0
        eta[~known] = rows.in_table_order(rows.predictor(overall))
        if with_variance:
            variance[~known] = rows.in_table_order(rows.quadratic(_new_group_covariance(record)))

    effects = {effect.label: effect for effect in record.effects.all}
    for term in design.random:
        new = term.factor.codes(frame, unseen="allow") == UNSEEN
        if new.any():
            warn(
                f"{new.sum():,} rows have a level of {term.factor.name!r} that the model has not "
                f"seen. Their {term.label} is taken as 0, and their intervals are wider."
            )
            prior = record.variance(effects[term.label]) / solution.scale
            variance += new * term.values(frame) ** 2 * prior
    return eta, variance


def _new_group_covariance(record: Record) -> Blocks:
    """The global part's uncertainty, plus the spread of a deviation like those seen."""
    solution, layout = record.solution, record.design.layout
    solved = solution.factor.solve(np.eye(layout.size, layout.width))
    precision = solution.factor.precision[layout.width : layout.dense].reshape(layout.groups, -1)
    free = precision[0] == 0
    prior = np.divide(1, precision, out=np.zeros_like(precision), where=~free).mean(axis=0)
    spread = np.diag(prior)
    if free.any():  # these have no variance of their own, so use how the groups' estimates vary
        estimates = layout.by_group(solution.coefficients)[:, free]
        spread[np.ix_(free, free)] = np.cov(estimates, rowvar=False) / solution.scale
    # A new group differs from the mean of those seen by a little more than they do.
    dense = solved[: layout.width] + spread * (1 + 1 / layout.groups)
    levels = record.covariance.levels if layout.effects else np.zeros((0, 0, 0))
    return Blocks(dense[None], solved[None, layout.dense :], levels)
