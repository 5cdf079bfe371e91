"""A mean and a variance, scale * V(mu), with no distribution behind them.

The variances are estimated from the extended quasi-likelihood (Nelder and Pregibon 1987), in which
a perfect fit has log(weight / scale) / 2 for each row. It cannot compare models.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from stvcm.errors import listing
from stvcm.families.calls import Call
from stvcm.families.family import Family
from stvcm.inputs.columns import RowCheck

# R's variance functions, each with the family that has it and its power.
_VARIANCES = {
    "constant": ("quasi", 0.0),
    "mu": ("quasi_poisson", None),
    "mu(1-mu)": ("quasi_binomial", None),
    "mu^2": ("quasi", 2.0),
    "mu^3": ("quasi", 3.0),
}


class QuasiFamily(Family):
    @property
    def has_likelihood(self) -> bool:
        return False

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        return 0.0

    def saturated_in_scale(self, precision: np.ndarray) -> np.ndarray:
        return np.log(precision) / 2


class Quasi(QuasiFamily):
    """V(mu) = mu^p, where the power p is the family's `shape`."""

    name = "quasi"
    spellings: ClassVar[Mapping[str, str]] = {"quasi": "Identity"}
    signature = ("link", "variance")
    statsmodels_name = "Tweedie"
    mean_range = (-np.inf, 1e150)
    shape_name = "power"

    @classmethod
    def from_call(cls, call: Call) -> Family:
        variance = call.named.get("variance", "constant")
        if variance not in _VARIANCES:
            raise call.error(f"the variance must be one of {listing(_VARIANCES)}.")
        name, power = _VARIANCES[variance]
        return cls.from_state({"name": name, "link": call.link("Identity"), "shape": power})

    def statsmodels_options(self) -> dict[str, Any]:
        return {"var_power": self.shape}

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        if self.shape:
            remedy = "That variance needs positive values; variance=mu allows zeros."
            check.refuse(y, y <= 0, "zero or negative", remedy)
