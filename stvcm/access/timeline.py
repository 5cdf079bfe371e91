"""The times at which accessibility is measured, and the columns that refer to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.access.limits import check_size
from stvcm.errors import DataError, listing
from stvcm.inputs.columns import as_series
from stvcm.inputs.tables import require_columns
from stvcm.inputs.times import Axis

TIME_NAMES = ("t", "year", "time")


def find_column(
    frame: pd.DataFrame, given: str | None, usual: tuple[str, ...], argument: str, table: str
) -> str | None:
    """The column that a keyword names; without one, the first of the usual names, if any."""
    if given is not None:
        require_columns(frame, [given], role=f"{argument}=", table=table)
        return given
    folded = {str(name).casefold(): name for name in reversed(frame.columns)}
    return next((folded[name] for name in usual if name in folded), None)


@dataclass(frozen=True, eq=False)
class StudyTimes:
    """Ascending times, as the user's own labels and as numbers."""

    labels: pd.Index
    numbers: np.ndarray
    axis: Axis

    @classmethod
    def learn(cls, times: Any) -> StudyTimes:
        if isinstance(times, range):  # which may be too long to list
            check_size((times.stop - times.start) // times.step, "times")
        values = as_series(times).dropna()
        if values.empty:
            raise DataError("times is empty. Give at least one, as in times=range(1996, 2009).")
        axis = Axis.learn(values, str(values.name or "times"))
        numbers, first = np.unique(axis.encode(values), return_index=True)
        check_size(len(numbers), "times")
        if axis.kind != "number":
            return cls(axis.decode(numbers), numbers, axis)
        whole = not (numbers % 1).any()
        return cls(pd.Index(numbers.astype(int) if whole else values.iloc[first]), numbers, axis)

    def encode(self, values: pd.Series, table: str) -> np.ndarray:
        """A column of times as numbers, NaN where missing."""
        if values.notna().any():
            own = Axis.of(values, str(values.name))
            fits = (own.kind, self.axis.kind) == ("datetime", "period")
            if own.kind != self.axis.kind and not fits:
                raise DataError(
                    f"Column {values.name!r} of {table} holds {listing(values.dropna(), 3)}, but "
                    f"the times are {listing(self.labels, 3)}. Give both as numbers, or as dates."
                )
        return self.axis.encode(values)
