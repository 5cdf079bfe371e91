"""An error model: its cells, its parts, and what the user has settled. And a fitted one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.parts import VARIANCES
from stvcm.correlation.reduction import Reduction
from stvcm.correlation.solvers.choice import Choice, Plan, Solvers, is_panel


class Sites(NamedTuple):
    """The normal observations that stand in for the rows of another family than the Gaussian."""

    z: np.ndarray  # the working response, less the offset
    variance: np.ndarray


class Accuracy(NamedTuple):
    """What twice as many neighbours would change, at most, among the parametric coefficients."""

    estimates: float  # in standard errors
    errors: float  # as a share of the standard errors
    likelihood: float  # its log, or the part of that which does not depend on the data


@dataclass(frozen=True, eq=False)
class FittedErrors:
    """All its variances are relative to the fit's scale."""

    covariance: Covariance
    sd_dof: float = 0.0  # the degrees of freedom spent on the places' multipliers
    sd_charge: float = 0.0  # what the criterion is charged for choosing them
    held: tuple[str, ...] = ()  # the parameters that were not estimated
    sites: Sites | None = None
    site_excess: float = 0.0  # what the criterion has beyond that of the sites
    plan: Plan | None = None  # None under ar1=, and in a file of format 2
    accuracy: Accuracy | None = None  # of an approximate solver
    drift: np.ndarray | None = None  # D D' is added to the coefficients' covariance, under EP
    latent: np.ndarray | None = None  # what format 2 has for `sites`: the errors' mode, by row


@dataclass(frozen=True, eq=False)
class ErrorModel:
    cells: Cells
    cell: np.ndarray  # each row's
    names: list[str]  # of the covariance's parameters
    gaussian: bool
    columns: int = 1  # of the model matrix
    fixed: Mapping[str, float] = field(default_factory=dict)  # in the covariance's terms
    smoothness: float | str = 0.5

    @cached_property
    def solvers(self) -> Solvers:
        even = self.gaussian and np.ptp(np.bincount(self.cell)) == 0
        return Solvers(self.cells, self.columns, bool(even))

    @property
    def repeats(self) -> bool:
        """Whether some rows share a cell."""
        return len(self.cell) > len(self.cells)

    def covariance(self, values: Mapping[str, float]) -> Covariance:
        """A start. Parts that are costly to carry and often absent lie dormant until called for."""
        values = {**values, **self.fixed}
        dormant = [name for name in VARIANCES if self.fixed.get(name) == 0]
        costly = ["broad_field"]
        if self.gaussian and is_panel(self.cells) and not self.repeats:
            costly += ["noise"] * ("passing_own" in self.names and "passing_own" not in dormant)
        dormant += [name for name in costly if name in self.names and name not in self.fixed]
        smoothness = 0.5 if isinstance(self.smoothness, str) else self.smoothness
        values = {name: 0.0 if name in dormant else values[name] for name in self.names}
        return Covariance(values, None, smoothness, tuple(dormant))

    def choice(self, covariance: Covariance, plan: Plan, sequential: bool = False) -> Choice:
        return self.solvers.choose(covariance, plan, sequential)

    def reduction(
        self, covariance: Covariance, known: np.ndarray, plan: Plan, sequential: bool = False
    ) -> Reduction:
        """The rows' covariance, where each also has a `known` variance of its own."""
        return Reduction(
            self.cell, covariance, known, self.choice(covariance, plan, sequential).build
        )
