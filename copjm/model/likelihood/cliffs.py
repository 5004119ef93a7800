"""Crowds a line's nodes round the cliff that a tau near 1 or -1 puts in the integrand.

Any copula then nearly fixes U at V, or at 1 - V. So along a line, with z its standard coordinate, a visit's term falls
to nothing over a width of about exp(-|r|) in

    g(z) = sign(r) residual(z) - Q(log H(z)),    Q the normal quantile of u = 1 - exp(-H)

at g = 0. Survival needs g > 0, and an event has a ridge there. The trapezoidal rule is then taken in s, with

    z(s) = cliff + h log((1 + a e^s) / (1 + a e^-s))

whose slope grows from about 2 a h at the cliff to h far from it. With a = 1 it is a straight line. Each subject has its
own cliff and a on each line. A misjudged cliff costs accuracy, which the check of two rules sees.
"""

import math

from llvmlite import ir
from numba.core import cgutils

from copjm.model.arrays import Floats
from copjm.model.compiled import step
from copjm.model.copulas import Copula
from copjm.model.likelihood.records import CauseWork, LaneModel, Work
from copjm.model.likelihood.terms import PRESENT, R, tables_of
from copjm.model.simd.lanes import ArrayView, Lanes, clear, generated, lane_sum, maximum, sqrt
from copjm.model.simd.tables import TableKind, look_up
from copjm.model.simd.vector import Vector

# The worst cliff so far. The last four are log H and the signed residual at z = 0, each with its slope in z.
_THREAT, _WIDTH, _LOG_H, _LOG_H_SLOPE, _RESIDUAL, _RESIDUAL_SLOPE, CLIFF_FIELDS = range(7)
_GENTLE_R = 1.5  # no cliff is sought below a tau of 0.64
_NO_THREAT = -30.0
_NEWTON_STEPS = 3
_FAR_SLOPE, _NEAR_SLOPE = 1.6, 4.0  # h, and 2 a h in widths of the cliff
_BEYOND = 3.0  # a cliff this far past the end of a line may still lie on it, since its place is first guessed
_LEAST_SPREAD = 0.8  # of a line with a cliff, relative to f(b | y)


def quantile_table(single: bool) -> Floats:
    tables = tables_of(gaussian := Copula("gaussian"), TableKind.IN_SINGLE if single else TableKind.FULL)
    return tables[list(gaussian.family.functions(math.nan)).index("quantile")]


def _gap(table: ArrayView, line: list[Vector], z: Vector) -> tuple[Vector, Vector]:
    """g and its slope, which is kept from 0."""
    log_h, log_h_slope, residual, residual_slope = line
    quantile, rise, _ = look_up(table.data, (log_h + log_h_slope * z).at_most(10.0).at_least(-100.0))
    slope = residual_slope - rise * log_h_slope
    return residual + residual_slope * z - quantile, slope + slope.sign() * 1e-9


@generated
def _keep_worse(
    table: ArrayView, visit: ArrayView, event: Vector, reach: Vector, worst: ArrayView, *line: Vector
) -> None:
    """A missed cliff's error goes as the density there over its width squared. Those behind another hardly count."""
    sign = visit[R].sign()
    signed = [*line[:2], line[2] * sign, line[3] * sign]
    gap, slope = _gap(table, signed, sign.like(0.0))
    width, distance = (-abs(visit[R])).exp(), gap / abs(slope)
    distance = (event > 0).where(-abs(distance), distance)
    threat = (abs(slope) / width).log() * 2.0 - distance * abs(distance) * 0.5 - _NO_THREAT
    worse = (abs(distance) < reach + _BEYOND).where(threat * visit[PRESENT], 0.0) > worst[_THREAT]
    for field, value in enumerate([threat, width, *signed]):
        worst[field] = worse.where(value, worst[field])


@step
def seek_cliffs(block: int, scale: Lanes, reach: float, model: LaneModel, own: CauseWork, work: Work) -> None:
    """Among one cause's visits. `scale` is the intercept's slope in z."""
    inverse_sd, centre = sqrt(work.precision[len(work.b)]), work.centre[0]
    for j in range(1, model.bounds[block, 2]):
        if lane_sum(maximum(own.visits[j, R] * own.visits[j, R] - _GENTLE_R**2, 0.0)) > 0:
            log_h, kappa = own.on_line[j, 0], own.kappa[0]
            residual, event = (own.on_line[j, 1] - centre) * inverse_sd, 1.0 * (j >= model.bounds[block, 1])
            _keep_worse(
                work.quantiles,
                own.visits[j],
                event,
                reach,
                work.cliff,
                log_h + kappa * centre,
                kappa * scale,
                residual,
                -scale * inverse_sd,
            )


def _asinh(x: Vector) -> Vector:
    return (abs(x) + (x * x + 1).sqrt()).log() * x.sign()


def _place_and_crowding(table: ArrayView, worst: ArrayView, reach: Vector, h: Vector) -> tuple[Vector, Vector]:
    """The cliff's z, and a."""
    cliff, furthest = reach.like(0.0), reach + 2 * _BEYOND
    for _ in range(_NEWTON_STEPS):
        gap, slope = _gap(table, [worst[field] for field in range(_LOG_H, CLIFF_FIELDS)], cliff)
        cliff = (cliff - gap / slope).at_most(furthest).at_least(-furthest)
    crowding = worst[_WIDTH] / abs(slope) * _NEAR_SLOPE / (2 * h)
    return cliff, (worst[_THREAT] > 0).where(crowding.at_most(1.0).at_least(1e-8), 1.0)


@generated
def _set_graded(
    table: ArrayView, worst: ArrayView, reach: Vector, narrowing: Vector, standard: ArrayView, log_weights: ArrayView
) -> None:
    # Beside an event's ridge the t copula has heavy tails, which reach as far as f(b | y) does.
    builder, widening = reach.builder, (worst[_THREAT] > 0).where((_LEAST_SPREAD / narrowing).at_least(1.0), 1.0)
    h, reach = widening * _FAR_SLOPE, reach * widening
    cliff, a = _place_and_crowding(table, worst, reach, h)

    def inverse(z: Vector) -> Vector:
        half = (z - cliff) * 0.5 / h
        return half + _asinh((half.exp() - (-half).exp()) * 0.5 / a)

    def real(number: ir.Value) -> Vector:
        return Vector.broadcast(builder, builder.sitofp(number, ir.DoubleType()), reach.precision)

    first = inverse(-reach)
    spacing = (inverse(reach) - first) / (real(standard.shape[0]) - 1)
    with cgutils.for_range(builder, standard.shape[0]) as loop:
        growth = (first + spacing * real(loop.index)).exp()
        up, down = a * growth, a / growth
        standard.row(loop.index)[0] = cliff + ((1 + up) / (1 + down)).log() * h
        slope = (up + down + 2 * a * a) / ((1 + up) * (1 + down)) * h
        log_weights.row(loop.index)[0] = (slope * spacing * (1 / math.sqrt(2 * math.pi))).log()


@step
def grade_line(reach: float, narrowing: Lanes, work: Work) -> None:
    """Moves the nodes of an even rule over (-reach, reach), if any subject has a cliff, and forgets the cliffs.

    `narrowing` is the intercept's posterior SD on a line, relative to that of f(b | y).
    """
    if lane_sum(work.cliff[_THREAT]) > 0:
        _set_graded(work.quantiles, work.cliff, reach, narrowing, work.standard, work.log_weights)
        clear(work.cliff)
