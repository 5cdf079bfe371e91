"""`Correlation`: what ``correlation=`` takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real

import numpy as np

from stvcm.correlation.kernels import KERNELS
from stvcm.correlation.parts import FIELDS, VARIANCES
from stvcm.errors import check_choice, suggestion

# What each entry of ``fit.correlation`` may be held at: a test, and the same in words.
_POSITIVE = (lambda value: 0 < value < np.inf, "a positive number")
_SIZE = (lambda value: 0 <= value < np.inf, "zero or a positive number")
_CORRELATION = (lambda value: -1 < value < 1, "a number between -1 and 1")
_ENTRIES = {
    **{f"{name}_sd": _SIZE for name in VARIANCES},
    **dict.fromkeys([*FIELDS.values(), "time_step", "anisotropy_ratio"], _POSITIVE),
    **dict.fromkeys(["rho", "lasting_shared", "passing_shared"], _CORRELATION),
    "shock_spread": _SIZE,
    "anisotropy_direction": (np.isfinite, "an angle in degrees"),
    "smoothness": (KERNELS.__contains__, "0.5, 1, 1.5 or 2.5"),
}


@dataclass(frozen=True, repr=False)
class Correlation:
    """Errors that are correlated between nearby places, and from one time to the next.

    Pass it to `stvcm.fit` as ``correlation=``. The error has a part that lasts at a place and a
    part that passes with time, and each is partly shared with nearby places. Their sizes and
    ranges are estimated, and the summary describes them.

    Parameters
    ----------
    space
        The columns of the coordinates, such as ``("x_km", "y_km")``. Or the one column that names
        the areas, if the fit is given ``adjacency=``. Leave it out for a single series.
    time
        The column of the times: numbers, dates or periods. Leave it out for a cross-section.
    smoothness
        Of the fields, which are Matérn's: 0.5 (exponential), 1, 1.5, 2.5, or "auto" for the
        likeliest. At any smoothness, a range is the distance at which the correlation is 1/e.
    anisotropic
        Whether the fields may reach farther in one direction. It and the ratio are estimated.
    fixed
        Entries of ``fit.correlation`` to hold, in its units, such as ``{"rho": 0}``. An SD of 0
        removes that part. Another fit's ``correlation`` can be given whole.

    Examples
    --------
    >>> import stvcm
    >>> errors = stvcm.Correlation(space=("x_km", "y_km"), time="year")
    >>> data = stvcm.datasets.load_carolinas()
    >>> fit = stvcm.fit("np.log(income) ~ pct_black + s(year)", data, correlation=errors)
    >>> bool(fit.correlation["rho"] > 0.5)
    True

    Fields that are drawn afresh each year, and no other passing part:

    >>> fixed = {"rho": 0, "passing_own_sd": 0, "common_sd": 0}
    >>> errors = stvcm.Correlation(("x_km", "y_km"), "year", smoothness=1, fixed=fixed)
    """

    space: str | Sequence[str] | None = None
    time: str | None = None
    smoothness: float | str = 0.5
    anisotropic: bool = False
    fixed: Mapping[str, float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        named = isinstance(self.space, str | None) or (
            isinstance(self.space, tuple | list)
            and all(isinstance(name, str) for name in self.space)
            and 0 < len(self.space) == len(set(self.space))
        )
        if not named:
            raise ValueError(
                'space= takes the names of columns, as in space=("x_km", "y_km") or space="county".'
            )
        if not isinstance(self.time, str | None) or self.time in _columns(self.space):
            raise ValueError('time= takes the name of one other column, as in time="year".')
        if self.space is None and self.time is None:
            raise ValueError(
                'Give Correlation a space=, a time= or both, or use correlation="auto".'
            )
        if isinstance(self.space, list):
            object.__setattr__(self, "space", tuple(self.space))
        if isinstance(self.smoothness, Real) and not isinstance(self.smoothness, bool):
            object.__setattr__(self, "smoothness", float(self.smoothness))
        check_choice("smoothness", self.smoothness, (*KERNELS, "auto"))
        check_choice("anisotropic", self.anisotropic, (True, False))
        if self.anisotropic and len(_columns(self.space)) != 2:
            raise ValueError('anisotropic=True needs two coordinates, as in space=("x", "y").')
        if self.space is None and self.smoothness != 0.5:
            raise ValueError(
                "smoothness= describes fields in space. Give a space=, or leave it out."
            )
        if self.fixed is not None:
            object.__setattr__(self, "fixed", _checked(self.fixed))

    def __repr__(self) -> str:
        changed = [own.name for own in fields(self) if getattr(self, own.name) != own.default]
        given = (f"{name}={getattr(self, name)!r}" for name in changed)
        return f"Correlation({', '.join(given)})"


def _checked(fixed: Mapping[str, float]) -> dict[str, float]:
    """Without NaN for a range, which is what a field without variance reports."""
    if not hasattr(fixed, "items"):
        raise ValueError('fixed= takes a dict of entries of fit.correlation, such as {"rho": 0}.')
    held: dict[str, float] = {}
    for name, value in fixed.items():
        if name not in _ENTRIES:
            raise ValueError(
                f"fixed= names {name!r}, which is no entry of fit.correlation."
                f"{suggestion(name, list(_ENTRIES))} They are: {', '.join(_ENTRIES)}."
            )
        if name.endswith("_range") and value != value:
            continue
        if not (isinstance(value, Real) and _ENTRIES[name][0](value)):
            raise ValueError(f"fixed= holds {name} at {value!r}. It must be {_ENTRIES[name][1]}.")
        held[name] = float(value)
    return held


def _columns(space: str | Sequence[str] | None) -> tuple[str, ...]:
    return (space,) if isinstance(space, str) else tuple(space or ())


def space_columns(correlation: Correlation) -> tuple[str, ...]:
    return _columns(correlation.space)
