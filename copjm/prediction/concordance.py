"""Weighted counts of ordered pairs in O(n log n), for many sets of weights at once. Weights are (n, sets)."""

import numpy as np

from copjm.model.arrays import Floats, Integers


def weight_above(keys: np.ndarray, weights: Floats, *bounds: tuple[np.ndarray, bool]) -> list[Floats]:
    """For each (thresholds, inclusive): the total weight of the keys above each threshold, or at and above it."""
    order = np.argsort(keys, kind="stable")
    keys, tails = keys[order], np.zeros((len(keys) + 1, weights.shape[1]))
    np.cumsum(weights[order[::-1]], axis=0, out=tails[-2::-1][: len(keys)])
    return [tails[np.searchsorted(keys, at, side="left" if inclusive else "right")] for at, inclusive in bounds]


def concordant(case_score: Floats, cases: Floats, control_score: Floats, controls: Floats) -> Floats:
    """The weight of the pairs in which the control scores higher. A tie counts half."""
    above, from_ = weight_above(control_score, controls, (case_score, False), (case_score, True))
    return (cases * (above + from_)).sum(axis=0) / 2


def concordant_in_time(time: Floats, score: Floats, cases: Floats, controls: Floats) -> Floats:
    """The same among one set of subjects, for the pairs in which the control's time is strictly the later.

    Two ranks in time first differ at exactly one bit, where the later has a 1. Each bit therefore settles its own
    pairs with one sort, by the higher bits and then the score.
    """
    when, rank = _ranks(time), _ranks(score)
    total, useful = np.zeros(cases.shape[1]), controls.any(axis=1)
    for bit in range(int(when.max(initial=0)).bit_length()):
        later = (when >> bit) & 1 == 1
        group, early, late = (when >> (bit + 1)) * len(time), np.flatnonzero(~later), np.flatnonzero(later & useful)
        keys, next_group = group + rank, group[early] + len(time)
        above, from_, beyond = weight_above(
            keys[late], controls[late], (keys[early], False), (keys[early], True), (next_group, True)
        )
        total += (cases[early] * ((above + from_) / 2 - beyond)).sum(axis=0)
    return total


def _ranks(values: Floats) -> Integers:
    return np.unique(values, return_inverse=True)[1]
