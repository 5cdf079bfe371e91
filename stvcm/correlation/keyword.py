"""`Correlation`: what ``correlation=`` takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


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

    Examples
    --------
    >>> import stvcm
    >>> errors = stvcm.Correlation(space=("x_km", "y_km"), time="year")
    >>> data = stvcm.datasets.load_carolinas()
    >>> fit = stvcm.fit("np.log(income) ~ pct_black + s(year)", data, correlation=errors)
    >>> bool(fit.correlation["rho"] > 0.5)
    True
    """

    space: str | Sequence[str] | None = None
    time: str | None = None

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

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"Correlation({', '.join(given)})"


def _columns(space: str | Sequence[str] | None) -> tuple[str, ...]:
    return (space,) if isinstance(space, str) else tuple(space or ())


def space_columns(correlation: Correlation) -> tuple[str, ...]:
    return _columns(correlation.space)
