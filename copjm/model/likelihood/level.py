"""The marker's first c columns, if they are constant within each subject, act as one column of ones.

Its coefficient is the subject's level nu = sum_a m_a beta1_a, where m has the subject's values. The nodes then need
scores for nu alone, which takes the place of the last of the c. After them, the derivatives in beta1 follow:

    score_a = m_a l_nu,    Hessian_ab = m_a m_b l_nu,nu,    Hessian_a,theta = m_a l_nu,theta

With c = 1 the first column stays as it is, whether or not it is constant, and m is 1. With no column, c is 0.
"""

from copjm.model.arrays import Floats
from copjm.model.compiled import step
from copjm.model.likelihood.records import Data, Work
from copjm.model.simd.lanes import every_lane


@step
def level_place(data: Data) -> int:
    """In theta. Nothing before it has scores at the nodes."""
    return max(int(data.constant_x.shape[1]) - 1, 0)


@step
def set_coefficients(block: int, theta: Floats, data: Data, work: Work) -> None:
    """nu, and then the coefficients of the other columns."""
    place, level = level_place(data), every_lane(0.0, work.beta)
    for a in range(data.constant_x.shape[1]):
        level += theta[a] * data.constant_x[block, a]
    for a in range(len(work.beta)):
        work.beta[a] = level if a == 0 else every_lane(theta[place + a], level)


@step
def spread_level(block: int, data: Data, work: Work) -> None:
    """Turns the derivatives in nu into those in its coefficients."""
    place, m, hessian = level_place(data), data.constant_x[block], work.hessian
    slope, bend = work.gradient[place], hessian[place, place]
    for a in range(len(m)):
        work.gradient[a] = m[a] * slope
        for other in range(a, place + 1):
            hessian[a, other] = m[a] * bend * m[other]
        for other in range(place + 1, len(hessian)):
            hessian[a, other] = m[a] * hessian[place, other]
