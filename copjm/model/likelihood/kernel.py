"""One pass over the quadrature nodes, for the log-likelihood with its gradient and Hessian.

With the nodes held still, the score is the posterior mean of the complete-data score, and the Hessian is the mean of
the complete-data Hessian plus the variance of that score (Louis 1982). Nodes are visited a line at a time, along the
intercept's axis. Sums are kept relative to the largest integrand so far, and shrink when a larger one comes.
Given b and the measurements, competing causes are independent, so each adds its own terms to the log integrand.
"""

import math
from typing import Any

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import kernel, step, step_returning_lanes
from copjm.model.dense import packed
from copjm.model.hazard.lanes import set_parts
from copjm.model.likelihood import chain, gaussian, level, subject_terms
from copjm.model.likelihood.cliffs import grade_line, seek_cliffs
from copjm.model.likelihood.nodes import adapt_nodes, place_nodes
from copjm.model.likelihood.packing import unpacked
from copjm.model.likelihood.records import CauseWork, LaneModel, Nodes, Output, Work
from copjm.model.likelihood.rounding import excess_of_integrand, excess_of_tau, excess_of_terms
from copjm.model.likelihood.terms import fill_links, fill_terms
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import LaneArray, Lanes, as_lanes, clear, every_lane, exp, is_single, lane_sum, log, maximum


@step
def _set_line(placed: LaneArray, line: Floats, axis: Floats, work: Work) -> None:
    q = len(work.b)
    for k in range(q):
        b = placed[k, q]
        for column in range(1, q):
            b += placed[k, column] * line[column]
        work.b[k] = b
    for node in range(len(axis)):
        work.standard[node], work.log_weights[node] = axis[node, 0], axis[node, 1]
    work.centre[0] = work.b[0]
    work.b[0] += placed[0, 0] * axis[0, 0]  # for a hazard that needs it, whose lines have one node


@step
def _weigh(top: Lanes, line: Floats, work: Work) -> tuple[Lanes, Lanes]:
    """Turns the line's log integrands into weights, and adds its moments. Returns the new top, and the shrinkage."""
    q, moments, previous = len(work.b), work.moments, top
    for node in range(len(work.value)):
        work.value[node] += line[0] + work.log_weights[node]
        top = maximum(work.value[node], top)
    shrink = exp(previous - top)
    total = first = second = every_lane(0.0, top)
    for node in range(len(work.value)):
        weight = work.value[node] = exp(work.value[node] - top)
        total += weight
        first += weight * work.standard[node]
        second += weight * work.standard[node] * work.standard[node]
    moments[0, 0] = moments[0, 0] * shrink + second
    for column in range(1, q + 1):
        moments[0, column] = moments[0, column] * shrink + first * line[column]
        for row in range(1, column + 1):
            moments[row, column] = moments[row, column] * shrink + total * (line[row] * line[column])
    return top, shrink


@step
def _add_score_moments(unscored: int, scored: int, shrink: Lanes, work: Work) -> None:
    scores, weighted, hessian, last = work.scores, work.weighted, work.hessian, scored - 1
    for row in range(unscored, scored):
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
def _normalise(index: ParameterIndex, unscored: int, scored: int, work: Work) -> None:
    inverse = 1.0 / work.moments[index.effects, index.effects]
    for row in range(unscored, scored):
        work.gradient[row] *= inverse
    for row in range(unscored, scored):
        for column in range(row, scored):
            work.hessian[row, column] = work.hessian[row, column] * inverse - work.gradient[row] * work.gradient[column]


@step
def _store(block: int, loglik: Lanes, weight: Lanes, work: Work, output: Output, totals: Floats) -> None:
    size = len(work.gradient)
    output.loglik[block] = loglik
    unknown = every_lane(0.0, work.b)  # 0, unless a derivative is not finite
    for row in range(size):
        output.scores[block, row] = work.gradient[row]
        totals[block, packed(size, row)] = lane_sum(weight * work.gradient[row])
        for column in range(row + 1):
            totals[block, packed(row, column)] = lane_sum(weight * work.hessian[column, row])
        unknown += 0.0 * work.hessian[row, row]
    totals[block, -1] = lane_sum(weight * loglik + unknown)


@step_returning_lanes
def _cause(k: int, models: Any, spaces: Any) -> tuple[LaneModel, CauseWork]:
    return as_lanes(unpacked(models[0][k], models[1])), as_lanes(unpacked(spaces[0][k], spaces[1]))


@step
def _start_cause(block: int, theta: Floats, model: LaneModel, own: CauseWork, work: Work) -> Lanes:
    """What is free of b. Returns the constant part of the log hazard at the event."""
    data, stop = model.data, model.bounds[block, 2]
    own.log_risk[0] = subject_terms.value(block, theta, model.places, data.constant, data.shift, work)
    set_parts(model.first_slot[block], stop, theta, model.hazard, own.hazard)
    chain.set_visits(block, theta, model, own, work)
    fill_links(model.family, model.df, model.tables, own.visits, own.terms, 1, stop)
    return data.event[block] * own.log_risk[0]


@step
def _add_cause(block: int, theta: Floats, model: LaneModel, own: CauseWork, work: Work) -> None:
    """Its terms and their scores, for one line of nodes."""
    start, events, stop = model.bounds[block, 0], model.bounds[block, 1], model.bounds[block, 2]
    gaussian.add_event(block, theta, model.places, model.data, work)
    chain.set_inputs(block, model, own, work)
    fill_terms(model.family, model.df, model.tables, own.visits, own.terms, (start, 1, events, stop))
    chain.add_scores(block, model, own, work)


@kernel
def loglik_kernel(
    wanted: Integers,
    share: tuple[int, int],
    theta: Floats,
    scored: int,
    lines: Floats,
    axis: Floats,
    graded: bool,
    follow: bool,
    models: tuple[Integers, LaneModel],
    spaces: tuple[Integers, CauseWork],
    work_arrays: Work,
    node_arrays: Nodes,
    output_arrays: Output,
    totals: Floats,
) -> None:
    """Evaluates the blocks that have `wanted` this many nodes, from the first of `share` in steps of the second.

    With `follow` the nodes are placed from their anchors; else they stay put.
    `models` and `spaces` are packed, with a row for each cause. The first `scored` entries of theta have scores at the
    nodes. `axis` (m, 2) has the nodes along the intercept's axis and their log weights. `lines` (any, q + 1) has
    each line's log weight, its other coordinates, and a 1. A `graded` axis is evenly spaced, and its nodes may move
    towards cliffs. A row of `totals` gets the block's Hessian, packed, then its gradient, and last its log-likelihood.
    That is NaN for a block that this precision cannot do.
    """
    first, nodes, work = as_lanes(models[1]), as_lanes(node_arrays), as_lanes(work_arrays)
    index, output, causes, m = first.places, as_lanes(output_arrays), len(models[0]), len(work.intercept)
    unscored, last = level.level_place(first.data), len(work.beta) + index.effects
    for block in range(share[0], len(wanted), share[1]):
        if wanted[block] != len(axis):
            continue
        constant = at_event = every_lane(0.0, work.b)
        level.set_coefficients(block, theta, first.data, work)
        gaussian.read_visits(block, theta, index, first.data, work)
        if follow:
            place_nodes(block, theta, index, nodes, work)
        excess = excess_of_terms(nodes.placed[block], first.data.products[block, last, last], work)
        for k in range(causes):
            model, own = _cause(k, models, spaces)
            constant += _start_cause(block, theta, model, own, work)
            excess += excess_of_tau(model.bounds[block, 2], own)
        if is_single(work.b) and lane_sum(excess) != 0:
            totals[block, -1] = math.nan
            continue
        clear(work.moments)
        clear(work.gradient)
        clear(work.hessian)

        top = every_lane(-math.inf, work.b)
        runs = len(axis) // m
        for run in range(len(lines) * runs):
            line, along = lines[run // runs], axis[run % runs * m : run % runs * m + m]
            _set_line(nodes.placed[block], line, along, work)
            scale, reach = nodes.placed[block, 0, 0], axis[-1, 0]
            for k in range(causes):
                model, own = _cause(k, models, spaces)
                chain.set_line(block, theta, model, own, work)
                if graded:
                    seek_cliffs(block, scale, reach, model, own, work)
            grade_line(reach, nodes.anchor[block, 0, 0], work)
            for node in range(m):
                work.intercept[node] = work.centre[0] + scale * work.standard[node]
            gaussian.start_nodes(theta, index, scored, work)
            for k in range(causes):
                model, own = _cause(k, models, spaces)
                _add_cause(block, theta, model, own, work)
            top, shrink = _weigh(top, line, work)
            _add_score_moments(unscored, scored, shrink, work)
            for k in range(causes):
                model, own = _cause(k, models, spaces)
                chain.add_line_curvature(block, shrink, model, own, work)

        for k in range(causes):
            model, own = _cause(k, models, spaces)
            chain.add_linear_curvature(block, model, own, work)
        _normalise(index, unscored, scored, work)
        adapt_nodes(block, nodes, work, output)
        gaussian.add_gaussian_curvature(block, index, first.data, work, output)
        level.spread_level(block, first.data, work)
        constant = gaussian.constant_terms(theta, index, constant, work)
        for k in range(causes):
            model, _ = _cause(k, models, spaces)
            subject_terms.add_constant(block, theta, model.places, model.data, work)
            at_event += subject_terms.add_at_event(block, theta, model.places, model.data, work)
            constant = gaussian.baseline_at_event(block, theta, model.places, constant, model.data)
        volume = work.moments[index.effects, index.effects]
        for k in range(index.effects):
            volume *= nodes.placed[block, k, k]
        _store(block, top + log(volume) + at_event + constant, first.weight[block], work, output, totals)
        if is_single(work.b) and lane_sum(excess_of_integrand(top)) != 0:
            totals[block, -1] = math.nan
