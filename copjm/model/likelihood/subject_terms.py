"""The terms of the log hazard that are one number for a subject, whatever its random effects are:

    rho = w'beta2 + sum_k gamma_k (x_k'beta1 + level_k)

Over the columns that never change, rho acts as the baseline's intercept does, so the derivatives in rho follow from
those in alpha. The kernel then needs no work at the nodes for these columns. With J the gradient of rho:

    score += l_rho J,    Hessian += l_rho,theta J' + J l_rho,theta' + l_rho,rho J J' + l_rho Hessian(rho)

Over the other columns, at the event, it is simply added to the log-likelihood.
"""

from copjm.model.arrays import Floats
from copjm.model.compiled import step
from copjm.model.likelihood.records import Data, SubjectRows, Work
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import LaneArray, Lanes, clear, every_lane


@step
def value(block: int, theta: Floats, index: ParameterIndex, rows: SubjectRows, shift: LaneArray, work: Work) -> Lanes:
    """rho. Its gradient is left in `work`."""
    total, jacobian = every_lane(0.0, work.b), work.jacobian
    clear(jacobian)
    for a in range(rows.w.shape[1]):
        jacobian[index.beta2 + a] = rows.w[block, a]
        total += theta[index.beta2 + a] * rows.w[block, a]
    for k in range(rows.x.shape[1]):
        mean = rows.level[block, k]
        for a in range(index.sigma):
            jacobian[a] += theta[index.gamma + k] * rows.x[block, k, a]
            mean += (theta[a] + shift[a]) * rows.x[block, k, a]
        jacobian[index.gamma + k] = mean
        total += theta[index.gamma + k] * mean
    return total


@step
def add_constant(block: int, theta: Floats, index: ParameterIndex, data: Data, work: Work) -> None:
    """One cause's. Its rho is free of the other causes' alphas, so the causes can be added in turn."""
    value(block, theta, index, data.constant, data.shift, work)
    links, covariates = data.constant.x.shape[1], data.constant.w.shape[1]
    hessian, along, jacobian = work.hessian, work.along, work.jacobian
    slope = bend = every_lane(0.0, work.b)
    for row in range(index.size):
        total = every_lane(0.0, work.b)
        for k in range(len(data.intercept)):
            total += data.intercept[k] * hessian[min(row, index.baseline + k), max(row, index.baseline + k)]
        along[row] = total
    for k in range(len(data.intercept)):
        slope += data.intercept[k] * work.gradient[index.baseline + k]
        bend += data.intercept[k] * along[index.baseline + k]
    for row in range(index.size):
        along[row] += 0.5 * bend * jacobian[row]
    for place in range(index.size):
        of_mean = links > 0 and (place < index.sigma or index.gamma <= place < index.gamma + links)
        if of_mean or index.beta2 <= place < index.beta2 + covariates:
            for row in range(place + 1):
                hessian[row, place] += along[row] * jacobian[place]
            for column in range(place, index.size):
                hessian[place, column] += along[column] * jacobian[place]
    _add_first_order(block, index, slope, data.constant, work)


@step
def add_at_event(block: int, theta: Floats, index: ParameterIndex, data: Data, work: Work) -> Lanes:
    """Returns the term itself."""
    total = value(block, theta, index, data.at_event, data.shift, work)
    _add_first_order(block, index, every_lane(1.0, total), data.at_event, work)
    return total


@step
def _add_first_order(block: int, index: ParameterIndex, slope: Lanes, rows: SubjectRows, work: Work) -> None:
    for place in range(index.size):
        work.gradient[place] += slope * work.jacobian[place]
    for k in range(rows.x.shape[1]):
        for a in range(index.sigma):
            work.hessian[a, index.gamma + k] += slope * rows.x[block, k, a]
