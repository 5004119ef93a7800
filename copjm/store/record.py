"""The record of one fit, to real or simulated data.

An analysis keeps all of it, as JSON. A study has a row for each fit, and keeps the columns that its summaries read.
"""

from typing import Any

import numpy as np

from copjm.estimation.fit import ChiSquared, Failure, Fault, Fit, Status
from copjm.estimation.request import ModelRequest
from copjm.model.arrays import Floats
from copjm.model.spec import NamedColumns

Record = dict[str, Any]

CRITERIA = ("parameters", "loglik", "aic", "bic", "tau_df", "penalty")
KNOTS = ("cuts", "knots")  # the keys of the baseline's, and of tau's


def record_of(fit: Fit, times: Floats) -> Record:
    """With r(t) at these times. A failed fit keeps the estimates at which it stopped, and has no standard errors."""
    spec = fit.spec
    record = criteria_of(fit) | {"family": spec.copula.name, "df": spec.copula.df, "degree": spec.tau.degree}
    record |= dict(zip(KNOTS, (spec.baseline.knots, spec.tau.knots), strict=True))
    record |= {name: getattr(fit, name) for name in ("theta", "covariance", "nodes", "passes", "cautions")}
    if fit.baseline_penalty is not None:
        record |= {"baseline_penalty": fit.baseline_penalty, "baseline_df": fit.baseline_df}
    record |= {"tests": {name: test._asdict() for name, test in fit.tests.items()}}
    if np.isfinite(fit.theta).all():
        record["estimate"] = fit.estimates
    if fit.converged:
        record |= {"se": fit.standard_errors, **{name: test.statistic for name, test in fit.tests.items()}}
        if spec.tau.size:
            record["r"], record["r_se"] = (curve.astype(np.float32) for curve in fit.r_curve(times))
    return record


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


def fit_from(record: Record, request: ModelRequest, columns: NamedColumns, subjects: int) -> Fit:
    spec, status, failure = request.spec(*(record[key] for key in KNOTS)), Status(record["status"]), None
    if status is not Status.CONVERGED:
        known = record.get("cause") in list(Fault)  # an earlier release has none, and a later one may have more
        fault = Fault(record["cause"]) if known else Fault.UNRECORDED
        failure = Failure(status, fault, str(record["reason"]), record.get("parameter"))
    blocks = spec.blocks(columns)
    return Fit(
        spec=spec,
        blocks=blocks,
        subjects=subjects,
        failure=failure,
        theta=np.array(record["theta"], dtype=float).reshape(blocks.size),
        covariance=np.array(record["covariance"], dtype=float).reshape(blocks.size, blocks.size),
        loglik=float(np.array(record["loglik"], dtype=float)),
        nodes=tuple(record["nodes"]),
        passes=record["passes"],
        penalty=record["penalty"],
        prior_sd=request.tau.prior_sd if request.tau else None,
        tau_df=record["tau_df"],
        baseline_penalty=record.get("baseline_penalty"),
        baseline_df=record.get("baseline_df"),
        cautions=tuple(record["cautions"]),
        tests={name: ChiSquared(**test) for name, test in record["tests"].items()},
    )


def as_json(value: Any) -> Any:
    """With lists for arrays, and null for NaN."""
    if isinstance(value, dict):
        return {key: as_json(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return list(map(as_json, value.tolist())) if value.ndim == 1 else list(map(as_json, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
