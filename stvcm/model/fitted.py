"""Everything that a fit keeps, and what follows from it on demand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from stvcm.correlation.ar1 import SerialKeys
from stvcm.correlation.model import ErrorModel
from stvcm.design.components import Effect, Grouping, VarianceComponents
from stvcm.design.coordinates import Coordinates
from stvcm.design.design import Design
from stvcm.design.error_design import ErrorDesign
from stvcm.design.error_parts import error_model
from stvcm.engine.generalized.passes import dispersion
from stvcm.engine.problem import Problem, first_products
from stvcm.engine.solution import Solution
from stvcm.errors import DataError, listing, suggestion
from stvcm.inputs.tables import RowMask
from stvcm.linalg.products import Blocks, CrossProducts
from stvcm.linalg.rows import Rows, Sample
from stvcm.storage.files import Saveable

T = TypeVar("T")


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
    def _remembered(self) -> dict[tuple[Any, ...], Any]:
        return {}

    @cached_property
    def effects(self) -> VarianceComponents:
        return VarianceComponents(self.design, self.grouping)

    @cached_property
    def covariance(self) -> Blocks:
        """Of what each row's prediction needs, without the scale."""
        blocks = self.solution.factor.covariance()
        if not self.solution.drift.size:
            return blocks
        D = self.design.layout.by_group(self.solution.drift)
        return replace(blocks, dense=blocks.dense + D @ D.transpose(0, 2, 1))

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
            residual = self.problem().whitened_residuals(self.solution)
        else:
            precision = family.row_precision(mean, rows.weights) / self.solution.scale
            residual = (rows.y - mean) * np.sqrt(precision)
        residual = np.where(rows.weights > 0, residual, np.nan)
        return rows.in_table_order(rows.y), rows.in_table_order(mean), rows.in_table_order(residual)

    def error_model(self) -> ErrorModel:
        """For a fit with correlation=."""
        errors = self.problem().errors
        assert isinstance(errors, ErrorModel)
        return errors

    def problem(self, with_rows: bool = False) -> Problem:
        """The REML problem, for refits. A plain linear model needs only its cross-products."""
        family, products = self.solution.family, self.solution.products
        if family.linear and not (self.ar1 or self.errors or with_rows):
            return Problem(None, family, products)
        return self._kept_problem if self.errors else self._posed()

    def _posed(self) -> Problem:
        products = self.solution.products
        return pose(self.design, self.ar1, self.errors, self.kept(), self.rows(), products)

    @cached_property
    def _kept_problem(self) -> Problem:
        """The errors' neighbours take long to find."""
        problem, fitted = self._posed(), self.solution.errors
        assert isinstance(problem.errors, ErrorModel) and fitted is not None
        # A fit that an earlier release saved may have other parts than it would get today.
        return replace(
            problem, errors=replace(problem.errors, names=list(fitted.covariance.values))
        )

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


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Run a function of a fit, and of any further arguments, only once for that fit."""

    @wraps(function)
    def once(model: FittedModel, *arguments: Any) -> T:
        if (key := (function, *arguments)) not in model._remembered:
            model._remembered[key] = function(model, *arguments)
        return model._remembered[key]

    return once


def pose(
    design: Design,
    ar1: SerialKeys | None,
    errors: ErrorDesign | None,
    frame: pd.DataFrame | None,
    sample: Sample,
    products: CrossProducts,
) -> Problem:
    """The REML problem of a design, on the `frame` whose rows are `sample`."""
    family = design.response.family
    if frame is None or not isinstance(sample, Rows):
        return Problem(sample, family, products)
    if errors is None:
        return Problem(sample, family, products, None if ar1 is None else ar1.link(frame, sample))
    varying = np.zeros(design.layout.width, dtype=bool)
    for term in design.terms:
        varying[term.span] = term.coefficient != "Intercept"
    varying = np.tile(varying, design.layout.copies)
    return Problem(
        sample, family, products, error_model(errors, design, frame, sample), varying=varying
    )
