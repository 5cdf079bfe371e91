"""How closely the fitted means follow the response: the deviance, residuals and R-squared."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stvcm.families import Family
from stvcm.model.fitted import FittedModel, remembered


@dataclass(frozen=True, eq=False)
class Goodness:
    """Each array has a value for every row used, in the table's order."""

    family: Family
    y: np.ndarray
    weights: np.ndarray
    eta: np.ndarray
    offset: np.ndarray

    @staticmethod
    @remembered
    def of(model: FittedModel) -> Goodness:
        rows, solution = model.rows(), model.solution
        arrays = rows.y, rows.weights, rows.predictor(solution.coefficients), rows.offset
        return Goodness(solution.family, *map(rows.in_table_order, arrays))

    @property
    def _residuals(self) -> np.ndarray:
        return self.y - self.family.mean(self.eta)

    @property
    def pearson(self) -> np.ndarray:
        precision = self.family.row_precision(self.family.mean(self.eta), self.weights)
        return self._residuals * np.sqrt(precision)

    @property
    def signed_roots(self) -> np.ndarray:
        each = self.family.unit_deviance(self.y, self.weights, self.eta)
        return np.sign(self._residuals) * np.sqrt(np.maximum(each, 0))

    @property
    def deviance(self) -> float:
        return float(self.signed_roots @ self.signed_roots)

    @cached_property
    def deviance_explained(self) -> float:
        return 1 - self.deviance / self._null_deviance()

    def _null_deviance(self) -> float:
        """Of the best constant beside the offset, by Fisher scoring with step halving."""
        family, y, w = self.family, self.y, self.weights
        eta = self.offset + np.average(self.eta - self.offset, weights=w)
        deviance = family.deviance(y, w, eta)
        for _ in range(200):
            step = family.score(y, w, eta).sum() / family.expected_weights(w, eta).sum()
            trials = (eta + step / 2**halvings for halvings in range(30))
            better = next((t for t in trials if family.deviance(y, w, t) < deviance), None)
            if better is None:
                break
            eta, deviance, before = better, family.deviance(y, w, better), deviance
            if before - deviance < 1e-13 * deviance:
                break
        return deviance

    @property
    def _centred(self) -> np.ndarray:
        return self.y - np.average(self.y, weights=self.weights)

    @property
    def r_squared(self) -> float:
        return float(1 - self.weights @ self._residuals**2 / (self.weights @ self._centred**2))

    def adjusted_r_squared(self, edf: float) -> float:
        """mgcv's: one less the ratio of the residuals' unbiased variance to the response's."""
        used = self.weights > 0
        root, count = np.sqrt(self.weights[used]), used.sum()
        ratio = np.var(root * self._residuals[used]) / np.var(root * self._centred[used])
        return float(1 - ratio * (count - 1) / (count - edf))
