"""The notes under the tables that studies and real data sets share."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from copjm.config.root import Config
from copjm.model.copulas import Copula
from copjm.report.grouping import CauseKey, copulas_of, taus_of
from copjm.report.model_words import dependence_in_words, events_in_words, method_in_words
from copjm.report.summary import Summary
from copjm.report.tables import Note, Topic
from copjm.wording import by_candidates, counted, listed

TESTS = {"lr": "Likelihood ratio", "wald": "Wald", "score": "Score"}
_CAUSE_SPECIFIC = "The hazard ratios are cause-specific ones, given the random effects."
_LATENT = (
    "With a copula for more than one cause, the causes are dependent through the marker's error. A hazard ratio is "
    "then that of the cause's latent time, and not a cause-specific hazard ratio. Read the cumulative incidences "
    "(copjm predict --show incidence)."
)
# The figures are from configs/test-robustness.yaml.
REJECTION_NOTE = (
    "A rejection says that marker and event stay dependent given this model's random effects, and not that a copula is "
    "the reason. In simulations with no copula, wrong errors or visits hardly raised the 5% of false rejections. But "
    "a missing association, such as the slope, raised them to 13% to 41%, and a missing random slope to about 90% or "
    "more. So try richer associations, random effects and baseline hazards first."
)
_WITH_ESTIMATES = ("performance", "measures", "common", "coefficients", "criteria")
ALL_CAUSES = "All causes at once"


def overview(summary: Summary, title: str, description: str) -> Topic:
    notes: list[Note] = [description]
    if summary.missing:
        missing = counted(summary.missing, "planned result")
        notes.append(f"Unfinished: it lacks {missing}, and the tables show what there is so far.")
    return Topic("overview", title, notes=notes)


def with_candidate_notes(topics: list[Topic], summary: Summary) -> list[Topic]:
    """Adds to each topic who is no joint model, pools causes or has a prior, since a table gets copied alone."""
    configs = summary.folder.candidates
    notes = by_candidates({name: [f"{text}."] for name in configs if (text := events_in_words(configs[name], name))})
    notes += by_candidates({key.label: [note] for key, note in prior_notes(configs).items()})
    return [
        replace(topic, notes=[*filter(None, topic.notes), *notes, *_method_notes(topic, summary)])
        if topic.tables
        else topic
        for topic in topics
    ]


def _method_notes(topic: Topic, summary: Summary) -> list[str]:
    words = {name: method_in_words(config.candidates[name]) for name, config in summary.folder.candidates.items()}
    methods = {name: [f"{text}."] for name, text in words.items() if text}
    if topic.name == "accuracy" or (topic.name == "criteria" and summary.is_study):
        return [f"Only joint models are here, and not {listed(methods)}."] if methods else []
    if topic.name == "performance":
        configs = summary.folder.candidates
        methods = {name: methods.get(name) or [f"{dependence_in_words(configs[name], name)}."] for name in words}
    return by_candidates(methods) if topic.name in _WITH_ESTIMATES else []


def prior_notes(configs: Mapping[str, Config]) -> dict[CauseKey, str]:
    return {
        key: f"tau's coefficients have a normal prior with SD {tau.stated_prior_sd:g} (prior_sd), so the estimates are "
        "posterior modes. The log-likelihood leaves the prior out, and AIC and BIC count effective parameters."
        for key, tau in taus_of(configs).items()
        if tau.stated_prior_sd
    }


def hazard_ratio_notes(configs: Mapping[str, Config]) -> list[Note]:
    """Says what a cause's hazard ratios mean, and names the candidates where they differ in that."""
    dependent = _with_several_copulas(configs)
    named = (key.candidate for key, each in copulas_of(configs).items() if key.cause and not each.method)
    notes = {name: (_LATENT if name in dependent else _CAUSE_SPECIFIC,) for name in named}
    distinct = {note for (note,) in notes.values()}
    return [*(by_candidates(notes) if len(distinct) > 1 else distinct)]


def joint_tests_note(configs: Mapping[str, Config]) -> list[Note]:
    """Says how the tests of one cause or marker stand to those of several at once."""
    of_causes = (
        "A cause is tested with the other causes' copulas kept. Where several have one, they are also tested all at "
        "once, by the tests that hold for each of them."
    )
    of_markers = "A marker is tested with the other markers' copulas kept. The rows for All test them all at once."
    return [*[of_causes] * bool(_with_several_copulas(configs)), *[of_markers] * _link_several_markers(configs)]


def partial_tau_note(configs: Mapping[str, Config]) -> list[Note]:
    note = "Where a copula links several markers, each one's tau(t) is partial: it is given the others' errors too."
    return [note] * _link_several_markers(configs)


def _link_several_markers(configs: Mapping[str, Config]) -> bool:
    names = {key.candidate for key in taus_of(configs)}
    linked = ([configs[n].candidates[n].links(each.name) for each in configs[n].model_of(n).markers] for n in names)
    return any(sum(each) > 1 for each in linked)


def _with_several_copulas(configs: Mapping[str, Config]) -> set[str]:
    return {name for name, count in Counter(key.candidate for key in taus_of(configs)).items() if count > 1}


def standard_errors_note(config: Config) -> str:
    own = any(each.method and not each.comparator for each in config.candidates.values())
    whose = "copjm's own standard errors" if own else "Standard errors"
    if config.fit.standard_errors == "sandwich":
        return f"{whose} are sandwich (robust) ones."
    return f"{whose} come from the observed information; they are not sandwich ones."


def missing_tests_notes(summary: Summary, keys: Iterable[CauseKey]) -> list[Note]:
    """Says why some of these copulas lack a test of tau(t) = 0."""
    copulas = copulas_of(summary.folder.candidates)
    settings = {key.label: copulas[key] for key in keys}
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
    if shrunk := [
        name for name, each in settings.items() if each.tau and each.tau.stated_prior_sd and name not in penalised
    ]:
        notes.append(
            f"The prior of {', '.join(shrunk)} makes the likelihood-ratio and Wald tests conservative. The score test "
            "does not use it."
        )
    if len(penalised) < len(settings) and summary.config.fit.standard_errors == "sandwich":
        notes.append("Only the Wald test uses the sandwich covariance.")
    return notes
