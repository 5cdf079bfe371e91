"""Everything that a fit keeps, and what follows from it on demand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stvcm.correlation.ar1 import SerialKeys
from stvcm.design.components import Effect, Grouping, VarianceComponents
from stvcm.design.coordinates import Coordinates
from stvcm.design.design import Design
from stvcm.design.error_design import ErrorDesign
from stvcm.design.factors import RandomTerm
from stvcm.engine.errors.correlated import CorrelatedProblem
from stvcm.engine.generalized.passes import dispersion
from stvcm.engine.problem import Problem, first_products
from stvcm.engine.solution import Solution
from stvcm.errors import DataError, listing, suggestion
from stvcm.inputs.columns import distinct_rows
from stvcm.inputs.tables import RowMask
from stvcm.linalg.products import Blocks, CrossProducts
from stvcm.linalg.rows import Rows, Sample
from stvcm.storage.files import Saveable


def look_up(name: object, known: list[str], what: str) -> str:
    """The known name that matches, ignoring spaces, or an error that lists them all."""
    squeezed = {"".join(label.split()): label for label in known}
    if name in known or "".join(str(name).split()) in squeezed:
        return str(name) if name in known else squeezed["".join(str(name).split())]
    raise DataError(
        f"The model has no {what} {name!r}.{suggestion(name, known)} "
        f"It has: {listing(known, 40) or 'none'}."
    )


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel(Saveable):
    design: Design
    coordinates: Coordinates
    grouping: Grouping
    ar1: SerialKeys | None
    solution: Solution
    restricted: bool
    backend: str
    loglik: float  # given the fitted coefficients
    frame: pd.DataFrame | None  # the model's columns for every row; None for a Dask table
    mask: RowMask | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    errors: ErrorDesign | None = None  # from correlation=
    idle: np.ndarray | None = None  # complete rows of weight zero, which `mask` leaves out
    gcv: float | None = None  # the GCV or UBRE score, if that chose the smoothness

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What other modules have worked out about this fit, or have already said."""
        return {}

    @cached_property
    def effects(self) -> VarianceComponents:
        return VarianceComponents(self.design, self.grouping)

    @cached_property
    def covariance(self) -> Blocks:
        """Of what each row's prediction needs, without the scale."""
        return self.solution.factor.covariance()

    def table(self) -> pd.DataFrame:
        if self.frame is None:
            raise DataError(
                "This fit was made from a Dask table and keeps no rows. Pass rows to predict(), "
                "or to coefficient(at=). For residuals, and for tests that refit to the rows, fit "
                "a sample in memory."
            )
        return self.frame

    def kept(self) -> pd.DataFrame:
        frame = self.table()
        return frame[self.mask.keep] if self.mask is not None and self.mask.dropped else frame

    def on_index(self, values: np.ndarray, name: str | None = None) -> pd.Series:
        """Values for the rows used, as a Series over all rows, with NaN for those dropped."""
        full = np.full(len(self.table()), np.nan)
        assert self.mask is not None
        full[self.mask.keep] = values
        return pd.Series(full, self.table().index, name=name)

    def rows(self) -> Rows:
        """Built afresh, since they can be many times the size of the table."""
        return self.design.observed_rows(self.kept())

    @cached_property
    def fitted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The response, the fitted mean and the standardised residual of each row used."""
        rows, family = self.rows(), self.solution.family
        mean = family.mean(rows.predictor(self.solution.coefficients))
        if self.solution.errors is not None:
            residual = self.correlated().whitened_residuals(self.solution)
        elif self.ar1 is None or self.solution.rho is None:
            residual = (rows.y - mean) * np.sqrt(family.row_precision(mean, rows.weights))
        else:
            series = self.ar1.link(self.kept(), rows)
            residual = series.whitening(rows.weights, self.solution.rho) @ (rows.y - mean)
        residual = np.where(rows.weights > 0, residual / np.sqrt(self.solution.scale), np.nan)
        return rows.in_table_order(rows.y), rows.in_table_order(mean), rows.in_table_order(residual)

    def correlated(self) -> CorrelatedProblem:
        """`problem`, for a fit with correlation=."""
        problem = self.problem()
        assert isinstance(problem, CorrelatedProblem)
        return problem

    def problem(self, with_rows: bool = False) -> Problem | CorrelatedProblem:
        """The REML problem, for refits. A plain linear model needs only its cross-products."""
        family, products = self.solution.family, self.solution.products
        if family.linear and not (self.ar1 or self.errors or with_rows):
            return Problem(None, family, products)
        if "problem" in self.memo:
            return self.memo["problem"]
        problem = pose(self.design, self.ar1, self.errors, self.kept(), self.rows(), products)
        if self.errors is not None:  # its neighbours take long to find
            self.memo["problem"] = problem
        return problem

    def refitted(self) -> FittedModel:
        """The same design and penalty, fitted afresh to `frame`."""
        rows = self.rows()
        products = first_products(rows, self.design.response.family)
        problem = pose(self.design, self.ar1, self.errors, self.kept(), rows, products)
        solution = replace(problem, restricted=self.restricted).solve(self.solution.penalty)
        if not (solution.family.known_scale or solution.family.linear or self.errors):
            solution = solution.amended(scale=dispersion(rows, solution))
        return replace(self, solution=solution)

    def variance(self, effect: Effect) -> float:
        """In the units of the linear predictor; for te(), the largest of its components."""
        if not effect.components:
            return np.inf  # it has no penalty
        return float(self.solution.variances[list(effect.components)].max() * self.solution.scale)


def pose(
    design: Design,
    ar1: SerialKeys | None,
    errors: ErrorDesign | None,
    frame: pd.DataFrame | None,
    sample: Sample,
    products: CrossProducts,
) -> Problem | CorrelatedProblem:
    """The REML problem of a design, on the `frame` whose rows are `sample`."""
    family = design.response.family
    if frame is None or not isinstance(sample, Rows):
        return Problem(sample, family, products)
    if errors is None:
        return Problem(sample, family, products, None if ar1 is None else ar1.link(frame, sample))
    sites = errors.sites(frame, sample)

    def is_by_place(term: RandomTerm) -> bool:
        pairs = np.column_stack([term.factor.codes(frame)[sample.order], sites.place])
        return len(distinct_rows(pairs)[0]) == len(term.factor) == len(sites.points)

    # A random intercept for the places is their own lasting part already.
    taken = design.group is None and any(t.slope is None and is_by_place(t) for t in design.random)
    varying = np.zeros(design.layout.width, dtype=bool)
    for term in design.terms:
        varying[term.span] = term.coefficient != "Intercept"
    varying = np.tile(varying, design.layout.copies)
    return CorrelatedProblem.of(
        sample, family, products, sites, without=("lasting_own",) * taken, varying=varying
    )
