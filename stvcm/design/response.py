"""Read the response and its prior weights, and check that they suit the family."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stvcm.design.expressions import Expression
from stvcm.errors import DataError, listing
from stvcm.inputs.columns import Levels, is_categorical, numeric


def two_labels(response: Expression, frame: pd.DataFrame) -> Levels | None:
    """The failure and success labels of a binary outcome that is given as text."""
    values = response.evaluate(frame)
    if response.parts or not is_categorical(values, response.name):
        return None
    levels = Levels.learn(values, response.name)
    if len(levels.labels) != 2:
        raise DataError(
            f"A binomial outcome has two labels, and {response.name!r} has "
            f"{listing(levels.labels)}. Recode it to 0 and 1."
        )
    return levels


def read_response(
    response: Expression,
    labels: Levels | None,
    weights: str | None,
    family: str,
    frame: pd.DataFrame,
) -> tuple[np.ndarray, np.ndarray]:
    """The response and weights. Successes in trials become a proportion, weighted by the trials."""

    def refuse(name: str, values: np.ndarray, bad: np.ndarray, fault: str, remedy: str) -> None:
        if bad.any():
            raise DataError(
                f"{name!r} is {fault} in {bad.sum():,} of {len(bad):,} rows "
                f"({listing(values[bad][:3])}, at index {listing(frame.index[bad], 3)}). {remedy}"
            )

    def check_counts(name: str, counts: np.ndarray, remedy: str) -> None:
        refuse(name, counts, counts < 0, "negative", "A count cannot be: correct those rows.")
        refuse(name, counts, np.abs(counts - np.rint(counts)) > 1e-6, "fractional", remedy)

    w = np.ones(len(frame))
    if weights is not None:
        w = numeric(frame[weights], weights)
        refuse(weights, w, w < 0, "negative", "Weights are precisions: zero or more.")

    name, values = response.name, response.evaluate(frame)
    if response.parts:
        if family != "binomial" or len(response.parts) != 2:
            raise DataError(f'{name} must be cbind(successes, failures), with family="binomial".')
        counts = [numeric(values.iloc[:, j], part) for j, part in enumerate(response.parts)]
        for part, column in zip(response.parts, counts, strict=True):
            check_counts(part, column, "Successes and failures are whole numbers.")
        trials = counts[0] + counts[1]
        return counts[0] / np.maximum(trials, 1), w * trials

    y = numeric(values, name) if labels is None else labels.codes(values).astype(float)
    if family in ("poisson", "negative_binomial"):
        check_counts(name, y, "For a rate, model the count and add offset(log(exposure)).")
    elif family == "binomial":
        remedy = "Use 0 and 1, or cbind(successes, failures), or a proportion with weights=trials."
        refuse(name, y, (y < 0) | (y > 1), "outside 0 to 1", remedy)
        # A rounded proportion is fine; one that is no share of its trials at all is not.
        refuse(
            name, y, (y > 0) & (y < 1) & (w <= 1) & (w > 0), "a proportion without trials", remedy
        )
    elif family in ("gamma", "inverse_gaussian"):
        refuse(name, y, y <= 0, "zero or negative", f"The {family} family needs positive values.")
    elif family == "tweedie":
        refuse(name, y, y < 0, "negative", "The tweedie family needs values of zero or more.")
    return y, w
