"""The measures of the fits to a real data set."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import AnyFit, FittedMethod, FittedModel
from copjm.estimation.fit import LARGEST_LOG_RATE, CauseFit, MethodResult, Tests
from copjm.model.arrays import Floats
from copjm.model.parameters import Parameter, Role, qualified
from copjm.model.tau import tau_of
from copjm.report.grouping import markers_of, owner_columns
from copjm.report.measures import Columns
from copjm.report.measures.accuracy import validation_tables
from copjm.store.folder import Folder
from copjm.store.record import CRITERIA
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
    absent = np.full(len(names), np.nan)
    given = Reported(fit.estimates, fit.standard_errors, *(own.get(key, absent) for key in OWN_INFERENCE))
    parameters = [known.get(name, Parameter(name, Role.MARKER)) for name in names]  # one of a user's is a plain number
    causes = fitted.fit.causes if isinstance(fitted, FittedModel) else ()
    penalised = {(Role.TAU, each.name) for each in causes if each.details.penalty is not None}
    positive = np.array([each.positive for each in parameters])
    untested = positive | [each.role is Role.BASELINE or (each.role, each.cause) in penalised for each in parameters]
    untested |= ~np.isnan(given.lower)  # Wald's test could contradict a method's own interval
    in_hazard = np.array([each.role in (Role.ASSOCIATION, Role.COVARIATE) for each in parameters])
    lower, upper = given.limits(positive=positive)
    with np.errstate(all="ignore"):
        p = np.where(np.isnan(given.p) & ~untested, 2 * ndtr(-np.abs(given.estimate / given.se)), given.p)
        ratios = [np.where(in_hazard, np.exp(values), np.nan) for values in (given.estimate, lower, upper)]
    columns: Columns = {"cause": [each.cause for each in parameters]} if fitted.facts.causes else {}
    columns |= {"marker": [each.marker for each in parameters]} if len(fitted.design.markers) > 1 else {}
    columns |= {"parameter": names} | given._replace(lower=lower, upper=upper, p=p)._asdict()
    return _frame(fitted, columns | dict(zip(("hazard_ratio", "hr_lower", "hr_upper"), ratios, strict=True)))


def criteria(fitted: AnyFit) -> pd.DataFrame:
    """Returns one row, in which each cause's penalties and effective df have columns under the cause's name.

    Another method's likelihood is of other data, so it gets no AIC or BIC to be ranked by.
    """
    fit = fitted.fit
    row: Columns = dict.fromkeys(CRITERIA, np.nan)
    row |= {"status": fit.status.value, "reason": fit.reason, **dict.fromkeys(_SMOOTHING, np.nan)}
    if isinstance(fit, MethodResult):
        row |= {"parameters": len(fit.names), "loglik": fit.loglik} if fit.converged else {}
    else:
        row |= {"parameters": fit.df, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic} if fit.converged else {}
        for cause in fit.causes:
            own = _smoothing(cause)
            row |= (own if len(fit.causes) == 1 else {}) | {qualified(cause.name, key): own[key] for key in own}
    return _frame(fitted, {name: [value] for name, value in row.items()})


def _smoothing(cause: CauseFit) -> Columns:
    """Returns a cause's penalties and effective df. The prior's SD is a setting, so a failed fit has it too."""
    known = cause.details._asdict() if cause.fit.converged else {"prior_sd": cause.details.prior_sd}
    return {name: np.nan if known.get(name) is None else known[name] for name in _SMOOTHING}


def tau(fitted: FittedModel, times: Floats | None = None) -> pd.DataFrame:
    """Returns tau(t) of each cause and linked marker, with a pointwise 95% band. It is 0 where there is no copula."""
    times, frames = fitted.facts.times if times is None else times, []
    for cause in fitted.fit.causes:
        for marker in cause.spec.linked or range(len(fitted.design.markers)):
            r, se = cause.r_curve(times, marker) if cause.spec.linked else np.zeros((2, len(times)))
            curve = {"time": times, "tau": tau_of(r), "lower": tau_of(r - Z * se), "upper": tau_of(r + Z * se)}
            frames.append(_frame(fitted, owner_columns(cause.name, fitted.fit.spec.markers[marker].name) | curve))
    return _joined(frames)


def fitted_tau(fitted: FittedModel) -> pd.DataFrame:
    """Returns the rows of `tau` for the causes that have a copula."""
    curves, linked = tau(fitted), [cause.name for cause in fitted.fit.causes if cause.spec.linked]
    return curves[curves.get("cause", pd.Series("", curves.index)).isin(linked)]


def mean(fitted: FittedModel) -> pd.DataFrame:
    """Returns each marker's mu(t), which is its intercept and its terms in time alone, with a pointwise 95% band."""
    fit, frames = fitted.fit, []
    for k, (name, marker) in enumerate(markers_of(fitted.design).items()):
        x, terms = fitted.time_columns[k], fit.blocks.own(Role.MARKER, k).start + np.array(marker.time_terms, dtype=int)
        value, reach = x @ fit.theta[terms], Z * np.sqrt(((x @ fit.covariance[np.ix_(terms, terms)]) * x).sum(axis=1))
        curve = {"time": fitted.facts.times, "mean": value, "lower": value - reach, "upper": value + reach}
        frames.append(_frame(fitted, owner_columns(marker=name) | curve))
    return _joined(frames)


def independence(fitted: FittedModel) -> pd.DataFrame:
    """Returns the tests of each cause's and marker's tau. Those of several at once have an empty cause or marker."""
    fit, found = fitted.fit, dict[tuple[str, str], Tests]()
    for cause in fit.causes:
        linked = [fit.spec.markers[k].name for k in cause.spec.linked]
        found |= {(cause.name, marker): tests for marker, tests in cause.details.marker_tests.items()}
        found[cause.name, linked[0] if len(linked) == 1 else ""] = cause.details.tests
    if len(fit.spec.with_copula) > 1:
        found["", ""] = fit.tests
    rows = [(*owner, name, *test) for owner, tests in found.items() for name, test in tests.items()]
    table = pd.DataFrame(rows, columns=["cause", "marker", "test", "statistic", "df"])
    shown = ["cause"] * bool(fitted.facts.causes) + ["marker"] * (len(fit.spec.markers) > 1) + list(table.columns[2:])
    return _frame(fitted, dict(table[shown].items()) | {"p": chdtrc(list(table["df"]), list(table["statistic"]))})


def _frame(fitted: AnyFit, columns: Columns) -> pd.DataFrame:
    return pd.DataFrame({"candidate": fitted.name, **columns})


def _joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Stacks the frames that have rows. Beside candidates with several markers, one with one has an empty `marker`."""
    kept = [frame for frame in frames if len(frame)]
    table = pd.concat(kept, ignore_index=True) if kept else pd.DataFrame()
    if "marker" in table:
        place = next(frame.columns.get_loc("marker") for frame in kept if "marker" in frame)
        table.insert(place, "marker", table.pop("marker").fillna(""))
    return table


def analysis_tables(folder: Folder, candidates: list[AnyFit]) -> dict[str, pd.DataFrame]:
    """Returns a real data set's tables. A failed fit has only its reason, and the score test, which does without it."""
    models = [fitted for fitted in candidates if isinstance(fitted, FittedModel)]
    good = [fitted for fitted in models if fitted.fit.converged]
    diagnostics = [(fitted, found) for fitted in good if (found := Diagnostics.load(folder, fitted.name))]
    parts = {
        "coefficients": (coefficients(fitted) for fitted in candidates if fitted.fit.converged),
        "criteria": map(criteria, candidates),
        "tau": map(fitted_tau, good),
        "independence": map(independence, models),
        "mean": map(mean, good),
        "hazard": (_baseline_parameters(fitted, cause) for fitted in good for cause in fitted.fit.causes),
        "baseline": (baseline_curve(fitted, baseline_times(fitted)) for fitted in good),
        "subjects": (_frame(fitted, dict(found.subjects.items())) for fitted, found in diagnostics),
        "residuals": (_frame(fitted, dict(found.visits.items())) for fitted, found in diagnostics),
    }
    tables = {name: table for name, frames in parts.items() if len(table := _joined(frames))}
    return tables | validation_tables(folder, [fitted.name for fitted in good], [found for _, found in diagnostics])


def baseline_times(fitted: FittedModel) -> Floats:
    """Returns a grid from the first entry to the largest follow-up, with the ends of any cause's steps."""
    start, last = fitted.facts.first_entry or 0.0, fitted.facts.last_follow_up
    baselines = [each.baseline for each in fitted.fit.spec.causes]
    steps = [knot for each in baselines if each.stepwise for knot in each.knots if start < knot < last]
    grid = np.linspace(start, last, _GRID_POINTS)
    times = np.union1d(grid[~np.isclose(grid[:, None], steps, rtol=1e-12, atol=0).any(axis=1)], steps)
    return times[times > 0] if any(each.singular for each in baselines) else times


def baseline_curve(fitted: FittedModel, times: Floats) -> pd.DataFrame:
    """Returns h0(t) of each cause and stratum, with a pointwise 95% band that is made on the log scale."""
    frames = []
    for cause, design in zip(fitted.fit.causes, fitted.design.causes, strict=True):
        log, se = cause.log_baseline(times)
        log[np.abs(log) > LARGEST_LOG_RATE] = np.nan
        with np.errstate(over="ignore"):
            hazard, lower, upper = (np.exp(log + z * se).ravel() for z in ndtri([0.5, 0.025, 0.975]))
        where = {"stratum": [each for each in design.strata or ("",) for _ in times], "time": np.tile(times, len(log))}
        curve = {"hazard": hazard, "lower": lower, "upper": upper}
        frames.append(_frame(fitted, owner_columns(cause.name) | where | curve))
    return pd.concat(frames, ignore_index=True)


def _baseline_parameters(fitted: FittedModel, cause: CauseFit) -> pd.DataFrame:
    """Returns one cause's rows of `hazard`. The columns that describe a piece are empty for the other forms."""
    strata, block = fitted.design.causes[cause.position].strata, fitted.fit.blocks.part(Role.BASELINE, cause.position)
    values, names = fitted.fit.estimates[block.in_values], [each.name for each in block.parameters]
    table = pd.concat([pd.DataFrame(cause.spec.baseline.table(own)) for own in np.split(values, len(strata) or 1)])
    keys = {"candidate": fitted.name, **owner_columns(cause.name), "parameter": names}
    table = table.assign(**keys).reindex(columns=[*keys, "start", "stop", "rate"]).assign(estimate=values)
    return table.assign(stratum=np.repeat(strata, len(values) // len(strata))) if strata else table
