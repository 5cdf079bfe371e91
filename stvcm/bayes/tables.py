"""The tables of estimates that the result, its summary and its plots share."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stvcm.bayes.checks import scenario_shares
from stvcm.bayes.counts import Counts
from stvcm.bayes.draws import Draws, describe, own_scale
from stvcm.bayes.priors import EFFECTS, HAS, SCENARIOS, BayesPriors, scenario_prior
from stvcm.errors import check_choice, check_level, listing, suggestion


def position(counts: Counts, name: str) -> int:
    """Which coefficient a name means."""
    for k, known in enumerate(counts.names):
        if known.replace(" ", "") == str(name).replace(" ", ""):
            return k
    raise ValueError(
        f"There is no coefficient {name!r}: the model has {listing(counts.names, 20)}."
        + suggestion(name, counts.names)
    )


def time_labels(counts: Counts) -> pd.Index:
    """The times, as the data wrote them."""
    labels = pd.Index(counts.axis.decode(counts.times))
    whole = labels.dtype == float and (counts.times % 1 == 0).all()
    return labels.astype(np.int64) if whole else labels


def keys(counts: Counts, area: np.ndarray | None, time: np.ndarray | None) -> pd.DataFrame:
    """The labels of some areas and times, as the data's own columns."""
    columns = {}
    if area is not None:
        columns[counts.graph.name] = pd.Index(counts.graph.labels)[area]
    if time is not None and counts.axis.name:
        columns[counts.axis.name] = time_labels(counts)[time]
    return pd.DataFrame(columns)


def scenario_probabilities(counts: Counts, draws: Draws) -> pd.DataFrame:
    """See `BayesFit.scenario_probabilities`."""
    shares = scenario_shares(draws).mean(axis=0)
    return pd.DataFrame(shares[1:], list(counts.names[1:]), list(SCENARIOS))


def inclusion(counts: Counts, draws: Draws, priors: BayesPriors | None) -> pd.DataFrame:
    """See `BayesFit.inclusion`. `priors` is None if nothing was selected."""
    included = HAS[draws.scenario[:, :, 1:]].mean(axis=(0, 1))
    prior = np.nan if priors is None else scenario_prior(priors, len(counts.times)) @ HAS
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = included / (1 - included) * (1 - prior) / prior
    columns = [*EFFECTS, *(f"bf_{effect}" for effect in EFFECTS)]
    return pd.DataFrame(np.hstack([included, factors]), list(counts.names[1:]), columns)


def fixed_effects(counts: Counts, draws: Draws, level: float) -> pd.DataFrame:
    """See `BayesFit.fixed_effects`."""
    check_level(level)
    return pd.DataFrame(describe(draws.fixed @ own_scale(counts).T, level), list(counts.names))


def coefficient(
    counts: Counts, draws: Draws, name: str, over: str | None, level: float
) -> pd.DataFrame:
    """See `BayesFit.coefficient`."""
    check_level(level)
    check_choice("over", over, (None, *filter(None, (counts.graph.name, counts.axis.name))))
    weights = own_scale(counts)[position(counts, name)]
    areas, times = np.arange(len(counts.graph.labels)), np.arange(len(counts.times))
    if over is None:
        areas, times = np.repeat(areas, len(times)), np.tile(times, len(areas))
    area = None if over == counts.axis.name else areas
    time = None if over == counts.graph.name else times
    labels, parts = keys(counts, area, time), []
    for rows in draws.chunks(len(labels)):
        where = (None if codes is None else codes[rows] for codes in (area, time))
        values = draws.combine(np.tile(weights, (len(labels.index[rows]), 1)), *where)
        parts.append(pd.DataFrame(describe(values, level)))
    return pd.concat([labels, pd.concat(parts, ignore_index=True)], axis="columns")


def relative_risk(counts: Counts, draws: Draws, level: float) -> pd.DataFrame:
    """See `BayesFit.relative_risk`."""
    check_level(level)
    raw = {"observed": counts.y, "expected": counts.expected, "smr": counts.y / counts.expected}
    tables = []
    for cells in (counts, counts.unobserved):
        if cells is None or not len(cells.area):
            continue
        parts = []
        for rows in draws.chunks(len(cells.area)):
            risk = np.exp(draws.combine(cells.x[rows], cells.area[rows], cells.time[rows]))
            above = {"prob_above_1": (risk > 1).mean(axis=(0, 1))}
            parts.append(pd.DataFrame(describe(risk, level) | above))
        table = keys(counts, cells.area, cells.time).assign(**raw if cells is counts else {})
        table = table.join(pd.concat(parts, ignore_index=True)).set_axis(cells.index)
        tables.append(table.assign(imputed=getattr(cells, "imputed", False)))
    return pd.concat(tables)
