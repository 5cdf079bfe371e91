"""Where each level of a factor, and each group, has data of its own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.domains import Domain
from stvcm.design.factors import Factor
from stvcm.design.terms import Term
from stvcm.errors import DataError, from_to, listing, warn
from stvcm.inputs.columns import distinct_rows
from stvcm.model.coefficients.functions import covariate_of, domains_of
from stvcm.model.fitted import FittedModel, remembered

_MARGIN = 0.25  # of its own range, beyond which a level counts as far from its data


def rows_of(model: FittedModel, name: str, group: int | None) -> np.ndarray:
    """Marks the rows used that bear on a coefficient: those of its level, in a group."""
    covariate, frame = covariate_of(model.design, name), model.kept()
    rows = np.ones(len(frame), dtype=bool)
    if covariate.factor is not None:
        rows &= covariate.factor.codes(frame) == covariate.level
    if group is not None:
        rows &= model.design.groups(frame) == group
    return rows


def own_points(
    model: FittedModel, name: str, group: int | None, domains: Sequence[Domain]
) -> dict[Domain, np.ndarray]:
    """The distinct points of those rows. Without rows, all that the domains allow."""
    whole = group is None and covariate_of(model.design, name).factor is None
    if len(domains) == 1 and (whole or model.frame is None):
        return {domains[0]: domains[0].points}
    if model.frame is None:
        each = [d.points[:: 1 + len(d.points) // 200 * bool(d.axes)] for d in domains]
        index = np.indices([len(points) for points in each]).reshape(len(each), -1)
        return {d: points[i] for d, points, i in zip(domains, each, index, strict=True)}
    rows = rows_of(model, name, group)
    joined = np.hstack([domain.read(model.kept())[rows] for domain in domains])
    joined = distinct_rows(joined)[0] if len(joined) else joined
    ends = np.cumsum([len(domain.names) for domain in domains])
    return dict(zip(domains, np.hsplit(joined, ends[:-1]), strict=True))


def own_range(
    model: FittedModel, domain: Domain, name: str, group: int | None
) -> np.ndarray | None:
    """The lowest and highest values, (2, d), at which a coefficient has rows in a group.

    None if that is all the rows, or is not known.
    """
    covariate = covariate_of(model.design, name) if name else None
    factor = None if covariate is None else covariate.factor
    if model.frame is None or not domain.axes or (factor is None and group is None):
        return None
    ranges = _ranges(model, domain, factor, group is not None)
    return ranges.get((0 if covariate is None else covariate.level, group or 0))


@remembered
def _ranges(
    model: FittedModel, domain: Domain, factor: Factor | None, by_group: bool
) -> dict[Any, np.ndarray]:
    frame = model.kept()
    levels = np.zeros(len(frame)) if factor is None else factor.codes(frame)
    groups = model.design.groups(frame) * by_group
    by_cell = pd.DataFrame(domain.read(frame)).groupby([levels, groups])
    return {cell: np.array([p.min(), p.max()]) for cell, p in by_cell}


def shared_range(
    model: FittedModel, domain: Domain, names: tuple[str, str], group: int | None
) -> np.ndarray | None:
    """The part of their `own_range` that two levels have in common."""
    first, second = (own_range(model, domain, name, group) for name in names)
    if first is None or second is None:
        return None
    limits = np.array([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])
    if not within(limits, domain.points).any():
        raise DataError(
            f"{names[0]} and {names[1]} have data in no common range of {listing(domain.names)}, "
            "so their difference is an extrapolation. To see it anyway, give points in at=."
        )
    return limits


def within(limits: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ((points >= limits[0]) & (points <= limits[1])).all(axis=1)


def far_outside(limits: np.ndarray, points: np.ndarray) -> np.ndarray:
    slack = _MARGIN * np.ptp(limits, axis=0) + 1e-9 * np.abs(limits).max(axis=0)
    return ((points < limits[0] - slack) | (points > limits[1] + slack)).any(axis=1)


def warn_if_far(
    model: FittedModel, name: str, group: int | None, points: dict[Domain, np.ndarray]
) -> None:
    """For one coefficient, at these points."""
    _warn(list(_far(model, name, group, points)))


def warn_of_far_rows(
    model: FittedModel,
    frame: pd.DataFrame,
    points: dict[Domain, np.ndarray],
    terms: Iterable[Term],
    group: np.ndarray,
) -> None:
    """For rows to be predicted from these terms, each in its own level and group."""
    design, found = model.design, list[str]()
    for name in dict.fromkeys(term.coefficient for term in terms):
        if (factor := design.covariates[name].factor) is not None:
            own = factor.codes(frame) == design.covariates[name].level
            domains = [domain for domain in domains_of(design, name) if domain in points]
            found += _far(model, name, None, {d: points[d][own] for d in domains})
    if design.group is not None:
        for g in np.unique(group[group >= 0]).tolist():
            found += _far(model, "", g, {d: p[group == g] for d, p in points.items()})
    _warn(found)


def _far(
    model: FittedModel, name: str, group: int | None, points: dict[Domain, np.ndarray]
) -> Iterator[str]:
    for domain, values in points.items():
        limits = own_range(model, domain, name, group)
        if limits is not None and far_outside(limits, values).any():
            labels = [name] * (name != "" and covariate_of(model.design, name).factor is not None)
            if group is not None and model.design.group is not None:
                labels.append(f"{model.design.group.name} {model.design.group.labels[group]!r}")
            spans = (f"{v} from {from_to(ends)}" for v, ends in domain.table(limits).items())
            yield f"{' in '.join(labels)} has data only for {' and '.join(spans)}"


def _warn(found: list[str]) -> None:
    if found:
        more = f" (and {len(found) - 3} more such cases)" * (len(found) > 3)
        warn(
            f"{'; '.join(found[:3])}{more}. Some points lie far outside that, and are extrapolated."
        )
