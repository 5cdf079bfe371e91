"""The arguments of s(), ti() and te(), and how a tensor term finds its margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, cast

from stvcm.formula.limits import MOST_SMOOTHS, MOST_VARIABLES
from stvcm.formula.options import check_option, read_option
from stvcm.formula.syntax import Span
from stvcm.formula.terms import MarginSpec, Smooth, Smoothing
from stvcm.formula.tokens import Source, Token, extent, split

OF_LEVELS = ("re", "fs", "sz")


@dataclass(frozen=True)
class SmoothCall:
    """A smooth as written. Two are equal when they are the same function, whatever the options."""

    kind: str
    identity: frozenset[str]
    variables: tuple[str, ...] = field(compare=False)
    options: dict[str, tuple[Any, ...]] = field(compare=False)
    span: Span = field(compare=False)

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(self.variables)})"


def read_smooth(call: Token, source: Source) -> tuple[SmoothCall, tuple[str, ...]]:
    """A smooth, and the expressions of its ``by=``."""
    if call.text == "t2":
        raise source.error("t2() is not available: write te(), or s() terms and ti().", call.span)
    variables: list[str] = []
    options: dict[str, tuple[Any, ...]] = {}
    for argument in filter(None, split(call.inside or (), ",")):
        span = extent(argument)
        if len(argument) < 2 or argument[1].text != "=":
            if argument[0].text.isdigit() and len(argument) == 1:
                raise source.error(f"Name this option, as in k={argument[0].text}.", span)
            variables.append(source.expression(span))
            if variables[-1] in variables[:-1]:
                raise source.error(f"{variables[-1]} stands twice in this smooth.", span)
            if len(variables) > MOST_VARIABLES:
                message = f"The limit is {MOST_VARIABLES} variables in a smooth. Use several."
                raise source.error(message, span)
            continue
        name, values = argument[0].text, split(argument[2:], ":")
        check_option(name, call.text, span, source)
        if name in options:
            raise source.error(f"{name}= is given twice.", span)
        if not all(values):
            raise source.error(f"{name}= lacks a value.", span)
        if name == "by":
            options[name] = tuple(source.expression(extent(v), factor=True) for v in values)
        else:
            options[name] = read_option(name, source.tree(extent(argument[2:])), span, source)
    if not variables:
        raise source.error(f"{call.text}() needs a variable, as in s(t).", call.span)
    by = options.pop("by", ())
    options = {name: values for name, values in options.items() if values != (None,)}
    return SmoothCall(call.text, frozenset(variables), tuple(variables), options, call.span), by


Written = tuple[SmoothCall, tuple[str, ...]]


def resolve(written: Sequence[Written], source: Source, mgcv: bool) -> tuple[Smooth, ...]:
    """Give each smooth its margins. Unlike mgcv's, a tensor term takes them from the s() terms."""
    if len(written) > MOST_SMOOTHS:
        message = f"The limit is {MOST_SMOOTHS:,} smooths. Let fewer coefficients vary."
        raise source.error(message, written[MOST_SMOOTHS][0].span)
    mains = {
        number: _smooth(call, by, [call.variables], [], source)
        for number, (call, by) in enumerate(written)
        if call.kind == "s" or call.options.get("d", (1,)) == (len(call.variables),)
    }
    lenders = [] if mgcv else [main for main in mains.values() if not main.of_levels]
    smooths = []
    for number, (call, by) in enumerate(written):
        if number in mains:
            smooths.append(mains[number])
            continue
        # The s() with the same by speaks first, then the intercept's, then the others.
        ranked = sorted(lenders, key=lambda main: (set(main.by) != set(by), bool(main.by)))
        donors = [main.margins[0] for main in ranked]
        groups = _group(call, donors, source)
        if len(groups) == 1:
            apart = ", or add d=c(1, 1) for their interaction" if len(groups[0]) == 2 else ""
            raise source.error(
                f"{call} has only one margin: write s({', '.join(call.variables)}){apart}.",
                call.span,
            )
        smooths.append(_smooth(call, by, groups, donors, source))
    return tuple(smooths)


def _group(call: SmoothCall, donors: list[MarginSpec], source: Source) -> list[tuple[str, ...]]:
    """The variables of each margin."""
    if "d" in call.options:
        sizes = call.options["d"]
        if sum(sizes) != len(call.variables):
            raise source.error(
                f"d= adds up to {sum(sizes)}, but {call} has {len(call.variables)} variables.",
                call.span,
            )
        remaining = iter(call.variables)
        return [tuple(next(remaining) for _ in range(size)) for size in sizes]
    shared = {frozenset(d.variables) for d in donors if call.identity.issuperset(d.variables)}
    groups: list[tuple[str, ...]] = []
    for variable in call.variables:
        homes = [group for group in shared if variable in group and len(group) > 1]
        if len(homes) > 1:
            raise source.error(
                f"{variable} belongs to several s() terms, so the margins of {call} are not "
                "clear: give their sizes, as in d=c(1, 2).",
                call.span,
            )
        groups.append(tuple(sorted(homes[0])) if homes else (variable,))
    return list(dict.fromkeys(groups))


def _smooth(
    call: SmoothCall,
    by: tuple[str, ...],
    groups: list[tuple[str, ...]],
    donors: list[MarginSpec],
    source: Source,
) -> Smooth:
    def per_margin(name: str) -> tuple[Any, ...]:
        values = call.options.get(name, (None,))
        if name == "m" and call.kind == "s" and not isinstance(values[0], tuple):
            values = (values,)  # both orders of a P-spline
        if len(values) not in (1, len(groups)):
            margins = " and ".join(f"({', '.join(group)})" for group in groups)
            remedy = "Give one value" + ("." if call.kind == "s" else " each, or regroup with d=.")
            raise source.error(
                f"{name}= has {len(values)} values, but the margins of {call} are {margins}. "
                + remedy,
                call.span,
            )
        return values * len(groups) if len(values) == 1 else values

    bases, of_levels = per_margin("bs"), None
    if set(bases) & set(OF_LEVELS):
        if call.kind != "s":
            raise source.error(
                f'bs="re", "fs" and "sz" go in s(), not in {call.kind}(). For a smooth of each '
                'level that is shrunk to zero, write s(x, g, bs="fs").',
                call.span,
            )
        of_levels, bases = bases[0], call.options.get("xt", (None,))
    if "xt" in call.options and of_levels not in ("fs", "sz"):
        raise source.error('xt= names the basis of bs="fs" or "sz". Leave it out here.', call.span)

    margins = []
    for group, k, bs, m in zip(groups, per_margin("k"), bases, per_margin("m"), strict=True):
        donor = next((d for d in donors if set(d.variables) == set(group)), MarginSpec(group))
        orders = tuple(o for o in (m if isinstance(m, tuple) else (m,)) if o is not None)
        inherited = donor.m if bs in (None, donor.bs) else ()
        margins.append(
            MarginSpec(donor.variables, k or donor.k, bs or donor.bs, orders or inherited)
        )
    if len(call.options.get("id", "1")) > 1:
        raise source.error("id= takes one label.", call.span)
    smoothing = Smoothing(
        tuple(map(bool, per_margin("fx"))) if "fx" in call.options else (),
        tuple(-1.0 if sp is None else sp for sp in call.options.get("sp", ())),
        call.options.get("id", (None,))[0],
    )
    kind = cast(Literal["s", "ti", "te"], call.kind)
    return Smooth(kind, tuple(margins), by, call.span, smoothing, of_levels)
