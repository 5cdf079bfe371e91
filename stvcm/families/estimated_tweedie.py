"""The Tweedie family with its power estimated: mgcv's ``tw``.

Its scale is the one that REML finds, while that of `Tweedie` comes from the Pearson residuals.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit

from stvcm.families.calls import Call
from stvcm.families.extended import ExtendedFamily
from stvcm.families.tweedie import Tweedie


@dataclass(frozen=True)
class EstimatedTweedie(ExtendedFamily, Tweedie):
    lowest: float = 1.01
    highest: float = 1.99

    name = "tw"
    spellings: ClassVar[Mapping[str, str]] = {"tweedie": "Log", "tw": "Log"}
    signature = ("theta", "link", "a", "b")

    @classmethod
    def options(cls, call: Call) -> dict[str, Any]:
        power, low, high = call.theta(), call.number("a", cls.lowest), call.number("b", cls.highest)
        if not (1 < low < high < 2 and 1 < (power or low) < 2):
            raise call.error("theta, a and b are powers between 1 and 2, with a below b.")
        shape = power or (low + high) / 2
        return {"shape": shape, "estimate_shape": power is None, "lowest": low, "highest": high}

    def __str__(self) -> str:
        return f"tweedie, {self.link.lower()} link"

    @property
    def coordinates(self) -> np.ndarray:
        return logit([self.power - 1])

    def at(self, coordinates: np.ndarray) -> EstimatedTweedie:
        return replace(self, shape=float(1 + expit(coordinates[0])))

    @property
    def bounds(self) -> np.ndarray:
        return logit([[self.lowest - 1], [self.highest - 1]])

    def started(self, variance: float) -> EstimatedTweedie:
        return self

    def caution(self, dispersion: float, residual_dof: float) -> str:
        if not self.estimate_shape or 1.011 < self.power < 1.989:
            return ""
        nearer = '"poisson" or "negative_binomial" for counts' if self.power < 1.5 else '"gamma"'
        return f"The Tweedie power ran to its limit of {self.power:.3g}. Use family={nearer}."
