"""Residuals of the marker and of the event time, and the random effects behind them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from copjm.model.arrays import Floats, Integers, batches, expand
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import Intervals, Matrices, histories, joined_matrices
from copjm.model.parameters import Parameters
from copjm.model.spec import Spec, draws_of
from copjm.prediction.cause_shares import cause_shares

_COUNTS = (3, 4, 6, 9, 13, 19, 28, 41, 61, 91, 137)
_MOST_NODES = (137, 137, 41, 19)  # for each of 1 to 4 random effects
_ROUGH_COUNTS = ((91, 137), (19, 28), (9, 13), (6, 9))  # the same, where the density has edges
_HAZARD_TOLERANCE = 1e-3  # on the change between two rules in one interval's hazard; the finer is kept
_EFFECT_TOLERANCE = 5e-3  # the same for a posterior mean or SD, in posterior SDs
_LAST_RESORT = 20  # times the tolerance: what the finest rule may still change by
_ROUGH_LAST_RESORT = 100
_HALVINGS = 2  # of the time rule's panels, which a fit seldom needs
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


def residuals(matrices: Matrices, spec: Spec, parameters: Parameters) -> Residuals:
    blocks = spec.blocks(matrices)
    draws_of(spec, matrices, parameters)  # refuses those that are not finite
    theta, entry = blocks.theta(parameters), matrices.entry_times
    if not spec.conditional:  # the chance of entering cancels from all of these
        matrices = joined_matrices([replace(each, entry=None) for each in matrices.causes])
    effects, effects_sd = np.split(_settled(matrices, spec, theta, _moments, 1), 2, axis=1)
    marginal = matrices.y - matrices.x @ parameters.beta1
    subject_level = marginal - (matrices.z * effects[matrices.subject]).sum(axis=1)
    cox_snell = (by_cause := _observed_hazards(matrices, spec, parameters, entry)).sum(axis=0)
    return Residuals(effects, effects_sd, marginal, subject_level, cox_snell, matrices.event - cox_snell, by_cause)


def _observed_hazards(matrices: Matrices, spec: Spec, parameters: Parameters, entry: Floats) -> Floats:
    """Minus the sum, over the intervals between visits, of the log survival that the history until then predicts.

    Each term is a ratio of two likelihoods of that history: censored at the interval's two ends. Competing causes
    share it out, and have a row each.
    """
    n, q, intervals = matrices.subjects, matrices.random.size, Intervals.of(matrices)
    subject = np.concatenate([np.arange(n), matrices.subject])
    seen = np.concatenate([np.zeros(n, dtype=np.int64), expand(np.bincount(matrices.subject))[1] + 1])
    start, stop = np.concatenate([entry, matrices.time]), np.concatenate([intervals.uncovered, intervals.stop])
    rows = np.flatnonzero(stop > start)
    rows = rows[np.argsort(seen[rows], kind="stable")]  # like histories fill the kernel's lanes best
    found, theta = np.zeros((len(subject), 1 + q + q * q)), spec.blocks(matrices).theta(parameters)
    cost = sum(1 if s.hazard(m).closed_form else 32 for s, m in zip(spec.causes, matrices.causes, strict=True))
    for batch in batches((seen[rows] + 4) * cost):
        some = rows[batch]
        ends = np.column_stack([start[some], stop[some]]).ravel()
        pairs = histories(matrices, subject[some].repeat(2), ends, seen=start[some].repeat(2))
        found[some] = _settled(pairs, spec, theta, _hazards, 2)
    hazards = np.maximum(found[:, :1], 0).repeat(len(spec.causes), axis=1)
    if len(spec.causes) > 1:
        hazards[rows] *= cause_shares(matrices, spec, parameters, (subject[rows], start[rows], stop[rows]), found[rows])
    return np.array([np.bincount(subject, each, n) for each in hazards.T], dtype=float)


def _hazards(point: Evaluation) -> tuple[Floats, Floats]:
    """With the posterior's moments at each interval's start, which have no tolerance of their own."""
    logliks = point.subject_logliks
    moments = np.hstack([each[::2].reshape(len(logliks) // 2, -1) for each in point.posterior])
    hazard = np.where(logliks[1::2] > _IMPOSSIBLE, logliks[::2] - logliks[1::2], np.nan)[:, None]
    tolerance = _HAZARD_TOLERANCE * np.sqrt(np.clip(hazard, 0.01, None))
    return np.hstack([hazard, moments]), np.hstack([tolerance, np.full_like(moments, np.inf)])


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
