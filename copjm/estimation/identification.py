"""Finds, before fitting, the parameters that the data cannot determine."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from copjm.errors import DataError
from copjm.estimation.failures import Advice, CauseAdvice
from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.linear_algebra import qr_factor, quick_inverse_factor
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.matrices import CauseMatrices, MarkerMatrices, ModelMatrices
from copjm.model.parameters import Role, qualified
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis
from copjm.wording import counted, listed, quoted

# A column is collinear when the earlier ones leave less than this share of its length.
_COLLINEAR = 1e-9
MOST_BASELINE_PARAMETERS = 200  # memory grows with their square
_POLE = 1e3  # a term this many times its usual size just after time 0 has no bound there
_RANK, _ROUNDING = 1e-10, 1e-7


def data_obstacles(spec: ModelSpec, advice: Advice) -> Iterator[Failure]:
    """Yields what keeps even a model with no copula from being fitted to the data."""
    yield from (found := list(marker_obstacles(advice)))
    if any(each.fault is Fault.FEW_MEASUREMENTS for each in found):
        return
    for cause in advice.causes:
        yield from map(cause.named, _covariate_obstacles(cause))
    for cause in advice.causes:
        yield from map(cause.named, _event_obstacles(spec, cause))


def marker_obstacles(advice: Advice) -> Iterator[Failure]:
    """Yields what keeps each marker's mixed model from being fitted."""
    for k, (matrices, marker) in enumerate(zip(advice.matrices.markers, advice.request.markers, strict=True)):
        for failure in _marker_obstacles(matrices, marker.name):
            yield failure._replace(reason=advice.about_marker(k, failure.reason))


def _marker_obstacles(matrices: MarkerMatrices, name: str) -> Iterator[Failure]:
    if len(matrices.y) <= matrices.x.shape[1] + matrices.random.size:
        reason = f"{len(matrices.y)} measurements are too few for the marker's model. Use fewer terms."
        yield Failure(Status.SINGULAR, Fault.FEW_MEASUREMENTS, reason)
        return
    redundant = _first_redundant(matrices.x, matrices.y)
    if redundant == len(matrices.x_names):
        reason = "The longitudinal formula explains the marker exactly, so sigma is 0."
        yield Failure(Status.BOUNDARY, Fault.ZERO_VARIANCE, reason, qualified(name, "sigma"))
    elif redundant is not None:
        yield _collinear("longitudinal", matrices.x, matrices.x_names, redundant)
    if (redundant := _first_redundant(matrices.z)) is not None:
        yield _collinear("random", matrices.z, matrices.random.names, redundant)


def _hazard_rows(matrices: ModelMatrices, cause: CauseMatrices) -> tuple[Floats, Integers, Flags]:
    """Returns the strata's indicators beside the covariates, each row's subject, and whether an event ends the row.

    A subject has a row for each interval at risk on which the covariates are constant.
    """
    strata, intervals = np.array(cause.in_strata(), float).T, cause.intervals
    if intervals is None:
        return np.concatenate([strata, cause.w], axis=1), np.arange(matrices.subjects), cause.event
    own = intervals.subject
    at_risk = (intervals.start <= matrices.end[own]) & (intervals.stop > matrices.entry_times[own])
    at_risk &= (intervals.start < matrices.end[own]) | (intervals.start == 0)
    ends_in_event = cause.event[own] & (intervals.stop >= matrices.end[own])
    return np.column_stack([strata[own], cause.w])[at_risk], own[at_risk], ends_in_event[at_risk]


def _covariate_obstacles(advice: CauseAdvice) -> Iterator[Failure]:
    with_baseline, *_ = _hazard_rows(advice.model.matrices, matrices := advice.matrices)
    if (redundant := _first_redundant(with_baseline)) is not None:
        names = [f"the baseline hazard of the stratum {quoted(each)}" for each in matrices.strata]
        yield _collinear("survival", with_baseline, (*(names or ["the baseline hazard"]), *matrices.w_names), redundant)


def _event_obstacles(spec: ModelSpec, advice: CauseAdvice) -> Iterator[Failure]:
    if not advice.matrices.event.any():
        yield Failure(Status.BOUNDARY, Fault.NO_EVENTS, f"No subject has the event. {advice.more_events}")
    elif reason := advice.few_events(each=1):
        yield Failure(Status.SINGULAR, Fault.FEW_EVENTS, reason)
    else:
        yield from list(_baseline_obstacles(spec, advice)) or _association_obstacles(spec, advice)


def _baseline_obstacles(spec: ModelSpec, advice: CauseAdvice) -> Iterator[Failure]:
    whole, matrices, baseline = advice.model.matrices, advice.matrices, spec.causes[advice.position].baseline
    events = spec.baseline_events(whole, advice.position, matrices.event)
    if events.size > MOST_BASELINE_PARAMETERS:
        reason = (
            f"{len(events)} strata give the baseline hazard {events.size:,} parameters, and the limit is "
            f"{MOST_BASELINE_PARAMETERS}. Merge strata, or use `hazard: {{form: weibull}}`."
        )
        yield Failure(Status.SINGULAR, Fault.UNUSABLE_DATA, reason)
        return
    names = [each.name for each in spec.blocks(whole).part(Role.BASELINE, advice.position).parameters]
    if idle := np.flatnonzero(~events.any(axis=1)).tolist():
        strata = listed([matrices.strata[k] for k in idle], quoted)
        reason = (
            f"No subject in the stratum {strata} has the event, so its baseline hazard cannot be estimated. "
            "Merge it with another, or remove hazard.strata."
        )
        yield Failure(Status.BOUNDARY, Fault.NO_EVENTS, reason, names[idle[0] * events.shape[1]])
    elif not events.all() and advice.request.baseline.penalty is None:  # a penalty carries the hazard across gaps
        for stratum, k in np.argwhere(events == 0).tolist():
            where = f" in the stratum {quoted(matrices.strata[stratum])}" if matrices.strata else ""
            reason = f"{baseline.describe(k)} has no events{where}. {advice.simpler_baseline}"
            yield Failure(Status.BOUNDARY, Fault.NO_EVENTS, reason, names[stratum * events.shape[1] + k])
    if baseline.singular and (at_zero := np.count_nonzero(whole.end[matrices.event] == 0)):
        reason = (
            f"This baseline hazard is 0 or infinite at time 0, which is the time of {at_zero} of the events. "
            "Give them a time just after 0, or use another hazard.form."
        )
        yield Failure(Status.BOUNDARY, Fault.UNUSABLE_DATA, reason)


def _association_obstacles(spec: ModelSpec, advice: CauseAdvice) -> Iterator[Failure]:
    """Yields the associations that are unbounded or redundant at arbitrary beta1 and b, and so at almost all."""
    matrices, associations = advice.model.matrices, advice.request.associations
    if not any(each.with_mean for each in associations):
        return
    hazard, rng, n = spec.hazard(matrices, advice.position), np.random.default_rng(0), matrices.subjects
    subject = np.tile(np.flatnonzero(matrices.end > matrices.entry_times), 2)
    times = matrices.end[subject] - (matrices.end - matrices.entry_times)[subject] * rng.random(len(subject))
    columns = zip(*((each.x, each.z) for each in matrices.markers), strict=True)
    sizes = (np.hstack([np.abs(own).max(axis=0, initial=1e-100) for own in each]) for each in columns)
    beta1, b = (rng.uniform(1, 2, (rows, len(size))) / size for rows, size in zip((1, n), sizes, strict=True))

    def links(at: Floats) -> Floats:
        return hazard.x(subject, at) @ beta1[0] + np.einsum("tkq,tq->tk", hazard.z(at), b[subject])

    usual = links(times)
    earliest = links(np.maximum(spec.origin(matrices)[subject], 1e-12 * times))
    known = np.column_stack([hazard.dense_a(subject, times), hazard.w(subject, times)])
    gammas = spec.blocks(matrices).part(Role.ASSOCIATION, advice.position).parameters
    for association, gamma, link, early in zip(associations, gammas, usual.T, earliest.T, strict=True):
        scaled = known / np.abs(known).max(axis=0, initial=1e-100)
        rest = link - scaled @ np.linalg.lstsq(scaled, link)[0]
        about = partial(advice.model.about_marker, association.marker)
        if np.abs(early).max(initial=0) > _POLE * np.abs(link).max(initial=0):
            reason = (
                f"{association.meaning.capitalize()} has no bound near time 0, and so the hazard has no integral. "
                "Use terms that are smooth at 0, such as log1p(time) or a spline, or another association."
            )
            yield Failure(Status.SINGULAR, Fault.UNUSABLE_DATA, about(reason), gamma.name)
        elif np.linalg.norm(rest) <= 1e3 * _COLLINEAR * np.linalg.norm(link):
            others = " and the other associations" if len(associations) > 1 else ""
            reason = (
                f"{association.name} cannot be estimated: {association.meaning} differs between subjects only as the "
                f"baseline hazard, the survival covariates{others} already allow. "
                "Remove it from `association`, or give `random` a term in time."
            )
            yield Failure(Status.SINGULAR, Fault.COLLINEAR, about(reason), gamma.name)
        known = np.column_stack([known, link])


def tau_obstacles(layout: LaneLayout, advice: CauseAdvice) -> Iterator[Failure]:
    """Yields what keeps a cause's taus from being fitted.

    A penalty carries tau across times with no visits, so it needs data for a straight line only.
    """
    if (request := advice.request.tau) is None:
        return
    visits = layout.matrices.visits(advice.request.markers)
    try:
        tau = request.basis(visits.time)
    except DataError as error:
        yield Failure(Status.SINGULAR, Fault.UNUSABLE_DATA, str(error))
        return
    if reason := advice.few_events(each=1):
        yield Failure(Status.SINGULAR, Fault.FEW_EVENTS, reason)
    if reason or request.prior_sd is not None:  # a prior determines every coefficient
        return
    needed = tau if request.penalty is None else TauBasis.clamped(2, *tau.range)
    values = layout.tau_functions(advice.request.spec(CONSTANT_BASELINE, needed))
    covers_time = visits.time < visits.end[visits.subject]
    for marker, informs in zip(advice.request.markers, (visits.measurement >= 0) & covers_time, strict=True):
        if (k := _first_redundant(values if informs.all() else values.compress(informs, axis=0))) is not None:
            low, high = max(tau.knots[k], tau.range[0]), min(tau.knots[k + tau.degree + 1], tau.range[1])
            reason = (
                f"Too few distinct visit times from {low:g} to {high:g} inform function {k + 1} of tau's spline. "
                f"{advice.simpler_tau}{' Or narrow tau.range to the visits.' if request.range else ''}"
            )
            yield Failure(Status.SINGULAR, Fault.FEW_VISIT_TIMES, advice.model.about_marker(marker, reason))


def _first_redundant(columns: Floats, last: Floats | None = None) -> int | None:
    """Returns the first column that the earlier ones determine, if any. `last` is one more column after them."""
    products = columns.T @ columns
    if last is not None:
        products, inner = np.empty((len(products) + 1,) * 2), products
        products[:-1, :-1], products[-1, -1] = inner, last @ last
        products[-1, :-1] = products[:-1, -1] = last @ columns
    if quick_inverse_factor(products) is not None:
        return None
    triangle = qr_factor(columns if last is None else np.column_stack([columns, last]))
    redundant = triangle.diagonal() <= _COLLINEAR * np.sqrt(np.square(triangle).sum(axis=0))
    return int(redundant.argmax()) if redundant.any() else None


def _collinear(formula: str, columns: Floats, names: tuple[str, ...], redundant: int) -> Failure:
    lengths = np.linalg.norm(columns, axis=0)
    if lengths[redundant] == 0:
        fault = "is 0 in all of the data"
    else:
        shares = np.linalg.lstsq(
            columns[:, :redundant] / lengths[:redundant], columns[:, redundant] / lengths[redundant]
        )[0]
        fault = f"is collinear with {', '.join(names[k] for k in np.flatnonzero(np.abs(shares) > 1e-6))}"
    advice = "Remove the term, merge levels, or give a spline fewer functions."
    return Failure(Status.SINGULAR, Fault.COLLINEAR, f"In the {formula} formula, {names[redundant]} {fault}. {advice}")


def group_without_events(advice: CauseAdvice) -> Failure | None:
    """Finds a group that the hazard's covariates mark off, and in which nobody has the event.

    Take a direction d of the coefficients with w'd = 0 at every event, and w'd <= 0 for all who are at risk. Along it
    the hazard of some falls to 0 and no event's changes, so the likelihood has no maximum. Newton's method cannot be
    left to find that: with a small group the gain is soon too small to see.
    """
    rows, subject, ends_in_event = _hazard_rows(advice.model.matrices, matrices := advice.matrices)
    at_events, terms = rows[ends_in_event], len(matrices.w_names)
    if not terms or quick_inverse_factor(at_events.T @ at_events) is not None:
        return None
    rows = rows / np.abs(rows).max(axis=0, initial=1e-100)
    if (direction := _falling_direction(rows, rows[ends_in_event])) is None:
        return None
    marked = rows @ direction < -_ROUNDING
    names = [name for name, size in zip(matrices.w_names, direction[-terms:], strict=True) if abs(size) > _ROUNDING]
    if not names:  # a stratum has no events
        return None
    parameter = qualified(advice.request.name, f"surv.{names[0]}")
    reason = (
        f"The estimate of {parameter} runs to infinity. {_group(rows[:, -terms:], marked, matrices.w_names, names)} "
        f"has no events among its {counted(len(np.unique(subject[marked])), 'subject')}: merge levels, or remove the "
        "term."
    )
    return advice.named(Failure(Status.BOUNDARY, Fault.RUNS_OFF, reason, parameter))


def _falling_direction(rows: Floats, at_events: Floats) -> Floats | None:
    from scipy.optimize import linprog  # late: few fits get this far, and it is slow to import

    _, sizes, axes = np.linalg.svd(qr_factor(at_events))
    if not len(free := axes[sizes <= _RANK * sizes[0]]):
        return None
    changes = np.unique((rows @ free.T).round(12), axis=0)
    found = linprog(changes.sum(axis=0), A_ub=changes, b_ub=np.zeros(len(changes)), bounds=(-1, 1))
    return found.x @ free if found.success and (changes @ found.x).min() < -_ROUNDING else None


def _group(w: Floats, marked: Flags, terms: tuple[str, ...], involved: list[str]) -> str:
    if not w[marked][:, [terms.index(name) for name in involved]].any():
        return f"The reference group, with 0 for {listed(involved)},"
    return f"The group that is marked by {listed(involved)}"
