"""`compare`: results of one kind, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd


def compare(*fits: Any, names: Sequence[str] | None = None, by: str | None = None) -> pd.DataFrame:
    """Set fits of the same response side by side.

    Parameters
    ----------
    *fits
        Two or more results of `fit`, or of `fit_bayes`; or a list of them, or a dict by name.
    names
        Their labels in the table.
    by
        For results of `fit`: "aic" (the default) gives edf, the AIC and the corrected AIC, and the
        likelihoods too where they are comparable; "llf" insists on the likelihoods, and says why if
        they are not.

    Raises
    ------
    DataError
        If the fits used different rows or responses.

    Examples
    --------
    >>> import stvcm
    >>> data = stvcm.datasets.load_carolinas()
    >>> line, curve = (stvcm.fit(f"np.log(income) ~ {term}", data) for term in ("year", "s(year)"))
    >>> stvcm.compare(line, curve, names=["line", "curve"])["aic"].idxmin()
    'curve'
    """
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        names, fits = list(fits[0]) if names is None else names, tuple(fits[0].values())
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    kinds = {type(fit) for fit in fits}
    if len(fits) < 2 or len(kinds) > 1 or not hasattr(fits[0], "_compare"):
        raise TypeError(
            "compare() takes two or more results of stvcm.fit, or of stvcm.fit_bayes, and got: "
            f"{', '.join(type(fit).__name__ for fit in fits) or 'nothing'}."
        )
    names = [f"fit {i + 1}" for i in range(len(fits))] if names is None else list(names)
    if len(names) != len(fits) or len(set(names)) != len(fits):
        raise ValueError(f"names= needs a different name for each of the {len(fits)} fits.")
    return fits[0]._compare(fits, names, **({} if by is None else {"by": by}))
