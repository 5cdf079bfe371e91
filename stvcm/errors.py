"""The errors and the warning that the package raises, and helpers that word them."""

from __future__ import annotations

import difflib
import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# Packages whose frames can stand between the user's line and a warning.
_BETWEEN = {"stvcm", "contextlib", "functools", "dataclasses", "pandas", "sklearn", "joblib"}
_given: ContextVar[list[str] | None] = ContextVar("warnings given", default=None)


class FormulaError(ValueError):
    """A formula that cannot be read, or that asks for a model that cannot be fitted."""


class DataError(ValueError):
    """A table or file that does not suit the model."""


class ModelWarning(UserWarning):
    """A result that stands, but needs care."""


def warn(message: str) -> None:
    """Issue a `ModelWarning` that points at the user's own line."""
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Give each warning of a block once, and list them so that a summary can repeat them."""
    given: list[str] = []
    token = _given.set(given)
    try:
        yield given
    finally:
        _given.reset(token)


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few values, quoted, with a count of the rest."""
    shown = [repr(str(v)) if isinstance(v, str) else str(v) for v in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def from_to(ends: Iterable[object]) -> str:
    """A range, without the digits that say nothing."""
    short = (float(f"{end:.7g}") if isinstance(end, float) else end for end in ends)
    return " to ".join(listing([end]) for end in short)


def suggestion(name: object, candidates: Iterable[object]) -> str:
    """A sentence that proposes the nearest candidate, or nothing if none is near."""
    folded = {str(c).strip().lower(): str(c) for c in candidates}
    near = difflib.get_close_matches(str(name).strip().lower(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def check_choice(argument: str, value: object, allowed: Iterable[object]) -> None:
    """Refuse a keyword's value unless it is one of those allowed."""
    allowed = list(allowed)
    if not any(type(value) is type(a) and value == a for a in allowed):
        raise ValueError(
            f"{argument}={value!r} is not known: use one of {listing(allowed, 20)}."
            + suggestion(value, (a for a in allowed if isinstance(a, str)))
        )


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a proportion."""
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1, as in level=0.95.")


def interval_level(conf_int: Method) -> Method:
    """Let a ``conf_int(self, level=0.95, *, alpha=None)`` be called in statsmodels' way too.

    There the one argument is alpha, so a positional value under 0.5 is read as that. The keyword
    ``level=`` always means the level. The method gets a checked `level`, and can ignore `alpha`.

    >>> class Result:
    ...     @interval_level
    ...     def conf_int(self, level=0.95, *, alpha=None):
    ...         return level
    >>> call = Result().conf_int
    >>> call(), call(0.1), call(alpha=0.1), call(0.9), call(level=0.3)
    (0.95, 0.9, 0.9, 0.9, 0.3)
    """

    @functools.wraps(conf_int)
    def read(self: Any, *given: float, alpha: float | None = None, **keywords: Any) -> Any:
        if len(given) + ("level" in keywords) + (alpha is not None) > 1:
            raise TypeError("Give one of level= and alpha=, as in level=0.95 or alpha=0.05.")
        if given and 0 < given[0] < 0.5:
            alpha = given[0]
        elif given:
            keywords["level"] = given[0]
        if alpha is not None:
            if not 0 < alpha < 1:
                raise ValueError(f"alpha={alpha!r} must lie between 0 and 1, as in alpha=0.05.")
            keywords["level"] = 1 - alpha
        if "level" in keywords:
            check_level(keywords["level"])
        return conf_int(self, **keywords)

    return cast(Method, read)
