"""The chain rule from the cells' three inputs to the parameters, shared by all families."""

from copjm.model.compiled import step
from copjm.model.likelihood.inputs import MEAN, SHARE, VARIANCE
from copjm.model.likelihood.records import Data, Exposure, Terms, Work
from copjm.model.likelihood.terms import D_E, D_EE, D_ER, D_H, D_HE, D_HH, D_HR, D_R, D_RR, RESIDUAL, TERM
from copjm.model.matrices import Floats
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import Lanes, every_lane, sqrt

# Second derivatives that still lack a visit's x or B-spline, summed over the nodes so that those multiply them once.
_X_X, _X_SIGMA, _X_GAMMA, _X_R, _R_SIGMA, _R_GAMMA, _R_R = range(VARIANCE + 1, VARIANCE + 8)
_X_RATE, _R_RATE = range(SHARE + 1, SHARE + 3)
SLOT_FIELDS, SPAN_FIELDS = _R_R + 1, _R_RATE + 1


@step
def add_cell_scores(
    block: int, index: ParameterIndex, data: Data, exposure: Exposure, terms: Terms, work: Work
) -> None:
    first, cells, scores = data.first_slot[block], work.cells, work.scores
    start, stop = exposure.bounds[block, 0], exposure.bounds[block, 2]
    offset, inverse_sd = exposure.first_span[first], sqrt(work.precision[index.effects])
    for node in range(len(scores)):
        value = gamma = sigma = every_lane(0.0)
        for j in range(start, stop):
            d_h, d_e, d_r = cells[j, node, D_H], cells[j, node, D_E], cells[j, node, D_R]
            value += cells[j, node, TERM]
            gamma += d_h * (work.intercept[node] + work.slots[j, MEAN])
            for span in range(exposure.first_span[first + j], exposure.first_span[first + j + 1]):
                scores[node, index.rates + exposure.piece[span]] += d_h * work.spans[span - offset, SHARE]
            if j > 0:
                sigma += d_e * cells[j, node, RESIDUAL]
                d_mean = d_e * inverse_sd
                for a in range(index.sigma):
                    scores[node, a] -= d_mean * data.x[first + j, a]
                for k in range(index.covariance - index.eta):
                    scores[node, index.eta + k] += d_r * terms.basis[first + j, k]
        work.value[node] += value
        scores[node, index.gamma] += gamma
        scores[node, index.sigma] -= sigma


@step
def add_cell_curvature(
    block: int, index: ParameterIndex, shrink: Lanes, data: Data, exposure: Exposure, work: Work
) -> None:
    """Adds one line of nodes, whose weights are in `work.value`. What was summed before is scaled by `shrink`."""
    first, cells, slots, spans, hessian = data.first_slot[block], work.cells, work.slots, work.spans, work.hessian
    offset, nodes, zero = exposure.first_span[first], len(work.value), every_lane(0.0)
    for j in range(exposure.bounds[block, 0], exposure.bounds[block, 2]):
        low, high = exposure.first_span[first + j] - offset, exposure.first_span[first + j + 1] - offset
        h = hh = hh_gamma = gamma_gamma = zero
        for node in range(nodes):
            slope, weighted = work.intercept[node] + slots[j, MEAN], work.value[node] * cells[j, node, D_HH]
            h += work.value[node] * cells[j, node, D_H]
            hh += weighted
            hh_gamma += weighted * slope
            gamma_gamma += weighted * slope * slope
        hessian[index.gamma, index.gamma] += gamma_gamma + h * slots[j, VARIANCE]
        for span in range(low, high):
            rate, share = index.rates + exposure.piece[offset + span], spans[span, SHARE]
            hessian[index.gamma, rate] += share * (hh_gamma + h * (spans[span, MEAN] - slots[j, MEAN]))
            hessian[rate, rate] += share * h
            for other in range(low, high):
                other_rate = index.rates + exposure.piece[offset + other]
                if other_rate >= rate:
                    hessian[rate, other_rate] += share * (hh - h) * spans[other, SHARE]
        if j == 0:
            continue

        he = he_gamma = he_sigma = gamma_sigma = hr = hr_gamma = zero
        for node in range(nodes):
            slope, residual = work.intercept[node] + slots[j, MEAN], cells[j, node, RESIDUAL]
            with_e, with_r = work.value[node] * cells[j, node, D_HE], work.value[node] * cells[j, node, D_HR]
            he += with_e
            he_gamma += with_e * slope
            he_sigma += with_e * residual
            gamma_sigma += with_e * slope * residual
            hr += with_r
            hr_gamma += with_r * slope
        hessian[index.sigma, index.gamma] -= gamma_sigma
        slots[j, _X_GAMMA] = slots[j, _X_GAMMA] * shrink - he_gamma
        slots[j, _R_GAMMA] = slots[j, _R_GAMMA] * shrink + hr_gamma
        for span in range(low, high):
            share = spans[span, SHARE]
            hessian[index.sigma, index.rates + exposure.piece[offset + span]] -= share * he_sigma
            spans[span, _X_RATE] = spans[span, _X_RATE] * shrink - share * he
            spans[span, _R_RATE] = spans[span, _R_RATE] * shrink + share * hr

        ee = e_sigma = sigma_sigma = er = r_sigma = rr = zero
        for node in range(nodes):
            weight, residual = work.value[node], cells[j, node, RESIDUAL]
            scaling = weight * (cells[j, node, D_EE] * residual + cells[j, node, D_E])
            ee += weight * cells[j, node, D_EE]
            e_sigma += scaling
            sigma_sigma += scaling * residual
            er += weight * cells[j, node, D_ER]
            r_sigma += weight * cells[j, node, D_ER] * residual
            rr += weight * cells[j, node, D_RR]
        hessian[index.sigma, index.sigma] += sigma_sigma
        slots[j, _X_X] = slots[j, _X_X] * shrink + ee
        slots[j, _X_SIGMA] = slots[j, _X_SIGMA] * shrink + e_sigma
        slots[j, _X_R] = slots[j, _X_R] * shrink - er
        slots[j, _R_SIGMA] = slots[j, _R_SIGMA] * shrink - r_sigma
        slots[j, _R_R] = slots[j, _R_R] * shrink + rr


@step
def add_visit_curvature(
    block: int, index: ParameterIndex, data: Data, exposure: Exposure, terms: Terms, work: Work
) -> None:
    """Multiplies each visit's x and B-splines into its sums, after the last node."""
    first, slots, spans, hessian = data.first_slot[block], work.slots, work.spans, work.hessian
    offset, inverse_sd, basis = (
        exposure.first_span[first],
        sqrt(work.precision[index.effects]),
        index.covariance - index.eta,
    )
    for j in range(1, exposure.bounds[block, 2]):
        slot = first + j
        for a in range(index.sigma):
            x = data.x[slot, a] * inverse_sd
            with_x, with_r = x * inverse_sd * slots[j, _X_X], x * slots[j, _X_R]
            for other in range(a, index.sigma):
                hessian[a, other] += with_x * data.x[slot, other]
            hessian[a, index.sigma] += x * slots[j, _X_SIGMA]
            hessian[a, index.gamma] += x * slots[j, _X_GAMMA]
            for span in range(exposure.first_span[slot], exposure.first_span[slot + 1]):
                hessian[a, index.rates + exposure.piece[span]] += x * spans[span - offset, _X_RATE]
            for k in range(basis):
                hessian[a, index.eta + k] += with_r * terms.basis[slot, k]
        for k in range(basis):
            spline, eta = terms.basis[slot, k], index.eta + k
            hessian[index.sigma, eta] += spline * slots[j, _R_SIGMA]
            hessian[index.gamma, eta] += spline * slots[j, _R_GAMMA]
            for span in range(exposure.first_span[slot], exposure.first_span[slot + 1]):
                hessian[index.rates + exposure.piece[span], eta] += spline * spans[span - offset, _R_RATE]
            for other in range(k, basis):
                hessian[eta, index.eta + other] += spline * slots[j, _R_R] * terms.basis[slot, other]


@step
def log_risk_of(block: int, theta: Floats, index: ParameterIndex, data: Data) -> Lanes:
    total = every_lane(0.0)
    for a in range(index.size - index.beta2):
        total += theta[index.beta2 + a] * data.w[block, a]
    return total


@step
def add_hazard_covariates(block: int, index: ParameterIndex, data: Data, work: Work) -> None:
    """A baseline covariate moves every log rate alike, so its derivatives follow from theirs."""
    hessian = work.hessian
    for row in range(index.size):
        total = every_lane(0.0)
        for rate in range(index.rates, index.eta):
            total += hessian[min(row, rate), max(row, rate)]
        for column in range(max(row, index.beta2), index.size):
            hessian[row, column] = total * data.w[block, column - index.beta2]
    total = every_lane(0.0)
    for rate in range(index.rates, index.eta):
        total += work.gradient[rate]
    for column in range(index.beta2, index.size):
        work.gradient[column] = total * data.w[block, column - index.beta2]
