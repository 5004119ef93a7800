"""Turns a fit into the plain record that is stored, and back.

An analysis keeps all of it, as JSON. A study has a row for each fit, and keeps the columns that its summaries read.
"""

from typing import Any

import numpy as np

from copjm.estimation.fit import CauseDetails, CauseFit, ChiSquared, Failure, Fault, Fit, Status, Tests
from copjm.estimation.request import CauseRequest, ModelRequest, knots_of
from copjm.model.arrays import Floats
from copjm.model.spec import NamedColumns

Record = dict[str, Any]

CRITERIA = ("parameters", "loglik", "aic", "bic", "tau_df", "penalty")
KNOTS = ("cuts", "knots")  # the keys of the baseline's, and of tau's


def record_of(fit: Fit, times: Floats) -> Record:
    """Returns a joint model's record. Its `r` has r(t) at these times for each cause's linked markers in turn.

    A failed fit keeps the estimates at which it stopped, and has no standard errors.
    """
    record = criteria_of(fit) | dict(zip(KNOTS, knots_of(fit.spec), strict=True))
    record |= {name: getattr(fit, name) for name in ("theta", "covariance", "nodes", "passes", "cautions")}
    record["with_prior"] = fit.needed_prior
    causes = {each.name: _cause_record(each) for each in fit.causes}
    if len(causes) == 1:  # a lone cause's keys lie among the fit's own
        record = next(iter(causes.values())) | record
    else:
        record["causes"] = causes
    record["tests"] = _tests_record(fit.tests)
    if np.isfinite(fit.theta).all():
        record["estimate"] = fit.estimates
    if fit.converged:
        record |= {"se": fit.standard_errors, **{name: test.statistic for name, test in fit.tests.items()}}
        if curves := [each.r_curve(times, marker) for each in fit.causes for marker in each.spec.linked]:
            record["r"], record["r_se"] = np.hstack(curves).astype(np.float32)
    return record


def _cause_record(cause: CauseFit) -> Record:
    spec, details = cause.spec, cause.details
    record: Record = {"family": spec.copula.name, "df": spec.copula.df, "degree": spec.tau.degree}
    record |= {"tests": _tests_record(details.tests), "penalty": details.penalty, "tau_df": details.tau_df}
    if details.baseline_penalty is not None:
        record |= {"baseline_penalty": details.baseline_penalty, "baseline_df": details.baseline_df}
    if details.marker_tests:
        record["marker_tests"] = {marker: _tests_record(tests) for marker, tests in details.marker_tests.items()}
    return record


def _tests_record(tests: Tests) -> Record:
    return {name: test._asdict() for name, test in tests.items()}


def criteria_of(fit: Fit) -> Record:
    """Returns the part of the record that compares models. A failed fit has no numbers there."""
    lone = fit.details[0] if len(fit.details) == 1 else CauseDetails()  # several causes each have their own
    values = [fit.df, fit.loglik, fit.aic, fit.bic, lone.tau_df, lone.penalty]
    numbers = {key: None if fit.failure else x for key, x in zip(CRITERIA, values, strict=True)}
    return outcome_of(fit.failure) | numbers


def outcome_of(failure: Failure | None) -> Record:
    """Returns the part of a record that tells whether a fit converged, and if not then why."""
    if failure is None:
        return {"status": Status.CONVERGED.value, "reason": ""}
    status, fault, reason, parameter = failure
    return {"status": status.value, "cause": fault.value, "reason": reason, "parameter": parameter, "passes": 0}


def failure_from(record: Record) -> Failure | None:
    if (status := Status(record["status"])) is Status.CONVERGED:
        return None
    known = record["cause"] in list(Fault)  # a later release may know more
    fault = Fault(record["cause"]) if known else Fault.UNRECORDED
    return Failure(status, fault, str(record["reason"]), record.get("parameter"))


def fit_from(record: Record, request: ModelRequest, columns: NamedColumns, subjects: int) -> Fit:
    """Returns the fit whose record this is. Raises ValueError or KeyError if the record is of another model."""
    spec = request.spec(*(record[key] for key in KNOTS))
    blocks = spec.blocks(columns)
    asked = (request.with_needed_priors() if record["with_prior"] else request).causes
    causes = [record] if len(asked) == 1 else [record["causes"][each.name] for each in asked]
    return Fit(
        spec=spec,
        blocks=blocks,
        subjects=subjects,
        failure=failure_from(record),
        theta=np.array(record["theta"], dtype=float).reshape(blocks.size),
        covariance=np.array(record["covariance"], dtype=float).reshape(blocks.size, blocks.size),
        loglik=float(np.array(record["loglik"], dtype=float)),
        nodes=tuple(record["nodes"]),
        passes=record["passes"],
        cautions=tuple(record["cautions"]),
        tests=_tests_from(record["tests"]),
        details=tuple(map(_details_from, causes, asked)),
        needed_prior=record["with_prior"],
    )


def _details_from(record: Record, request: CauseRequest) -> CauseDetails:
    return CauseDetails(
        prior_sd=request.prior_sd,
        penalty=record["penalty"],
        tau_df=record["tau_df"],
        baseline_penalty=record.get("baseline_penalty"),
        baseline_df=record.get("baseline_df"),
        tests=_tests_from(record["tests"]),
        marker_tests={marker: _tests_from(tests) for marker, tests in record.get("marker_tests", {}).items()},
    )


def _tests_from(record: Record) -> Tests:
    return {name: ChiSquared(**test) for name, test in record.items()}


def as_json(value: Any) -> Any:
    """Returns the value with lists for arrays, and None for NaN and infinity."""
    if isinstance(value, dict):
        return {key: as_json(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return list(map(as_json, value))
    if isinstance(value, np.ndarray):
        return list(map(as_json, value.tolist())) if value.ndim == 1 else list(map(as_json, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
