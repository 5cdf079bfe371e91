"""Labels of communities and nodes, which stay in the table's own order."""

from __future__ import annotations

import pandas as pd

from stvcm.inputs.columns import is_missing
from stvcm.inputs.labels import Levels


def read_labels(column: pd.Series) -> pd.Index:
    """Each row's label, equal whether it was stored as text, bytes, a category or a float."""
    if column.dtype.kind in "iu" or is_missing(column).all():  # fast, for millions of nodes
        return pd.Index(column.array)
    levels = Levels.learn(column, str(column.name or "index"))
    labels = pd.Index(levels.labels, tupleize_cols=False)
    codes = levels.codes(column)
    return labels[codes] if (codes >= 0).all() else labels.astype(object)[codes].where(codes >= 0)
