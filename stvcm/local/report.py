"""The parts of a summary that both kinds of local fit share."""

from __future__ import annotations

import pandas as pd

from stvcm.report.summary import Table


def spread_table(title: str, values: pd.DataFrame, **counts: pd.Series) -> Table:
    """Each column's range and quartiles over the focal points, with any `counts` beside them."""
    spread = values.quantile([0, 0.25, 0.5, 0.75, 1]).T
    spread = spread.set_axis(["min", "25%", "median", "75%", "max"], axis=1)
    return Table(title, spread.assign(**counts))


def model_name(family: str) -> str:
    return "linear" if family == "gaussian" else family
