"""The arguments of s(), ti() and te(), and how a tensor term finds its margins."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, cast

from stvcm.errors import suggestion
from stvcm.formula.limits import MOST_SMOOTHS, MOST_VARIABLES
from stvcm.formula.syntax import Span, called
from stvcm.formula.terms import MarginSpec, Smooth
from stvcm.formula.tokens import Source, Token, extent, split
from stvcm.inputs.limits import LIMITS

_OPTIONS = ("k", "bs", "by", "d")
_MGCV_OPTIONS = {
    "fx": "For an unpenalized spline write a parametric one, such as bs(t, df=5).",
    "sp": "Smoothing parameters are always estimated; lower k= for a smoother fit.",
    "m": "The basis sets the order of the penalty; choose another with bs=.",
    "id": "To share smoothing parameters among groups, end the formula with | group.",
    "xt": "Pass neighbours to fit() as adjacency=, and knots as knots=.",
    "pc": "Smooths are centred, and the constant part enters as a parametric term.",
    "np": "Margins are always rotated to make their penalties diagonal.",
    "mc": "ti() centres every margin; te() keeps the main effects.",
}
_MGCV_BASES = {
    "re": "Write (1 | g) for a random intercept and (0 + z | g) for a random slope.",
    "fs": "End the formula with | g for deviations by group, or write g:s(t).",
    "sz": "End the formula with | g for deviations that sum to zero over groups.",
}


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
        _check_option(name, call.text, span, source)
        if name in options:
            raise source.error(f"{name}= is given twice.", span)
        if not all(values):
            raise source.error(f"{name}= lacks a value.", span)
        if name == "by":
            options[name] = tuple(source.expression(extent(v), factor=True) for v in values)
        else:
            options[name] = _literals(name, source.tree(extent(argument[2:])), span, source)
    if not variables:
        raise source.error(f"{call.text}() needs a variable, as in s(t).", call.span)
    by = options.pop("by", ())
    options = {name: values for name, values in options.items() if values != (None,)}
    return SmoothCall(call.text, frozenset(variables), tuple(variables), options, call.span), by


def _check_option(name: str, kind: str, span: Span, source: Source) -> None:
    if name in _MGCV_OPTIONS:
        raise source.error(f"mgcv's {name}= is not available. {_MGCV_OPTIONS[name]}", span)
    if name not in _OPTIONS:
        hint = suggestion(name, _OPTIONS) or (" Its size is k=." if name in ("df", "knots") else "")
        raise source.error(f"{kind}() has no option {name}=: it takes k, bs and by.{hint}", span)
    if name == "d" and kind == "s":
        raise source.error("d= divides variables among the margins of ti() or te().", span)


def _literals(name: str, tree: ast.expr, span: Span, source: Source) -> tuple[Any, ...]:
    """The values of k=, bs= or d=, with None for a default."""
    nodes = [tree]
    if isinstance(tree, ast.Tuple | ast.List):
        nodes = tree.elts
    elif isinstance(tree, ast.Call) and called(tree) == "c":
        nodes = tree.args
    values: list[Any] = []
    for node in nodes:
        value = node.value if isinstance(node, ast.Constant) else None
        if name != "d" and ast.unparse(node) in ("NA", "None", "-1"):
            values.append(None)
        elif name == "bs":
            basis = node.id if isinstance(node, ast.Name) else value
            if not isinstance(basis, str):
                raise source.error('bs= takes the name of a basis, as in bs="cr".', span)
            if basis in _MGCV_BASES:
                raise source.error(f'bs="{basis}" is not available. {_MGCV_BASES[basis]}', span)
            values.append(basis)
        else:
            least = 2 if name == "k" else 1
            if not isinstance(value, int | float) or value % 1 or value < least:
                raise source.error(
                    f"{name}= takes whole numbers of at least {least}, written out. "
                    f'For a variable use an f-string: f"... {name}={{{name}}}".',
                    span,
                )
            if name == "k" and value > LIMITS["knots"]:
                raise source.error(f"The limit is {LIMITS['knots']:,} knots. Lower k.", span)
            values.append(int(value))
    return tuple(values)


Written = tuple[SmoothCall, tuple[str, ...]]


def resolve(written: Sequence[Written], source: Source) -> tuple[Smooth, ...]:
    """Give each smooth its margins, which a tensor term takes from the formula's s() terms."""
    if len(written) > MOST_SMOOTHS:
        message = f"The limit is {MOST_SMOOTHS:,} smooths. Let fewer coefficients vary."
        raise source.error(message, written[MOST_SMOOTHS][0].span)
    mains = [
        _smooth(call, by, [call.variables], [], source) for call, by in written if call.kind == "s"
    ]
    smooths, in_order = [], iter(mains)
    for call, by in written:
        if call.kind == "s":
            smooths.append(next(in_order))
            continue
        # The s() with the same by speaks first, then the intercept's, then the others.
        ranked = sorted(mains, key=lambda main: (set(main.by) != set(by), bool(main.by)))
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
        if len(values) not in (1, len(groups)):
            margins = " and ".join(f"({', '.join(group)})" for group in groups)
            remedy = "Give one value" + ("." if call.kind == "s" else " each, or regroup with d=.")
            raise source.error(
                f"{name}= has {len(values)} values, but the margins of {call} are {margins}. "
                + remedy,
                call.span,
            )
        return values * len(groups) if len(values) == 1 else values

    margins = []
    for group, k, bs in zip(groups, per_margin("k"), per_margin("bs"), strict=True):
        donor = next((d for d in donors if set(d.variables) == set(group)), MarginSpec(group))
        margins.append(MarginSpec(donor.variables, k or donor.k, bs or donor.bs))
    return Smooth(cast(Literal["s", "ti", "te"], call.kind), tuple(margins), by, call.span)
