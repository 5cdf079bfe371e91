"""What a basis must provide, and the wrapper around one that a user wrote."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from stvcm.errors import DataError


class Basis(Protocol):
    """A set of functions and a measure of their roughness.

    Write a class with these two methods and a constructor ``(points, k)``, where ``points`` holds
    the distinct values of the smooth's variables, one row each. Then name the class in a formula:
    ``s(t, bs=Steps, k=5)``. Centring, varying coefficients, tensor products and the mixed-model
    form are added for you.

    Examples
    --------
    >>> import numpy as np, stvcm
    >>> class Steps:
    ...     def __init__(self, points, k):
    ...         self.cuts = np.quantile(points, np.arange(1, k) / k)
    ...     def design(self, points):
    ...         return np.eye(len(self.cuts) + 1)[np.searchsorted(self.cuts, points[:, 0])]
    ...     def penalty(self):
    ...         jumps = np.diff(np.eye(len(self.cuts) + 1), axis=0)
    ...         return jumps.T @ jumps
    >>> data = stvcm.datasets.load_carolinas()
    >>> stvcm.fit("np.log(income) ~ s(year, bs=Steps, k=5)", data).converged
    True
    """

    def design(self, points: np.ndarray) -> np.ndarray:
        """The functions at `points` (n by d): one row a point, one column a function."""

    def penalty(self) -> np.ndarray:
        """The symmetric matrix S for which b'Sb is the roughness of coefficients b."""


@dataclass(frozen=True, eq=False)
class UserBasis:
    """A user's basis, checked, with what is needed to build it again after loading."""

    name: str
    points: np.ndarray
    k: int
    basis: Basis

    @classmethod
    def build(cls, name: str, factory: Any, points: np.ndarray, k: int) -> UserBasis:
        basis = factory(points.copy(), k)
        for method in ("design", "penalty"):
            if not callable(getattr(basis, method, None)):
                raise DataError(f"the basis {name} has no {method}() method. See stvcm.Basis.")
        return cls(name, points, k, basis)

    def design(self, points: np.ndarray) -> np.ndarray:
        columns = np.asarray(self.basis.design(points.copy()), dtype=float)
        if columns.ndim != 2 or len(columns) != len(points) or not np.isfinite(columns).all():
            raise DataError(
                f"{self.name}.design() must return finite values with one row for each of the "
                f"{len(points)} points and a column for each function; its shape was "
                f"{columns.shape}."
            )
        return columns

    def penalty(self) -> np.ndarray:
        penalty = np.asarray(self.basis.penalty(), dtype=float)
        width = self.design(self.points[:2]).shape[1]
        if penalty.shape != (width, width) or not np.isfinite(penalty).all():
            raise DataError(
                f"{self.name}.penalty() must return a finite {width} by {width} matrix, to match "
                f"its design; its shape was {penalty.shape}."
            )
        rounding = 1e-8 * np.abs(penalty).max()
        if np.abs(penalty - penalty.T).max() > rounding or (
            np.linalg.eigvalsh(penalty)[0] < -rounding
        ):
            raise DataError(
                f"{self.name}.penalty() must be symmetric with no negative eigenvalue, "
                "as D.T @ D is for any matrix D."
            )
        return penalty

    def to_state(self) -> dict[str, Any]:
        return {"name": self.name, "points": self.points, "k": self.k}

    @classmethod
    def from_state(cls, state: dict[str, Any], context: Mapping[str, Any] | None) -> UserBasis:
        name = state["name"]
        if context is None or name not in context:
            raise DataError(
                f"This fit uses your own basis {name!r}, and files hold no code. Pass the class: "
                f"stvcm.load(path, context={{{name!r}: {name}}})."
            )
        return cls.build(name, context[name], state["points"], state["k"])
