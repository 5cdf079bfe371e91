"""One expression, such as ``log(`net income`)`` or ``I(z^2)``, as a syntax tree and back.

Expressions are Python with R's spellings. In a tree, a name holds the column's own spelling, be
it dotted, quoted or a Python keyword, and so ``np.log`` is one name.
"""

from __future__ import annotations

import ast
import re
from functools import lru_cache
from typing import Any

from stvcm.errors import FormulaError
from stvcm.formula.limits import MOST_OPERATIONS

Span = tuple[int, int]

NAME = r"[^\W\d][\w.\u0300-\u036f]*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

# Python binds ^, & and | differently from R, so they are replaced before it reads them.
_R_SPELLINGS = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "%in%": " in ",
    "&": " and ",
    "|": " or ",
    "!": " not ",
    "TRUE": "True",
    "FALSE": "False",
    "NULL": "None",
}
_RESERVED = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_PIECE = re.compile(rf"{QUOTED}|{NUMBER}|\.?{NAME}|%in%|%/%|%%|!=|[\^&|!]|\s")
_NODES = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.Attribute, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Subscript, ast.Slice, ast.Load),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.boolop, ast.unaryop),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)


def underline(text: str, message: str, span: Span) -> FormulaError:
    """An error that shows `text` with carets under `span`."""
    start, end = span
    line = re.sub(r"\s", " ", text)
    if len(line) > 500:  # only the part at fault
        skip, end = max(start - 40, 0), min(end, start + 120)
        line, start, end = f"...{line[skip : end + 40]}...", start - skip + 3, end - skip + 3
    return FormulaError(f"{message}\n    {line}\n    {' ' * start}{'^' * max(end - start, 1)}")


@lru_cache(maxsize=1024)
def read(text: str) -> ast.expr:
    """The tree of an expression. It is shared between callers, who must not change it."""
    names: dict[str, str] = {}

    def to_python(match: re.Match[str]) -> str:
        piece = match[0]
        if piece.isspace():
            return " "
        if piece in _R_SPELLINGS:
            return _R_SPELLINGS[piece]
        if piece[0] == "`" or (re.fullmatch(NAME, piece) and piece not in _RESERVED):
            names[f"_{len(names)}"] = piece.strip("`")
            return f" _{len(names) - 1} "
        return piece

    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return ast.Name(names[node.id], ast.Load())

        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            for keyword in node.keywords:
                keyword.arg = names[keyword.arg or ""]
            if called(node) != "Q":
                return node
            match node:
                case ast.Call(args=[ast.Constant(value=str() as column)], keywords=[]):
                    return ast.Name(column, ast.Load())
            raise FormulaError('Q() takes one column name in quotes, as in Q("net income").')

    try:
        if "#" in re.sub(QUOTED, "", text):  # Python would skip the rest as a comment
            raise SyntaxError
        tree = ast.parse(_PIECE.sub(to_python, text).strip(), mode="eval").body
        if _depth(tree) > MOST_OPERATIONS:
            raise RecursionError
        tree = Restore().visit(tree)
    except (SyntaxError, KeyError):
        tree = None
    except (RecursionError, MemoryError):  # Python's own parser gives up with either
        raise FormulaError(
            f"An expression may chain {MOST_OPERATIONS} operations at most. Compute it as a column "
            "of the table, as with data[columns].sum(axis=1)."
        ) from None
    if tree is None or not all(isinstance(node, _NODES) for node in ast.walk(tree)):
        raise FormulaError(
            f"Cannot read {text.strip()!r}. An expression holds columns, numbers, arithmetic, "
            "comparisons and function calls. Put a name with spaces or symbols in backticks."
        )
    return tree


def _depth(tree: ast.AST) -> int:
    """The operations above the deepest operand, counted without recursion."""
    depth, level = -1, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def called(node: ast.AST) -> str | None:
    """The name of the function, if `node` calls one by name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def quote(column: str) -> str:
    """The expression that stands for a column."""
    if re.fullmatch(NAME, column) and column not in _RESERVED and column not in _R_SPELLINGS:
        return column
    return f"Q({column!r})" if "`" in column else f"`{column}`"


def write(tree: ast.expr) -> str:
    """The standard spelling of a tree, so that equal expressions are equal strings."""
    return ast.unparse(_quoted(tree))


def _quoted(node: Any) -> Any:
    """A copy with its names quoted. `copy.deepcopy` would run out of stack on a long sum."""
    if isinstance(node, ast.Name):
        return ast.Name(quote(node.id), ast.Load())
    if isinstance(node, ast.AST):
        return type(node)(**{name: _quoted(part) for name, part in ast.iter_fields(node)})
    return list(map(_quoted, node)) if isinstance(node, list) else node


@lru_cache(maxsize=1024)
def display_name(expression: str) -> str:
    """The name of an expression in tables and labels.

    Examples
    --------
    >>> display_name('Q("net income")'), display_name("I(z^2)")
    ('net income', 'I(z ** 2)')
    """
    tree = read(expression)
    return tree.id if isinstance(tree, ast.Name) else write(tree)
