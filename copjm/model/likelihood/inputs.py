"""What the copula sees of each cell: r, log H and the standardised residual."""

from copjm.model.compiled import step
from copjm.model.likelihood.records import Data, Exposure, Terms, Work
from copjm.model.likelihood.terms import LOG_H, PRESENT, RESIDUAL, R
from copjm.model.matrices import Floats
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import Lanes, every_lane, exp, log, maximum, sqrt, tabulated

# Fields of slots and spans. Weighting time by the hazard, MEAN and VARIANCE are those of z(t)'b less its intercept:
# the first two derivatives of log H in gamma. SHARE is a span's part of its slot's H.
MEAN, VARIANCE, SHARE = range(3)


@step
def set_visits(
    block: int, theta: Floats, index: ParameterIndex, data: Data, exposure: Exposure, terms: Terms, work: Work
) -> None:
    first = data.first_slot[block]
    for j in range(exposure.bounds[block, 2]):
        r = every_lane(0.0)
        for k in range(index.covariance - index.eta):
            r += theta[index.eta + k] * terms.basis[first + j, k]
        work.visits[j, R], work.visits[j, PRESENT] = r, exposure.present[first + j]


@step
def _integrate(span: int, gamma: float, exposure: Exposure, terms: Terms, work: Work) -> tuple[Lanes, Lanes, Lanes]:
    """The log of the integral of exp(gamma z(t)'b) without the intercept, and its MEAN and VARIANCE."""
    q, points = len(work.b), exposure.points
    if points.shape[1] == 0:
        slope = work.b[1] if q > 1 else every_lane(0.0)
        level, rise = slope * exposure.start[span], slope * exposure.width[span]
        value, first, second = tabulated(terms.log_exprel, gamma * rise)
        return exposure.log_width[span] + gamma * level + value, level + rise * first, rise * rise * second
    top = every_lane(-1e300)
    total = mean = square = every_lane(0.0)
    for point in range(points.shape[1]):
        shared = every_lane(0.0)
        for k in range(1, q):
            shared += points[span, point, k] * work.b[k]
        part = points[span, point, 0] + gamma * shared
        previous, top = top, maximum(top, part)
        shrink, weight = exp(previous - top), exp(part - top)
        total = total * shrink + weight
        mean = mean * shrink + weight * shared
        square = square * shrink + weight * shared * shared
    mean /= total
    return top + log(total), mean, square / total - mean * mean


@step
def set_cells(
    block: int,
    theta: Floats,
    index: ParameterIndex,
    log_risk: Lanes,
    data: Data,
    exposure: Exposure,
    terms: Terms,
    work: Work,
) -> None:
    """The inputs of every slot's cells, for one line of nodes."""
    first, gamma, spans = data.first_slot[block], theta[index.gamma], work.spans
    offset, inverse_sd = exposure.first_span[first], sqrt(work.precision[index.effects])
    for j in range(exposure.bounds[block, 0], exposure.bounds[block, 2]):
        low, high = exposure.first_span[first + j] - offset, exposure.first_span[first + j + 1] - offset
        log_h = every_lane(-1e300)
        for span in range(low, high):
            part, spans[span, MEAN], spans[span, VARIANCE] = _integrate(offset + span, gamma, exposure, terms, work)
            spans[span, SHARE] = part + theta[index.rates + exposure.piece[offset + span]]
            log_h = maximum(log_h, spans[span, SHARE])
        if high - low == 1:
            spans[low, SHARE], mean, variance = every_lane(1.0), spans[low, MEAN], spans[low, VARIANCE]
        else:
            total = mean = variance = every_lane(0.0)
            for span in range(low, high):
                spans[span, SHARE] = exp(spans[span, SHARE] - log_h)
                total += spans[span, SHARE]
                mean += spans[span, SHARE] * spans[span, MEAN]
            log_h, inverse = log_h + log(total), 1.0 / total
            mean *= inverse
            for span in range(low, high):
                spans[span, SHARE] *= inverse
                distance = spans[span, MEAN] - mean
                variance += spans[span, SHARE] * (spans[span, VARIANCE] + distance * distance)
        work.slots[j, MEAN], work.slots[j, VARIANCE] = mean, variance

        log_h, residual = log_h + log_risk, work.residual[j]
        for k in range(1, index.effects):
            residual -= data.z[first + j, k] * work.b[k]
        for node in range(len(work.intercept)):
            work.cells[j, node, LOG_H] = log_h + gamma * work.intercept[node]
            work.cells[j, node, RESIDUAL] = (residual - work.intercept[node]) * inverse_sd
