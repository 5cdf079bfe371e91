"""The errors and the warning that the package raises, and helpers that word them."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class FormulaError(ValueError):
    """A formula that cannot be read, or that asks for a model that cannot be fitted."""


class DataError(ValueError):
    """A table or file that does not suit the model."""


class ModelWarning(UserWarning):
    """A result that stands, but needs care."""


def warn(message: str) -> None:
    """Issue a `ModelWarning` that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few values, quoted, with a count of the rest."""
    shown = [repr(str(v)) if isinstance(v, str) else str(v) for v in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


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
