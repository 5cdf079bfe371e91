"""Proportions whose variance is scale * mu (1 - mu), over the trials if there are any."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from stvcm.families.binomial import Binomial
from stvcm.families.quasi import QuasiFamily
from stvcm.inputs.columns import RowCheck


class QuasiBinomial(QuasiFamily):
    name = "quasi_binomial"
    spellings: ClassVar[Mapping[str, str]] = {"quasi_binomial": "Logit", "quasibinomial": "Logit"}
    statsmodels_name = "Binomial"
    canonical_link = "Logit"
    concave_links = Binomial.concave_links
    counts_trials = True
    mean_range = (0, 1)

    @property
    def reaches_edge(self) -> bool:
        return True

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        remedy = "Use a proportion, or cbind(successes, failures)."
        check.refuse(y, (y < 0) | (y > 1), "outside 0 to 1", remedy)

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weights have no unit here, so they cannot say how far to move off the edge."""
        return self._link(0.8 * y + 0.2 * np.clip(np.average(y, weights=weights), 1e-6, 1 - 1e-6))
