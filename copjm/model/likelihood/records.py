"""The arrays that the likelihood kernel reads and writes. Every float array has a last axis of lanes, not shown.

A block is `LANES` subjects. Its slots hold their visits side by side: slot 0 has no visit and covers the time that
has no copula, and an interval that ends in the event goes in the last slot. Competing causes share the blocks,
and each has its own slots.
"""

from typing import NamedTuple

from copjm.model.arrays import Integers
from copjm.model.hazard.lanes import HazardRows, HazardWork
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import LaneArray


class SubjectRows(NamedTuple):
    """w'beta2 + sum_k gamma_k (x_k'beta1 + level_k), with K = 0 or s = 0 where there are no such terms."""

    w: LaneArray  # (blocks, s)
    x: LaneArray  # (blocks, K, p)
    level: LaneArray  # (blocks, K)


class Data(NamedTuple):
    """Without a copula a block has only slot 0, and any row of `visits` stands in for it: no term uses the residual."""

    visits: LaneArray  # (slots, r + q + 1) x, z and y
    constant_x: LaneArray  # (blocks, c) the m of level.py, which leaves x with r = p - c + 1 columns
    products: LaneArray  # (blocks, r + q + 1, r + q + 1) of those columns, summed over a subject's visits
    event: LaneArray  # (blocks,) 1 or 0
    event_a: LaneArray  # (blocks, A) the hazard's rows at the event, or 0
    event_z: LaneArray  # (blocks, K, q)
    z_intercept: LaneArray  # (K,) the part of the random intercept's factor that leaves the time integral
    intercept: LaneArray  # (A,) the baseline's
    constant: SubjectRows  # what does not change with time
    at_event: SubjectRows  # the rest of the log hazard at the event, or 0
    shift: LaneArray  # (p,) what the hazard adds to beta1


class LaneModel(NamedTuple):
    """One cause's model of a data set. F parameters enter the linear predictors of chain.py."""

    places: ParameterIndex
    family: int  # the copula's code
    df: float
    data: Data
    hazard: HazardRows
    first_slot: Integers  # (blocks + 1,)
    bounds: Integers  # (blocks, 3) slots within the block: the first that covers time, the event slot, and the end
    present: LaneArray  # (slots,) 1 where the slot covers time
    place: Integers  # (F,) each one's in theta
    predictor: Integers  # (F,) the one that it enters
    gradients: LaneArray  # (slots, F) what multiplies it there
    weight: LaneArray  # (blocks,)
    tables: LaneArray  # the copula's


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
    """Scratch space for one block. `m` counts the nodes that are taken at once along the intercept's axis."""

    zz: LaneArray  # (q + 1, q + 1) cross-products of z and the residual
    xz: LaneArray  # (r, q + 1)
    beta: LaneArray  # (r,) the coefficients of those columns
    precision: LaneArray  # (q + 1,) of each entry of T b, and of the error
    b: LaneArray  # (q,)
    moments: LaneArray  # (q + 1, q + 1) of the standard nodes and a constant
    square: LaneArray  # (q, q)
    affine: LaneArray  # (q, q + 1)
    gradient: LaneArray  # (P,)
    hessian: LaneArray  # (P, P) upper triangle
    jacobian: LaneArray  # (P,) the gradient of a subject's term
    along: LaneArray  # (P,) second derivatives in that term and each parameter
    centre: LaneArray  # (1,) the intercept in the middle of a line
    cliff: LaneArray  # (CLIFF_FIELDS,) the worst on a line
    quantiles: LaneArray  # the table that finds it
    standard: LaneArray  # (m,) the nodes' standard coordinates along the line
    log_weights: LaneArray  # (m,)
    intercept: LaneArray  # (m,)
    value: LaneArray  # (m,) a node's log integrand, and later its weight
    scores: LaneArray  # (m, P)
    weighted: LaneArray  # (m,)


class CauseWork(NamedTuple):
    """The scratch space that each cause has to itself."""

    hazard: HazardWork
    log_risk: LaneArray  # (1,) the part of the log hazard that never changes
    kappa: LaneArray  # (1,) the slope of log H in the random intercept
    residual: LaneArray  # (slots,) y less the fixed effects
    on_line: LaneArray  # (slots, 2) log H and the error on a line, where the random intercept is 0
    visits: LaneArray  # (slots, VISIT_FIELDS)
    slopes: LaneArray  # (slots, 4, PREDICTORS) a few nodes' first derivatives
    linear: LaneArray  # (slots, PREDICTORS, PREDICTORS) second derivatives, summed over the nodes
    mixed: LaneArray  # (slots, entries, PREDICTORS) those in l and a linear predictor, times the gradient of l
    terms: LaneArray  # (slots, m, TERM_FIELDS)
