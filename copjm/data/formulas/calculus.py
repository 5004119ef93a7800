"""A pinned expression as a function of time, with its other columns held still: its slope, degree and kinks."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from copjm.config.formulas.expressions import COMPARISONS, SPLINES, Call, Expression, columns_of, walk, width
from copjm.data.cohort import Column
from copjm.data.formulas.transforms import evaluate, spline_at
from copjm.model.arrays import Floats, batches, expand
from copjm.model.paths import graded_edges

_SEARCHED = 1000  # times the last visit: how far ahead kinks are looked for
_BISECTIONS = 64

# Each function's derivative in its first argument and, if it has one, in its second.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "+": (lambda _a, _b: 1.0, lambda _a, _b: 1.0),
    "-": (lambda _a, _b: 1.0, lambda _a, _b: -1.0),
    "*": (lambda _a, b: b, lambda a, _b: a),
    "/": (lambda _a, b: np.divide(1, b), lambda a, b: -np.divide(a, b) / b),
    "^": (lambda a, b: b * np.power(a, b - 1), lambda a, b: np.power(a, b) * np.log(a)),
    "pmax": (np.greater_equal, np.less),
    "pmin": (np.less_equal, np.greater),
    "I": (lambda _: 1.0,),
    "abs": (np.sign,),
    "cos": (lambda x: -np.sin(x),),
    "exp": (np.exp,),
    "log": (lambda x: 1 / x,),
    "log10": (lambda x: 1 / (x * math.log(10)),),
    "log1p": (lambda x: 1 / (1 + x),),
    "log2": (lambda x: 1 / (x * math.log(2)),),
    "sin": (np.cos,),
    "sqrt": (lambda x: 0.5 / np.sqrt(x),),
}


def slope(tree: Expression, columns: Mapping[str, Column], time: str) -> Any:
    """Returns the derivative of `evaluate` in time, or a number that stands for all of its entries."""
    if not isinstance(tree, Call) or degree(tree, time) == 0:
        return float(tree == time)
    values = [evaluate(each, columns) for each in tree.arguments]
    total: Any = 0.0
    for k, argument in enumerate(tree.arguments):
        if degree(argument, time):
            with np.errstate(all="ignore"):
                inner, outer = slope(argument, columns, time), np.transpose(_partial(tree, k, values))
                total = total + np.where(inner == 0, 0.0, inner * outer).T  # a flat stretch is flat under sqrt too
    return total


def degree(tree: Expression, time: str) -> float:
    """Returns the degree as a polynomial in time between the kinks, or inf if the expression is no polynomial."""
    if not isinstance(tree, Call):
        return float(tree == time)
    first, *rest = degrees = [degree(each, time) for each in tree.arguments]
    if tree.function in ("C", *COMPARISONS) or not any(degrees):
        return 0
    if tree.function in ("+", "-", "I", "abs", "pmax", "pmin", "scale") or (tree.function == "/" and not rest[0]):
        return max(degrees)
    if tree.function == "*":
        return sum(degrees)
    if tree.function in ("poly", *SPLINES):
        return first * (width(tree) if tree.function == "poly" else tree.options.get("degree", 3))
    power = tree.arguments[-1]
    whole = tree.function == "^" and isinstance(power, float) and power >= 1 and power.is_integer()
    return first * power if whole else math.inf  # type: ignore[operator]


def switches(tree: Expression, time: str) -> Iterator[Expression]:
    """Yields expressions that change their sign where this one has a kink or a jump."""
    for node in walk(tree):
        if not isinstance(node, Call) or time not in columns_of(node):
            continue
        if node.function == "abs":
            yield node.arguments[0]
        elif node.function in ("pmax", "pmin", *COMPARISONS):
            yield Call("-", node.arguments, {})
        elif node.function in SPLINES:
            yield from (Call("-", (node.arguments[0], knot), {}) for knot in all_knots(node))


def sign_changes(tree: Expression, records: Mapping[str, Column], count: int, time: str, last_visit: float) -> Floats:
    """Returns the times at which the sign changes, with a row for each record of the other columns, padded with inf."""
    match tree:
        case Call("-", (first, float(knot))) if first == time:
            return np.full((count, 1), knot)

    def at(record: np.ndarray, times: Floats) -> Floats:
        return evaluate(
            tree, {name: records[name][record] for name in columns_of(tree) if name != time} | {time: times}
        )

    grid = np.concatenate([[0], (edges := graded_edges(last_visit))[edges <= _SEARCHED * (last_visit or 1.0)]])
    crossings = []
    for some in batches(np.full(count, len(grid))):
        signs = np.nan_to_num(np.sign(at(some.repeat(len(grid)), np.tile(grid, len(some))))).reshape(len(some), -1)
        row, panel = np.nonzero(np.diff(signs))
        crossings.append((some[row], panel, signs[row, panel]))
    record, panel, before = map(np.concatenate, zip(*crossings, strict=True))
    low, high = grid[panel], grid[panel + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        unchanged = np.sign(at(record, middle)) == before
        low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
    place = expand(np.bincount(record, minlength=count))[1]
    times = np.full((count, place.max(initial=-1) + 1), np.inf)
    times[record, place] = np.where(before == 0, low, high)  # the one at which it is exactly 0, if any
    return times


def all_knots(spline: Call) -> tuple[float, ...]:
    options = spline.options
    return tuple(map(float, (options["lower_bound"], *options["knots"], options["upper_bound"])))


def _partial(call: Call, argument: int, values: list[Any]) -> Any:
    x, options = values[0], call.options
    if call.function in SPLINES:
        return spline_at(call, x, slopes=True)
    if call.function == "poly":  # f(x + ih) = f(x) + ih f'(x), with no difference to round
        return evaluate(Call("poly", ("x",), options), {"x": x + 1e-30j}).imag * 1e30
    return 1 / options["scale"] if call.function == "scale" else _PARTIALS[call.function][argument](*values)
