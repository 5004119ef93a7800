"""`HazardIntegral` inside the likelihood's kernel, with derivatives in the parameters.

The gradient of log h(t) is a row: for each gamma_k its m_k = x_k'beta1 + z_k'b, then sum_k gamma_k x_k, w and a(t).
Weighting time by the hazard, the gradient of log H is that row's mean. Its Hessian is the row's covariance, plus the
mean of x_k between gamma_k and beta1. Only m_k depends on b, so the weights of the other entries are summed over the
nodes before they multiply them. Whatever is constant in time leaves the integral, and is left out here.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import step
from copjm.model.hazard.function import Hazard
from copjm.model.hazard.time_rule import Panels
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import (
    LaneArray,
    Lanes,
    aligned,
    clear,
    every_lane,
    exp,
    lane_zeros,
    log,
    maximum,
    tabulated,
)
from copjm.model.simd.tables import TableKind, tabulate, with_cubics
from copjm.model.simd.vector import LANES
from copjm.model.special import log_exprel

_FREE_OF_B, _SHARE, _BEND = range(3)
_PARTS_AT_ONCE = 1 << 13  # whose rows are made together


class HazardSizes(NamedTuple):
    """The most that a block has."""

    slots: int
    parts: int
    links: int  # K
    row: int
    entries: int  # of a slot's gradient


class HazardRows(NamedTuple):
    """The time rule for slots of intervals, and the rows on its parts: the columns of x and w that change with time."""

    first_part: Integers  # (slots + 1,)
    column: Integers  # (parts,) where the band of a(t) starts
    place: Integers  # in theta, of the gammas, the columns of x and of w, and then all alphas
    banded: int  # where those start
    intercept_varies: bool
    w_and_a: LaneArray  # (parts, columns + band)
    x: LaneArray  # (parts, K, columns)
    shift: LaneArray  # (columns,) what is added to their coefficients
    z: LaneArray  # (parts, K, q)
    rise: LaneArray  # (parts, K, q) of z along the part; with K = 0 where the parts are points
    log_weight: LaneArray  # (parts,)
    log_exprel: LaneArray  # its table

    @classmethod
    def of(cls, hazard: Hazard, shift: Floats, panels: Panels, *intervals: Any) -> "HazardRows":
        """For the subjects, starts and stops of intervals, each (slots, LANES). A slot's subjects share a stratum."""
        subject, start, stop = intervals
        rule = hazard.time_rule(subject, start, stop, panels)
        of_x, of_w = hazard.x_varies.nonzero()[0], hazard.matrices.w_varies.nonzero()[0]
        # An empty lane may sit on its panel's left edge, which belongs to the band before, or on a pole of the rows.
        latest, (links, q) = rule.stop.T.copy().max(axis=0), hazard.z_slope.shape
        column, band = hazard.a(subject[rule.row, 0], latest)
        times = rule.stop if hazard.closed_form else np.where(rule.log_weight > -1e10, rule.stop, panels.longest)
        w_and_a, x = lane_zeros(len(times), len(of_w) + band.shape[1]), lane_zeros(len(times), links, len(of_x))
        z = lane_zeros(len(times), links, q)
        for low in range(0, len(times), _PARTS_AT_ONCE):
            parts = slice(low, low + _PARTS_AT_ONCE)
            at = times[parts].ravel()
            a = band[parts, :, None] if hazard.baseline.stepwise else _in_lanes(hazard.baseline.rows(at)[1])
            w_and_a[parts, len(of_w) :] = a
            z[parts] = _in_lanes(hazard.z(rule.start[parts].ravel() if hazard.closed_form else at))
            if len(of_w):
                w_and_a[parts, : len(of_w)] = _in_lanes(hazard.w(subject[rule.row[parts]].ravel(), at)[:, of_w])
            if len(of_x):
                x[parts] = _in_lanes(hazard.x(subject[rule.row[parts]].ravel(), at)[:, :, of_x])
        if hazard.intercept_varies:
            z[:, :, 0] -= hazard.z_intercept
        slopes = hazard.z_slope[: None if hazard.closed_form else 0]
        return cls(
            first_part=rule.first,
            column=column,
            place=column[:0],
            banded=links + len(of_x) + len(of_w),
            intercept_varies=bool(hazard.intercept_varies),
            w_and_a=w_and_a,
            x=x,
            shift=shift[of_x, None].repeat(LANES, axis=1),
            z=z,
            rise=np.ascontiguousarray((slopes[..., None, None] * (rule.stop - rule.start)).transpose(2, 0, 1, 3)),
            log_weight=rule.log_weight,
            log_exprel=lane_zeros(0),
        )

    def placed(self, hazard: Hazard, index: ParameterIndex, tables: TableKind) -> "HazardRows":
        """With `place` and the table, which `of` leaves empty: they depend on the copula and its basis."""
        return self._replace(place=_places(hazard, index), log_exprel=_log_exprel_table(tables))

    def sizes(self, first_slot: Integers) -> HazardSizes:
        _, links, columns, _ = self.x.shape
        slots, parts = (max((first[1:] - first[:-1]).tolist()) for first in (first_slot, self.first_part[first_slot]))
        return HazardSizes(slots, parts, links, links + columns + self.w_and_a.shape[1], len(self.place))


def _places(hazard: Hazard, index: ParameterIndex) -> Integers:
    of_x, of_w = hazard.x_varies.nonzero()[0].tolist(), hazard.matrices.w_varies.nonzero()[0].tolist()
    gammas = range(index.gamma, index.gamma + len(hazard.z_slope))
    alphas = range(index.baseline, index.baseline + len(hazard.intercept))
    return np.array([*gammas, *of_x, *(index.beta2 + k for k in of_w), *alphas])


def _in_lanes(rows: Floats) -> Floats:
    return rows.reshape(-1, LANES, *rows.shape[1:]).transpose(0, *range(2, rows.ndim + 1), 1)


class HazardWork(NamedTuple):
    """Scratch space for one block of subjects, whose slots and parts count from 0."""

    parts: LaneArray  # (parts, 3)
    rows: LaneArray  # (parts, row)
    means: LaneArray  # (parts, K) x_k'beta1
    rises: LaneArray  # (parts, K) of z'b along the part
    sums: LaneArray  # (parts, K + 1) over the nodes, of the part's weight times each m_k and 1
    gradients: LaneArray  # (slots, entries) of log H, in the parameters that `place_of` gives

    @classmethod
    def of(cls, sizes: HazardSizes, zeros: Callable[..., Floats]) -> "HazardWork":
        widths = 3, sizes.row, sizes.links, sizes.links, sizes.links + 1
        return cls._make([*(zeros(sizes.parts, n) for n in widths), zeros(sizes.slots, sizes.entries)])


@step
def beyond_intercept(z: LaneArray, b: LaneArray) -> Lanes:
    """z'b without its first term."""
    total = every_lane(0.0, b)
    for i in range(1, len(b)):
        total += z[i] * b[i]
    return total


@step
def gradient_size(slot: int, hazard: HazardRows) -> int:
    """How many parameters a slot's log H depends on: those before the alphas, and the alphas in its parts' bands."""
    low, high = hazard.first_part[slot], hazard.first_part[slot + 1]
    row = hazard.x.shape[1] + hazard.x.shape[2] + hazard.w_and_a.shape[1]
    return row + hazard.column[high - 1] - hazard.column[low]


@step
def place_of(entry: int, part: int, hazard: HazardRows) -> int:
    """Where in theta an entry of a part's row belongs. A slot's gradient is placed as its first part's row is."""
    return hazard.place[entry] + (hazard.column[part] if entry >= hazard.banded else 0)


@step
def placed_alike(slot: int, other: int, hazard: HazardRows) -> bool:
    """Whether two slots' gradients have the same places."""
    same_start = hazard.column[hazard.first_part[slot]] == hazard.column[hazard.first_part[other]]
    return bool(same_start and gradient_size(slot, hazard) == gradient_size(other, hazard))


@step
def set_parts(first: int, slots: int, theta: Floats, hazard: HazardRows, work: HazardWork) -> None:
    """What is free of b, for the block that starts at slot `first`."""
    offset, links, columns = hazard.first_part[first], hazard.x.shape[1], hazard.x.shape[2]
    for part in range(offset, hazard.first_part[first + slots]):
        p, total = part - offset, hazard.log_weight[part]
        for k in range(hazard.w_and_a.shape[1]):
            work.rows[p, links + columns + k] = hazard.w_and_a[part, k]
            total += theta[place_of(links + columns + k, part, hazard)] * hazard.w_and_a[part, k]
        work.parts[p, _FREE_OF_B] = total
        for k in range(links):
            work.means[p, k] = 0.0
        for a in range(columns):
            coefficient, total = theta[hazard.place[links + a]] + hazard.shift[a], every_lane(0.0, work.parts)
            for k in range(links):
                work.means[p, k] += coefficient * hazard.x[part, k, a]
                total += theta[hazard.place[k]] * hazard.x[part, k, a]
            work.rows[p, links + a] = total


@step
def _log_part(part: int, p: int, theta: Floats, b: LaneArray, hazard: HazardRows, work: HazardWork) -> Lanes:
    total, exponent = work.parts[p, _FREE_OF_B], every_lane(0.0, work.parts)
    for k in range(hazard.z.shape[1]):
        marker = work.means[p, k] + beyond_intercept(hazard.z[part, k], b)
        if hazard.intercept_varies:
            marker += hazard.z[part, k, 0] * b[0]
        work.rows[p, k] = marker
        total += theta[hazard.place[k]] * marker
    if hazard.rise.shape[1] == 0:
        return total
    for k in range(hazard.rise.shape[1]):
        work.rises[p, k] = beyond_intercept(hazard.rise[part, k], b)
        exponent += theta[hazard.place[k]] * work.rises[p, k]
    value, slope, work.parts[p, _BEND] = tabulated(hazard.log_exprel, exponent)
    for k in range(hazard.rise.shape[1]):
        work.rows[p, k] += work.rises[p, k] * slope
    return total + value


@step
def log_cumulative(first: int, j: int, theta: Floats, b: LaneArray, hazard: HazardRows, work: HazardWork) -> Lanes:
    """log H of the block's slot j. Its gradient is left in `work`."""
    offset, low, high = hazard.first_part[first], hazard.first_part[first + j], hazard.first_part[first + j + 1]
    top, total = every_lane(-np.inf, work.parts), every_lane(0.0, work.parts)
    for part in range(low, high):
        work.parts[part - offset, _SHARE] = _log_part(part, part - offset, theta, b, hazard, work)
        top = maximum(work.parts[part - offset, _SHARE], top)
    if high - low == 1:
        work.parts[low - offset, _SHARE] = 1.0
        for entry in range(work.rows.shape[1]):
            work.gradients[j, entry] = work.rows[low - offset, entry]
        return top
    for p in range(low - offset, high - offset):
        work.parts[p, _SHARE] = exp(work.parts[p, _SHARE] - top)
        total += work.parts[p, _SHARE]
    clear(work.gradients[j, : gradient_size(first + j, hazard)])
    inverse = 1.0 / total
    for part in range(low, high):
        work.parts[part - offset, _SHARE] = share = work.parts[part - offset, _SHARE] * inverse
        for entry in range(work.rows.shape[1]):
            moved = entry if entry < hazard.banded else entry + hazard.column[part] - hazard.column[low]
            work.gradients[j, moved] += share * work.rows[part - offset, entry]
    return top + log(total)


@step
def add_hessian(first: int, j: int, weights: Any, hazard: HazardRows, work: HazardWork, to: LaneArray) -> None:
    """Adds slope Hessian(log H) + bend g g' for slot j, where g is the gradient of log H.

    What is free of b waits for `add_part_sums`, and what earlier nodes left there is scaled by `shrink`.
    """
    slope, bend, shrink = weights
    offset, low, high = hazard.first_part[first], hazard.first_part[first + j], hazard.first_part[first + j + 1]
    links, gamma = hazard.z.shape[1], hazard.place[0]
    for p in range(low - offset, high - offset):
        weight = slope * work.parts[p, _SHARE]
        for k in range(hazard.rise.shape[1]):
            weighted = weight * work.parts[p, _BEND] * work.rises[p, k]
            for other in range(k, links):
                to[gamma + k, gamma + other] += weighted * work.rises[p, other]
        if high - low > 1:
            work.sums[p, links] = work.sums[p, links] * shrink + weight
            for k in range(links):
                weighted = weight * work.rows[p, k]
                work.sums[p, k] = work.sums[p, k] * shrink + weighted
                for other in range(k, links):
                    to[gamma + k, gamma + other] += weighted * work.rows[p, other]
    outer = bend - slope if high - low > 1 else bend
    _add_outer(outer, work.gradients[j, : gradient_size(first + j, hazard)], 0, low, hazard, to)


@step
def add_part_sums(first: int, j: int, hazard: HazardRows, work: HazardWork, to: LaneArray) -> None:
    """After the last node, and clears the sums. A slot with one part has none: x is 0 there, or the slot is empty."""
    offset, low, high = hazard.first_part[first], hazard.first_part[first + j], hazard.first_part[first + j + 1]
    links, columns = hazard.x.shape[1], hazard.x.shape[2]
    for part in range(low, high if high - low > 1 else low):
        sums, row = work.sums[part - offset], work.rows[part - offset]
        _add_outer(sums[links], row, links, part, hazard, to)
        for entry in range(links, len(row)):
            place = place_of(entry, part, hazard)
            for k in range(links):
                total = sums[k] * row[entry]
                if entry < links + columns:
                    total += sums[links] * hazard.x[part, k, entry - links]
                to[min(place, hazard.place[k]), max(place, hazard.place[k])] += total
        clear(sums)


@step
def _add_outer(weight: Lanes, row: LaneArray, start: int, part: int, hazard: HazardRows, to: LaneArray) -> None:
    for entry in range(start, len(row)):
        weighted, place = weight * row[entry], place_of(entry, part, hazard)
        for k in range(entry, len(row)):
            other = place_of(k, part, hazard)
            to[min(place, other), max(place, other)] += weighted * row[k]


@cache
def _log_exprel_table(kind: TableKind) -> Floats:
    return aligned(
        tabulate(log_exprel) if kind is TableKind.FULL else with_cubics(_log_exprel_table(TableKind.FULL)), kind
    )
