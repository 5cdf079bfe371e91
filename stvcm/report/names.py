"""What statsmodels' tables ask of a result's ``model``."""

from __future__ import annotations

from typing import NamedTuple


class ModelNames(NamedTuple):
    endog_names: str  # the response
    exog_names: list[str]  # the index of `params`
