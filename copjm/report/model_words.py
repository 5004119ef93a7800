"""Describes a candidate's model in words."""

from collections.abc import Iterable, Mapping, Sequence

from copjm.config.candidates import IMPORTED, Candidate, CopulaSettings, TauSettings
from copjm.config.formulas.parsing import MarkerFormulas
from copjm.config.model import HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.data.columns.text import name_key
from copjm.report.grouping import copulas_of, owned
from copjm.wording import either

_SHARED_PARTS = ("Marker", "Random effects", "Late entry")
_SHAPES = {1: "constant", 2: "linear", 3: "quadratic"}
_WITHOUT_KNOTS = 4  # so many cubic B-splines make one polynomial
_KNOTS = {"equal": "equally spaced knots", "quantile": "knots at event-time quantiles"}
_COVARIANCES = {
    "full": "correlated within and between markers",
    "blocks": "correlated only within a marker",
    "diagonal": "independent (diagonal D)",
}
_TRUNCATIONS = {
    "marginal": "marginal truncation, so D describes everyone at time 0",
    "conditional": "conditional truncation, so D describes those who enter",
}


def model_in_words(config: Config, name: str, late_entry: bool) -> dict[str, str]:
    """Returns each part of a candidate's model in words, by the part's title."""
    words = {}
    for (_, cause), own in copulas_of({name: config}).items():
        words[cause] = submodels_in_words(config, name, late_entry, cause)
        words[cause] |= (
            {} if own.method else {"Copula": links_in_words(config, name, own), "tau(t)": tau_in_words(own.tau)}
        )
    return joined_words(words)


def submodels_in_words(config: Config, candidate: str | None, late_entry: bool, cause: str) -> dict[str, str]:
    """Describes the markers and one cause's hazard. A part that the model does not have is empty."""
    model = config.model.for_cause(cause) if candidate is None else config.model_of(candidate, cause)
    formulas, strata, several = config.formulas_in({cause: model}), model.hazard.strata, len(model.markers) > 1
    drawn = config.simulation.covariates if config.simulation else {}
    changing = config.data.time_varying if config.data else [name for name, each in drawn.items() if each.changes]
    may_change = set(map(name_key, changing))
    varying = [name for name in formulas.causes[0].covariates.columns if name_key(name) in may_change]
    hazard = {"Hazard": model.survival, "Time-varying in the hazard": ", ".join(varying)}
    markers = {f"Marker {each.name}" if several else "Marker": each.formula for each in model.markers}
    markers = {"Markers": ", ".join(each.name for each in model.markers)} | markers if several else markers
    effects = _effects_in_words(formulas.markers, model.covariance)
    if candidate and (own := config.candidates[candidate]).method:
        kind = own.comparator
        hazard["Baseline hazard"] = "left free" + f", for each value of {strata}" * bool(strata)
        return (markers | effects if kind and kind.mixed else {}) | (hazard if kind and kind.cox else {})
    words = markers | hazard | effects
    for marker in model.markers:
        meanings = " and ".join(each.meaning for each in marker.associations) or "none"
        words[f"Association ({marker.name})" if several else "Association"] = meanings
    words["Baseline hazard"] = _baseline_in_words(model.hazard) + f", for each value of {strata}" * bool(strata)
    return words | {"Late entry": _TRUNCATIONS[model.truncation] if late_entry else ""}


def _effects_in_words(markers: Sequence[MarkerFormulas], covariance: str) -> dict[str, str]:
    if len(markers) == 1:
        return {"Random effects": markers[0].random + f", {_COVARIANCES[covariance]}" * (covariance == "diagonal")}
    each = "; ".join(f"{marker.name} {marker.random}" for marker in markers)
    return {"Random effects": f"{each}; {_COVARIANCES[covariance]}"}


def _baseline_in_words(hazard: HazardSettings) -> str:
    if hazard.form == "auto":
        return "of the true hazard's form"
    if hazard.form == "weibull":
        return "Weibull"
    if hazard.form == "spline":
        knots = _KNOTS[hazard.knots] if isinstance(hazard.knots, str) else f"knots at {numbers_in_words(hazard.knots)}"
        weight = "chosen by the data" if hazard.penalty == "auto" else f"of {hazard.penalty or 0:g}"
        parts = [f"{hazard.basis} cubic B-splines", *[knots] * (hazard.basis != _WITHOUT_KNOTS)]
        return ", ".join(parts + [f"a penalty {weight}"] * (hazard.penalty is not None))
    if hazard.cuts:
        return f"changes at {numbers_in_words(hazard.cuts)}"
    if (hazard.pieces or 1) == 1:
        return "constant"
    return f"{hazard.pieces} pieces, {'of equal length' if hazard.knots == 'equal' else 'cut at event-time quantiles'}"


def method_in_words(candidate: Candidate) -> str:
    """Describes a method other than a joint model, for which it returns ""."""
    if kind := candidate.comparator:
        return kind.description
    if candidate.method == IMPORTED:
        return "Estimates made elsewhere, and imported"
    return f"The user's own method {candidate.method}" if candidate.method else ""


def joined_words(by_cause: Mapping[str, Mapping[str, str]]) -> dict[str, str]:
    """Puts what the causes share first, and then each cause's own parts under its name. Empty parts go."""
    parts = [
        (part, "" if part.startswith(_SHARED_PARTS) else cause, text)
        for cause, words in by_cause.items()
        for part, text in words.items()
    ]
    parts.sort(key=lambda each: bool(each[1]))
    return {owned(part, cause): text for part, cause, text in parts if text}


def model_in_brief(config: Config, name: str, late_entry: bool) -> str:
    """Names each cause's family, and whatever else is not the default, in a config's words."""
    causes = (f"{cause}: " * bool(cause) + _cause_in_brief(config, name, cause) for cause in config.causes_of(name))
    return "; ".join(causes) + (f", {config.model_of(name).truncation} truncation" if late_entry else "")


def _cause_in_brief(config: Config, name: str, cause: str) -> str:
    own, model = config.candidates[name].for_cause(cause), config.model_of(name, cause)
    copula, associations = own.copula(), [each.association for each in model.markers]
    parts = {
        copula.name
        + (f" {copula.rotation}" if copula.rotation and not copula.symmetric else "")
        + _linked(model, own): True,
        " and ".join(" + ".join(each) or "none" for each in associations): set(associations) != {("random",)},
        f"{model.hazard.form} baseline": model.hazard.form not in ("piecewise", "auto"),
        f"strata of {model.hazard.strata}": model.hazard.strata is not None,
    }
    return ", ".join(text for text, shown in parts.items() if shown)


def links_in_words(config: Config, name: str, own: Candidate) -> str:
    """Describes the copula of one of a candidate's causes, whose settings are `own`, and the markers that it links."""
    return copula_in_words(own) + _linked(config.model_of(name), own)


def _linked(model: ModelSettings, own: Candidate) -> str:
    if len(model.markers) == 1 or own.copula().independent:
        return ""
    return " for " + " and ".join(each.name for each in model.markers if own.links(each.name))


def dependence_in_words(config: Config, name: str) -> str:
    """Says which copulas a joint model has, since its name is the user's and may not tell."""
    own = {cause: config.candidates[name].for_cause(cause) for cause in config.causes_of(name)}
    words = {
        cause: f"a copula ({copula_in_words(each)}; tau(t): {tau_in_words(each.tau)})"
        for cause, each in own.items()
        if not each.copula().independent
    }
    if not words:
        return "The regular joint model, with no copula"
    return "A joint model with " + " and ".join(text + f" for {cause}" * bool(cause) for cause, text in words.items())


def events_in_words(config: Config, name: str) -> str:
    """Says which causes a candidate pools or censors. It returns "" if all are told apart."""
    if not (events := config.events_of(name)):
        return ""
    others = [cause for cause in config.causes if cause not in events]
    counted = f"Takes {either(events)} for {'one kind of' if len(events) > 1 else 'the'} event"
    return counted + (f", and {either(others)} for censoring" if others else "")


def copula_in_words(settings: CopulaSettings) -> str:
    copula = settings.copula()
    parts = [copula.family.label, *([f"{copula.df:g} df"] if copula.df else [])]
    if copula.rotation:
        parts.append(f"rotated by {copula.rotation} degrees" + (", which leaves it unchanged" * copula.symmetric))
    return ", ".join(parts)


def tau_in_words(tau: TauSettings | None) -> str:
    if tau is None:
        return ""
    parts = [_SHAPES.get(tau.basis, f"{tau.basis} cubic B-splines")]
    if tau.range and tau.basis > 1:
        parts[0] += " on {:g} to {:g}".format(*tau.range)
    if tau.basis > _WITHOUT_KNOTS:
        parts.append(f"{tau.knots} knots" if isinstance(tau.knots, str) else f"knots at {numbers_in_words(tau.knots)}")
    if tau.penalty is not None:
        parts.append(f"penalty {tau.penalty}")
    if tau.stated_prior_sd:
        parts.append(f"normal prior with SD {tau.stated_prior_sd:g}")
    return ", ".join(parts)


def numbers_in_words(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:g}" for number in numbers)
