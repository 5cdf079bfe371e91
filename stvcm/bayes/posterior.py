"""What a fit holds, and the checks that are computed from it once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from stvcm.bayes import checks
from stvcm.bayes.counts import Counts
from stvcm.bayes.draws import Draws
from stvcm.bayes.priors import BayesPriors


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The settings, data and draws behind a `BayesFit`."""

    formula: str
    model: str
    select: bool
    priors: BayesPriors
    truncation: int
    tune: int
    thin: int
    _counts: Counts
    _draws: Draws
    _mixing: pd.DataFrame
    overdispersion: bool = False  # as in a file that does not say

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._counts.y)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the chains' agreement all pass."""
        return not self._convergence_note

    @property
    def nllk_cv(self) -> float:
        """Minus the sum of the log CPOs. Smaller is better."""
        return -float(self._scores["log_cpo"].sum())

    @property
    def nllk_loo(self) -> float:
        """The same quantity by PSIS-LOO: minus ArviZ's ``elpd_loo``."""
        return -float(self._scores["log_loo"].sum())

    @cached_property
    def _scores(self) -> dict[str, np.ndarray]:
        return checks.leave_one_out(self._counts, self._draws)

    @cached_property
    def _convergence_note(self) -> str:
        problems = checks.mixing_problems(self._counts, self._draws, self._mixing)
        remedy = "Run longer: raise tune=, and draws= or thin=."
        return " ".join(["The chains have not converged.", *problems, remedy]) if problems else ""

    @cached_property
    def _warnings(self) -> tuple[str, str]:
        poisson = not self.overdispersion and self.model != "dynamic"
        doubt = checks.overdispersion_doubt(self._counts, self._draws) if poisson else ""
        return self._convergence_note, doubt
