"""Residuals of the marker and of the event time, and the random effects behind them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Floats, Integers, batches, expand, sum_by
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import Intervals, Matrices, histories, joined_matrices
from copjm.model.parameters import Parameters
from copjm.model.spec import Spec

_COUNTS = (3, 4, 6, 9, 13, 19, 28, 41, 61, 91, 137)
_MOST_NODES = (137, 137, 41, 19)  # for each of 1 to 4 random effects
_ROUGH_COUNTS = ((91, 137), (19, 28), (9, 13), (6, 9))  # the same, where the density has edges
_HAZARD_TOLERANCE = 1e-3  # on the change between two rules in one interval's hazard; the finer is kept
_EFFECT_TOLERANCE = 5e-3  # the same for a posterior mean or SD, in posterior SDs
_LAST_RESORT = 20  # times the tolerance: what the finest rule may still change by
_ROUGH_LAST_RESORT = 100
_HALVINGS = 2  # of the time rule's panels, which a fit seldom needs
_MOST_PARTS = 16  # of an interval whose hazard is shared out among causes
_IMPOSSIBLE = -1e20  # a log-likelihood below this has a density of 0 at every node


@dataclass(frozen=True)
class Residuals:
    """A subject's entries are NaN where the model rules its data out, or its integral does not converge."""

    effects: Floats  # (n, q) the posterior mean, given all of the subject's data
    effects_sd: Floats  # (n, q)
    marginal: Floats  # (N,) y - x'beta
    subject_level: Floats  # (N,) y - x'beta - z'b
    cox_snell: Floats  # (n,) from entry; censored unit exponential under the true model
    martingale: Floats  # (n,)
    by_cause: Floats  # (causes, n) the parts of `cox_snell`; each is such a residual, censored by the other causes


class _Spans(NamedTuple):
    """Parts of the intervals between visits."""

    subject: Integers
    visits: Integers  # how many its history has
    seen: Floats  # the interval's start
    start: Floats
    stop: Floats

    def take(self, rows: Integers) -> "_Spans":
        return _Spans._make(each[rows] for each in self)


def residuals(matrices: Matrices, spec: Spec, parameters: Parameters) -> Residuals:
    blocks = spec.blocks(matrices)
    if not np.isfinite(blocks.values(parameters)).all():
        raise FitError("The parameters are not all finite, so there are no residuals.")
    theta, entry = blocks.theta(parameters), matrices.entry_times
    if not spec.conditional:  # the chance of entering cancels from all of these
        matrices = joined_matrices([replace(each, entry=None) for each in matrices.causes])
    effects, effects_sd = np.split(_settled(matrices, spec, theta, _moments, 1), 2, axis=1)
    marginal = matrices.y - matrices.x @ parameters.beta1
    subject_level = marginal - (matrices.z * effects[matrices.subject]).sum(axis=1)
    cox_snell = (by_cause := _observed_hazards(matrices, spec, theta, entry)).sum(axis=0)
    return Residuals(effects, effects_sd, marginal, subject_level, cox_snell, matrices.event - cox_snell, by_cause)


def _observed_hazards(matrices: Matrices, spec: Spec, theta: Floats, entry: Floats) -> Floats:
    """(causes, n) each cause's hazard given the history until then, summed over the intervals between visits."""
    n, intervals = matrices.subjects, Intervals.of(matrices)
    subject = np.concatenate([np.arange(n), matrices.subject])
    visits = np.concatenate([np.zeros(n, dtype=np.int64), expand(np.bincount(matrices.subject))[1] + 1])
    start, stop = np.concatenate([entry, matrices.time]), np.concatenate([intervals.uncovered, intervals.stop])
    spans = _Spans(subject, visits, start, start, stop).take(np.flatnonzero(stop > start))
    hazards, doubt = _hazards_in(spans, matrices, spec, theta)
    # With m parts, the error of the two orders' mean is well below their difference over m^2.
    parts = np.ceil(np.sqrt(np.nan_to_num(doubt / _hazard_tolerance(hazards.min(axis=1))))).clip(1, _MOST_PARTS)
    if len(long := np.flatnonzero(parts > 1)):
        owner, place = expand(parts[long].astype(np.int64))
        cut, width = spans.take(long[owner]), ((spans.stop - spans.start) / parts)[long[owner]]
        cut = cut._replace(start=cut.start + place * width, stop=np.minimum(cut.start + (place + 1) * width, cut.stop))
        hazards[long] = sum_by(owner, _hazards_in(cut, matrices, spec, theta)[0], len(long))
    return np.array([np.bincount(spans.subject, each, n) for each in hazards.T], dtype=float)


def _hazards_in(spans: _Spans, matrices: Matrices, spec: Spec, theta: Floats) -> tuple[Floats, Floats]:
    """(spans, causes), and how much the order of the causes matters.

    The hazard of all causes is the log ratio of two likelihoods of the history: censored at the span's two ends. To
    share it out, the causes' latent times are censored at the later end one after the other, and then in reverse.
    """
    causes = len(spec.causes)
    forwards = np.tri(causes + 1, causes, -1, dtype=bool)
    moved = np.vstack([forwards, ~forwards[1:-1]])  # (histories, causes)
    found = np.zeros((len(spans.subject), 2 * causes))
    rows = np.argsort(spans.visits, kind="stable")  # like histories fill the kernel's lanes best
    cost = causes * sum(1 if s.hazard(m).closed_form else 32 for s, m in zip(spec.causes, matrices.causes, strict=True))

    def read(point: Evaluation) -> tuple[Floats, Floats]:
        logliks = point.subject_logliks.reshape(-1, len(moved))
        backwards = logliks[:, [causes, *range(causes + 1, 2 * causes), 0]]
        hazards = np.hstack([-np.diff(logliks[:, : causes + 1]), np.diff(backwards)])
        hazards[~(logliks[:, causes] > _IMPOSSIBLE)] = np.nan
        return hazards, _hazard_tolerance(hazards)

    for batch in batches((spans.visits[rows] + 4) * cost):
        some = spans.take(rows[batch].repeat(len(moved)))
        ends = np.where(np.tile(moved.T, len(batch)), some.stop, some.start)
        copies = histories(matrices, some.subject, ends, seen=some.seen)
        found[rows[batch]] = np.maximum(_settled(copies, spec, theta, read, len(moved)), 0)
    first, second = np.split(found, 2, axis=1)
    return (first + second) / 2, np.abs(first - second).max(axis=1) / 2


def _hazard_tolerance(hazard: Floats) -> Floats:
    return _HAZARD_TOLERANCE * np.sqrt(np.clip(hazard, 0.01, None))


def _moments(point: Evaluation) -> tuple[Floats, Floats]:
    mean, covariance = point.posterior
    sd = np.sqrt(np.einsum("nii->ni", covariance))
    sd[~(point.subject_logliks > _IMPOSSIBLE)] = np.nan
    return np.column_stack([mean, sd]), _EFFECT_TOLERANCE * np.tile(sd, 2)


def _settled(
    matrices: Matrices,
    spec: Spec,
    theta: Floats,
    read: Callable[[Evaluation], tuple[Floats, Floats]],
    each: int,
) -> Floats:
    """Raises the node counts until the values that `read` gives, a row for `each` subjects, keep to its tolerances."""
    layout = LaneLayout(matrices, spec)
    likelihood = Likelihood(layout, spec, halvings=_HALVINGS)
    families = enumerate(each.copula.family for each in spec.causes)
    has_edges = any(each.sign * r < each.edge_r for k, each in families for r in likelihood.r_range(theta, k))
    with np.errstate(all="ignore"):  # a rule that misses the posterior gives NaN, which counts as not converged
        if has_edges:
            # More nodes gain little here. They stay on f(b | y), so a history's two likelihoods share their error.
            (coarse, _), (values, tolerance) = (
                read(likelihood.evaluate(theta, count)) for count in _ROUGH_COUNTS[matrices.random.size - 1]
            )
            agree = (np.abs(values - coarse) / tolerance).max(axis=1, keepdims=True) <= _ROUGH_LAST_RESORT
            return np.where(agree, values, np.nan)
        point = likelihood.evaluate(theta, _COUNTS[0])
        values = read(point)[0]
        change = np.full(len(values), np.inf)
        for count in _COUNTS[1 : _COUNTS.index(_MOST_NODES[matrices.random.size - 1]) + 1]:
            moving = ~(change <= 1)
            if not moving.any():
                break
            blocks = layout.lanes.by_block(moving.repeat(each).astype(float)).any(axis=1)
            nodes: Integers = np.where(blocks, count, point.nodes)
            point = likelihood.with_nodes(point, nodes)
            finer, tolerance = read(point)
            change[moving] = (np.abs(finer - values) / tolerance).max(axis=1)[moving]
            values[moving] = finer[moving]
    return np.where((change <= _LAST_RESORT)[:, None], values, np.nan)
