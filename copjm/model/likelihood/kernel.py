"""One pass over the quadrature nodes, for the log-likelihood with its gradient and Hessian.

With the nodes held still, the score is the posterior mean of the complete-data score, and the Hessian is the mean of
the complete-data Hessian plus the variance of that score (Louis 1982). Nodes are visited a line at a time, along the
intercept's axis. Sums are kept relative to the largest integrand so far, and shrink when a larger one comes.
"""

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import kernel, step
from copjm.model.hazard.lanes import set_parts
from copjm.model.likelihood import chain, gaussian, subject_terms
from copjm.model.likelihood.nodes import adapt_nodes, place_nodes
from copjm.model.likelihood.records import LaneModel, Nodes, Output, Work
from copjm.model.likelihood.terms import fill_links, fill_terms
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import LaneArray, Lanes, as_lanes, clear, every_lane, exp, lane_sum, log, maximum


@step
def _set_line(placed: LaneArray, line: Floats, axis: Floats, work: Work) -> None:
    q = len(work.b)
    for k in range(q):
        b = placed[k, q]
        for column in range(1, q):
            b += placed[k, column] * line[column]
        work.b[k] = b
    for node in range(len(axis)):
        work.intercept[node] = work.b[0] + placed[0, 0] * axis[node, 0]


@step
def _weigh(top: Lanes, line: Floats, axis: Floats, work: Work) -> tuple[Lanes, Lanes]:
    """Turns the line's log integrands into weights, and adds its moments. Returns the new top, and the shrinkage."""
    q, moments, previous = len(work.b), work.moments, top
    for node in range(len(axis)):
        work.value[node] += line[0] + axis[node, 1]
        top = maximum(work.value[node], top)
    shrink = exp(previous - top)
    total = first = second = every_lane(0.0)
    for node in range(len(axis)):
        weight = work.value[node] = exp(work.value[node] - top)
        total += weight
        first += weight * axis[node, 0]
        second += weight * axis[node, 0] ** 2
    moments[0, 0] = moments[0, 0] * shrink + second
    for column in range(1, q + 1):
        moments[0, column] = moments[0, column] * shrink + first * line[column]
        for row in range(1, column + 1):
            moments[row, column] = moments[row, column] * shrink + total * (line[row] * line[column])
    return top, shrink


@step
def _add_score_moments(scored: int, shrink: Lanes, work: Work) -> None:
    scores, weighted, hessian, last = work.scores, work.weighted, work.hessian, scored - 1
    for row in range(scored):
        total = work.gradient[row] * shrink
        for node in range(len(scores)):
            weighted[node] = work.value[node] * scores[node, row]
            total += weighted[node]
        work.gradient[row] = total
        # Four columns at once, since each sum waits for its last term. Past the end, the last column is repeated.
        for a in range(row, scored, 4):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            with_a, with_b = hessian[row, a] * shrink, hessian[row, b] * shrink
            with_c, with_d = hessian[row, c] * shrink, hessian[row, d] * shrink
            for node in range(len(scores)):
                with_a += weighted[node] * scores[node, a]
                with_b += weighted[node] * scores[node, b]
                with_c += weighted[node] * scores[node, c]
                with_d += weighted[node] * scores[node, d]
            hessian[row, a], hessian[row, b], hessian[row, c], hessian[row, d] = with_a, with_b, with_c, with_d


@step
def _normalise(index: ParameterIndex, scored: int, work: Work) -> None:
    inverse = 1.0 / work.moments[index.effects, index.effects]
    for row in range(scored):
        work.gradient[row] *= inverse
    for row in range(scored):
        for column in range(row, scored):
            work.hessian[row, column] = work.hessian[row, column] * inverse - work.gradient[row] * work.gradient[column]


@step
def _store(block: int, loglik: Lanes, weight: Lanes, work: Work, output: Output, totals: Floats) -> None:
    size = len(work.gradient)
    output.loglik[block] = loglik
    totals[block, size, size] = lane_sum(weight * loglik)
    for row in range(size):
        output.scores[block, row] = work.gradient[row]
        totals[block, row, size] = totals[block, size, row] = lane_sum(weight * work.gradient[row])
        for column in range(row, size):
            totals[block, row, column] = totals[block, column, row] = lane_sum(weight * work.hessian[row, column])


@kernel
def loglik_kernel(
    blocks: Integers,
    theta: Floats,
    index: ParameterIndex,
    family: int,
    df: float,
    lines: Floats,
    axis: Floats,
    follow: bool,
    model_arrays: LaneModel,
    work_arrays: Work,
    node_arrays: Nodes,
    output_arrays: Output,
    totals: Floats,
) -> None:
    """Evaluates some blocks. With `follow` the nodes are placed from their anchors; else they stay put.

    `axis` (m, 2) has the nodes along the intercept's axis and their log weights. `lines` (m^(q - 1), q + 1) has each
    line's log weight, its other coordinates, and a 1. `totals` (blocks, P + 1, P + 1) gets each block's Hessian,
    bordered by its gradient, with its log-likelihood in the corner.
    """
    model, nodes, work = as_lanes(model_arrays), as_lanes(node_arrays), as_lanes(work_arrays)
    data, output, scored, m = model.data, as_lanes(output_arrays), model.hazard.scored, len(work.intercept)
    for position in range(len(blocks)):
        block = blocks[position]
        start, events, stop = model.bounds[block, 0], model.bounds[block, 1], model.bounds[block, 2]
        log_risk = subject_terms.value(block, theta, index, data.constant, data.shift, work)
        gaussian.read_visits(block, theta, index, data, work)
        if follow:
            place_nodes(block, theta, index, nodes, work)
        set_parts(data.first_slot[block], stop, theta, model.hazard, work.hazard)
        chain.set_visits(block, theta, model, work)
        fill_links(family, df, model.tables, work.visits, work.terms, 1, stop)
        clear(work.moments)
        clear(work.gradient)
        clear(work.hessian)

        top = every_lane(-1e300)
        runs = len(axis) // m
        for run in range(len(lines) * runs):
            line, along = lines[run // runs], axis[run % runs * m : run % runs * m + m]
            _set_line(nodes.placed[block], line, along, work)
            gaussian.start_nodes(block, theta, index, scored, data, work)
            chain.set_inputs(block, theta, index, log_risk, model, work)
            fill_terms(family, df, model.tables, work.visits, work.terms, (start, 1, events, stop))
            chain.add_scores(block, index, model, work)
            top, shrink = _weigh(top, line, along, work)
            _add_score_moments(scored, shrink, work)
            chain.add_line_curvature(block, index, shrink, model, work)

        chain.add_linear_curvature(block, model, work)
        _normalise(index, scored, work)
        adapt_nodes(block, nodes, work, output)
        gaussian.add_gaussian_curvature(block, index, data, work, output)
        subject_terms.add_constant(block, index, data, work)
        at_event = subject_terms.add_at_event(block, theta, index, data, work)
        volume = work.moments[index.effects, index.effects]
        for k in range(index.effects):
            volume *= nodes.placed[block, k, k]
        loglik = top + log(volume) + at_event + gaussian.constant_terms(block, theta, index, log_risk, data, work)
        _store(block, loglik, model.weight[block], work, output, totals)
