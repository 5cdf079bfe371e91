"""What statsmodels' tables ask of a result's ``model``."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ModelNames:
    endog_names: str  # the response
    exog_names: list[str]  # the index of `params`
