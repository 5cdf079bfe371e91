"""The model written out as explicit mixed-model matrices."""

from __future__ import annotations

import numpy as np
from scipy.linalg import helmert

from stvcm.design.components import Effect, VarianceComponents
from stvcm.errors import DataError
from stvcm.inputs.limits import machine_memory
from stvcm.linalg.columns import chunks, row_product
from stvcm.linalg.rows import Rows


def explicit_matrices(
    effects: VarianceComponents, rows: Rows, removed: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, list[str], dict[Effect, np.ndarray]]:
    """X with its column names, and each effect's Z, in the table's row order.

    Z is scaled so that its effects share one variance: the largest of the effect's `variances`.
    """
    layout, design, count = rows.layout, effects.design, len(rows.y)
    if 16 * count * layout.size > machine_memory():
        raise DataError(
            f"Written out, this model has {count:,} rows by {layout.size:,} columns, which is too "
            "large for this machine's memory. Use fewer rows, or lower k."
        )
    base, group = np.empty((count, layout.width)), np.empty(count, dtype=int)
    for own in rows.groups:
        order = rows.order[own.rows]
        group[order] = own.group
        for part in chunks(len(order), layout.width):
            base[order[part]] = own.columns.dense(part)
    base[:, : len(design.means)] += design.means
    # Orthonormal contrasts give the same distribution as independent effects less their mean.
    contrasts = helmert(layout.groups).T[group]

    fixed = ~(effects.weights.any(axis=0) | removed)
    kept = np.flatnonzero(fixed[: layout.width])
    X, names = base[:, kept], [effects.column_name(j) for j in kept]
    if layout.groups > 1:
        kept = np.flatnonzero(fixed[layout.width : 2 * layout.width])
        X = np.hstack([X, row_product(contrasts, base[:, kept])])
        names += [
            f"{effects.column_name(j)}, contrast {c}" for c in range(1, layout.groups) for j in kept
        ]

    Z = {}
    for effect in (effect for effect in effects.all if effect.components):
        first = effect.columns[: len(effect.base)]
        v = variances[list(effect.components)]
        relative = np.maximum(v / v.max(), 1e-30) if v.any() else np.ones(len(v))
        precision = (1 / relative) @ effects.weights[list(effect.components)][:, first]
        kept = (precision > 0) & ~removed[first]
        if effect.base[0] >= layout.dense:
            values = rows.effects[:, (effect.base[0] - layout.dense) // layout.levels, None]
            Z[effect] = rows.in_table_order(
                values * (rows.level[:, None] == np.arange(layout.levels))
            )
            continue
        block = base[:, effect.base[kept]]
        if (
            effect.term is None and effect.deviation
        ):  # shrunk levels are those at the covariates' means
            block = block - design.means[effect.base[kept]]
        block = block / np.sqrt(precision[kept])
        if effect.group is not None:
            block *= ((group == effect.group) - 1 / layout.groups)[:, None]
        elif effect.deviation:
            block = row_product(contrasts, block)
        Z[effect] = block
    return X, names, Z
