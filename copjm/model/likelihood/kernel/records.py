"""The arrays that the likelihood's kernel reads and writes. The shapes leave out the last axis of lanes.

A block is `LANES` subjects, one in each lane. A slot holds one term of each of them, such as their third intervals,
and is all zeros in a lane that has no such term.

The kernel differentiates in a subject's own parameters phi, which are fewer than theta. Covariates that never change
act together as one level, and only one stratum's baseline counts. So entries of theta share an entry of phi:

    phi[place_in_phi[i]] += multiplier[i] * theta[i]
"""

from typing import Annotated, Any, NamedTuple

from copjm.model.compiler.tables import FunctionTable
from copjm.model.compiler.tracing import Doubles2, Doubles3, Integers1, Lanes1, Lanes2, Lanes3, Reals1, Reals2

WIDEST = 4  # nodes are evaluated so many at a time


def second_derivative(u: Any, v: Any, predictors: Any) -> Any:
    """A term's fields are its value, its first derivatives, and then the second ones. This finds that in u <= v."""
    return 1 + predictors + v * (v + 1) // 2 + u


class Terms(NamedTuple):
    """A table of terms has one formula, and slots for each block."""

    evaluate: int  # the address of the formula's kernel
    predictors: int
    tables: Annotated[Any, FunctionTable]
    df: Reals1  # (1,)
    first: Integers1  # (blocks + 1,) each block's slots
    case: Integers1  # (slots,)
    data: Lanes2  # (1 + data, slots) the first is 1 in the lanes that have a term
    loadings: Lanes3  # (random parts, q, slots) the z of each z'b
    rows: Lanes2  # (columns, slots) what multiplies each parameter, sorted by predictor
    predictor: Integers1  # (columns,) the one that it adds to
    place: Integers1  # (columns,) the parameter's, in phi
    first_part: Integers1  # (slots + 1,) of intervals: their slots in the table of the hazard's parts


class Model(NamedTuple):
    terms: Annotated[Any, Terms]  # the prior, each marker's measurements, each cause's intervals, each cause's parts
    markers: int
    causes: int
    place_in_phi: Integers1  # (P,)
    multiplier: Lanes2  # (P, blocks)
    weight: Lanes1  # (blocks,)


class Rule(NamedTuple):
    """Nodes lie in lines along the first random effect, so that the hazard's integral is worked out once a line."""

    nodes: int  # along the first effect, which names the rule
    lines: Reals2  # (any, q + 1) each line's centre, and its log weight
    axis: Reals2  # (m, 2) each node's offset along a line, and its log weight
    graders: Integers1  # of an even rule: for each cause, the address of the kernel that finds its cliffs, or 0


class Rules(NamedTuple):
    each: Annotated[Any, Rule]


class TermsWork(NamedTuple):
    """Each table has this scratch space, for the slots of one block."""

    linear: Lanes2  # (slots, predictors)
    prepared: Lanes3  # (slots, prepared, fields)
    results: Lanes3  # (WIDEST, slots, fields) at the nodes
    sums: Lanes2  # (slots, fields) of the results, over the weighted nodes
    gradient: Lanes2  # (the parts' columns, slots) of intervals: that of log H, on one line


class Work(NamedTuple):
    """Each thread has this scratch space."""

    terms: Annotated[Any, TermsWork]
    phi: Lanes1
    b: Lanes1  # (q,) at the centre of a line
    intercepts: Lanes1  # (WIDEST,) the first effect at the nodes
    axis: Lanes2  # (m or more, 2) the rule's, unless a cliff has moved the nodes
    cliff: Lanes1  # the worst on a line
    top: Lanes1  # (1,) the log integrand to which the weights are relative
    nodes: Lanes2  # (WIDEST, phi + q + 1) each node's scores, its standard coordinates and a 1
    moments: Lanes2  # their weighted products, in the lower triangle
    curvature: Lanes2  # (phi, phi) with its transpose, the weighted sum of the nodes' Hessians


class Pass(NamedTuple):
    """One pass's arguments and results. An affine map (blocks, q, q + 1) is an upper triangular factor and a shift."""

    theta: Reals1
    wanted: Integers1  # (blocks,) the count of each block's rule, or 0 to leave it as it is
    follow: int  # whether the nodes are placed from `anchor`, or stay as `placed` has them
    anchor: Doubles3  # maps standard nodes to the coordinates in which f(b | y) is standard normal
    placed: Doubles3  # maps standard nodes to b
    adapted: Doubles3  # the anchor that suits the posterior that this pass finds
    posterior: Doubles3  # (blocks, q, q + 1) the covariance of b, and its mean in the last column
    scores: Doubles2  # (blocks, P + 1) each subject's, and then its log-likelihood
    totals: Reals2  # (blocks, any) the lower triangle of its Hessian, by rows, then its gradient and log-likelihood
