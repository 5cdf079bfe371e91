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
from stvcm.formula import ParsedFormula, parse
from stvcm.formula.expressions.expression import Expression, caller_context, columns_used
from stvcm.formula.tokens import tokenize
from stvcm.inputs.columns import RowCheck, numeric
from stvcm.inputs.coordinates import coordinate_names, has_geometry
from stvcm.inputs.tables import RowMask, as_frame, complete_rows, is_partitioned
from stvcm.model.fitted import FittedModel
from stvcm.model.fitting.fit import fit
from stvcm.model.fitting.preparation import weight_values
from stvcm.model.fitting.request import WEIGHTS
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
    >>> hurdle = stvcm.fit_hurdle("murders ~ log(expected)", data, family="nb")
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
    parsed = [parse(formula, context)]
    parsed.append(parse(_presence_formula(parsed[0], presence), context))
    whole, weights = as_frame(data), options.pop("weights", None)
    mask = _shared_rows(parsed, whole, options)
    table = whole[mask.keep]
    positive = _positive(Expression.learn(parsed[0].response, table, context), table)

    given = {}  # weights that are no column
    if weights is not None and not isinstance(weights, str):
        given[WEIGHTS] = np.asarray(weight_values(weights, whole))
        weights = given[WEIGHTS][mask.keep][positive]
    of_amount = options | {"family": _AMOUNTS[family], "weights": weights}
    amount = _fit_part("amount", parsed[0], parsed[1], table[positive], of_amount)
    model = _fit_part("presence", parsed[1], parsed[0], table, options | {"family": "binomial"})
    if amount.solution.nobs != model.design.response.read(model.kept())[0].sum():
        raise DataError(
            "Some positive rows can serve only one of the hurdle's two parts, as when a weight is "
            "zero or missing. Remove those rows."
        )

    # An amount is predicted for every row, so the presences' table gets the columns of both parts.
    columns = list(dict.fromkeys([*model.table(), *amount.table()]))
    located = model.coordinates if model.coordinates.columns else amount.coordinates
    frame = pd.DataFrame(located.table(whole)).assign(**given)[columns].copy()
    assert model.mask is not None
    keep = mask.keep.copy()
    keep[mask.keep] = model.mask.keep
    notes = tuple(filter(None, [mask.note(), *model.notes]))
    mask = RowMask(keep, mask.counts | model.mask.counts)
    model = replace(model, frame=frame, mask=mask, notes=notes)
    _check_levels(amount, model.kept())
    return HurdleFit(Fit(model), Fit(amount))


def _presence_formula(amount: ParsedFormula, presence: str | None) -> str:
    if not isinstance(presence, str | None):
        raise ValueError('presence= takes the right side of a formula, as in presence="s(depth)".')
    text = amount.text if presence is None else presence
    start = next((token.span[1] for token in tokenize(text) if token.text == "~"), 0)
    return f"I({amount.response} > 0) ~ {text[start:].strip()}"


def _shared_rows(
    parsed: list[ParsedFormula], table: pd.DataFrame, options: dict[str, Any]
) -> RowMask:
    """Both parts must leave out the same rows, or their product would describe no population."""
    named = coordinate_names(options.get("coords"))
    aliases = ("x", "y") if named or has_geometry(table) else ()
    columns = [
        column
        for own in parsed
        for column in columns_used(own, table, options["context"], aliases=aliases)
    ]
    return complete_rows(table, [*columns, *named], options.get("missing", "drop"))


def _fit_part(
    name: str, own: ParsedFormula, other: ParsedFormula, rows: pd.DataFrame, options: dict[str, Any]
) -> FittedModel:
    if other.smooths and not own.smooths:  # it would refuse what is meant for the other's smooths
        idle = ["knots", "sp"]
        if options.get("correlation") is None:
            idle += ["coords", "lonlat", "adjacency"]
        options = {key: value for key, value in options.items() if key not in idle}
    try:
        return fit(own.text, rows, **options)._model
    except DataError as error:
        raise DataError(f"In the hurdle's {name} part, of {len(rows):,} rows: {error}") from error


def _check_levels(amount: FittedModel, frame: pd.DataFrame) -> None:
    try:
        amount.design.rows(frame, group=np.zeros(len(frame), dtype=np.intp))
    except DataError as error:
        raise DataError(
            f"Where {amount.design.response.name!r} is always zero, its amount cannot be "
            f"estimated: {str(error).strip()} Drop those rows, whose mean is 0. Or make that "
            "factor a random effect, or name it only in presence=."
        ) from error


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
