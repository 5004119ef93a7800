"""The paper's symbols for the parameters, in the paper's order."""

from collections.abc import Iterable, Mapping

from copjm.model.parameters import Parameter, Role
from copjm.report.tables.model import Content, Note, Symbol

SUBMODELS = {Role.MARKER: "Marker", Role.COVARIATE: "Hazard"}


def symbols_of(parameters: Iterable[Parameter]) -> dict[Parameter, Symbol]:
    """Give the parameters of all candidates at once, so that a symbol means one term. Baselines and etas get none."""
    given, numbered = list(dict.fromkeys(parameters)), []
    for submodel, role in enumerate(SUBMODELS, start=1):
        intercept = [each for each in given if each.role is role is Role.MARKER and each.term == "Intercept"]
        terms = intercept + [each for each in given if each.role is role and each not in intercept]
        numbered += [(each, submodel, place) for place, each in enumerate(terms, start=1 - len(intercept))]
    comma = "," if any(place > 9 for *_, place in numbered) else ""
    symbols = {each: Symbol("beta", f"{submodel}{comma}{place}") for each, submodel, place in numbered}
    for each in sorted(given, key=lambda each: (not each.positive, each.name)):
        if each.role is Role.COVARIANCE:
            symbols[each] = Symbol("D", each.name.removeprefix("D"))
    others = (each for role in (Role.ERROR, Role.ASSOCIATION) for each in given if each.role is role)
    return symbols | {each: Symbol(each.name) for each in others}


def terms_legend(symbols: Mapping[Parameter, Symbol]) -> list[Note]:
    notes: list[Note] = []
    for role, title in SUBMODELS.items():
        parts: list[Content] = []
        for parameter, symbol in symbols.items():
            if parameter.role is role:
                parts += ["; " if parts else f"{title}: ", symbol, f" {parameter.term}"]
        if parts:
            notes.append((*parts, "."))
    return notes


def shared_legend(random_terms: Mapping[str, tuple[str, ...]]) -> Note:
    """From each candidate's random effects, since D is numbered by position."""
    users: dict[tuple[str, ...], list[str]] = {}
    for candidate, terms in random_terms.items():
        users.setdefault(terms, []).append(candidate)
    effects = "; ".join(
        ", ".join(f"{place} {term}" for place, term in enumerate(terms, start=1))
        + (f" in {', '.join(candidates)}" if len(users) > 1 else "")
        for terms, candidates in users.items()
    )
    return (
        *(Symbol("D"), f" is the covariance of the random effects ({effects}), "),
        *(Symbol("sigma"), " the SD of the measurement error, and "),
        *(Symbol("gamma"), " the log hazard ratio for a unit of the marker's random part."),
    )
