"""The chain rule to second order, for any kind of number: arrays, or vectors in code that is being compiled."""

from collections.abc import Sequence
from itertools import product
from typing import Any, TypeVar

Number = TypeVar("Number")
# The key () has the value, (i,) has d/dx_i, and (i, j) with i <= j has d2/dx_i dx_j. An absent derivative is 0.
Partials = dict[tuple[int, ...], Number]


def chain_rule(outer: Partials[Any], inputs: Sequence[Partials[Any]]) -> Partials[Any]:
    """The derivatives of f(input_0, input_1, ...). With D those of f, and g_a the gradient of input a:

    gradient = sum_a D_a g_a,    Hessian = sum_ab D_ab g_a g_b' + sum_a D_a Hessian(input_a)
    """
    total: Partials[Any] = {}

    def add(key: tuple[int, ...], term: Any) -> None:
        total[key] = total[key] + term if key in total else term

    for a, partials in enumerate(inputs):
        for key, d in partials.items():
            if key and (a,) in outer:
                add(key, outer[a,] * d)
    slopes = [(a, key[0], d) for a, partials in enumerate(inputs) for key, d in partials.items() if len(key) == 1]
    for (a, i, g_a), (b, j, g_b) in product(slopes, repeat=2):
        if i <= j and (pair := (min(a, b), max(a, b))) in outer:
            add((i, j), outer[pair] * g_a * g_b)
    return total
