"""`fit_hurdle`: two ordinary fits, of presence and of the amount where there is one."""

from __future__ import annotations

from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, suggestion
from stvcm.families import Family
from stvcm.families.gamma import Gamma
from stvcm.families.lognormal import Lognormal
from stvcm.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson
from stvcm.formula import parse
from stvcm.formula.expressions.expression import Expression, caller_context, columns_used
from stvcm.inputs.columns import RowCheck, numeric
from stvcm.inputs.tables import as_frame, complete_rows, is_partitioned
from stvcm.model.fitting.fit import fit
from stvcm.model.fitting.preparation import weight_values
from stvcm.model.results.hurdle import HurdleFit
from stvcm.model.results.result import Fit

_AMOUNTS: dict[str, Family] = {
    "gamma": Gamma("Log"),
    "lognormal": Lognormal("Log", estimate_shape=True),
    "truncated_poisson": TruncatedPoisson("Log"),
    "truncated_negative_binomial": TruncatedNegativeBinomial("Log", estimate_shape=True),
}
_SHORT = {
    "poisson": "truncated_poisson",
    **dict.fromkeys(["negative_binomial", "nb", "truncated_nb"], "truncated_negative_binomial"),
}


def fit_hurdle(
    formula: str, data: Any, family: str = "gamma", presence: str | None = None, **options: Any
) -> HurdleFit:
    """Fit a response with many zeros in two parts: whether it is positive, and how large if so.

    This is also called a delta model. Each part has coefficients and correlated errors of its own.

    Parameters
    ----------
    formula
        The response, and the right side for its amounts, as in `fit`.
    data
        A pandas, GeoPandas or polars table, or a dict of columns. It is never changed.
    family
        That of the positive values: "gamma" or "lognormal", and for counts "truncated_poisson" or
        "truncated_negative_binomial". The word "truncated" may be left out.
    presence
        The right side of the logistic regression for presence, such as ``"s(depth)"``. By default
        it is the formula's own, with any offset.
    **options
        The other keywords of `fit`, such as ``correlation=``, for both parts. Weights are the
        precisions of the amounts alone.

    Returns
    -------
    HurdleFit

    Examples
    --------
    >>> import stvcm
    >>> data = stvcm.datasets.load_carolinas()
    >>> hurdle = stvcm.fit_hurdle("murders ~ log(expected)", data, family="poisson")
    >>> hurdle.presence.nobs - hurdle.amount.nobs == int((data["murders"] == 0).sum())
    True
    """
    family = _SHORT.get(family, family) if isinstance(family, str) else family
    check_choice("family", family, tuple(_AMOUNTS))
    for name in options.keys() - (known := signature(fit).parameters):
        raise TypeError(f"fit_hurdle() has no keyword {name}=.{suggestion(name, known)}")
    if is_partitioned(data):
        raise DataError("A hurdle needs a table in memory. Fit its two parts with stvcm.fit.")
    context = options["context"] = caller_context(options.get("context"))
    response = parse(formula, context).response
    if not isinstance(presence, str | None):
        raise ValueError('presence= takes the right side of a formula, as in presence="s(depth)".')
    right = (formula if presence is None else presence).rpartition("~")[2].strip()
    of_presence = f"I({response} > 0) ~ {right}"

    # Both parts must leave out the same rows, or their product would describe no one population.
    table, weights = as_frame(data), options.pop("weights", None)
    aliases = {"x", "y"} - set(table.columns)
    columns = [
        column
        for text in (formula, of_presence)
        for column in columns_used(parse(text, context), table, context, aliases=aliases)
    ]
    keep = complete_rows(table, list(dict.fromkeys(columns)), options.get("missing", "drop")).keep
    if weights is not None and not isinstance(weights, str):
        weights = np.asarray(weight_values(weights, table))[keep]
    table = table[keep]
    positive = _positive(Expression.learn(response, table, context), table)
    weights = weights[positive] if isinstance(weights, np.ndarray) else weights

    amount = fit(formula, table[positive], family=_AMOUNTS[family], weights=weights, **options)
    model = fit(of_presence, table, family="binomial", **options)._model
    if amount.nobs != model.design.response.read(model.kept())[0].sum():
        raise DataError(
            "Some positive rows can serve only one of the hurdle's two parts, as when a weight is "
            "zero or missing. Remove those rows."
        )
    # Its table holds the amounts' columns too, since an amount is predicted for every row.
    lacking = amount._model.table().columns.difference(model.table().columns)
    frame = model.table().assign(**{c: table[c].array if c in table else 1.0 for c in lacking})
    return HurdleFit(Fit(replace(model, frame=frame)), amount)


def _positive(response: Expression, table: pd.DataFrame) -> np.ndarray:
    y = numeric(response.evaluate(table), response.name)
    remedy = "A hurdle's response is zero or a positive amount."
    RowCheck(response.name, table.index).refuse(y, y < 0, "negative", remedy)
    if (y > 0).all() or not (y > 0).any():
        raise DataError(
            f"A hurdle needs both zeros and positive values, and {response.name!r} has no "
            f"{'zeros. Use stvcm.fit' if y.any() else 'positive ones'}."
        )
    return y > 0
