"""The values of a smooth's options, such as k=c(5, 20) or fx=TRUE."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from stvcm.errors import suggestion
from stvcm.formula.syntax import Span, called
from stvcm.formula.tokens import Source
from stvcm.inputs.limits import LIMITS

_OPTIONS = ("k", "bs", "by", "d", "m", "fx", "sp", "id", "xt")
_LACKING_OPTIONS = {
    "pc": "Smooths are centred; subtract the value at that point from fit.terms().",
    "np": "Margins are always mgcv's default. Leave it out.",
    "mc": "ti() centres every margin, and te() none. Add the main effect that you want as ti(x).",
    "ord": "Write the terms that you want with ti().",
    "full": "Leave it out.",
}
_LACKING_BASES = {
    "gp": 'The nearest is bs="matern", whose k counts the knots alone.',
    "bs": 'The nearest is bs="ps", or "cr" for a penalty on the derivative.',
    "cp": 'The nearest is bs="cc".',
    "ds": 'The nearest is bs="tp", with m= for the order of its penalty.',
    "ad": 'The nearest is bs="ps", on a variable transformed to even out the wiggles.',
    "sos": 'For a region, write bs="tp" and pass lonlat=True, which projects the degrees.',
    **dict.fromkeys(("so", "sf", "sw"), 'The nearest is bs="mrf", on areas within the boundary.'),
}
_WORDS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NA": None, "NULL": None}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
}


def check_option(name: str, kind: str, span: Span, source: Source) -> None:
    if name in _LACKING_OPTIONS:
        raise source.error(f"mgcv's {name}= is not available. {_LACKING_OPTIONS[name]}", span)
    if name not in _OPTIONS:
        hint = suggestion(name, _OPTIONS) or (" Its size is k=." if name in ("df", "knots") else "")
        message = f"{kind}() has no option {name}=: it takes k, bs, by, m, fx, sp and id.{hint}"
        raise source.error(message, span)
    if name == "d" and kind == "s":
        raise source.error("d= divides variables among the margins of ti() or te().", span)


def read_option(name: str, tree: ast.expr, span: Span, source: Source) -> tuple[Any, ...]:
    """An option's values, with None for a default."""
    try:
        if name == "xt":
            return (_basis_of_levels(tree, source),)
        return tuple(_checked(name, value) for value in _values(tree, name, source))
    except ValueError as error:
        raise source.error(str(error), span) from None


def _values(tree: ast.expr, name: str, source: Source) -> list[Any]:
    """Constants, the caller's variables, arithmetic on them, and c(), rep() or list()."""
    match tree:
        case ast.Constant(value=value):
            return [value]
        case ast.Name(id=word):
            return _named(word, name, source)
        case ast.Tuple(elts=parts) | ast.List(elts=parts):
            return [value for part in parts for value in _values(part, name, source)]
        case ast.Call(args=parts, keywords=[]) if called(tree) == "c":
            return [value for part in parts for value in _values(part, name, source)]
        case ast.Call(args=parts, keywords=[]) if called(tree) == "list" and name == "m":
            return [tuple(_values(part, name, source)) for part in parts]
        case ast.Call(args=[part, times], keywords=[]) if called(tree) == "rep":
            return _values(part, name, source) * min(int(_number(times, name, source)), 100)
        case ast.UnaryOp(op=ast.USub(), operand=part):
            return [-_number(part, name, source)]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            with np.errstate(all="ignore"):
                a, b = (np.float64(_number(part, name, source)) for part in (left, right))
                return [_ARITHMETIC[type(op)](a, b)]
    raise ValueError(
        f"{name}= cannot be read. Write its value out, or put that in a variable and name it here."
    )


def _named(word: str, name: str, source: Source) -> list[Any]:
    value = source.context.get(word)
    if word in _WORDS and (value is None or len(word) > 1 or name == "fx"):  # T may be a count
        return [_WORDS[word]]
    listed = isinstance(value, list | tuple | np.ndarray)
    values = np.ravel(np.array(value, dtype=object)).tolist() if listed else [value]
    if name == "bs" and not all(isinstance(value, str) for value in values):
        return [word]  # a basis's name without its quotes
    if word not in source.context:
        raise ValueError(f"{name}={word} names no variable. Define it, or pass it in context=.")
    return values


def _number(tree: ast.expr, name: str, source: Source) -> float:
    values = _values(tree, name, source)
    if len(values) != 1 or not isinstance(values[0], Real) or not np.isfinite(float(values[0])):
        raise ValueError(f"{name}= can do arithmetic only on single numbers.")
    return float(values[0])


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_checked(name, part) for part in value)
    number = (
        isinstance(value, Real) and not isinstance(value, bool) and -1e300 < float(value) < 1e300
    )
    if name != "d" and (value is None or (number and value == -1 and name != "id")):
        return None
    if name == "bs":
        if not isinstance(value, str):
            raise ValueError('bs= takes the name of a basis, as in bs="cr".')
        if value in _LACKING_BASES:
            raise ValueError(f'mgcv\'s bs="{value}" is not available. {_LACKING_BASES[value]}')
        return value
    if name == "fx":
        if not isinstance(value, bool | np.bool_):
            raise ValueError("fx= takes TRUE or FALSE.")
        return bool(value)
    if name == "id":
        return f"{value:g}" if number else str(value)
    if name == "sp":
        if not number:
            raise ValueError("sp= takes numbers; a negative one is estimated.")
        return float(value)
    least = {"k": 2, "d": 1, "m": 0}[name]
    if not number or value % 1 or value < least:
        raise ValueError(f"{name}= takes whole numbers of at least {least}.")
    if name == "k" and value > LIMITS["knots"]:
        raise ValueError(f"The limit is {LIMITS['knots']:,} knots. Lower k.")
    if name == "m" and value > 8:
        raise ValueError("The limit is m=8. The usual order is 2.")
    return int(value)


def _basis_of_levels(tree: ast.expr, source: Source) -> str:
    """From xt="cr" or xt=list(bs="cr")."""
    match tree:
        case ast.Call(args=[], keywords=[ast.keyword(arg="bs", value=value)]):
            tree = value
        case ast.Call():
            raise ValueError(
                'mgcv\'s xt= is available only as xt=list(bs=...), for bs="fs" and "sz". Pass '
                "neighbours as adjacency=, and knots as knots=."
            )
    return str(_checked("bs", _values(tree, "bs", source)[0]))
