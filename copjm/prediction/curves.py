"""The median of, and the area under, falling curves that start from 1 at their landmarks."""

from collections.abc import Callable

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Floats, Integers, batches
from copjm.model.paths import FOREVER, legendre

Curve = Callable[[Integers, Floats], Floats]  # rising positions (m,) and times (m, k) to survival (m, k)

_STRIDE = 8.0
_PANELS = 16
_MOST_SPLITS = 1024
_ABSCISSAE, _WEIGHTS = legendre(5)


def median_wait(curve: Curve, landmark: Floats, limit: Floats, tolerance: float) -> Floats:
    """Returns the wait until each curve reaches one half, to a relative tolerance; inf if it does not by its limit."""
    limit = np.minimum(limit, FOREVER)
    low, high, pairs = np.zeros(len(landmark)), np.where(limit < FOREVER, limit, 1.0), np.arange(len(landmark))
    while len(pairs):
        pairs = pairs[curve(pairs, (landmark + high)[pairs, None])[:, 0] > 0.5]
        low[pairs], high[pairs] = high[pairs], np.where(high[pairs] < limit[pairs], high[pairs] * _STRIDE, np.inf)
        pairs = pairs[np.isfinite(high[pairs])]
    while len(pairs := np.flatnonzero(high - low > np.maximum(tolerance * high, 4e-16 * landmark + 1e-300))):
        middle = (low[pairs] + high[pairs]) / 2
        above = curve(pairs, (landmark[pairs] + middle)[:, None])[:, 0] > 0.5
        low[pairs[above]], high[pairs[~above]] = middle[above], middle[~above]
    return (low + high) / 2


def area(curve: Curve, landmark: Floats, limit: Floats, median: Floats, kinks: Floats, tolerance: float) -> Floats:
    """Returns the area up to a limit on the wait, given rough median waits within that limit, and kinks (m, n).

    It is inf where those waits are, or where there is no limit and the tail never fades.
    """
    result, longest = np.full(len(landmark), np.inf), median.copy()
    pairs = np.flatnonzero(np.isfinite(median))
    while len(pairs):
        longest[pairs] = np.where(longest[pairs] < FOREVER, longest[pairs] * _STRIDE, np.inf)
        longest = np.minimum(longest, limit)
        pairs = pairs[longest[pairs] < limit[pairs]]
        rest = curve(pairs, (landmark + longest)[pairs, None])[:, 0] * longest[pairs]
        # After a later kink the hazard may be far lower, and stretch out what little is left.
        before_a_kink = (landmark + longest)[pairs] < kinks[pairs].max(axis=1, initial=0.0)
        pairs = pairs[(rest > 1e-3 * tolerance * median[pairs]) | ((rest > 0) & before_a_kink)]

    pairs, splits = np.flatnonzero(np.isfinite(longest)), 1
    kinks = kinks[:, (kinks < (landmark + longest)[:, None]).any(axis=0)]
    while len(pairs):
        if splits > _MOST_SPLITS:
            raise FitError("The area under a predicted survival curve did not converge.")
        previous = result[pairs]
        for batch in batches(np.full(len(pairs), (_PANELS + kinks.shape[1]) * splits * len(_WEIGHTS))):
            some = pairs[batch]
            waits, weights = _rule(median[some], longest[some], kinks[some] - landmark[some, None], splits)
            result[some] = (weights * curve(some, landmark[some, None] + waits)).sum(axis=1)
        pairs, splits = pairs[np.abs(result[pairs] - previous) > tolerance * result[pairs]], splits * 2
    return result


def _rule(median: Floats, longest: Floats, kinks: Floats, splits: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre on geometric panels, cut at the kinks and split evenly: waits and weights, (m, points) each."""
    geometric = np.geomspace(median / 256, longest, _PANELS, axis=1)
    edges = np.sort(np.column_stack([np.zeros(len(median)), geometric, np.clip(kinks, 0, longest[:, None])]), axis=1)
    shares = ((np.arange(splits)[:, None] + _ABSCISSAE) / splits).ravel()
    widths = np.diff(edges, axis=1)[:, :, None]
    waits, weights = edges[:, :-1, None] + widths * shares, widths * np.tile(_WEIGHTS, splits) / splits
    return waits.reshape(len(median), -1), weights.reshape(len(median), -1)
