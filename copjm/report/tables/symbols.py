"""The paper's symbols for the parameters, in the paper's order."""

import re
from collections.abc import Iterable, Mapping

from copjm.report.tables.model import Content, Note, Symbol

_SUBMODELS = (("long.", "1", "Marker"), ("surv.", "2", "Hazard"))
_COVARIANCE = re.compile(r"D\d\d")


def symbols_of(parameters: Iterable[str]) -> dict[str, Symbol]:
    """Give the parameters of all candidates at once, so that a symbol means one term. Rates and etas get none."""
    names, symbols = list(dict.fromkeys(parameters)), {}
    numbered = []
    for prefix, submodel, _ in _SUBMODELS:
        terms = [name for name in names if name.startswith(prefix)]
        if (intercept := f"{prefix}Intercept") in terms and submodel == "1":
            terms.remove(intercept)
            numbered.append((intercept, submodel, 0))
        numbered += [(name, submodel, place) for place, name in enumerate(terms, start=1)]
    comma = "," if any(place > 9 for *_, place in numbered) else ""
    symbols = {name: Symbol("beta", f"{submodel}{comma}{place}") for name, submodel, place in numbered}
    for name in sorted(filter(_COVARIANCE.fullmatch, names), key=lambda name: (name[1] != name[2], name)):
        symbols[name] = Symbol("D", name[1:])
    return symbols | {name: Symbol(name) for name in ("sigma", "gamma") if name in names}


def term_of(parameter: str) -> str:
    return parameter.partition(".")[2]


def terms_legend(symbols: Mapping[str, Symbol]) -> list[Note]:
    notes: list[Note] = []
    for prefix, _, title in _SUBMODELS:
        parts: list[Content] = []
        for name, symbol in symbols.items():
            if name.startswith(prefix):
                parts += ["; " if parts else f"{title}: ", symbol, f" {term_of(name)}"]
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
