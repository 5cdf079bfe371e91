"""What can become of the fit at one focal point."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

# Rows predicted with certainty carry no information. A place is separated when, along some
# direction of beta, the rows that it weights average less than this (at most 0.64 for a probit).
LEAST_INFORMATION = 1e-4


class Status(IntEnum):
    """Saved files hold these numbers."""

    CONVERGED = 0
    AT_BOUND = 1
    SEPARATED = 2
    FAILED = 3
    COLLINEAR = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


_MEANINGS = {
    Status.AT_BOUND: "the likelihood still rises at the limit of gamma",
    Status.SEPARATED: "the rows with most weight are classified without error",
    Status.FAILED: "the weights leave too little information, so the estimates are NaN",
    Status.COLLINEAR: "a column is constant or repeats others nearby, so the estimates are NaN",
}


def status_labels(status: np.ndarray) -> np.ndarray:
    """The word for each code."""
    return np.array([kind.label for kind in Status], dtype=object)[status]


def tally(status: np.ndarray) -> str:
    """The statuses other than "converged", counted and explained; empty if there are none."""
    counts = {kind: int((status == kind).sum()) for kind in _MEANINGS}
    return "; ".join(f"{n:,} {kind.label} ({_MEANINGS[kind]})" for kind, n in counts.items() if n)
