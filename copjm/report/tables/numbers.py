"""Formats numbers with as many digits as mean something."""

import math
from collections.abc import Collection, Iterable

from copjm.report.tables import Number

MISSING = Number("")
_DECIMALS, _MOST_DECIMALS = 3, 6
_LARGE = 1000  # an uncertainty beside which decimals are noise
_HUGE = 1e7
_MOST_DIGITS = 12
_SMALLEST_P = 0.001


def fixed(value: float, decimals: int = _DECIMALS) -> Number:
    return MISSING if math.isnan(value) else Number(f"{value:z.{decimals}f}")


def short(value: float, digits: int = 6) -> Number:
    """Formats a number without trailing zeros, as one would type it."""
    return MISSING if math.isnan(value) else Number(f"{value:z.{digits}g}")


def count(value: float) -> Number:
    return Number(f"{int(value):,}")


def count_range(counts: Collection[float]) -> Number:
    return Number(" to ".join(dict.fromkeys((count(min(counts)), count(max(counts))))))


def measured(value: float, scale: float) -> Number:
    """Formats a value with three decimals, or as many as show two digits of `scale`, which is its uncertainty."""
    if not math.isfinite(value):
        return fixed(value)
    scale = scale_of([scale], [value])
    decimals = 0 if scale >= _LARGE else max(_DECIMALS, 1 - _exponent(scale))
    if decimals <= _MOST_DECIMALS and abs(value) < _HUGE:
        return fixed(value, decimals)
    if value == 0:
        return Number("0")
    return Number(f"{value:.{min(max(_exponent(value) - _exponent(scale) + 1, 2), _MOST_DIGITS)}e}")


def scale_of(errors: Iterable[float], values: Iterable[float] = ()) -> float:
    """Returns the smallest error, or else value, so that numbers that will be compared get the same digits."""
    for choices in (errors, values):
        if usable := [abs(each) for each in choices if math.isfinite(each) and each]:
            return min(usable)
    return 1.0


def interval(lower: float, upper: float, scale: float = 1.0) -> Number:
    if math.isnan(lower) or math.isnan(upper):
        return MISSING
    return Number(f"({measured(lower, scale)}, {measured(upper, scale)})")


def beside(value: Number, aside: Number) -> Number:
    return Number(f"{value} {aside}") if value and aside else value


def with_error(value: float, error: float, decimals: int = _DECIMALS) -> Number:
    return beside(fixed(value, decimals), MISSING if math.isnan(error) else Number(f"({fixed(error, decimals)})"))


def p_value(p: float) -> Number:
    return Number(f"<{_SMALLEST_P}") if p < _SMALLEST_P else fixed(p)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
