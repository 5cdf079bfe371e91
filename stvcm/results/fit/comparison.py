"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice
from stvcm.results.fit.record import Record


def aic(record: Record) -> float:
    """Conditional on the fitted coefficients, which count by their edf."""
    family = record.estimate.family
    others = (not family.known_scale) + family.estimate_shape + (record.estimate.rho is not None)
    return float(-2 * record.loglik + 2 * (record.solution.edf.sum() + others))


def compare_records(records: Sequence[Record], names: Sequence[str], by: str) -> pd.DataFrame:
    check_choice("by", by, ("aic", "llf"))
    for record, name in zip(records[1:], names[1:], strict=True):
        if not _same_response(records[0], record):
            raise DataError(
                f"{names[0]} and {name} were fitted to different rows or responses "
                f"({records[0].solution.products.nobs:,} and {record.solution.products.nobs:,} "
                "rows), so neither their likelihoods nor their AICs can be compared. Fit both to "
                "the same complete rows, with the response on the same scale."
            )
    if len({record.estimate.family.known_scale for record in records}) > 1:
        raise DataError(
            "One fit gives its response probabilities and another densities, so their likelihoods "
            "cannot be compared. Compare their predictions on held-out rows."
        )
    table = pd.DataFrame(
        {
            "formula": [record.design.parsed.text for record in records],
            "edf": [record.solution.edf.sum() for record in records],
            "aic": [aic(record) for record in records],
        },
        pd.Index(names, name="fit"),
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    obstacle = _why_not_likelihoods(records)
    if obstacle and by == "llf":
        raise DataError(obstacle)
    if obstacle:
        return table.assign(note=obstacle.partition(",")[0] + ": llf not comparable")
    return table.assign(llf=[-record.solution.criterion / 2 for record in records])


def _same_response(a: Record, b: Record) -> bool:
    if a.solution.products.nobs != b.solution.products.nobs:
        return False
    if a.frame is None or b.frame is None:
        return a.design.response.text == b.design.response.text
    first, second = (r.observations.response(r.kept())[0] for r in (a, b))
    if a.design.response.text == b.design.response.text:  # the rows may be in another order
        first, second = np.sort(first), np.sort(second)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-10, atol=0)


def _why_not_likelihoods(records: Sequence[Record]) -> str:
    if len({record.restricted for record in records}) > 1:
        return "REML beside ML, which are different likelihoods. Fit all with the same method=."
    if not records[0].restricted:
        return ""
    if len({record.estimate.family.link for record in records}) > 1:
        return (
            "Different links, so REML integrates the fixed effects on different scales. Compare by "
            'AIC, or fit with method="ml".'
        )
    if not all(_same_fixed_effects(records[0], record) for record in records[1:]):
        return (
            "Different fixed effects, so each REML likelihood describes different contrasts of the "
            'data. Compare by AIC, or fit with method="ml". A smooth\'s linear part is fixed too.'
        )
    return ""


def _same_fixed_effects(a: Record, b: Record) -> bool:
    """By name and by value: even rescaling a covariate shifts the restricted likelihood."""
    if _fixed_names(a) != _fixed_names(b):
        return False
    if a.frame is None or b.frame is None:
        return True
    first, second = _fingerprint(a), _fingerprint(b)
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-12 * first.max(initial=0)))


def _fixed_names(record: Record) -> list[tuple[str, str]]:
    layout = record.design.layout
    fixed = np.flatnonzero(record.solution.penalty.fixed[: layout.dense])
    group = record.design.group.name if record.design.group else ""
    return sorted((record.effects.column_name(j), group * bool(j >= layout.width)) for j in fixed)


def _fingerprint(record: Record) -> np.ndarray:
    """The fixed columns' products with the response and its square, in no particular order."""
    rows = record.rows()
    y = (rows.y - rows.y.mean()) / rows.y.std()
    products = np.array([rows.transposed(y), rows.transposed(y**2)])
    return np.sort(np.abs(products[:, record.solution.penalty.fixed]))
