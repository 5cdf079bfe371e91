"""What a fit needs from its table besides the design: response, weights and serial order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stvcm.design.design import Design
from stvcm.design.domains import distinct_rows
from stvcm.design.response import read_response
from stvcm.design.rows import Rows
from stvcm.design.serial import Series
from stvcm.errors import DataError, listing
from stvcm.inputs.columns import Levels
from stvcm.inputs.times import steps


def unit_numbers(frame: pd.DataFrame, columns: tuple[str, ...]) -> np.ndarray:
    codes = [Levels.learn(frame[column], column).codes(frame[column]) for column in columns]
    return distinct_rows(np.column_stack(codes))[1]


@dataclass(frozen=True, eq=False)
class Observations:
    """The recipe that turns a table of complete rows into the engine's rows."""

    design: Design
    family: str
    labels: Levels | None  # of a binary outcome given as text
    weights: str | None
    unit: tuple[str, ...]  # with `time`, the columns of ar1=
    time: str | None

    def response(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return read_response(self.design.response, self.labels, self.weights, self.family, frame)

    def rows(self, frame: pd.DataFrame) -> Rows:
        return self.design.rows(frame, *self.response(frame))

    def series(self, frame: pd.DataFrame, rows: Rows) -> Series | None:
        """The links between successive rows. A unit has one series in each group."""
        if self.time is None:
            return None
        unit = unit_numbers(frame, self.unit) * rows.layout.groups + self.design.groups(frame)
        series = Series.link(unit[rows.order], steps(frame[self.time], self.time)[rows.order])
        keys = [*self.unit, self.time]
        repeats = rows.order[series.later[series.gaps == 0]]
        if len(repeats):
            examples = frame[keys].iloc[np.sort(repeats)[:3]].itertuples(index=False, name=None)
            raise DataError(
                f"ar1= needs one row for each unit and time, but {len(repeats):,} rows are "
                f"duplicates in ({', '.join(keys)}), such as {listing(examples)}. Average the "
                "repeats, or name a finer unit; it may be a list of columns."
            )
        if not len(series.gaps):
            raise DataError(
                f"ar1= needs repeated measures, but each {', '.join(self.unit)} has a single row. "
                "The order is ar1=(unit, time)."
            )
        if not rows.weights.all():
            raise DataError("ar1= cannot link rows whose weight is zero. Remove those rows.")
        return series
