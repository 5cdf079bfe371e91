"""The arguments of `fit`, gathered and checked before any data are seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stvcm.correlation.ar1 import SerialKeys
from stvcm.correlation.keyword import Correlation, space_columns
from stvcm.design.components import Grouping
from stvcm.design.coordinates import Coordinates
from stvcm.errors import DataError
from stvcm.families import Family
from stvcm.formula import ParsedFormula, Smoothing
from stvcm.formula.expressions.expression import columns_used
from stvcm.inputs.tables import require_columns

WEIGHTS = "(weights)"  # the column for weights that were given as values


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `fit`. Combinations that cannot work are refused on sight."""

    parsed: ParsedFormula
    context: Mapping[str, Any]
    family: Family
    weights: Any
    coords: Sequence[str] | None
    lonlat: bool | None
    knots: Mapping[Any, Any] | None
    adjacency: Any
    ar1: Any
    correlation: Any
    grouping: Grouping
    restricted: bool
    backend: str
    missing: str
    select: bool = False
    sp: Any = None
    gamma: float = 1.0
    gcv: bool = False

    def __post_init__(self) -> None:
        automatic = isinstance(self.correlation, str) and self.correlation == "auto"
        if not (automatic or isinstance(self.correlation, Correlation | None)):
            raise ValueError(
                f'correlation={self.correlation!r} is not known: use "auto", or name the columns, '
                'as in stvcm.Correlation(space=("x", "y"), time="year").'
            )
        if self.correlation is not None and self.ar1 is not None:
            raise DataError(
                "ar1= and correlation= both describe the errors. Keep correlation=, which includes "
                "AR(1) errors when it is given a time, and remove ar1=."
            )
        if self.ar1 is not None:
            pair = isinstance(self.ar1, tuple | list) and len(self.ar1) == 2
            if not pair or not isinstance(self.ar1[1], str):
                raise ValueError('ar1= names two columns, as in ar1=("tract", "year").')
            if not self.family.linear:
                raise DataError(
                    f"ar1= describes Gaussian errors, and this family ({self.family}) has none. "
                    "Use correlation=, a random effect such as (1 | unit), or a transformation."
                )
        if self.parsed.group is None and self.grouping != Grouping():
            raise DataError(
                "group_variance= and global_interaction= apply to groups, and the formula has "
                "none. End it with | group, or leave those arguments out."
            )
        if not (isinstance(self.gamma, Real) and 0 < float(self.gamma) < np.inf):
            raise ValueError(f"gamma={self.gamma!r} must be a positive number, such as 1.4.")
        for what in filter(self.other_smoothing.get, self.other_smoothing):
            if self.correlation is not None or (self.ar1 is not None and self.gcv):
                raise DataError(
                    f"{what} cannot be combined with correlated errors, which are estimated with "
                    "the smoothing parameters by REML. Leave it out."
                )
        if self.backend == "statsmodels":
            smooths = self.parsed.smooths
            lacking = {
                f"this family ({self.family})": not self.family.linear,
                "ar1=": self.ar1 is not None,
                "correlation=": self.correlation is not None,
                "te(), whose penalties overlap": any(s.kind == "te" for s in smooths),
                "mgcv's ti(), whose penalties overlap": self.parsed.mgcv
                and any(s.kind == "ti" for s in smooths),
                'bs="fs" or select=': self.select or any(s.of_levels == "fs" for s in smooths),
                "fx= or id=": any(s.smoothing != Smoothing() for s in smooths),
                **self.other_smoothing,
            }
            for what in filter(lacking.get, lacking):
                raise DataError(f'MixedLM cannot fit {what}. Use backend="native".')

    @property
    def other_smoothing(self) -> dict[str, bool]:
        """The ways to choose smoothing parameters that are not a likelihood's, and which apply."""
        given = self.sp is not None or any(s.smoothing.sp for s in self.parsed.smooths)
        return {'method="GCV.Cp"': self.gcv, "gamma=": self.gamma != 1, "sp=": given}

    @property
    def serial(self) -> SerialKeys | None:
        if self.ar1 is None:
            return None
        unit, time = self.ar1
        return SerialKeys((unit,) if isinstance(unit, str) else tuple(unit), time)

    @property
    def weight_column(self) -> str | None:
        return self.weights if self.weights is None or isinstance(self.weights, str) else WEIGHTS

    @property
    def error_columns(self) -> tuple[str, ...]:
        """Those that correlation= names."""
        if not isinstance(self.correlation, Correlation):
            return ()
        return (*space_columns(self.correlation), *filter(None, [self.correlation.time]))

    @property
    def named(self) -> list[str]:
        """The columns that ar1=, correlation= and weights= name."""
        serial = [] if self.serial is None else [*self.serial.unit, self.serial.time]
        return [*serial, *self.error_columns] + [self.weights] * isinstance(self.weights, str)

    @property
    def also_located(self) -> tuple[str, ...]:
        """The coordinates that the errors use. "auto" takes x and y if no smooth has places."""
        if self.correlation != "auto":
            return self.error_columns
        margins = [m for s in self.parsed.smooths if not s.of_levels for m in s.margins]
        mapped = any(len(margin.variables) > 1 or margin.bs == "mrf" for margin in margins)
        return () if mapped else ("x", "y")

    def columns(self, frame: pd.DataFrame, coordinates: Coordinates) -> list[str]:
        """Every column that a row needs in order to be used."""
        used = columns_used(self.parsed, frame, self.context, aliases=coordinates.aliases)
        serial = [] if self.serial is None else [*self.serial.unit, self.serial.time]
        weights = [] if self.weight_column is None else [self.weight_column]
        require_columns(frame, serial, role="ar1=")
        require_columns(frame, weights, role="weights=")
        located = [c for c in self.error_columns if c not in coordinates.aliases]
        require_columns(frame, located, role="correlation=")
        return list(dict.fromkeys([*used, *coordinates.columns, *serial, *weights, *located]))
