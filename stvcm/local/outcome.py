"""Read the outcome, and refuse one for which the likelihood has no maximum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing
from stvcm.inputs.columns import holds_numbers, numeric
from stvcm.inputs.labels import Levels
from stvcm.local.families import Array
from stvcm.local.status import LEAST_INFORMATION
from stvcm.local.variance.estimates import information
from stvcm.local.variance.likelihood import Distances, LocalLikelihood
from stvcm.local.variance.newton import Peaks


def read_outcome(values: pd.Series, name: str, family: str) -> tuple[Array, tuple[Any, ...]]:
    """The outcome as floats and, if it is binary, the labels that became 0 and 1."""
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The outcome {name!r} has several columns. Give one row per observation.")
    if family == "gaussian":
        return numeric(values, name), ()
    levels = Levels.learn(values, name)
    labels = levels.labels
    if len(labels) == 1:
        raise DataError(
            f"The outcome {name!r} has one class only: it is {listing(labels)} in every row used. "
            f"A {family} model needs rows of both classes."
        )
    if len(labels) > 2:
        raise DataError(
            f"The outcome {name!r} must have two classes, but takes {len(labels):,} values: "
            f"{listing(labels, 5)}. Recode it as 0/1, or use family='gaussian' for a measurement."
        )
    if holds_numbers(values) and labels != (0, 1):
        raise DataError(
            f"The outcome {name!r} takes the values {listing(labels)}, not 0 and 1. Say which is "
            f"the event, as in I({name} == {labels[1]}) on the left of the formula."
        )
    return levels.codes(values).astype(float), labels


def check_residuals(design: Array, outcome: Array, name: str) -> None:
    """Refuse a continuous outcome that leaves no variance to model."""
    basis = np.linalg.qr(design)[0]
    residuals = outcome - basis @ (outcome @ basis)
    if np.ptp(outcome) == 0 or np.abs(residuals).max() <= 1e-13 * np.abs(outcome).max():
        raise DataError(
            f"The outcome {name!r} is constant, or an exact function of the covariates, so there "
            "is no error variance to model. Check the formula."
        )


def is_separated(problem: LocalLikelihood, constant: Peaks) -> bool:
    """Whether some coefficients classify rows without error, so that no maximum exists."""
    n = len(problem.rows)
    expected = information(problem, Distances.none(n), constant.theta)[0][0, :-1, :-1]
    # Separation drains the information in some direction. Only then is the slower proof needed.
    drained = np.linalg.eigvalsh(expected)[0] < LEAST_INFORMATION * n
    return bool(drained) and _separates(problem.rows)


def _separates(signed: Array) -> bool:
    """Whether some b makes every margin at least 0 and one positive, by linear programming."""
    from scipy.optimize import linprog

    answer = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return bool(answer.success and -answer.fun > 1e-5)


def separation_error(design: Array, outcome: Array, names: Sequence[str], name: str) -> DataError:
    """Name a set of columns that separates the classes, and from which none can be spared."""
    needed = list(range(len(names)))
    for column in reversed(range(names[0] == "Intercept", len(names))):
        rest = [other for other in needed if other != column]
        if rest and _separates(LocalLikelihood.build(design[:, rest], outcome, "probit").rows):
            needed = rest
    culprits = [names[column] for column in needed if names[column] != "Intercept"]
    return DataError(
        f"The outcome {name!r} is separated by {listing(culprits)}: some or all rows can be "
        "classified without error, so the coefficients would be infinite. Remove such a column, "
        "merge rare levels, or use more data."
    )
