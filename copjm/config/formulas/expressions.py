"""The expressions inside a formula, such as `log(bili)`, as trees. User text is parsed and never executed."""

import ast
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from copjm.errors import ConfigError

MAX_SPLINE_DF = 30
MAX_DEGREE = 10
MAX_DEPTH = 30

PLAIN_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
TOKEN = re.compile(
    rf"(?P<space>\s+)|(?P<name>`[^`]+`|{PLAIN_NAME})|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<symbol>\*\*|[<>=!]=|%in%|.)",
    re.DOTALL,
)

_SYNTAX: dict[type[ast.AST], tuple[str, Callable[..., Any]]] = {
    ast.Add: ("+", np.add),
    ast.Sub: ("-", np.subtract),
    ast.Mult: ("*", np.multiply),
    ast.Div: ("/", np.divide),
    ast.Pow: ("^", np.power),
    ast.Lt: ("<", np.less),
    ast.LtE: ("<=", np.less_equal),
    ast.Gt: (">", np.greater),
    ast.GtE: (">=", np.greater_equal),
    ast.Eq: ("==", np.equal),
    ast.NotEq: ("!=", np.not_equal),
}
OPERATORS = dict(_SYNTAX.values())
_AS_IN_NUMPY = ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
UNARY: dict[str, Callable[..., Any]] = {"I": np.positive} | {name: getattr(np, name) for name in _AS_IN_NUMPY}
BINARY: dict[str, Callable[..., Any]] = {"pmax": np.maximum, "pmin": np.minimum}
ELEMENTWISE = OPERATORS | UNARY | BINARY

# Functions that learn from the data, and their options in positional order.
OPTIONS = {
    "C": ("levels",),
    "center": (),
    "scale": ("center", "scale"),
    "poly": ("degree", "raw", "alpha", "norms"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "lower_bound", "upper_bound"),
}
SPLINES = ("bs", "ns")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
WHOLE_TERMS = ("C", "poly", *SPLINES)  # these give several columns

_ALIASES = {"factor": "C", "as.factor": "C"} | {f"np.{name}": name for name in _AS_IN_NUMPY}
_FLAGS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


@dataclass(frozen=True)
class Call:
    """A function or an operator, with its arguments."""

    function: str
    arguments: tuple["Expression", ...]
    options: dict[str, Any]  # numbers, flags and tuples of numbers
    written: str = field(default="", compare=False)  # as the user spelt it, for messages


Expression = Call | str | float  # a string is a column's name


def parse_expression(text: str) -> tuple[str, Expression]:
    """Returns the expression's label, spelt as formulaic would, and its tree."""
    syntax = _syntax_tree(text)
    tree = _convert(syntax, depth=0)
    return (tree if isinstance(tree, str) else ast.unparse(syntax)), tree


def walk(tree: Expression) -> Iterator[Expression]:
    yield tree
    if isinstance(tree, Call):
        for argument in tree.arguments:
            yield from walk(argument)


def columns_of(tree: Expression) -> tuple[str, ...]:
    return tuple(dict.fromkeys(node for node in walk(tree) if isinstance(node, str)))


def is_call(tree: Expression, *functions: str) -> bool:
    return isinstance(tree, Call) and tree.function in functions


def width(tree: Expression) -> int:
    """Returns the number of columns of a numeric expression."""
    if not isinstance(tree, Call) or tree.function not in ("poly", *SPLINES):
        return 1
    if tree.function == "poly":
        return tree.options.get("degree", 1)
    return tree.options.get("df", len(tree.options.get("knots", ())) + df_without_knots(tree))


def df_without_knots(spline: Call) -> int:
    return spline.options.get("degree", 3) if spline.function == "bs" else 1


def quote(column: str) -> str:
    """Returns a column's name as a formula writes it."""
    return column if re.fullmatch(PLAIN_NAME, column) and column not in _FLAGS else f"`{column}`"


def render(tree: Expression, renamed: dict[str, str] | None = None) -> str:
    """Returns text that parses back to the same tree, to the last bit."""
    if isinstance(tree, str):
        return quote((renamed or {}).get(tree, tree))
    if not isinstance(tree, Call):
        return repr(tree).removesuffix(".0")
    parts = [render(argument, renamed) for argument in tree.arguments]
    if tree.function in OPERATORS:
        return f" {tree.function} ".join(
            f"({part})" if is_call(argument, *OPERATORS) or part.startswith("-") else part
            for argument, part in zip(tree.arguments, parts, strict=True)
        )
    parts += [f"{name}={list(value) if isinstance(value, tuple) else value}" for name, value in tree.options.items()]
    return f"{tree.function}({', '.join(parts)})"


def as_written(tree: Expression) -> str:
    return tree.written if isinstance(tree, Call) and tree.written else render(tree)


def _syntax_tree(text: str) -> ast.expr:
    """Python's parser does the work, once R's names and powers are out of its way."""
    names: dict[str, str] = {}
    source = []
    for token in TOKEN.finditer(text):
        piece = token.group()
        if token.lastgroup == "name":
            source.append(f"n{len(names)}")
            names[source[-1]] = quote(piece[1:-1]) if piece[0] == "`" else piece
        elif token.lastgroup == "number" or piece in OPERATORS or piece in ("(", ")", "[", "]", ",", "=", "**"):
            source.append("**" if piece == "^" else piece)
        elif token.lastgroup != "space":
            function = re.match(rf"\s*({PLAIN_NAME})\s*\(", text)
            if function:
                _function_name(function.group(1))
            hint = " A factor's order is set by `levels` in the data block." if piece in "'\"" else ""
            raise ConfigError(f"{piece!r} is not allowed in {text.strip()}.{hint}")
    try:
        if len(source) > 500:
            raise ConfigError(f"{text.strip()[:40]}... is too long")
        syntax = ast.parse(" ".join(source), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ConfigError(
            f"cannot read {text.strip()!r}. A column name with spaces or symbols goes in backticks: `Serum bili`"
        ) from None
    for node in ast.walk(syntax):
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names[node.arg]
    return syntax


def _function_name(written: str) -> str:
    name = _ALIASES.get(written, written)
    if name not in ELEMENTWISE and name not in OPTIONS:
        known = ", ".join(sorted([*UNARY, *BINARY, *OPTIONS, "factor"], key=str.lower))
        raise ConfigError(f"the function '{written}' is not allowed. The functions are {known}")
    return name


def _convert(node: ast.expr, depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise ConfigError(f"an expression is nested more than {MAX_DEPTH} deep")
    match node:
        case ast.Name(id=name) if name not in _FLAGS:
            return name.strip("`")
        case ast.Constant():
            return float(_literal(node))
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _convert(operand, depth + 1)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            inner = _convert(operand, depth + 1)
            return -inner if isinstance(inner, float) else Call("*", (-1.0, inner), {})
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]) if (
            type(op) in _SYNTAX
        ):
            return Call(_SYNTAX[type(op)][0], (_convert(left, depth + 1), _convert(right, depth + 1)), {})
        case ast.Call(func=ast.Name(id=written)):
            return _convert_call(node, written, depth)
    raise ConfigError(f"{ast.unparse(node)[:60]} is not allowed: use column names, numbers, arithmetic and functions")


def _convert_call(node: ast.Call, written: str, depth: int) -> Call:
    function = _function_name(written)
    count = 2 if function in BINARY else 1
    if function in WHOLE_TERMS and depth:
        raise ConfigError(f"{written}() gives several columns, so it cannot be inside an expression")
    allowed = OPTIONS.get(function, ())
    if not count <= len(node.args) <= count + len(allowed):
        raise ConfigError(f"{ast.unparse(node)} has the wrong number of arguments")
    given = list(zip(allowed, map(_literal, node.args[count:]), strict=False))
    for keyword in node.keywords:
        value = _literal(keyword.value)
        if keyword.arg == "Boundary.knots" and function in SPLINES:
            if not (isinstance(value, tuple) and len(value) == 2):
                raise ConfigError(f"'Boundary.knots' of {written}() must be two numbers, such as c(0, 10)")
            given += [("lower_bound", value[0]), ("upper_bound", value[1])]
        elif keyword.arg in allowed:
            given.append((keyword.arg, value))
        else:
            known = ", ".join(allowed).replace("lower_bound, upper_bound", "Boundary.knots") or "none"
            raise ConfigError(f"{written}() has no option '{keyword.arg}'. Its options: {known}")
    options = {name: _checked_option(written, name, value) for name, value in given}
    if len(options) < len(given):
        raise ConfigError(f"{ast.unparse(node)} gives an option twice")
    arguments = tuple(_convert(argument, depth + 1) for argument in node.args[:count])
    call = Call(function, arguments, options, ast.unparse(node))
    if function in OPTIONS and not columns_of(call):
        raise ConfigError(f"{ast.unparse(node)} names no column")
    if problem := _conflict(call):
        raise ConfigError(f"in {ast.unparse(node)}, {problem}")
    return call


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            return number
        case ast.Name(id=name) if name in _FLAGS or name in ("T", "F"):
            return name[0] == "T"
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant() as operand):
            return -_literal(operand)
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(id="c"), args=items, keywords=[]):
            values = tuple(_literal(item) for item in items)
            if all(type(value) in (int, float) for value in values):
                return values
    raise ConfigError(f"{ast.unparse(node)[:60]} must be a number, TRUE, FALSE or a list of numbers such as c(1, 2)")


def _checked_option(function: str, name: str, value: Any) -> Any:
    if name in ("knots", "levels", "alpha", "norms"):
        values = value if isinstance(value, tuple) else (value,)
        value = tuple(sorted(values)) if name == "knots" else values
        good, wanted = not isinstance(value[0] if value else 0, bool), "a list of numbers"
        if name in ("knots", "levels") and len(set(value)) < len(value):
            good, wanted = False, "a list of different numbers"
    elif name in ("df", "degree"):
        limit = MAX_SPLINE_DF if name == "df" else MAX_DEGREE
        good, wanted = type(value) is int and 1 <= value <= limit, f"a whole number from 1 to {limit}"
    elif name == "raw":
        good, wanted = isinstance(value, bool), "TRUE or FALSE"
    elif name in ("center", "scale"):
        good, wanted = not isinstance(value, tuple), "TRUE, FALSE or a number"
    else:
        good, wanted = type(value) in (int, float), "a number"
    if not good:
        raise ConfigError(f"'{name}' of {function}() must be {wanted}")
    return value


def _conflict(call: Call) -> str | None:
    options = call.options
    if call.function in SPLINES:
        edges = [options.get("lower_bound", -math.inf), *options.get("knots", ()), options.get("upper_bound", math.inf)]
        if "df" in options and "knots" in options:
            return "give df or knots, not both"
        if width(call) < df_without_knots(call):
            return f"df must be at least the degree, {df_without_knots(call)}; lower the degree, or use ns()"
        if width(call) > MAX_SPLINE_DF:
            return f"a spline may have at most {MAX_SPLINE_DF} columns"
        if edges != sorted(set(edges)):
            return "the bounds must be in order, with the knots strictly between them"
    if "alpha" in options or "norms" in options:
        norms = options.get("norms", ())
        if len(options.get("alpha", ())) != width(call) or len(norms) != width(call) + 1 or min(norms) <= 0:
            return "alpha needs one number for each degree, and norms one more, all positive"
    if options.get("scale") is not False and options.get("scale") == 0:
        return "scale cannot be 0"
    return None
