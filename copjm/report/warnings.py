"""The sentences that a reader must see before trusting the tables."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from copjm.analysis.fitted import AnyFit, FittedModel
from copjm.config.candidates import TauSettings
from copjm.estimation.fit import CauseFit, Fault
from copjm.estimation.request import WEAK_PRIOR
from copjm.model.parameters import Role
from copjm.report.grouping import CauseKey, by_owner, effect_names, owned, responses_of
from copjm.report.measures.fitted import fitted_tau
from copjm.report.summary import CELL, GROUP, Summary
from copjm.wording import by_candidates, counted, listed

NOMINAL_COVERAGE = 0.95
_FAMILY_LEVEL = 0.05  # the chance that a study with nominal coverage everywhere is flagged at all
_MANY_FAILURES = 0.01
_NEARLY_COLLINEAR = 0.98  # a correlation between two random effects
_WIDE_BAND = 1.0  # half of tau's range
_MOST_NAMED = 6


def study_warnings(tables: dict[str, pd.DataFrame], taus: Mapping[CauseKey, TauSettings]) -> list[str]:
    """Returns what is missing, failed or badly covered in a study."""
    status, found = tables["status"], []
    if missing := int(status["missing"].sum()):
        total = int(status[["done", "failed", "missing"]].to_numpy().sum())
        found.append(f"The study is unfinished: {missing:,} of {total:,} fits are missing. `copjm fit` carries on.")
    if failed := int(status["failed"].sum()):
        made = status["done"] + status["failed"]
        sentence = f"{failed:,} of {int(made.sum()):,} fits failed, and are left out of every measure."
        shares = (status["failed"] / made).sort_values(ascending=False, kind="stable")
        worst = [f"{_place(status.loc[k])} ({share:.1%})" for k, share in shares.items() if share > _MANY_FAILURES]
        if worst:
            sentence += f" That can bias the measures where over {_MANY_FAILURES:.0%} did: "
            sentence += f"{listed(worst, most=_MOST_NAMED)}."
        if status["candidate"].nunique() > 1:
            sentence += " `copjm summarize --common` compares the candidates on the replicates that all solved."
        failures = tables["failures"]
        of_tau = failures["candidate"][failures["cause"].isin([Fault.EXTREME_TAU, Fault.FEW_VISIT_TIMES])].unique()
        free = [key for key, tau in taus.items() if tau.basis > 1 and tau.prior_sd == "none"]
        if helped := [key.label for name in of_tau for key in free if key.candidate == name]:
            sentence += f" In {listed(helped, most=_MOST_NAMED)} too few events inform tau(t): a candidate with "
            sentence += "tau.prior_sd: auto would seldom fail."
        found.append(sentence)
    if rescued := int(status["with_prior"].sum()):
        found.append(
            f"{counted(rescued, 'fit')} had no maximum, and took a normal prior with SD {WEAK_PRIOR} on tau's "
            "coefficients (prior_sd: auto). They count in every measure, and status.csv tells where they are."
        )
    if "performance" in tables:
        found += _coverage(tables["performance"])
    if "accuracy" in tables:
        short = tables["accuracy"].query("used < planned")
        places = [
            f"{_place(row)} at {row['landmark']:g} ({row['used']} of {row['planned']})" for _, row in short.iterrows()
        ]
        if places:
            found.append(
                f"Some test sets have no AUC, for want of a fit or of an event in the window: "
                f"{listed(places, most=_MOST_NAMED)}."
            )
    return found


def outside_monte_carlo_error(performance: pd.DataFrame) -> pd.Series:
    """Returns which coverages differ from 95% in an exact binomial test, with Bonferroni's allowance for them all."""
    used = performance["used"].to_numpy()
    covered = (performance["cp"].fillna(0) * used).round().to_numpy()
    tail = np.minimum(bdtr(covered, used, NOMINAL_COVERAGE), bdtrc(covered - 1, used, NOMINAL_COVERAGE))
    return performance["cp"].notna() & (2 * tail * max(performance["cp"].count(), 1) < _FAMILY_LEVEL)


def analysis_warnings(tables: dict[str, pd.DataFrame], models: list[AnyFit], missing: list[str]) -> list[str]:
    """Returns what is missing, failed or doubtful in the analysis of a real data set."""
    found = [f"The analysis is unfinished. `copjm fit` will add: {', '.join(missing)}."] if missing else []
    found += models[0].facts.warnings if models else ()
    found += by_candidates({fitted.name: fitted.fit.cautions for fitted in models})
    for fitted in models:
        if not fitted.fit.converged:
            found.append(f"{fitted.name} has no estimates: {fitted.fit.status}. {fitted.fit.reason}")
        elif isinstance(fitted, FittedModel):
            found += [f"{fitted.name}: {sentence}" for sentence in weak_identification(fitted)]
    if len({responses_of(fitted.design) for fitted in models}) > 1:
        found.append("The candidates model different markers or scales, so their AIC and BIC cannot be compared.")
    if "accuracy" in tables:
        found += _validation(tables["accuracy"])
    return found


def _coverage(performance: pd.DataFrame) -> list[str]:
    found = []
    for name, rows in performance[outside_monte_carlo_error(performance)].groupby("candidate", sort=False):
        worst = rows.loc[(rows["cp"] - NOMINAL_COVERAGE).abs().idxmax()]
        cells = len(rows[CELL].drop_duplicates())
        found.append(
            f"{name}: coverage is outside Monte Carlo error of 95% in {counted(cells, 'cell')}, for "
            f"{listed(dict.fromkeys(rows['parameter']), most=_MOST_NAMED)}. The furthest is {worst['cp']:.1%}, for "
            f"{worst['parameter']} in {'/'.join(worst[CELL])}."
        )
    return found


def weak_identification(fitted: FittedModel) -> list[str]:
    """Returns a sentence for each variance, correlation or tau(t) about which the data say little."""
    fit, found = fitted.fit, []
    D, names = fit.parameters.D, effect_names(fitted.design)
    intercepts = np.cumsum([0, *(marker.random.size for marker in fitted.design.markers)])
    errors = fit.standard_errors[fit.blocks[Role.COVARIANCE].in_values]  # those of the variances come first
    starts_at_0 = not fit.spec.at_risk_from  # an intercept far from the data follows the slope
    for k, name in enumerate(names):
        if D[k, k] < errors[k]:
            remedy = "" if k in intercepts else " Consider removing it."  # every marker has its intercept
            found.append(f"The variance of the random {name} is within one standard error of 0.{remedy}")
        for other in range(k):
            if abs(correlation := D[k, other] / np.sqrt(D[k, k] * D[other, other])) > _NEARLY_COLLINEAR and starts_at_0:
                found.append(f"The random {names[other]} and {name} have a correlation of {correlation:.3f}.")
    curves, causes = fitted_tau(fitted), {cause.name: cause for cause in fit.causes}
    for cause, rows in by_owner(curves, "cause"):
        for marker, curve in by_owner(rows, "marker"):
            if len(vague := curve["time"][curve["upper"] - curve["lower"] > _WIDE_BAND]):
                found.append(_vague_tau(causes[cause], marker, vague))
    return found


def _vague_tau(cause: CauseFit, marker: str, times: pd.Series) -> str:
    can_be_smoother = cause.details.penalty is None and cause.spec.tau.size > 1
    or_prior = f", and tau.prior_sd: {WEAK_PRIOR} keep it from the extremes" if cause.details.prior_sd is None else ""
    return (
        f"The data say little about {owned('tau', marker, cause.name)} at some times from {times.min():.3g} to "
        f"{times.max():.3g}: its band covers over half of the range -1 to 1."
    ) + (f" A smaller basis would narrow it{or_prior}." if can_be_smoother else "")


def _validation(accuracy: pd.DataFrame) -> list[str]:
    found = []
    for cause, own in by_owner(accuracy[accuracy["reason"] != ""], "cause"):
        for (scheme, reason), rows in own.groupby(["validation", "reason"], sort=False):
            landmarks = listed(dict.fromkeys(rows["landmark"]), "{:g}".format)
            found.append(f"{owned('Measures', cause)} are left empty at landmark {landmarks} ({scheme}). {reason}")
    emptied = accuracy[accuracy["emptied"] > 0].drop_duplicates(["candidate", "validation"])
    for (scheme, number, refits), rows in emptied.groupby(["validation", "emptied", "refits"], sort=False):
        found.append(
            f"{', '.join(rows['candidate'])}, {scheme}: {number} of {refits} refits had no events in a stretch of the "
            "baseline hazard, which is then 0."
        )
    return found


def _place(row: pd.Series) -> str:
    return f"{CauseKey(row['candidate'], row.get('cause', '')).label} in {'/'.join(row[CELL])}"


def method_warnings(summary: Summary) -> list[str]:
    """Returns what a reader must know of a study's own and imported methods."""
    found, status, planned = [], summary["status"], Counter[str]()
    for in_cell in summary.cells.values():
        planned.update({each.candidate: in_cell[0].study.simulation.replicates for each in in_cell if each.is_imported})
    for name, total in planned.items():
        if (given := int(status.loc[status["candidate"] == name, ["done", "failed"]].to_numpy().sum())) < total:
            found.append(
                f"{name}: only {given:,} of the study's {total:,} data sets have been imported. If its method failed "
                "on the others, import them with NA, so that they count as failures."
            )
    if "performance" in summary:
        rows = summary["performance"].merge(status[[*GROUP, "done"]])
        for name, own in rows[rows["used"] < rows["done"]].groupby("candidate", sort=False):
            found.append(
                f"{name} reports {listed(own['parameter'].unique())} in only some of its fits, or with an SE, limits "
                "or a p-value in only some. The measures of each are over the fits that have them all, and the others "
                "count as failed."
            )
    return found
