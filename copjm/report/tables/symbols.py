"""The paper's symbols for the parameters, in the paper's order."""

from collections.abc import Iterable, Mapping

from copjm.config.model import HazardSettings
from copjm.model.hazard.associations import ASSOCIATIONS
from copjm.model.parameters import Parameter, Role
from copjm.report.grouping import bare_name
from copjm.report.tables import Content, Note, Symbol

SUBMODELS = {Role.MARKER: "Marker", Role.COVARIATE: "Hazard"}
_BASELINES = {
    "weibull": "The Weibull baseline hazard is lambda1 x shape x t^(shape - 1). Both have intervals on the log scale.",
    "spline": "spline1, spline2, ... are the B-spline coefficients of the log baseline hazard.",
}


def symbols_of(parameters: Iterable[Parameter]) -> dict[Parameter, Symbol]:
    """Returns the symbols of all candidates' parameters, so that each means one term. Baselines and etas get none.

    Causes share their symbols, and so do markers, so a table must say whose they are.
    """
    plain = {each: each._replace(name=bare_name(each), cause="", marker="") for each in parameters}
    symbols = _symbols(list(dict.fromkeys(plain.values())))
    return {each: symbol for shared, symbol in symbols.items() for each in plain if plain[each] == shared}


def _symbols(given: list[Parameter]) -> dict[Parameter, Symbol]:
    numbered = []
    for submodel, role in enumerate(SUBMODELS, start=1):
        intercept = [each for each in given if each.role is role is Role.MARKER and each.term == "Intercept"]
        terms = intercept + [each for each in given if each.role is role and each not in intercept]
        numbered += [(each, submodel, place) for place, each in enumerate(terms, start=1 - len(intercept))]
    comma = "," if any(place > 9 for *_, place in numbered) else ""
    symbols = {each: Symbol("beta", f"{submodel}{comma}{place}") for each, submodel, place in numbered}
    for each in sorted(given, key=lambda each: (not each.positive, each.name)):
        if each.role is Role.COVARIANCE:
            symbols[each] = Symbol("D", each.name.removeprefix("D"))
    places = {each.name: place for place, each in enumerate(ASSOCIATIONS.values())}
    others = [each for each in given if each.role in (Role.ERROR, Role.ASSOCIATION)]
    others.sort(key=lambda each: (each.role is Role.ASSOCIATION, places.get(each.name, len(places))))
    return symbols | {each: symbol_named(each.name) for each in others}


def symbol_named(name: str) -> Symbol:
    """Returns the symbol for a name such as `sigma` or `gamma.value`."""
    return Symbol(*name.split(".", 1))


def terms_legend(symbols: Mapping[Parameter, Symbol]) -> list[Note]:
    """Says which term each beta belongs to."""
    notes: list[Note] = []
    for role, title in SUBMODELS.items():
        parts: list[Content] = []
        for symbol, term in {symbol: each.term for each, symbol in symbols.items() if each.role is role}.items():
            parts += ["; " if parts else f"{title}: ", symbol, f" {term}"]
        if parts:
            notes.append((*parts, "."))
    return notes


def shared_legend(random_terms: Mapping[str, tuple[str, ...]], parameters: Iterable[Parameter]) -> Note:
    """Explains D, sigma and the gammas. It lists each candidate's random effects, since D is numbered by position."""
    users: dict[tuple[str, ...], list[str]] = {}
    for candidate, terms in random_terms.items():
        users.setdefault(terms, []).append(candidate)
    effects = "; ".join(
        ", ".join(f"{place} {term}" for place, term in enumerate(terms, start=1))
        + (f" in {', '.join(candidates)}" if len(users) > 1 else "")
        for terms, candidates in users.items()
    )
    parameters = list(parameters)
    roles, associations = {each.role for each in parameters}, _associations_legend(set(map(bare_name, parameters)))
    parts: list[list[Content]] = []
    parts += [[Symbol("D"), f" the covariance of the random effects ({effects})"]] if Role.COVARIANCE in roles else []
    parts += [[Symbol("sigma"), " the SD of the measurement error"]] if Role.ERROR in roles else []
    parts += [associations] if associations else []
    legend: list[Content] = []
    for k, (symbol, *meaning) in enumerate(parts):
        legend += [symbol, " is", *meaning] if k == 0 else [", and " if k == len(parts) - 1 else ", ", symbol, *meaning]
    return (*legend, ".") if legend else ""


def baseline_legend(hazard: HazardSettings) -> list[Note]:
    strata = [f"A value of {hazard.strata} in square brackets names a stratum."] if hazard.strata else []
    return [" ".join(parts)] if (parts := [*filter(None, [_BASELINES.get(hazard.form)]), *strata]) else []


def _associations_legend(names: set[str]) -> list[Content]:
    parts: list[Content] = []
    for each in ASSOCIATIONS.values():
        if each.name in names:
            ratio = "that" if parts else "the log hazard ratio"
            parts += ["; " if parts else "", symbol_named(each.name), f" {ratio} for a unit of {each.meaning}"]
    return parts[1:]
