"""The terms quadratic in b: the random effects' density, the measurements', and the log hazard at the event."""

import math

from copjm.model.arrays import Floats
from copjm.model.compiled import step
from copjm.model.hazard.lanes import beyond_intercept
from copjm.model.likelihood.nodes import first_column, triangle_place
from copjm.model.likelihood.records import Data, Output, Work
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import Lanes, every_lane

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@step
def read_visits(block: int, theta: Floats, index: ParameterIndex, data: Data, work: Work) -> None:
    """Cross-products with the residual, after which a node costs the same for any number of visits."""
    p, q, products = len(work.beta), index.effects, data.products[block]
    squares = every_lane(0.0, products)
    for row in range(p + q + 1):
        with_residual = products[row, p + q]
        for a in range(p):
            with_residual -= work.beta[a] * products[row, a]
        if row < p:
            work.xz[row, q] = with_residual
            squares -= work.beta[row] * with_residual
        elif row < p + q:
            work.zz[row - p, q] = with_residual
        else:
            work.zz[q, q] = squares + with_residual
    for k in range(q):
        for a in range(p):
            work.xz[a, k] = products[a, p + k]
        for other in range(q):
            work.zz[other, k] = products[p + other, p + k]
    for k in range(q + 1):
        log_sd = theta[index.sigma if k == q else triangle_place(index, k, k)]
        work.precision[k] = math.exp(-2 * log_sd)


@step
def constant_terms(theta: Floats, index: ParameterIndex, total: Lanes, work: Work) -> Lanes:
    """Adds the densities' part that is free of b. The prior's 2 pi cancels against the quadrature rule's."""
    total += work.zz[0, 0] * -(theta[index.sigma] + _LOG_ROOT_TWO_PI)
    for k in range(index.effects):
        total -= theta[triangle_place(index, k, k)]
    return total


@step
def baseline_at_event(block: int, theta: Floats, index: ParameterIndex, total: Lanes, data: Data) -> Lanes:
    """Adds one cause's."""
    for k in range(len(data.intercept)):
        total += data.event_a[block, k] * theta[index.baseline + k]
    return total


@step
def start_nodes(theta: Floats, index: ParameterIndex, scored: int, work: Work) -> None:
    """Sets the value of one line of nodes, and those of the first `scored` scores that `add_event` does not set."""
    q, b, scores = index.effects, work.b, work.scores
    precision, count = work.precision[q], work.zz[0, 0]
    total, squares = work.zz[0, q], work.zz[q, q]  # of the errors and of their squares, with an intercept of 0
    for k in range(1, q):
        total -= b[k] * work.zz[0, k]
        squares -= 2.0 * b[k] * work.zz[k, q]
        for other in range(1, q):
            squares += b[k] * b[other] * work.zz[k, other]
    for a in range(len(work.beta)):
        level, slope = (work.xz[a, q] - beyond_intercept(work.xz[a], b)) * precision, work.xz[a, 0] * precision
        for node in range(len(scores)):
            scores[node, index.sigma - len(work.beta) + a] = level - slope * work.intercept[node]

    for node in range(len(scores)):
        b[0] = work.intercept[node]
        deviance = (squares - b[0] * (2.0 * total - count * b[0])) * precision
        scores[node, index.sigma] = deviance - count
        for k in range(q):
            row, innovation = triangle_place(index, k, 0), b[k]
            for other in range(first_column(index, k), k):
                innovation += theta[row + other] * b[other]
            scaled = innovation * work.precision[k]
            for other in range(first_column(index, k), k):
                scores[node, row + other] = -scaled * b[other]
            scores[node, row + k] = innovation * scaled - 1.0
            deviance += innovation * scaled
        work.value[node] = -0.5 * deviance
        for place in range(index.eta, index.covariance):
            scores[node, place] = 0.0
        for place in range(index.beta2, scored):
            scores[node, place] = 0.0


@step
def add_event(block: int, theta: Floats, index: ParameterIndex, data: Data, work: Work) -> None:
    """One cause's log hazard at the event, for one line of nodes."""
    for link in range(len(data.z_intercept)):
        first, others = data.event_z[block, link, 0], beyond_intercept(data.event_z[block, link], work.b)
        for node in range(len(work.scores)):
            work.scores[node, index.gamma + link] = shared = first * work.intercept[node] + others
            work.value[node] += theta[index.gamma + link] * shared
    for k in range(len(data.intercept)):
        for node in range(len(work.scores)):
            work.scores[node, index.baseline + k] = data.event_a[block, k]


@step
def add_gaussian_curvature(block: int, index: ParameterIndex, data: Data, work: Work, output: Output) -> None:
    """The posterior mean of these terms' Hessian, which needs only two moments of b."""
    q, posterior, hessian = index.effects, output.posterior[block], work.hessian
    precision, squares = work.precision[q], work.zz[q, q]
    for k in range(q):
        squares -= 2.0 * posterior[k, q] * work.zz[k, q]
        for other in range(q):
            work.square[k, other] = posterior[k, other] + posterior[k, q] * posterior[other, q]
            squares += work.square[k, other] * work.zz[k, other]
    hessian[index.sigma, index.sigma] -= 2.0 * squares * precision
    first = index.sigma - len(work.beta)
    for a in range(len(work.beta)):
        level = work.xz[a, q]
        for k in range(q):
            level -= posterior[k, q] * work.xz[a, k]
        hessian[first + a, index.sigma] -= 2.0 * level * precision
        for other in range(a, len(work.beta)):
            hessian[first + a, first + other] -= data.products[block, a, other] * precision
    for k in range(q):
        row = triangle_place(index, k, 0)
        hessian[row + k, row + k] -= 2.0 * (work.gradient[row + k] + 1.0)
        for left in range(first_column(index, k), k):
            hessian[row + left, row + k] -= 2.0 * work.gradient[row + left]
            for right in range(left, k):
                hessian[row + left, row + right] -= work.square[left, right] * work.precision[k]
