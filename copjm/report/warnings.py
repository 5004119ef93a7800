"""What a reader must know before trusting the tables, in sentences."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from copjm.analysis.fitted import FittedModel
from copjm.analysis.fitted_method import AnyFit
from copjm.config import Prediction, TauSettings
from copjm.estimation.advice import WEAK_PRIOR
from copjm.estimation.fit import Fault
from copjm.model.parameters import Role
from copjm.report.causes import CauseKey, by_cause, of_cause, taus_of
from copjm.report.measures.fitted import tau
from copjm.report.summary import CELL
from copjm.store.folder import Run
from copjm.wording import by_candidates, counted, listed

NOMINAL_COVERAGE = 0.95
_FAMILY_LEVEL = 0.05  # the chance that a study with nominal coverage everywhere is flagged at all
_MANY_FAILURES = 0.01
_NEARLY_COLLINEAR = 0.98  # a correlation between two random effects
_WIDE_BAND = 1.0  # half of tau's range
_MOST_NAMED = 6
_FLATTENING_RELEASE = "1.0.0"  # it took the weight from the marginal likelihood alone, and as known


def study_warnings(tables: dict[str, pd.DataFrame], taus: Mapping[CauseKey, TauSettings]) -> list[str]:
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
        free = [key for key, tau in taus.items() if tau.basis > 1 and not tau.prior_sd]
        if helped := [key.label for name in of_tau for key in free if key.candidate == name]:
            sentence += f" In {listed(helped, most=_MOST_NAMED)} too few events inform tau(t): a candidate with "
            sentence += f"tau.prior_sd: {WEAK_PRIOR} and no penalty would seldom fail."
        found.append(sentence)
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


def doubly_restrained(taus: Mapping[CauseKey, TauSettings]) -> list[str]:
    sentence = (
        "A penalised spline needs large coefficients to bend near its ends, so tau.prior_sd flattens it there, and the "
        "band can be much too narrow. Use the prior or the penalty, not both."
    )
    return by_candidates({key.label: [sentence] for key, tau in taus.items() if tau.penalty and tau.prior_sd})


def outdated_penalties(runs: Iterable[Run]) -> list[str]:
    sentence = (
        f"copjm {_FLATTENING_RELEASE} began these results. Its penalty: auto could flatten tau(t) and give much "
        "too narrow a band. Fit again with --overwrite."
    )
    configs = (run.config for run in runs if run.versions.get("copjm") == _FLATTENING_RELEASE)
    taus = taus_of({name: config for config in configs for name in config.candidates})
    return by_candidates({key.label: [sentence] for key, tau in taus.items() if tau.penalty == "auto"})


def outside_monte_carlo_error(performance: pd.DataFrame) -> pd.Series:
    """Whether coverage differs from 95% in an exact binomial test, with Bonferroni's allowance for the whole table."""
    used, covered = (
        performance["used"].to_numpy(),
        (performance["cp"].fillna(0) * performance["used"]).round().to_numpy(),
    )
    tail = np.minimum(bdtr(covered, used, NOMINAL_COVERAGE), bdtrc(covered - 1, used, NOMINAL_COVERAGE))
    return performance["cp"].notna() & (2 * tail * max(performance["cp"].count(), 1) < _FAMILY_LEVEL)


def analysis_warnings(
    tables: dict[str, pd.DataFrame], models: list[AnyFit], missing: list[str], prediction: Prediction | None
) -> list[str]:
    found = [f"The analysis is unfinished. `copjm fit` will add: {', '.join(missing)}."] if missing else []
    found += models[0].facts.warnings if models else ()
    found += by_candidates({fitted.name: fitted.fit.cautions for fitted in models})
    for fitted in models:
        if not fitted.fit.converged:
            found.append(f"{fitted.name} has no estimates: {fitted.fit.status}. {fitted.fit.reason}")
        elif isinstance(fitted, FittedModel):
            found += [f"{fitted.name}: {sentence}" for sentence in weak_identification(fitted)]
    if len({fitted.design.response for fitted in models}) > 1:
        found.append("The candidates model different markers or scales, so their AIC and BIC cannot be compared.")
    if prediction and "accuracy" in tables:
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
    fit, found = fitted.fit, []
    D, names = fit.parameters.D, fitted.design.random.names
    errors = fit.standard_errors[fit.blocks[Role.COVARIANCE].in_values]  # those of the variances come first
    for k, name in enumerate(names):
        if D[k, k] < errors[k]:
            remedy = " Consider removing it." if k else ""  # every model has the intercept
            found.append(f"The variance of the random {name} is within one standard error of 0.{remedy}")
        for other in range(k):
            if abs(correlation := D[k, other] / np.sqrt(D[k, k] * D[other, other])) > _NEARLY_COLLINEAR:
                found.append(f"The random {names[other]} and {name} have a correlation of {correlation:.3f}.")
    return found + [text for each in fitted.causes if each.fit.spec.only.tau.size for text in _vague_tau(each)]


def _vague_tau(fitted: FittedModel) -> list[str]:
    fit, curve = fitted.fit, tau(fitted)
    if not len(vague := curve["time"][curve["upper"] - curve["lower"] > _WIDE_BAND]):
        return []
    can_be_smoother = fit.penalty is None and fit.spec.only.tau.size > 1
    or_prior = f", and tau.prior_sd: {WEAK_PRIOR} keep it from the extremes" if fit.prior_sd is None else ""
    return [
        f"The data say little about {of_cause('tau', fitted.cause)} at some times from {vague.min():.3g} to "
        f"{vague.max():.3g}: its band covers over half of the range -1 to 1."
        + (f" A smaller basis would narrow it{or_prior}." if can_be_smoother else "")
    ]


def _validation(accuracy: pd.DataFrame) -> list[str]:
    found = []
    for cause, own in by_cause(accuracy[accuracy["reason"] != ""]):
        for (scheme, reason), rows in own.groupby(["validation", "reason"], sort=False):
            landmarks = listed(dict.fromkeys(rows["landmark"]), "{:g}".format)
            found.append(f"{of_cause('Measures', cause)} are left empty at landmark {landmarks} ({scheme}). {reason}")
    emptied = accuracy[accuracy["emptied"] > 0].drop_duplicates(["candidate", "validation"])
    for (scheme, number, refits), rows in emptied.groupby(["validation", "emptied", "refits"], sort=False):
        found.append(
            f"{', '.join(rows['candidate'])}, {scheme}: {number} of {refits} refits had no events in a stretch of the "
            "baseline hazard, which is then 0."
        )
    return found


def _place(row: pd.Series) -> str:
    return f"{CauseKey(row['candidate'], row.get('cause', '')).label} in {'/'.join(row[CELL])}"
