"""The record of one fit, to real or simulated data.

An analysis keeps all of it, as JSON. A study has a row for each fit, and keeps the columns that its summaries read.
"""

from typing import Any

import numpy as np

from copjm.estimation.fit import CauseDetails, ChiSquared, Failure, Fault, Fit, Status, Tests
from copjm.estimation.request import ModelRequest, Request, knots_of, with_needed_priors
from copjm.model.arrays import Floats
from copjm.model.spec import NamedColumns, with_copula

Record = dict[str, Any]

CRITERIA = ("parameters", "loglik", "aic", "bic", "tau_df", "penalty")
KNOTS = ("cuts", "knots")  # the keys of the baseline's, and of tau's


def record_of(fit: Fit, times: Floats) -> Record:
    """With r(t) at these times, for each cause that has a copula in turn.

    A failed fit keeps the estimates at which it stopped, and has no standard errors.
    """
    record = criteria_of(fit) | dict(zip(KNOTS, knots_of(fit.spec), strict=True))
    record |= {name: getattr(fit, name) for name in ("theta", "covariance", "nodes", "passes", "cautions")}
    record["with_prior"] = fit.needed_prior
    if len(fit.causes) == 1:
        record |= _of_cause(fit)
    else:
        own = [_of_cause(each) | {"penalty": each.penalty, "tau_df": each.tau_df} for each in fit.causes]
        record |= {"causes": dict(zip(fit.blocks.causes, own, strict=True)), "tests": _tests(fit)}
    if np.isfinite(fit.theta).all():
        record["estimate"] = fit.estimates
    if fit.converged:
        record |= {"se": fit.standard_errors, **{name: test.statistic for name, test in fit.tests.items()}}
        if curves := [fit.causes[k].r_curve(times) for k in with_copula(fit.spec)]:
            record["r"], record["r_se"] = np.hstack(curves).astype(np.float32)
    return record


def _of_cause(fit: Fit) -> Record:
    spec = fit.spec.only
    record = {"family": spec.copula.name, "df": spec.copula.df, "degree": spec.tau.degree, "tests": _tests(fit)}
    if fit.baseline_penalty is not None:
        record |= {"baseline_penalty": fit.baseline_penalty, "baseline_df": fit.baseline_df}
    return record


def _tests(fit: Fit) -> Record:
    return {name: test._asdict() for name, test in fit.tests.items()}


def criteria_of(fit: Fit) -> Record:
    """The part of the record that compares models. A failed fit has no numbers there."""
    values = [fit.df, fit.loglik, fit.aic, fit.bic, fit.tau_df, fit.penalty]
    numbers = {key: None if fit.failure else x for key, x in zip(CRITERIA, values, strict=True)}
    return outcome_of(fit.failure) | numbers


def outcome_of(failure: Failure | None) -> Record:
    """The whole record of a fit that had no model matrices."""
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


def fit_from(record: Record, request: Request, columns: NamedColumns, subjects: int) -> Fit:
    spec = request.spec(*(record[key] for key in KNOTS))
    blocks = spec.blocks(columns)
    fit = Fit(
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
        tests=_tests_from(record),
        needed_prior=record["with_prior"],
    )
    request = with_needed_priors(request) if fit.needed_prior else request
    own = [record] if len(spec.causes) == 1 else [record["causes"][name] for name in blocks.causes]
    return fit.with_details([_details_from(*each) for each in zip(own, request.causes, strict=True)])


def _details_from(record: Record, request: ModelRequest) -> CauseDetails:
    of_tau = record["penalty"], request.prior_sd, record["tau_df"]
    return CauseDetails(*of_tau, record.get("baseline_penalty"), record.get("baseline_df"), _tests_from(record))


def _tests_from(record: Record) -> Tests:
    return {name: ChiSquared(**test) for name, test in record["tests"].items()}


def as_json(value: Any) -> Any:
    """With lists for arrays, and null for NaN."""
    if isinstance(value, dict):
        return {key: as_json(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return list(map(as_json, value))
    if isinstance(value, np.ndarray):
        return list(map(as_json, value.tolist())) if value.ndim == 1 else list(map(as_json, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
