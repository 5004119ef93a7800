"""`HazardIntegral` inside the likelihood's kernel, with derivatives in the parameters.

Given b, log h(t) is a row of numbers times (gamma, alpha). Weighting time by the hazard, the gradient of log H is that
row's mean, and its Hessian the row's covariance. The random intercept's factor leaves the integral, and is left out.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import step
from copjm.model.hazard.function import Hazard
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import LaneArray, Lanes, clear, every_lane, exp, lane_zeros, log, maximum, tabulated
from copjm.model.simd.tables import tabulate
from copjm.model.special import log_exprel

_LOG_BASELINE, _SHARE, _BEND = range(3)


class HazardRows(NamedTuple):
    """The time rule for slots of intervals, and the rows on its parts."""

    first_part: Integers  # (slots + 1,)
    column: Integers  # (parts,) where the band of a(t) starts
    a: LaneArray  # (parts, band)
    z: LaneArray  # (parts, K, q)
    rise: LaneArray  # (parts, K, q) of z along the part; with K = 0 where the parts are points
    log_weight: LaneArray  # (parts,)
    log_exprel: LaneArray  # its table

    @classmethod
    def of(cls, hazard: Hazard, start: Floats, stop: Floats) -> "HazardRows":
        """For intervals of shape (slots, LANES)."""
        rule = hazard.time_rule(start, stop)
        column, a = hazard.baseline.rows(rule.stop.ravel())
        slopes = hazard.z_slope[: None if hazard.closed_form else 0]
        rise = slopes[:, :, None] * (rule.stop - rule.start)[:, None, None]

        def in_lanes(rows: Floats) -> Floats:
            return np.ascontiguousarray(np.moveaxis(rows.reshape(*rule.start.shape, *rows.shape[1:]), 1, -1))

        # An empty lane may sit on its panel's left edge, which belongs to the band before.
        column, z = column.reshape(rule.start.shape).max(axis=1), hazard.z(rule.start.ravel())
        return cls(rule.first, column, in_lanes(a), in_lanes(z), rise, rule.log_weight, _log_exprel_table())


class HazardWork(NamedTuple):
    """Scratch space for one block of subjects, whose slots and parts count from 0."""

    parts: LaneArray  # (parts, 3)
    rows: LaneArray  # (parts, K + band)
    rises: LaneArray  # (parts, K) of z'b along the part
    gradients: LaneArray  # (slots, K + A) of log H, in the parameters that `place_of` gives

    @classmethod
    def of(cls, index: ParameterIndex, slots: int, parts: int, band: int) -> "HazardWork":
        links, gradients = index.baseline - index.gamma, lane_zeros(slots, index.eta - index.gamma)
        return cls(lane_zeros(parts, 3), lane_zeros(parts, links + band), lane_zeros(parts, links), gradients)


@step
def beyond_intercept(z: LaneArray, b: LaneArray) -> Lanes:
    """z'b without its first term."""
    total = every_lane(0.0)
    for i in range(1, len(b)):
        total += z[i] * b[i]
    return total


@step
def gradient_size(slot: int, hazard: HazardRows) -> int:
    """How many parameters a slot's log H depends on: the gammas, and the alphas in its parts' bands."""
    low, high = hazard.first_part[slot], hazard.first_part[slot + 1]
    return hazard.z.shape[1] + hazard.column[high - 1] - hazard.column[low] + hazard.a.shape[1]


@step
def place_of(entry: int, part: int, index: ParameterIndex, hazard: HazardRows) -> int:
    """Where in theta an entry of a part's row belongs. A slot's gradient is placed as its first part's row is."""
    place = index.gamma + entry
    return place if place < index.baseline else place + hazard.column[part]


@step
def set_baseline(
    first: int, slots: int, theta: Floats, index: ParameterIndex, hazard: HazardRows, work: HazardWork
) -> None:
    """What is free of b, for the block that starts at slot `first`."""
    offset, links = hazard.first_part[first], hazard.z.shape[1]
    for part in range(offset, hazard.first_part[first + slots]):
        total = hazard.log_weight[part]
        for k in range(hazard.a.shape[1]):
            work.rows[part - offset, links + k] = hazard.a[part, k]
            total += theta[place_of(links + k, part, index, hazard)] * hazard.a[part, k]
        work.parts[part - offset, _LOG_BASELINE] = total


@step
def _log_part(
    part: int, p: int, theta: Floats, index: ParameterIndex, b: LaneArray, hazard: HazardRows, work: HazardWork
) -> Lanes:
    total, exponent = work.parts[p, _LOG_BASELINE], every_lane(0.0)
    for k in range(hazard.z.shape[1]):
        work.rows[p, k] = beyond_intercept(hazard.z[part, k], b)
        total += theta[index.gamma + k] * work.rows[p, k]
    if hazard.rise.shape[1] == 0:
        return total
    for k in range(hazard.rise.shape[1]):
        work.rises[p, k] = beyond_intercept(hazard.rise[part, k], b)
        exponent += theta[index.gamma + k] * work.rises[p, k]
    value, slope, work.parts[p, _BEND] = tabulated(hazard.log_exprel, exponent)
    for k in range(hazard.rise.shape[1]):
        work.rows[p, k] += work.rises[p, k] * slope
    return total + value


@step
def log_cumulative(
    first: int, j: int, theta: Floats, index: ParameterIndex, b: LaneArray, hazard: HazardRows, work: HazardWork
) -> Lanes:
    """log H of the block's slot j. Its gradient is left in `work`."""
    offset, low, high = hazard.first_part[first], hazard.first_part[first + j], hazard.first_part[first + j + 1]
    top, total = every_lane(-1e300), every_lane(0.0)
    for part in range(low, high):
        work.parts[part - offset, _SHARE] = _log_part(part, part - offset, theta, index, b, hazard, work)
        top = maximum(work.parts[part - offset, _SHARE], top)
    if high - low == 1:
        work.parts[low - offset, _SHARE] = every_lane(1.0)
        for entry in range(work.rows.shape[1]):
            work.gradients[j, entry] = work.rows[low - offset, entry]
        return top
    for p in range(low - offset, high - offset):
        work.parts[p, _SHARE] = exp(work.parts[p, _SHARE] - top)
        total += work.parts[p, _SHARE]
    clear(work.gradients[j, : gradient_size(first + j, hazard)])
    inverse, links = 1.0 / total, hazard.z.shape[1]
    for part in range(low, high):
        work.parts[part - offset, _SHARE] = share = work.parts[part - offset, _SHARE] * inverse
        for entry in range(work.rows.shape[1]):
            moved = entry if entry < links else entry + hazard.column[part] - hazard.column[low]
            work.gradients[j, moved] += share * work.rows[part - offset, entry]
    return top + log(total)


@step
def add_hessian(
    first: int, j: int, weights: Any, index: ParameterIndex, hazard: HazardRows, work: HazardWork, to: LaneArray
) -> None:
    """Adds slope Hessian(log H) + bend g g' for slot j, where g is the gradient of log H."""
    slope, bend = weights
    offset, low, high = hazard.first_part[first], hazard.first_part[first + j], hazard.first_part[first + j + 1]
    for part in range(low, high):
        p, weight = part - offset, slope * work.parts[part - offset, _SHARE]
        _add_outer(weight * work.parts[p, _BEND], work.rises[p, : hazard.rise.shape[1]], part, index, hazard, to)
        if high - low > 1:
            _add_outer(weight, work.rows[p], part, index, hazard, to)
    outer = bend - slope if high - low > 1 else bend
    _add_outer(outer, work.gradients[j, : gradient_size(first + j, hazard)], low, index, hazard, to)


@step
def _add_outer(
    weight: Lanes, row: LaneArray, part: int, index: ParameterIndex, hazard: HazardRows, to: LaneArray
) -> None:
    for entry in range(len(row)):
        weighted, place = weight * row[entry], place_of(entry, part, index, hazard)
        for other in range(entry, len(row)):
            to[place, place_of(other, part, index, hazard)] += weighted * row[other]


@cache
def _log_exprel_table() -> Floats:
    return tabulate(log_exprel)
