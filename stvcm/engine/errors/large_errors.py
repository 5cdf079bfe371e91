"""Correlated errors in a model so large that whitening all its columns takes seconds.

The covariance hardly depends on the weak columns (`large/columns`). So its search runs on a
narrowed model, and the whole one is whitened once or twice, at the end.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stvcm.engine.errors.error_search import ErrorSearch
from stvcm.engine.errors.gls import FixedResiduals
from stvcm.engine.errors.scoring import promised_fall
from stvcm.engine.large.columns import is_large, strong_columns
from stvcm.engine.solution import Solution
from stvcm.engine.systems.levels import build_system
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows

_COSTLY_WORK = 1e10  # rows times squared columns
_DECISIVE = 30.0  # a statistic beyond which a rough gain will do, if it is small beside the excess
_ENOUGH = 0.5  # a promised fall: 0.7 standard errors, over all the parameters together


def is_costly(rows: Rows) -> bool:
    return is_large(rows.layout) and len(rows.y) * rows.layout.width**2 > _COSTLY_WORK


def fit_large(whole: ErrorSearch, products: CrossProducts, varying: np.ndarray | None) -> Solution:
    """As `ErrorSearch.afresh`."""
    narrow, own = _narrowed(whole, build_system(products.gram).diagonal)
    point, _, sd_dof = narrow.searched(
        *whole.start(products), None if varying is None else varying[own]
    )
    whole.steps, whole.enough = narrow.steps, _ENOUGH
    point = whole.at(point.covariance, point.working, point.solution.variances)
    point, settled = whole.settle(point, _ENOUGH)
    there = FixedResiduals(point.route, point.covariance, point.working, point.R)
    left = promised_fall(there, whole.bounds)
    solution = whole.finished(point, settled, sd_dof)
    assert solution.errors is not None
    return solution.amended(errors=replace(solution.errors, left=left))


def null_of_large(whole: ErrorSearch, full: Solution, at_full: FixedResiduals) -> Solution:
    """A test's null fit on the full fit's cross-products, less what new errors would gain for it.

    A small gain is what a first step promises. A larger one is measured on the narrowed model.
    """
    model, errors, working = whole.model, full.errors, at_full.working
    assert errors is not None and model.held is not None
    null = model.fitted(full.products, full.variances * ~model.held, _ENOUGH / 20, screen=True)
    criterion = null.criterion + working.to_response(model.rows, full.family, null.scale)
    gain = promised_fall(at_full.with_residuals(model.moments(null, working)), whole.bounds)
    rise, settled = criterion - full.criterion, True
    if gain - errors.left > max(_ENOUGH / 2, (rise - _DECISIVE) / 10):
        narrow = _narrowed(whole, null.factor.system.diagonal)[0]
        first = narrow.at(errors.covariance, working, null.variances)
        last, settled = narrow.settle(first, narrow.enough)
        gain = first.criterion - last.criterion
    return null.amended(
        criterion=criterion - max(gain - errors.left, 0),
        converged=null.converged and settled,
        family=full.family,
        errors=errors,
    )


def _narrowed(whole: ErrorSearch, diagonal: np.ndarray) -> tuple[ErrorSearch, np.ndarray]:
    """The search on each term's best-informed columns, and the positions of their coefficients."""
    model, layout = whole.model, whole.model.rows.layout
    rows, columns = model.rows.narrowed(strong_columns(model.penalty, None, diagonal, layout))
    own = layout.coefficients_of(columns)
    fewer = replace(model, rows=rows, penalty=model.penalty.on(own))
    search = ErrorSearch(fewer, whole.names, whole.renews, whole.tolerance, whole.on_step)
    search.enough = _ENOUGH / 2
    return search, own
