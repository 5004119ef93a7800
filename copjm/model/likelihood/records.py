"""The arrays that the likelihood kernel reads and writes. Every float array has a last axis of lanes, not shown.

A block is `LANES` subjects. Its slots hold their visits side by side: slot 0 has no visit and covers the time that
has no copula, and an interval that ends in the event goes in the last slot.
"""

from typing import NamedTuple

from copjm.model.matrices import Integers
from copjm.model.simd.lanes import LaneArray


class Data(NamedTuple):
    first_slot: Integers  # (blocks + 1,)
    measured: LaneArray  # (slots,) 1 or 0
    y: LaneArray  # (slots,)
    x: LaneArray  # (slots, p)
    z: LaneArray  # (slots, q)
    w: LaneArray  # (blocks, s)
    event_piece: LaneArray  # (blocks, K) 1 for the piece that holds the event
    event_z: LaneArray  # (blocks, q) z at the event, or 0


class Exposure(NamedTuple):
    """The time that each slot covers."""

    bounds: Integers  # (blocks, 3) slots within the block: the first that covers time, the event slot, and the end
    present: LaneArray  # (slots,) 1 or 0
    first_span: Integers  # (slots + 1,)
    piece: Integers  # (spans,)
    start: LaneArray  # (spans,)
    width: LaneArray
    log_width: LaneArray
    points: LaneArray  # (spans, points, q) the log weight in place of the intercept; no points for a linear z(t)


class Terms(NamedTuple):
    """What differs between models of one data set."""

    basis: LaneArray  # (slots, L)
    weight: LaneArray  # (blocks,)
    tables: LaneArray  # the copula's
    log_exprel: LaneArray


class Nodes(NamedTuple):
    """Affine maps (blocks, q, q + 1): an upper triangular factor, and a shift in the last column."""

    anchor: LaneArray  # standard nodes to the coordinates in which f(b | y) is standard normal
    placed: LaneArray  # standard nodes to b
    adapted: LaneArray  # the anchor that suits the posterior just computed


class Output(NamedTuple):
    loglik: LaneArray  # (blocks,)
    scores: LaneArray  # (blocks, P)
    posterior: LaneArray  # (blocks, q, q + 1) the covariance of b, and its mean in the last column


class Work(NamedTuple):
    """Scratch space for one block. `m` counts the nodes along the intercept's axis."""

    residual: LaneArray  # (slots,) y less the fixed effects
    zz: LaneArray  # (q + 1, q + 1) cross-products of z and the residual
    xz: LaneArray  # (p, q + 1)
    precision: LaneArray  # (q + 1,) of each entry of T b, and of the error
    b: LaneArray  # (q,)
    intercept: LaneArray  # (m,)
    value: LaneArray  # (m,) a node's log integrand, and later its weight
    scores: LaneArray  # (m, P)
    weighted: LaneArray  # (m,)
    visits: LaneArray  # (slots, VISIT_FIELDS)
    cells: LaneArray  # (slots, m, CELL_FIELDS)
    slots: LaneArray  # (slots, SLOT_FIELDS)
    spans: LaneArray  # (spans, SPAN_FIELDS)
    moments: LaneArray  # (q + 1, q + 1) of the standard nodes and a constant
    square: LaneArray  # (q, q)
    affine: LaneArray  # (q, q + 1)
    gradient: LaneArray  # (P,)
    hessian: LaneArray  # (P, P) upper triangle
