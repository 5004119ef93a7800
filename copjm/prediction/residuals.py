"""Residuals of the markers and of the event time, and the random effects behind them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from copjm.model.arrays import Floats, Integers, batches, expand
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import ModelMatrices, histories
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.model.special import log_exprel
from copjm.prediction.future import Future
from copjm.prediction.posterior import Posterior

_COUNTS = (3, 4, 6, 9, 13, 19, 28, 41, 61, 91, 137)
_MOST_NODES = (137, 137, 41, 19)  # for each of 1 to 4 random effects
_ROUGH_COUNTS = ((91, 137), (19, 28), (9, 13), (6, 9))  # the same, where the density has edges
_HAZARD_TOLERANCE = 1e-3  # on the change between two rules in one interval's hazard; the finer is kept
_EFFECT_TOLERANCE = 5e-3  # the same for a posterior mean or SD, in posterior SDs
_LAST_RESORT = 20  # times the tolerance: what the finest rule may still change by
_ROUGH_LAST_RESORT = 100
_HALVINGS = 2  # of the time rule's panels, which a fit seldom needs
_IMPOSSIBLE = -1e20  # a log-likelihood below this has a density of 0 at every node

_NODES = (9, 5, 4, 3)  # along each of 1 to 4 random effects
_LARGE_HAZARD, _STEPS = 0.1, 8  # S changes over such an interval, which then takes so many steps
_SHARE_TOLERANCE = 1e-3  # on an incidence given b


@dataclass(frozen=True)
class Residuals:
    """A subject's entries are NaN where the model rules its data out, or its integral does not converge."""

    effects: Floats  # (n, q) the posterior mean, given all of the subject's data
    effects_sd: Floats  # (n, q)
    marginal: tuple[Floats, ...]  # each marker's y - x'beta
    subject_level: tuple[Floats, ...]  # each marker's y - x'beta - z'b
    cox_snell: Floats  # (n,) from entry; censored unit exponential under the true model
    martingale: Floats  # (n,)
    by_cause: Floats  # (causes, n) the parts of `cox_snell`; each is such a residual, censored by the other causes


def residuals(matrices: ModelMatrices, spec: ModelSpec, parameters: Parameters) -> Residuals:
    draws, theta, entry = spec.draws(parameters), spec.blocks(matrices).theta(parameters), matrices.entry_times
    if not spec.conditional:  # the chance of entering cancels from all of these
        matrices = replace(matrices, entry=None)
    effects, effects_sd = np.split(_settled(matrices, spec, theta, _moments, 1), 2, axis=1)
    marginal = tuple(
        each.y - each.x @ own.beta1 for each, own in zip(matrices.markers, parameters.markers, strict=True)
    )
    subject_level = tuple(
        errors - (each.z * effects[each.subject, own]).sum(axis=1)
        for errors, each, own in zip(marginal, matrices.markers, matrices.in_b, strict=True)
    )
    cox_snell = (by_cause := _observed_hazards(matrices, spec, theta, draws, entry)).sum(axis=0)
    return Residuals(effects, effects_sd, marginal, subject_level, cox_snell, matrices.event - cox_snell, by_cause)


def _observed_hazards(
    matrices: ModelMatrices, spec: ModelSpec, theta: Floats, draws: Parameters, entry: Floats
) -> Floats:
    """Sums, over the intervals between visits, minus the log survival that the history until then predicts.

    Each term is a ratio of two likelihoods of that history, censored at the interval's two ends. Competing causes
    share it out, and have a row each.
    """
    n, q, visits = matrices.subjects, matrices.effects, matrices.visits(range(len(spec.markers)))
    subject = np.concatenate([np.arange(n), visits.subject])
    seen = np.concatenate([np.zeros(n, dtype=np.int64), expand(np.bincount(visits.subject))[1] + 1])
    start, stop = np.concatenate([entry, visits.time]), np.concatenate([visits.uncovered, visits.stop])
    rows = np.flatnonzero(stop > start)
    rows = rows[np.argsort(seen[rows], kind="stable")]  # like histories fill the kernel's lanes best
    found = np.zeros((len(subject), 1 + q + q * q))
    cost = sum(1 if spec.hazard(matrices, k).closed_form else 32 for k in range(len(spec.causes)))
    for batch in batches((seen[rows] + 4) * cost):
        some = rows[batch]
        ends = np.column_stack([start[some], stop[some]]).ravel()
        pairs = histories(matrices, subject[some].repeat(2), ends, seen=start[some].repeat(2))
        found[some] = _settled(pairs, spec, theta, _hazards, 2)
    hazards = np.maximum(found[:, :1], 0).repeat(len(spec.causes), axis=1)
    if len(spec.causes) > 1:
        hazards[rows] *= _cause_shares(matrices, spec, draws, (subject[rows], start[rows], stop[rows]), found[rows])
    return np.array([np.bincount(subject, each, n) for each in hazards.T], dtype=float)


def _hazards(point: Evaluation) -> tuple[Floats, Floats]:
    """Returns each interval's hazard and b's posterior moments at its start, and tolerances for the hazards alone."""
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
    matrices: ModelMatrices,
    spec: ModelSpec,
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
                read(likelihood.evaluate(theta, count)) for count in _ROUGH_COUNTS[matrices.effects - 1]
            )
            agree = (np.abs(values - coarse) / tolerance).max(axis=1, keepdims=True) <= _ROUGH_LAST_RESORT
            return np.where(agree, values, np.nan)
        point = likelihood.evaluate(theta, _COUNTS[0])
        values = read(point)[0]
        change = np.full(len(values), np.inf)
        for count in _COUNTS[1 : _COUNTS.index(_MOST_NODES[matrices.effects - 1]) + 1]:
            moving = ~(change <= 1)
            if not moving.any():
                break
            blocks = moving.repeat(each)[layout.lanes.owners].any(axis=1)
            nodes: Integers = np.where(blocks, count, point.nodes)
            point = likelihood.with_nodes(point, nodes)
            finer, tolerance = read(point)
            change[moving] = (np.abs(finer - values) / tolerance).max(axis=1)[moving]
            values[moving] = finer[moving]
    return np.where((change <= _LAST_RESORT)[:, None], values, np.nan)


def _cause_shares(
    matrices: ModelMatrices,
    spec: ModelSpec,
    draws: Parameters,
    intervals: tuple[Integers, Floats, Floats],
    found: Floats,
) -> Floats:
    """Divides the hazards of intervals (subject, start, stop) among the causes. `found` is as `_hazards` returns it.

    With S and F_k averaged over the posterior of b at the interval's start, cause k has the integral of dF_k / S, out
    of -log S. Only the ratios are taken from here, so a normal with the posterior's mean and covariance will do.
    """
    q, (subject, start, stop) = matrices.effects, intervals
    abscissae, masses = np.polynomial.hermite_e.hermegauss(_NODES[q - 1])
    points, masses = (np.array(list(itertools.product(each, repeat=q))) for each in (abscissae, masses / masses.sum()))
    weights = masses.prod(axis=1)
    shares = np.full((len(found), len(spec.causes)), np.nan)
    usable, large = np.isfinite(found).all(axis=1), found[:, 0] > _LARGE_HAZARD
    for steps, chosen in ((1, np.flatnonzero(usable & ~large)), (_STEPS, np.flatnonzero(usable & large))):
        for rows in (chosen[batch] for batch in batches(np.full(len(chosen), len(points) * len(spec.causes)))):
            known = histories(matrices, subject[rows], stop[rows], seen=start[rows])  # with the covariates' changes
            times = start[rows, None] + np.outer((stop - start)[rows], np.linspace(0, 1, steps + 1) ** 2)
            variances, axes = np.linalg.eigh(found[rows, 1 + q :].reshape(-1, q, q))
            b = found[rows, 1 : 1 + q, None] + (axes * np.sqrt(variances.clip(min=0))[:, None]) @ points.T
            at_start = Posterior(replace(known, end=start[rows]), spec, draws)
            future = Future(at_start, times, _SHARE_TOLERANCE, by_cause=True)
            chances = future.chances(b.swapaxes(0, 1), weights * len(weights)) @ weights
            shares[rows] = _shares(chances.swapaxes(0, 1))
    return shares


def _shares(chances: Floats) -> Floats:
    """Turns chances (intervals, 1 + causes, times) into shares. Within a step, the hazards keep their ratios."""
    struck = np.diff(chances[:, 1:]).clip(min=0) + np.finfo(float).tiny  # with no hazard at all, any shares will do
    log_survival = np.log(np.maximum(chances[:, :1], 1e-200))
    mean_survival = np.exp(log_survival[:, :, :-1] + log_exprel(np.diff(log_survival)))  # over a step
    hazards = (struck / mean_survival).sum(axis=2)
    return hazards / hazards.sum(axis=1, keepdims=True)
