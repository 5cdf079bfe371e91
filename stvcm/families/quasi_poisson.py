"""Counts or amounts whose variance is scale * mu."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from stvcm.families.quasi import QuasiFamily
from stvcm.inputs.columns import RowCheck


class QuasiPoisson(QuasiFamily):
    name = "quasi_poisson"
    spellings: ClassVar[Mapping[str, str]] = {"quasi_poisson": "Log", "quasipoisson": "Log"}
    statsmodels_name = "Poisson"
    canonical_link = "Log"

    @property
    def reaches_edge(self) -> bool:
        return self.link == "Log"

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.refuse(y, y < 0, "negative", "The quasi_poisson family needs values of zero or more.")
