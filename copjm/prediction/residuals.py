"""Residuals of the marker and of the event time, and the random effects behind them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Floats, Integers, batches, expand
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import Intervals, ModelMatrices, histories
from copjm.model.parameters import Parameters, Role
from copjm.model.spec import ModelSpec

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


def residuals(matrices: ModelMatrices, spec: ModelSpec, parameters: Parameters) -> Residuals:
    blocks = spec.blocks(matrices)
    if not np.isfinite(blocks.values(parameters)).all():
        raise FitError("The parameters are not all finite, so there are no residuals.")
    theta, entry = blocks.theta(parameters), matrices.entry_times
    if not spec.conditional:  # the chance of entering cancels from all of these
        matrices = replace(matrices, entry=None)
    effects, effects_sd = np.split(_settled(matrices, spec, theta, _moments, 1), 2, axis=1)
    marginal = matrices.y - matrices.x @ parameters.beta1
    subject_level = marginal - (matrices.z * effects[matrices.subject]).sum(axis=1)
    cox_snell = _observed_hazard(matrices, spec, theta, entry)
    return Residuals(effects, effects_sd, marginal, subject_level, cox_snell, matrices.event - cox_snell)


def _observed_hazard(matrices: ModelMatrices, spec: ModelSpec, theta: Floats, entry: Floats) -> Floats:
    """Minus the sum, over the intervals between visits, of the log survival that the history until then predicts.

    Each term is a ratio of two likelihoods of that history: censored at the interval's two ends.
    """
    n, intervals = matrices.subjects, Intervals.of(matrices)
    subject = np.concatenate([np.arange(n), matrices.subject])
    seen = np.concatenate([np.zeros(n, dtype=np.int64), expand(np.bincount(matrices.subject))[1] + 1])
    start, stop = np.concatenate([entry, matrices.time]), np.concatenate([intervals.uncovered, intervals.stop])
    rows = np.flatnonzero(stop > start)
    rows = rows[np.argsort(seen[rows], kind="stable")]  # like histories fill the kernel's lanes best
    hazard = np.zeros(len(subject))
    for batch in batches((seen[rows] + 4) * (1 if spec.hazard(matrices).closed_form else 32)):
        some = rows[batch]
        ends = np.column_stack([start[some], stop[some]]).ravel()
        pairs = histories(matrices, subject[some].repeat(2), ends, seen=start[some].repeat(2))
        hazard[some] = np.maximum(_settled(pairs, spec, theta, _hazards, 2)[:, 0], 0)
    return np.bincount(subject, hazard, n).astype(float)


def _hazards(point: Evaluation) -> tuple[Floats, Floats]:
    logliks = point.subject_logliks
    hazard = np.where(logliks[1::2] > _IMPOSSIBLE, logliks[::2] - logliks[1::2], np.nan)[:, None]
    return hazard, _HAZARD_TOLERANCE * np.sqrt(np.clip(hazard, 0.01, None))


def _moments(point: Evaluation) -> tuple[Floats, Floats]:
    mean, covariance = point.posterior
    sd = np.sqrt(np.einsum("nii->ni", covariance))
    sd[~(point.subject_logliks > _IMPOSSIBLE)] = np.nan
    return np.column_stack([mean, sd]), _EFFECT_TOLERANCE * np.tile(sd, 2)


def _settled(
    matrices: ModelMatrices,
    spec: ModelSpec,
    theta: Floats,
    read: Callable[[Evaluation], tuple[Floats, Floats]],
    each: int,
) -> Floats:
    """Raises the node counts until the values that `read` gives, a row for `each` subjects, keep to its tolerances."""
    layout = LaneLayout(matrices, spec)
    likelihood = Likelihood(layout, spec, halvings=_HALVINGS)
    r = spec.tau.at(matrices.time) @ theta[likelihood.blocks[Role.TAU].in_theta]
    with np.errstate(all="ignore"):  # a rule that misses the posterior gives NaN, which counts as not converged
        if (spec.copula.family.sign * r < spec.copula.family.edge_r).any():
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
            blocks = layout.by_block(moving.repeat(each).astype(float)).any(axis=1)
            nodes: Integers = np.where(blocks, count, point.nodes)
            point = likelihood.with_nodes(point, nodes)
            finer, tolerance = read(point)
            change[moving] = (np.abs(finer - values) / tolerance).max(axis=1)[moving]
            values[moving] = finer[moving]
    return np.where((change <= _LAST_RESORT)[:, None], values, np.nan)
