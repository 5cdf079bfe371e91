"""A family written as a call in R, such as ``Gamma(link=log)``. The text is never evaluated."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from stvcm.errors import listing, suggestion
from stvcm.families.links import R_LINKS

_CALL = re.compile(r"(?:\w+::)?([\w.]+)(?:\((.*)\))?")
_OUTER_COMMA = re.compile(r",(?![^()]*\))")

# mgcv's families that this package lacks, each with what comes nearest.
LACKING = {
    "gaulss": '"gaussian", with weights= for unequal variances',
    "gammals": '"Gamma(link=log)"',
    "twlss": '"tw"',
    "shash": '"scat"',
    "gevlss": '"scat", or "Gamma(link=log)" for positive maxima',
    "gumbls": '"scat", or "Gamma(link=log)" for positive maxima',
    "ziP": '"nb", or "binomial" for whether a count is zero',
    "ziplss": '"nb", or "binomial" for whether a count is zero',
    "ocat": '"binomial", for each cut between the categories',
    "multinom": '"binomial", for each category against the first',
    "cox.ph": '"poisson", on intervals of follow-up with offset(log(length))',
    "cnorm": '"binomial(probit)", for whether a value is censored',
    "mvn": '"gaussian", for each response',
    "gfam": "a fit for each kind of response",
}


@dataclass(frozen=True)
class Call:
    text: str
    name: str
    listed: tuple[str, ...]  # the arguments as they were written
    named: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Call:
        """Text that is no call becomes a name, which no family has."""
        found = _CALL.fullmatch(re.sub(r"""[\s"']""", "", text))
        name, inside = found.groups("") if found else (text, "")
        return cls(text, name, tuple(filter(None, _OUTER_COMMA.split(inside))))

    def matched(self, signature: Sequence[str]) -> Call:
        """With the arguments `named` as R does it: by keyword, and then by position."""
        pairs = [argument.partition("=") for argument in self.listed]
        keywords = [(key, value) for key, equals, value in pairs if equals]
        bare = [value for value, equals, _ in pairs if not equals]
        named = dict(keywords)
        free = [key for key in signature if key not in named]
        if set(named) - set(signature) or len(named) < len(keywords) or len(bare) > len(free):
            raise self.error(f"{self.name} takes {listing(signature)}, each once at most.")
        named |= dict(zip(free, bare, strict=False))
        given = {key: value for key, value in named.items() if value not in ("NULL", "None")}
        return Call(self.text, self.name, self.listed, given)

    def error(self, problem: str) -> ValueError:
        return ValueError(f"family={self.text!r} cannot be used: {problem}")

    def link(self, default: str) -> str:
        if (given := self.named.get("link")) is None:
            return default
        if given not in R_LINKS:
            raise self.error(
                f"the link {given!r} is not known. Use one of {listing(R_LINKS, 20)}."
                + suggestion(given, R_LINKS)
            )
        return R_LINKS[given]

    def numbers(self, key: str, count: int) -> list[float]:
        """An argument that is one number, or several in c(). Empty if it was left out."""
        if (given := self.named.get(key)) is None:
            return []
        try:
            values = [float(part) for part in re.sub(r"^c?\((.*)\)$", r"\1", given).split(",")]
        except ValueError:
            values = []
        if len(values) != count or not all(map(math.isfinite, values)):
            wanted = "a number" if count == 1 else f"{count} numbers in c()"
            raise self.error(f"{key}={given} must be {wanted}, written out.")
        return values

    def number(self, key: str, default: float) -> float:
        return next(iter(self.numbers(key, 1)), default)

    def theta(self) -> float | None:
        """None if it is to be estimated. mgcv reads a negative value as a start for that."""
        theta = self.number("theta", 0)
        return theta if theta > 0 else None
