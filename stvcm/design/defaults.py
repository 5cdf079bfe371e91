"""What a formula's margins leave unsaid: mgcv's defaults, and orders that do not apply."""

from __future__ import annotations

from dataclasses import replace

from stvcm.basis.catalogue import BASES, ONE_VARIABLE, ORDERED, least_k
from stvcm.errors import warn
from stvcm.formula import MarginSpec, ParsedFormula, Smooth

# mgcv's defaults, for s() and for a margin of te() or ti(), by the number of variables.
_BASIS = {"s": ("tp", "tp", "tp"), "tensor": ("cr", "tp", "tp")}
_PENALIZED_COLUMNS = (8, 27, 100)  # of a thin-plate s(); its null space is added
_K = {"s": 10, "tensor": 5}  # of other bases; for a margin, to the power of its dimension


def with_defaults(parsed: ParsedFormula) -> ParsedFormula:
    def complete(smooth: Smooth) -> Smooth:
        margins = tuple(_with_basis(smooth, s) if parsed.mgcv else s for s in smooth.margins)
        margins = _usable_orders(parsed, replace(smooth, margins=margins))
        return replace(
            smooth, margins=tuple(_with_k(smooth, s) if parsed.mgcv else s for s in margins)
        )

    return replace(parsed, smooths=tuple(map(complete, parsed.smooths)))


def _role(smooth: Smooth) -> str:
    return "s" if smooth.kind == "s" else "tensor"


def _with_basis(smooth: Smooth, spec: MarginSpec) -> MarginSpec:
    dimension = len(spec.variables)
    # One bs= for all the margins of a tensor product does not reach those that it cannot suit.
    unsuited = smooth.kind != "s" and dimension > 1 and spec.bs in ONE_VARIABLE
    default = _BASIS[_role(smooth)][min(dimension, 3) - 1]
    return replace(spec, bs=default) if spec.bs is None or unsuited else spec


def _with_k(smooth: Smooth, spec: MarginSpec) -> MarginSpec:
    if spec.bs not in BASES or spec.bs == "mrf":
        return spec
    dimension = len(spec.variables)
    least = least_k(spec.bs, dimension, spec.m)
    if spec.k is not None:
        if spec.k < least:
            warn(f"k={spec.k} leaves {smooth.label} nothing to smooth, so it is raised to {least}.")
        return replace(spec, k=max(spec.k, least))
    if smooth.kind == "s" and (spec.bs in ("tp", "ts") or dimension > 1):
        return replace(spec, k=least - 1 + _PENALIZED_COLUMNS[min(dimension, 3) - 1])
    return replace(spec, k=max(_K[_role(smooth)] ** dimension, least))


def _usable_orders(parsed: ParsedFormula, smooth: Smooth) -> tuple[MarginSpec, ...]:
    """Without the m= that a basis cannot take, which mgcv passes over too."""
    margins = []
    for spec in smooth.margins:
        bs, m = spec.bs or "radial", spec.m
        if len(m) > 1 + (bs == "ps") and bs in ORDERED:
            raise parsed.error(
                f'm= takes {"one or two values" if bs == "ps" else "one value"} for bs="{bs}". '
                'To penalize the null space too, use bs="ts" or select=True.',
                smooth.span,
            )
        if bs == "ps" and m[-1:] == (0,):
            raise parsed.error("m= must ask for differences of order 1 or more.", smooth.span)
        usable = bs == "ps" or (bs in ORDERED and 2 * sum(m) > len(spec.variables))
        margins.append(spec if usable else replace(spec, m=()))
    unusual = any(spec.m not in ((), (2,), (0,)) for spec in smooth.margins)
    if unusual and not any(spec.m for spec in margins):
        warn(
            f'm= has no effect on {smooth.label}. It applies to bs="ps", and to thin-plate splines '
            "when it is more than half the number of variables."
        )
    return tuple(margins)
