"""Crowds a line's nodes round the cliff that a tau near 1 or -1 puts in the integrand.

Any copula then nearly fixes U at V, or at 1 - V. So along a line, with z its standard coordinate, a visit's term falls
to nothing over a width of about exp(-|r|) in

    g(z) = sign(r) score(z) - Q(log H(z)),    Q the normal quantile of u = 1 - exp(-H)

at g = 0. Survival needs g > 0, and an event has a ridge there. The trapezoidal rule is then taken in s, with

    z(s) = cliff + h log((1 + a e^s) / (1 + a e^-s))

whose slope grows from about 2 a h at the cliff to h far from it. With a = 1 it is a straight line. Each subject has its
own cliff and a on each line. A misjudged cliff costs accuracy, which the check of two rules sees.
"""

import math
from typing import Any

from copjm.model.compiler.tracing import loop, when
from copjm.model.compiler.vector import Vector
from copjm.model.jets import Jet, Tables
from copjm.model.likelihood.kernel.records import Pass, Rule, Terms, TermsWork, Work
from copjm.model.likelihood.kernel.slots import Slots, at_intercept
from copjm.model.likelihood.terms import Case, Interval

# The worst cliff so far. The last four are log H and the signed score at z = 0, each with its slope in z.
_SEVERITY, _WIDTH, _LOG_H, _LOG_H_SLOPE, _SCORE, _SCORE_SLOPE, CLIFF_FIELDS = range(7)
GENTLE_R = 1.5  # no cliff is sought below a tau of 0.64
_HARMLESS = -30.0  # the log of an error that counts as none
_NEWTON_STEPS = 3
_FAR_SLOPE, _NEAR_SLOPE = 1.6, 4.0  # h, and 2 a h in widths of the cliff
_BEYOND = 3.0  # a cliff this far past the end of a line may still lie on it, since its place is first guessed
_LEAST_SPREAD = 0.8  # of a line with a cliff, relative to f(b | y)


def grade_line(formula: Interval, terms: Terms, own: TermsWork, work: Work, rule: Rule, task: Pass, block: int) -> None:
    """This kernel seeks cliffs among one cause's intervals, and moves an even rule's nodes towards the worst so far.

    Of several linked markers it heeds the first.
    """
    slots, reach, scale = Slots(terms, own, work, block), rule.axis[rule.axis.shape[0] - 1, 0], task.placed[block, 0, 0]
    for slot, inputs, slopes in slots.inputs(formula):
        (log_h, (score, *_), (r, *_)), (log_h_on, (score_on, *_), _) = (
            formula.copula_inputs(at_intercept(inputs, slopes, work.b[0] + scale * z)) for z in (0, 1)
        )
        sign, steepness = r.value.sign(), abs(r.value) * inputs.data[1]  # 0 where the marker was not measured
        line = [log_h.value, (log_h_on - log_h).value, score.value * sign, (score_on - score).value * sign]
        with when((steepness > GENTLE_R).any()):
            fatal = terms.case[slots.first + slot].real() > Case.SURVIVED.value
            _keep_the_worse(inputs.table, line, steepness, fatal, reach, work.cliff)
    with when((work.cliff[_SEVERITY] > 0).any()):
        _crowd(slots.table(formula), work.cliff, reach, task.anchor[block, 0, 0], work.axis.head(rule.axis.shape[0]))


def _gap(table: Tables, line: list[Any], z: Any) -> tuple[Any, Any]:
    """Returns g, and its slope, which is kept from 0."""
    log_h, log_h_slope, score, score_slope = line
    quantile = table("normal_quantile", Jet.variable((log_h + log_h_slope * z).at_most(10.0).at_least(-100.0), 0))
    slope = score_slope - quantile.partial(0) * log_h_slope
    return score + score_slope * z - quantile.value, slope + slope.sign() * 1e-9


def _keep_the_worse(table: Tables, line: list[Any], steepness: Vector, fatal: Any, reach: Vector, worst: Any) -> None:
    """A missed cliff's error goes as the density there over its width squared. Those behind another hardly count."""
    gap, slope = _gap(table, line, 0.0)
    width, distance = (-steepness).exp(), gap / abs(slope)
    distance = fatal.where(-abs(distance), distance)
    severity = (abs(slope) / width).log() * 2.0 - distance * abs(distance) * 0.5 - _HARMLESS
    worse = (abs(distance) < reach + _BEYOND).where((steepness > 0).where(severity, 0.0), 0.0) > worst[_SEVERITY]
    for place, value in enumerate([severity, width, *line]):
        worst[place] = worse.where(value, worst[place])


def _crowd(table: Tables, worst: Any, reach: Vector, narrowing: Vector, axis: Any) -> None:
    """`narrowing` is the first effect's posterior SD on a line, relative to that of f(b | y)."""
    # Beside an event's ridge the t copula has heavy tails, which reach as far as f(b | y) does.
    found = worst[_SEVERITY] > 0
    widening = found.where((_LEAST_SPREAD / narrowing).at_least(1.0), 1.0)
    h, reach = widening * _FAR_SLOPE, reach * widening
    cliff, furthest = Vector.of(0.0), reach + 2 * _BEYOND
    for _ in range(_NEWTON_STEPS):
        gap, slope = _gap(table, [worst[place] for place in range(_LOG_H, CLIFF_FIELDS)], cliff)
        cliff = (cliff - gap / slope).at_most(furthest).at_least(-furthest)
    a = found.where((worst[_WIDTH] / abs(slope) * _NEAR_SLOPE / (2 * h)).at_most(1.0).at_least(1e-8), 1.0)

    def inverse(z: Vector) -> Any:
        half = (z - cliff) * 0.5 / h
        x = (half.exp() - (-half).exp()) * 0.5 / a
        return half + (abs(x) + (x * x + 1).sqrt()).log() * x.sign()

    first = inverse(-reach)
    spacing = (inverse(reach) - first) / (axis.shape[0].real() - 1)
    for node in loop(axis.shape[0]):
        growth = (first + spacing * node.real()).exp()
        up, down = a * growth, a / growth
        slope = (up + down + 2 * a * a) / ((1 + up) * (1 + down)) * h
        axis[node, 0] = cliff + ((1 + up) / (1 + down)).log() * h
        axis[node, 1] = (slope * spacing * (1 / math.sqrt(2 * math.pi))).log()
