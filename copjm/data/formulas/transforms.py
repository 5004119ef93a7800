"""Evaluates expressions, and writes what they learn from data (knots, centres, levels) into them as literals."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from copjm.config.formulas.expressions import (
    ELEMENTWISE,
    OPTIONS,
    SPLINES,
    Call,
    Expression,
    as_written,
    df_without_knots,
    walk,
    width,
)
from copjm.data.cohort import Column, Factor
from copjm.errors import DataError
from copjm.model.arrays import Floats

MAX_LEVELS = 200


def column_named(name: str, columns: Mapping[str, Column]) -> Column:
    try:
        return columns[name]
    except KeyError:
        raise DataError(f"The model needs a column '{name}'; the data has {', '.join(columns) or 'none'}.") from None


def evaluate(tree: Expression, columns: Mapping[str, Column]) -> Any:
    """Returns the values of a pinned expression: (m,), or (m, k) for a basis. Undefined ones are NaN or infinite."""
    if isinstance(tree, str):
        column = column_named(tree, columns)
        if isinstance(column, Factor):
            raise DataError(f"'{tree}' holds categories ({', '.join(column.levels[:5])}), but the model needs numbers.")
        return column
    if not isinstance(tree, Call):
        return tree
    arguments = [evaluate(argument, columns) for argument in tree.arguments]
    x, options = arguments[0], tree.options
    with np.errstate(all="ignore"):
        if tree.function in ELEMENTWISE:
            values = ELEMENTWISE[tree.function](*arguments)
            if values.dtype == bool:  # a comparison must not hide an undefined operand
                return np.where(np.isnan(arguments[0]) | np.isnan(arguments[1]), np.nan, values)
            return values
        if tree.function == "scale":
            return (x - options["center"]) / options["scale"]
        if tree.function == "poly":
            return _polynomials(x, options)
    if tree.function == "C":
        return x
    return spline_at(tree, x)


def spline_at(spline: Call, x: Floats, slopes: bool = False) -> Floats:
    """Returns the basis or its slopes. Past the bounds, as in R, bs() continues its polynomial and ns() its tangent."""
    low, knots, high = (spline.options[key] for key in ("lower_bound", "knots", "upper_bound"))
    basis, held = _spline_basis(spline.function, df_without_knots(spline), low, knots, high), "held" in spline.options
    nearest = x if spline.function == "bs" and not held else np.clip(x, low, high)
    values, beyond = basis(nearest, nu=int(slopes)), np.flatnonzero(x != nearest)
    if held and slopes:
        values[beyond] = 0
    elif not (held or slopes):
        values[beyond] += (x - nearest)[beyond, None] * basis(nearest[beyond], nu=1)
    return values


def held_at_bounds(tree: Expression) -> Expression:
    """Returns the same expression, except that a spline holds its boundary value."""
    if isinstance(tree, Call) and tree.function in SPLINES:
        return replace(tree, options=tree.options | {"held": True})
    return tree


def pin(tree: Expression, columns: Mapping[str, Column]) -> Expression:
    """Returns the expression *pinned*: with the knots, centres and levels that it learns written in as options."""
    if not isinstance(tree, Call):
        return tree
    arguments = tuple(pin(argument, columns) for argument in tree.arguments)
    call = Call(tree.function, arguments, tree.options)
    if tree.function in ELEMENTWISE or is_pinned(call):
        return call
    x = evaluate(arguments[0], columns)
    if not np.isfinite(x).all():
        raise DataError(f"In {as_written(tree)}, {as_written(tree.arguments[0])} is undefined for some rows.")
    if len(x) == 0 or np.ptp(x) == 0:
        raise DataError(f"{as_written(tree)} needs {as_written(tree.arguments[0])} to vary, but it does not.")
    if tree.function == "C":
        levels = np.unique(x)
        if len(levels) > MAX_LEVELS:
            raise DataError(f"{as_written(tree)} has {len(levels)} levels; the limit is {MAX_LEVELS}.")
        return Call("C", arguments, {"levels": tuple(levels.tolist())})
    if tree.function == "poly":
        return Call("poly", arguments, _learn_polynomials(tree, x))
    if tree.function in SPLINES:
        return Call(tree.function, arguments, _learn_spline(tree, x))
    return Call("scale", arguments, _learn_scale(tree, x))


def is_pinned(tree: Expression) -> bool:
    return all(_has_state(node) for node in walk(tree) if isinstance(node, Call) and node.function in OPTIONS)


def _has_state(call: Call) -> bool:
    options = call.options
    if call.function in SPLINES:
        return {"knots", "lower_bound", "upper_bound"} <= options.keys()
    if call.function == "poly":
        return options.get("raw", False) or "alpha" in options
    if call.function == "C":
        return "levels" in options
    return all(not isinstance(options.get(name, True), bool) for name in ("center", "scale"))


def _learn_scale(call: Call, x: Floats) -> dict[str, Any]:
    center = call.options.get("center", True)
    scale = call.options.get("scale", call.function == "scale")
    if isinstance(center, bool):
        center = x.mean() if center else 0.0
    if isinstance(scale, bool):
        scale = np.sqrt(np.sum((x - center) ** 2) / (len(x) - 1)) if scale else 1.0
    return {"center": float(center), "scale": float(scale)}


def _learn_polynomials(call: Call, x: Floats) -> dict[str, Any]:
    """Returns the three-term recurrence of the polynomials that are orthogonal over x."""
    degree = width(call)
    if len(np.unique(x)) <= degree:
        raise DataError(f"{as_written(call)} needs more than {degree} different values; lower the degree.")
    alpha: list[float] = []
    norms = [float(len(x))]
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree):
        alpha.append(float(np.sum(x * current**2) / norms[k]))
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
        norms.append(float(np.sum(current**2)))
    return {"degree": degree, "alpha": tuple(alpha), "norms": tuple(norms)}


def _polynomials(x: Floats, options: dict[str, Any]) -> Floats:
    degree = options.get("degree", 1)
    if options.get("raw"):
        return x[:, None] ** np.arange(1, degree + 1)
    alpha, norms = options["alpha"], options["norms"]
    values = np.empty((len(x), degree), dtype=np.result_type(x, float))
    previous, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(degree):
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * previous
        values[:, k] = current / np.sqrt(float(norms[k + 1]))
    return values


def _bounds_option(spline: Call) -> str:
    """Names the option for a spline's bounds as the user spelt it."""
    return "lower_bound and upper_bound" if re.search(r"(low|upp)er_bound=", spline.written) else "Boundary.knots"


def _learn_spline(call: Call, x: Floats) -> dict[str, Any]:
    low = float(call.options.get("lower_bound", x.min()))
    high = float(call.options.get("upper_bound", x.max()))
    inside = x[(x >= low) & (x <= high)]
    if len(inside) == 0:
        raise DataError(f"{as_written(call)} has no data between its bounds. Widen or remove {_bounds_option(call)}.")
    knots = call.options.get("knots")
    advice = f"move the knots inside that range, or widen it with {_bounds_option(call)}"
    if knots is None:
        count = width(call) - df_without_knots(call)
        knots = tuple(np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]).tolist())
        advice = "too many values are tied for this df: lower it, or give `knots`"
    if not (np.diff([low, *knots, high]) > 0).all():
        listed = ", ".join(f"{knot:g}" for knot in knots)
        raise DataError(f"{as_written(call)} needs distinct knots inside ({low:g}, {high:g}), not {listed}; {advice}.")
    degree = {"degree": call.options["degree"]} if "degree" in call.options else {}
    return {"knots": knots, **degree, "lower_bound": low, "upper_bound": high}


@lru_cache(maxsize=128)
def _spline_basis(function: str, degree: int, low: float, knots: tuple[float, ...], high: float) -> Any:
    """Returns R's bs() or ns(), without the first function, which the intercept stands for."""
    from scipy.interpolate import BSpline

    degree = degree if function == "bs" else 3
    padded = np.array([low] * (degree + 1) + list(knots) + [high] * (degree + 1), dtype=float)
    weights = np.eye(len(knots) + degree + 1)[:, 1:]
    if function == "ns":  # keep the combinations with no curvature at either bound
        curvature = BSpline(padded, weights, degree)([low, high], nu=2)
        weights = weights @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    return BSpline(padded, weights, degree)
