"""The tables of the fits to a real data set."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import AnyFit, FittedMethod, FittedModel
from copjm.estimation.fit import LARGEST_LOG_RATE, Tests
from copjm.model.arrays import Floats
from copjm.model.causes import qualified
from copjm.model.parameters import Parameter, Role
from copjm.model.spec import with_copula
from copjm.model.tau import tau_of
from copjm.report.grouping import cause_column
from copjm.report.measures import Columns
from copjm.report.measures.accuracy import validation_tables
from copjm.store.folder import Folder
from copjm.store.record import CRITERIA, criteria_of
from copjm.store.rows import OWN_INFERENCE
from copjm.study.results import Reported, Z

_SMOOTHING = ("tau_df", "penalty", "prior_sd", "baseline_df", "baseline_penalty")
_GRID_POINTS = 101


def coefficients(fitted: AnyFit) -> pd.DataFrame:
    """Returns each estimate with its interval, its test against 0, and its hazard ratio if it has one.

    A positive parameter gets its interval on the log scale. It has no test, nor has a baseline's or a penalised one.
    """
    fit, known = fitted.fit, {each.name: each for each in fitted.parameters}
    names = fitted.fit.names if isinstance(fitted, FittedMethod) else tuple(known)
    own = fitted.fit.own_inference if isinstance(fitted, FittedMethod) else {}
    given = Reported(
        fit.estimates, fit.standard_errors, *(own.get(key, np.full(len(names), np.nan)) for key in OWN_INFERENCE)
    )
    parameters = [known.get(name, Parameter(name, Role.MARKER)) for name in names]  # one of a user's is a plain number
    causes = fitted.causes if isinstance(fitted, FittedModel) else ()
    penalised = {(Role.TAU, each.cause) for each in causes if each.fit.penalty is not None}
    positive = np.array([each.positive for each in parameters])
    untested = positive | [each.role is Role.BASELINE or (each.role, each.cause) in penalised for each in parameters]
    untested |= ~np.isnan(given.lower)  # Wald's test could contradict a method's own interval
    in_hazard = np.array([each.role in (Role.ASSOCIATION, Role.COVARIATE) for each in parameters])
    lower, upper = given.limits(positive=positive)
    with np.errstate(all="ignore"):
        p = np.where(np.isnan(given.p) & ~untested, 2 * ndtr(-np.abs(given.estimate / given.se)), given.p)
        ratios = [np.where(in_hazard, np.exp(values), np.nan) for values in (given.estimate, lower, upper)]
    columns: Columns = {"cause": [each.cause for each in parameters]} if fitted.facts.causes else {}
    columns |= {"parameter": names} | given._replace(lower=lower, upper=upper, p=p)._asdict()
    return _frame(fitted, columns | dict(zip(("hazard_ratio", "hr_lower", "hr_upper"), ratios, strict=True)))


def criteria(fitted: AnyFit) -> pd.DataFrame:
    """One row, since the causes share a likelihood. What is each one's own has a column under its name.

    Another method's likelihood is of other data, so it gets no AIC or BIC to be ranked by.
    """
    if isinstance(fitted, FittedMethod):
        fit, blank = fitted.fit, {name: [np.nan] for name in CRITERIA}
        numbers = {"parameters": len(fit.names), "loglik": fit.loglik} if fit.converged else {}
        said = {"status": fit.status.value, "reason": fit.reason}
        return _frame(fitted, blank | numbers | said | dict.fromkeys(_SMOOTHING, np.nan))
    record = criteria_of(fitted.fit)
    columns = {name: [np.nan if record[name] is None else record[name]] for name in CRITERIA}
    outcome = {"status": record["status"], "reason": fitted.fit.reason}
    own = {
        qualified(each.cause, name): value
        for each in fitted.causes
        if each.cause
        for name, value in _smoothing(each).items()
    }
    return _frame(fitted, columns | outcome | _smoothing(fitted) | own)


def _smoothing(fitted: FittedModel) -> dict[str, float]:
    values = {name: getattr(fitted.fit, name) if fitted.fit.converged else None for name in _SMOOTHING}
    values["prior_sd"] = fitted.fit.prior_sd  # a setting, so a failed fit has it too
    return {name: np.nan if value is None else value for name, value in values.items()}


def tau(fitted: FittedModel, times: Floats | None = None) -> pd.DataFrame:
    """Of each cause, with a pointwise 95% band."""
    times, frames = fitted.facts.times if times is None else times, []
    for each in fitted.causes:
        r, se = each.fit.r_curve(times)
        curve = {"time": times, "tau": tau_of(r), "lower": tau_of(r - Z * se), "upper": tau_of(r + Z * se)}
        frames.append(_frame(fitted, cause_column(each.cause) | curve))
    return pd.concat(frames, ignore_index=True)


def mean(fitted: FittedModel) -> pd.DataFrame:
    """mu(t): the intercept and the terms in time alone, with a pointwise 95% band."""
    terms, x = list(fitted.design.time_terms), fitted.time_columns
    value = x @ fitted.fit.theta[terms]
    reach = Z * np.sqrt(((x @ fitted.fit.covariance[np.ix_(terms, terms)]) * x).sum(axis=1))
    return _frame(fitted, {"time": fitted.facts.times, "mean": value, "lower": value - reach, "upper": value + reach})


def independence(fitted: FittedModel) -> pd.DataFrame:
    """Each cause's tests and, with an empty cause, those of several copulas at once."""
    by_cause: dict[str, Tests] = {each.cause: each.fit.tests for each in fitted.causes}
    if len(with_copula(fitted.fit.spec)) > 1:
        by_cause[""] = fitted.fit.tests
    tests = {(cause, name): test for cause, own in by_cause.items() for name, test in own.items()}
    statistic, df = np.array([test.statistic for test in tests.values()]), [test.df for test in tests.values()]
    columns: Columns = {"cause": [cause for cause, _ in tests]} if any(by_cause) else {}
    columns |= {"test": [name for _, name in tests], "statistic": statistic, "df": df, "p": chdtrc(df, statistic)}
    return _frame(fitted, columns)


def _frame(fitted: AnyFit, columns: Columns) -> pd.DataFrame:
    return pd.DataFrame({"candidate": fitted.name, **columns})


def analysis_tables(folder: Folder, candidates: list[AnyFit]) -> dict[str, pd.DataFrame]:
    """A fit that failed has its reason in `criteria`, and otherwise only its score test, which does not need it."""
    models = [fitted for fitted in candidates if isinstance(fitted, FittedModel)]
    good = [fitted for fitted in models if fitted.fit.converged]
    causes = [each for fitted in good for each in fitted.causes]
    diagnostics = {fitted.name: found for fitted in good if (found := Diagnostics.load(folder, fitted.name))}
    parts = {
        "coefficients": (coefficients(fitted) for fitted in candidates if fitted.fit.converged),
        "criteria": map(criteria, candidates),
        "tau": (tau(each) for each in causes if each.fit.spec.only.tau.size),
        "independence": map(independence, models),
        "mean": map(mean, good),
        "hazard": map(baseline_parameters, causes),
        "baseline": (baseline_curve(fitted, baseline_times(fitted)) for fitted in good),
        "subjects": (_named(name, found.subjects) for name, found in diagnostics.items()),
        "residuals": (_named(name, found.visits) for name, found in diagnostics.items()),
    }
    frames = {name: [frame for frame in each if len(frame)] for name, each in parts.items()}
    tables = {name: pd.concat(each, ignore_index=True) for name, each in frames.items() if each}
    return tables | validation_tables(folder, [fitted.name for fitted in good])


def _named(candidate: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(candidate=candidate)[["candidate", *frame.columns]]


def baseline_times(fitted: FittedModel) -> Floats:
    """A grid from the first entry to the largest follow-up, with the ends of any cause's steps."""
    start, last = fitted.facts.first_entry or 0.0, fitted.facts.last_follow_up
    baselines = [each.baseline for each in fitted.fit.spec.causes]
    steps = [knot for each in baselines if each.stepwise for knot in each.knots if start < knot < last]
    grid = np.linspace(start, last, _GRID_POINTS)
    times = np.union1d(grid[~np.isclose(grid[:, None], steps, rtol=1e-12, atol=0).any(axis=1)], steps)
    return times[times > 0] if any(each.singular for each in baselines) else times


def baseline_curve(fitted: FittedModel, times: Floats) -> pd.DataFrame:
    """h0(t) of each cause and stratum, with a pointwise 95% band that is made on the log scale."""
    return pd.concat([_baseline_of_cause(each, times) for each in fitted.causes], ignore_index=True)


def _baseline_of_cause(fitted: FittedModel, times: Floats) -> pd.DataFrame:
    log, se = fitted.fit.log_baseline(times)
    log[np.abs(log) > LARGEST_LOG_RATE] = np.nan
    with np.errstate(over="ignore"):
        hazard, lower, upper = (np.exp(log + z * se).ravel() for z in ndtri([0.5, 0.025, 0.975]))
    strata = [stratum for stratum in fitted.design.only.strata or ("",) for _ in times]
    columns = {"stratum": strata, "time": np.tile(times, len(log)), "hazard": hazard, "lower": lower, "upper": upper}
    return pd.DataFrame({"candidate": fitted.name} | cause_column(fitted.cause) | columns)


def baseline_parameters(fitted: FittedModel) -> pd.DataFrame:
    """Of one cause. Every form has the same columns, so those of a piece are empty for the others."""
    fit, strata = fitted.fit, fitted.design.only.strata
    block = fit.blocks[Role.BASELINE]
    values, names = fit.estimates[block.in_values], [each.name for each in block.parameters]
    table = pd.concat([pd.DataFrame(fit.spec.only.baseline.table(own)) for own in np.split(values, len(strata) or 1)])
    keys = {"candidate": fitted.name, **cause_column(fitted.cause), "parameter": names}
    table = table.assign(**keys).reindex(columns=[*keys, "start", "stop", "rate"]).assign(estimate=values)
    return table.assign(stratum=np.repeat(strata, len(values) // len(strata))) if strata else table
