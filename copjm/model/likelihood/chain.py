"""From the parameters to the three inputs of each copula term, and from the term's derivatives back to theta.

The inputs depend on theta through five predictors, with b0 the random intercept and c_k the first entry of z_k(t):

    log H = l + b0 kappa,    residual = (y - mu - z'b) exp(-s),    r
    l = log H at b0 = 0,    mu = x'beta1,    s = log sigma,    kappa = sum_k gamma_k c_k,    r = B(t)'eta

`chain_rule` gives the term's derivatives D in the predictors. With g_u the gradient of predictor u in theta, it is then

    score = sum_u D_u g_u,    Hessian = sum_uv D_uv g_u g_v' + D_l Hessian(l)

All predictors but l are linear, and their g is free of b. So D is summed over the nodes before they multiply it.
Where an association's first entry changes with time, its c_k is 0, l has b0 in it, and a line has a single node.
"""

from itertools import combinations_with_replacement
from typing import Any

from numba.core import cgutils

from copjm.model.arrays import Floats
from copjm.model.chain_rule import Partials, chain_rule
from copjm.model.compiled import step
from copjm.model.hazard.lanes import (
    add_hessian,
    add_part_sums,
    beyond_intercept,
    gradient_size,
    log_cumulative,
    place_of,
    placed_alike,
)
from copjm.model.likelihood.records import CauseWork, LaneModel, Work
from copjm.model.likelihood.terms import LOG_H, OUTPUTS, PRESENT, RESIDUAL, VALUE, R
from copjm.model.parameters import Role
from copjm.model.simd.lanes import ArrayView, Lanes, clear, every_lane, generated, sqrt
from copjm.model.simd.vector import DOUBLE, SINGLE, Vector

# The linear ones are in the order of their parameters in theta, so the Hessian's upper triangle needs only D's.
HAZARD, MEAN, LOG_SIGMA, KAPPA, TAU, PREDICTORS = range(6)
PREDICTOR_OF = {Role.MARKER: MEAN, Role.ERROR: LOG_SIGMA, Role.ASSOCIATION: KAPPA, Role.TAU: TAU}
_REGISTERS = {DOUBLE: 6, SINGLE: 8}  # sums in one loop; more would not stay in the CPU's registers


def _in_predictors(term: ArrayView, intercept: Vector, inverse_sd: Vector, weight: Vector) -> Partials[Vector]:
    one, residual = weight.like(1.0), term[RESIDUAL]
    of_residual: Partials[Vector] = {(MEAN,): -inverse_sd, (LOG_SIGMA,): -residual}
    of_residual |= {(MEAN, LOG_SIGMA): inverse_sd, (LOG_SIGMA, LOG_SIGMA): residual}
    inputs: list[Partials[Vector]] = [{(HAZARD,): one, (KAPPA,): intercept}, of_residual, {(TAU,): one}]
    return chain_rule({key: weight * term[field] for field, key in OUTPUTS.items()}, inputs)


def _set_slopes(terms: ArrayView, intercepts: ArrayView, inverse_sd: Vector, slopes: ArrayView, *nodes: Any) -> None:
    for k, node in enumerate(nodes):
        partials = _in_predictors(terms.row(node), intercepts.row(node)[0], inverse_sd, inverse_sd.like(1.0))
        for u in range(PREDICTORS):
            slopes[k * PREDICTORS + u] = partials[u,]


@generated
def _sum_over_nodes(
    terms: ArrayView, intercepts: ArrayView, weights: ArrayView, inverse_sd: Vector, shrink: Vector, sums: ArrayView
) -> None:
    """Weighted sums of the second derivatives, in the upper triangle of `sums`, and of D_l at [1, 0].

    Those in l are for this line alone. The others are added to what earlier lines left, scaled by `shrink`.
    """
    builder, pairs = terms.builder, combinations_with_replacement(range(PREDICTORS), 2)
    keys = {PREDICTORS: (HAZARD,), **{u * PREDICTORS + v: (u, v) for u, v in pairs}}
    at_once = _REGISTERS[terms.precision]
    for items in (list(keys)[k : k + at_once] for k in range(0, len(keys), at_once)):
        totals = {item: ArrayView(builder, cgutils.alloca_once(builder, shrink.value.type), []) for item in items}
        for item in items:
            totals[item][0] = shrink.like(0.0) if HAZARD in keys[item] else sums[item] * shrink
        with cgutils.for_range(builder, terms.shape[0]) as loop:
            node = loop.index
            partials = _in_predictors(terms.row(node), intercepts.row(node)[0], inverse_sd, weights.row(node)[0])
            for item in items:
                totals[item][0] += partials[keys[item]]
        for item in items:
            sums[item] = totals[item][0]


@step
def set_visits(block: int, theta: Floats, model: LaneModel, own: CauseWork, work: Work) -> None:
    first, own.kappa[0] = model.first_slot[block], 0.0
    for k in range(len(model.data.z_intercept)):
        own.kappa[0] += theta[model.places.gamma + k] * model.data.z_intercept[k]
    for j in range(model.bounds[block, 2]):
        r, visit = every_lane(0.0, own.kappa), model.data.visits[first + j]
        for i in range(len(model.place)):
            if model.predictor[i] == TAU:
                r += theta[model.place[i]] * model.gradients[first + j, i]
        residual = visit[len(visit) - 1]
        for a in range(len(work.beta)):
            residual -= work.beta[a] * visit[a]
        own.visits[j, R], own.visits[j, PRESENT] = r, model.present[first + j]
        own.residual[j] = residual


@step
def set_line(block: int, theta: Floats, model: LaneModel, own: CauseWork, work: Work) -> None:
    """What the nodes of one line share."""
    first = model.first_slot[block]
    for j in range(model.bounds[block, 0], model.bounds[block, 2]):
        own.on_line[j, 0] = own.log_risk[0] + log_cumulative(first, j, theta, work.b, model.hazard, own.hazard)
        own.on_line[j, 1] = own.residual[j] - beyond_intercept(model.data.visits[first + j, len(work.beta) :], work.b)


@step
def set_inputs(block: int, model: LaneModel, own: CauseWork, work: Work) -> None:
    """log H and the residual of every slot, for one line of nodes."""
    inverse_sd, kappa = sqrt(work.precision[len(work.b)]), own.kappa[0]
    for node in range(len(work.intercept)):
        intercept = work.intercept[node]
        for j in range(model.bounds[block, 0], model.bounds[block, 2]):
            own.terms[j, node, LOG_H] = own.on_line[j, 0] + kappa * intercept
            own.terms[j, node, RESIDUAL] = (own.on_line[j, 1] - intercept) * inverse_sd


def _scores_of(width: int) -> Any:
    """For three or four nodes at once, since each sum waits for its last term. Past the end, the last is repeated."""
    set_slopes = generated(lambda *arguments: _set_slopes(*arguments[: 4 + width]))

    def add(block: int, model: LaneModel, own: CauseWork, work: Work) -> None:
        first, start, stop = model.first_slot[block], model.bounds[block, 0], model.bounds[block, 2]
        inverse_sd, slopes = sqrt(work.precision[len(work.b)]), own.slopes
        scores, last = work.scores, len(work.value) - 1
        for a in range(0, last + 1, width):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            for j in range(start, stop):
                set_slopes(own.terms[j], work.intercept, inverse_sd, slopes[j], a, b, c, d)
                for entry in range(gradient_size(first + j, model.hazard)):
                    place = place_of(entry, model.hazard.first_part[first + j], model.hazard)
                    g = own.hazard.gradients[j, entry]
                    of_a, of_b, of_c, of_d = scores[a, place], scores[b, place], scores[c, place], scores[d, place]
                    scores[a, place] = of_a + slopes[j, 0, HAZARD] * g
                    scores[b, place] = of_b + slopes[j, 1, HAZARD] * g
                    scores[c, place] = of_c + slopes[j, 2, HAZARD] * g
                    if width == 4:
                        scores[d, place] = of_d + slopes[j, 3, HAZARD] * g
            for i in range(len(model.place)):
                place, u = model.place[i], model.predictor[i]
                of_a, of_b, of_c, of_d = scores[a, place], scores[b, place], scores[c, place], scores[d, place]
                for j in range(start, stop):
                    g = model.gradients[first + j, i]
                    of_a += slopes[j, 0, u] * g
                    of_b += slopes[j, 1, u] * g
                    of_c += slopes[j, 2, u] * g
                    if width == 4:
                        of_d += slopes[j, 3, u] * g
                scores[a, place], scores[b, place], scores[c, place] = of_a, of_b, of_c
                if width == 4:
                    scores[d, place] = of_d

    return step(add)


_add_threes, _add_fours = _scores_of(3), _scores_of(4)


@step
def add_scores(block: int, model: LaneModel, own: CauseWork, work: Work) -> None:
    """Adds the terms and their scores to one line of nodes."""
    for node in range(len(work.value)):
        total = work.value[node]
        for j in range(model.bounds[block, 0], model.bounds[block, 2]):
            total += own.terms[j, node, VALUE]
        work.value[node] = total
    if len(work.value) % 4 == 0:
        _add_fours(block, model, own, work)
    else:
        _add_threes(block, model, own, work)


@step
def add_line_curvature(block: int, shrink: Lanes, model: LaneModel, own: CauseWork, work: Work) -> None:
    """Multiplies in the gradient of l, for one line of nodes. What earlier lines left is scaled by `shrink`."""
    first, inverse_sd = model.first_slot[block], sqrt(work.precision[len(work.b)])
    for j in range(model.bounds[block, 0], model.bounds[block, 2]):
        line = own.linear[j]
        _sum_over_nodes(own.terms[j], work.intercept, work.value, inverse_sd, shrink, line)
        add_hessian(first, j, (line[1, 0], line[HAZARD, HAZARD], shrink), model.hazard, own.hazard, work.hessian)
        for entry in range(gradient_size(first + j, model.hazard)):
            g = own.hazard.gradients[j, entry]
            for u in range(1, PREDICTORS):
                own.mixed[j, entry, u] = own.mixed[j, entry, u] * shrink + g * line[HAZARD, u]


@step
def _add_mixed(first: int, start: int, stop: int, model: LaneModel, own: CauseWork, work: Work) -> None:
    """For a run of slots whose gradients of l have the same places."""
    for entry in range(gradient_size(first + start, model.hazard)):
        other = place_of(entry, model.hazard.first_part[first + start], model.hazard)
        for i in range(len(model.place)):
            place, u, total = model.place[i], model.predictor[i], every_lane(0.0, own.kappa)
            for j in range(start, stop):
                total += own.mixed[j, entry, u] * model.gradients[first + j, i]
            work.hessian[min(place, other), max(place, other)] += total * (2.0 if other == place else 1.0)


@step
def add_linear_curvature(block: int, model: LaneModel, own: CauseWork, work: Work) -> None:
    """Multiplies in the gradients of the linear predictors, after the last line, and clears the sums."""
    first, start, stop = model.first_slot[block], model.bounds[block, 0], model.bounds[block, 2]
    gradients, places, last = model.gradients, model.place, len(model.place) - 1
    for i in range(last + 1):
        # Two columns at once. Past the end, the last column is repeated.
        for a in range(i, last + 1, 2):
            b, row = min(a + 1, last), places[i]
            u, of_a, of_b = model.predictor[i], model.predictor[a], model.predictor[b]
            with_a, with_b = work.hessian[row, places[a]], work.hessian[row, places[b]]
            for j in range(start, stop):
                with_a += own.linear[j, u, of_a] * gradients[first + j, i] * gradients[first + j, a]
                with_b += own.linear[j, u, of_b] * gradients[first + j, i] * gradients[first + j, b]
            work.hessian[row, places[a]], work.hessian[row, places[b]] = with_a, with_b
    run = start
    for j in range(start, stop):
        add_part_sums(first, j, model.hazard, own.hazard, work.hessian)
        if j + 1 == stop or not placed_alike(first + j, first + j + 1, model.hazard):
            _add_mixed(first, run, j + 1, model, own, work)
            run = j + 1
    clear(own.linear[start:stop])
    for j in range(start, stop):
        clear(own.mixed[j, : gradient_size(first + j, model.hazard)])
