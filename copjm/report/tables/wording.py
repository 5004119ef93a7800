"""Notes that studies and analyses share."""

from collections.abc import Iterable
from dataclasses import replace

from copjm.config import Config, Prediction, TauSettings
from copjm.model.copulas import Copula
from copjm.report.summary import Summary
from copjm.report.tables.model import Note, Topic
from copjm.wording import by_candidates, counted

TESTS = {"lr": "Likelihood ratio", "wald": "Wald", "score": "Score"}
_METHODS = {
    "first-order": "first-order (at the random effects' posterior mode)",
    "exact": "exact (integrated over the random effects)",
}
_NEXT_VISITS = {"never": "covers the whole window", "expected": "ends at the next visit, whose time is averaged over"}
_WEIGHTS = {"model": "the model's own predictions", "ipcw": "the inverse probability of censoring (IPCW)"}


def overview(summary: Summary, title: str, description: str) -> Topic:
    notes: list[Note] = [description]
    if summary.missing:
        missing = counted(summary.missing, "planned result")
        notes.append(f"Unfinished: it lacks {missing}, and the tables show what there is so far.")
    return Topic("overview", title, notes=notes)


def with_prior_notes(topics: list[Topic], summary: Summary) -> list[Topic]:
    """Each topic says that a prior was used, since a table gets copied without the rest."""
    notes = by_candidates({name: [prior_note(tau)] for name, tau in summary._folder.taus.items() if tau.prior_sd})
    return [replace(topic, notes=[*topic.notes, *notes]) if topic.tables else topic for topic in topics]


def prior_note(tau: TauSettings) -> str:
    return (
        f"tau's coefficients have a normal prior with SD {tau.prior_sd:g} (prior_sd), so the estimates are posterior "
        "modes. The log-likelihood leaves the prior out, and AIC and BIC count effective parameters."
    )


def standard_errors_note(config: Config) -> str:
    if config.fit.standard_errors == "sandwich":
        return "Standard errors are sandwich (robust) ones."
    return "Standard errors come from the observed information; they are not sandwich ones."


def scheme_title(scheme: str) -> str:
    return "Apparent (not cross-validated)" if scheme == "apparent" else f"{scheme.capitalize()} cross-validation"


def prediction_note(prediction: Prediction) -> str:
    return (
        f"AUC (higher is better) and prediction error, PE (lower is better), are for survival from the landmark t to "
        f"t + {prediction.window:g}. Predictions are {_METHODS[prediction.method]}. "
        f"Censored subjects are weighted by {_WEIGHTS[prediction.weights]}. {next_visit_note(prediction)}"
    )


def next_visit_note(prediction: Prediction) -> str:
    if isinstance(gap := prediction.next_visit, str):
        return f"The last visit's copula {_NEXT_VISITS[gap]} (next_visit: {gap})."
    return f"The last visit's copula ends at the next visit, {gap:g} later (next_visit: {gap:g})."


def missing_tests_notes(summary: Summary, candidates: Iterable[str]) -> list[Note]:
    """Why some of these candidates, which all have a tau, lack a test."""
    configs = summary._folder.candidates
    settings = {name: configs[name].candidates[name] for name in candidates}
    penalised = [name for name, each in settings.items() if each.tau and each.tau.penalty is not None]
    unnested = {name: s.family for name, s in settings.items() if not Copula(s.family).family.independent_at_zero}
    notes: list[Note] = []
    if wald_only := {name: family for name, family in unnested.items() if name not in penalised}:
        families = " or ".join(dict.fromkeys(wald_only.values()))
        notes.append(
            f"Only the Wald test is given for {', '.join(wald_only)}: in a {families} copula tau = 0 is not "
            "independence, so it tests for no concordance alone."
        )
    if penalised:
        notes.append(
            f"No test is given for {', '.join(penalised)}: the usual reference distributions do not hold for a "
            "penalised fit."
        )
    if shrunk := [name for name, each in settings.items() if each.tau and each.tau.prior_sd and name not in penalised]:
        notes.append(
            f"The prior of {', '.join(shrunk)} makes the likelihood-ratio and Wald tests conservative. The score test "
            "does not use it."
        )
    if len(penalised) < len(settings) and summary._folder.config.fit.standard_errors == "sandwich":
        notes.append("Only the Wald test uses the sandwich covariance.")
    return notes
