"""What must hold among the parts of a saved object, so that a bad file fails when it is opened."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def _indexes(positions: np.ndarray, size: int) -> bool:
    return positions.dtype.kind in "iu" and bool(((positions >= 0) & (positions < size)).all())


def _solution(s: Any) -> bool:
    return (
        s.penalty.weights.shape == (*s.variances.shape, *s.coefficients.shape)
        and s.coefficients.shape == s.penalty.removed.shape
    )


def _fit(model: Any) -> bool:
    layout = model.design.layout
    return (
        model.solution.coefficients.shape == (layout.size,)
        and model.solution.grams.shape == (layout.groups, layout.width, layout.width)
        and (model.mask is None or model.mask.keep.shape == (len(model.frame),))
    )


# By the tags of `ALLOWED_CLASSES`.
RULES: dict[str, Callable[[Any], bool]] = {
    "Axis": lambda a: a.kind in ("number", "datetime", "period", "duration"),
    "CubicSplines": lambda b: b.knots.ndim == 1 and bool((np.diff(b.knots) > 0).all()),
    "Design": lambda d: all(
        vector.shape == (len(d.parametric.names),)
        for vector in (d.means, *(covariate.constant for covariate in d.covariates.values()))
    ),
    "Domain": lambda d: d.points.shape[1:] == (len(d.names),),
    "Factor": lambda f: all(
        _indexes(cells, len(part.labels)) for cells, part in zip(f.cells.T, f.parts, strict=True)
    ),
    "Graph": lambda g: g.edges.shape[1:] == (2,) and _indexes(g.edges, len(g.labels)),
    "Margin": lambda m: (
        m.centre.ndim == m.precision.ndim == 1 and m.rotation.shape[1:] == (m.width - m.constant,)
    ),
    "Record": _fit,
    "RowMask": lambda m: m.keep.dtype == bool and m.keep.ndim == 1,
    "Solution": _solution,
    "ThinPlate": lambda b: b.knots.ndim == 2 and len(b.combinations) == len(b.knots),
}


def check_parts(tag: str, value: Any) -> None:
    """Refuse an object whose parts do not fit together."""
    if tag in RULES and not RULES[tag](value):
        raise ValueError(f"the parts of its {type(value).__name__} do not fit together")
