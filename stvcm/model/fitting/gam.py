"""`gam`: `fit`, with the formula read as mgcv reads it.

The differences lie where `ParsedFormula.mgcv` is asked for: the table in `design/defaults.py`, the
rules for by= in `design/smooths.py`, and the margins in `basis/mgcv.py`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any, cast

from stvcm.errors import suggestion
from stvcm.families import Family
from stvcm.formula import parse
from stvcm.formula.expressions.expression import caller_context
from stvcm.model.fitting.fit import fit
from stvcm.model.results.result import Fit

_LACKING = {
    "offset": "Put it in the formula, as offset(log(exposure)).",
    "subset": "Pass those rows, as in data.query('year > 2000').",
    "na_action": 'The nearest is missing="drop" or "raise".',
    "scale": 'To estimate the scale of counts, use family="quasipoisson" or "quasibinomial".',
    "paraPen": 'The nearest is a random effect, s(g, bs="re").',
    "min_sp": "Hold a smoothing parameter with sp=, or raise all with gamma=.",
    "H": "The nearest is sp=.",
    "random": 'Write random effects in the formula, as s(g, bs="re") or (1 | g).',
    **dict.fromkeys(("rho", "AR_start"), 'Use ar1=("unit", "time"), which estimates rho.'),
    **dict.fromkeys(
        ("discrete", "nthreads", "cluster", "control", "optimizer", "drop_unused_levels"),
        "Nothing here needs it: leave it out.",
    ),
}


def gam(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    method: str = "REML",
    weights: Any = None,
    knots: Mapping[Any, Any] | None = None,
    sp: Sequence[float] | float | None = None,
    select: bool = False,
    gamma: float = 1.0,
    **options: Any,
) -> Fit:
    """Fit a generalized additive model as R's mgcv does, so that a published model pastes in.

    The engine and the result are those of `fit`. The defaults are mgcv's: thin-plate bases in the
    data's own units, its ``k``, and a smoothing parameter for each margin of ``te()`` and
    ``ti()``. Only the default `method` differs.

    Parameters
    ----------
    formula
        Such as ``'y ~ s(x) + te(a, b) + s(g, bs="re")'``.
    data
        A pandas, GeoPandas or polars table, or a dict of columns. It is never changed.
    family
        As R spells it, such as "poisson", "Gamma(link=log)" or "tw()".
    method
        "REML", "ML", or "GCV.Cp", which is mgcv's default.
    weights, knots, sp, select, gamma
        As in mgcv and in `fit`. ``knots=list(month=c(0, 12))`` is ``knots={"month": [0, 12]}``.
    **options
        The other keywords of `fit`, such as ``correlation=`` or ``ar1=``.

    Returns
    -------
    Fit
        The same result as that of `fit`.

    Examples
    --------
    >>> import stvcm
    >>> houses = stvcm.datasets.load_baltimore()
    >>> fit = stvcm.gam("log(price) ~ s(sqft) + s(x, y)", houses)
    >>> list(fit.smooth_table().index)
    ['s(sqft)', 's(x,y)']
    """
    known = signature(fit).parameters
    for name in options.keys() - known:
        if remedy := _LACKING.get(name.replace(".", "_")):
            raise TypeError(f"mgcv's {name}= is not available. {remedy}")
        raise TypeError(f"gam() has no keyword {name}=.{suggestion(name, known)}")
    context = caller_context(options.pop("context", None))
    return fit(
        cast(str, parse(formula, context, mgcv=True)),  # it passes through parse() as it is
        data,
        family=Family.read(family, mgcv=True),
        method=method,
        weights=weights,
        knots=knots,
        sp=sp,
        select=select,
        gamma=gamma,
        context=context,
        **options,
    )
