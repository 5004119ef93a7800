"""Advice for what R's survival, nlme and lme4 write in a formula, and copjm takes from a key of its own."""

import re

from copjm.config.formulas.expressions import PLAIN_NAME

_NAME = rf"`[^`]+`|{PLAIN_NAME}"
_CALL = re.compile(rf"(?<![\w.])({PLAIN_NAME})\s*\(((?:[^()]|\([^()]*\))*)\)")
_GROUPING = re.compile(rf"[(~]((?:[^()|~]|\((?:[^()]|\([^()]*\))*\))+)(\|\|?)\s*({_NAME})")
_MOST_CHARACTERS = 2000  # the patterns' time grows with the square of the length
_ADVICE = {
    "strata": "strata have a key of their own. Take strata() out, and set `model.hazard.strata: {column}`",
    "cluster": "take cluster() out: `data.id` names the subjects, and `fit.standard_errors: sandwich` gives errors "
    "that are robust by subject. copjm has none for clusters of subjects",
    "offset": "copjm has no offset. Write {term} as a term, to estimate its coefficient. In the marker's formula, it "
    "can also be subtracted on the left of ~",
    "tt": "copjm has no tt(). For the effect of a group that changes with time, take the term out and set "
    "`model.hazard.strata: {column}`. For any other, cut the follow-up into rows with `data.start` and `data.stop`, "
    "and give each row its value",
    **dict.fromkeys(
        ("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"),
        "copjm has no frailty besides the marker's random effects, which the hazard shares. Take it out. For groups of "
        "subjects, such as centres, write factor({term}) or set `model.hazard.strata: {column}`",
    ),
    **dict.fromkeys(("pspline", "rcs", "s"), "copjm has no {function}(). For a smooth effect, write ns({term}, df=3)"),
}


def advice_on_habits(formula: str) -> str | None:
    """Says what to write in place of the first such habit in a formula that was refused."""
    formula = formula[:_MOST_CHARACTERS]
    if found := _GROUPING.search(formula):
        return _on_grouping(*(part.strip() for part in found.groups()))
    for call in _CALL.finditer(formula):
        if advice := _on_call(call[1], [argument.strip() for argument in call[2].split(",")]):
            return advice
    return "write each function without its package, as in ns(time, df=3)" if "::" in formula else None


def _on_grouping(effects: str, bar: str, group: str) -> str:
    independent = ", with `model.covariance: diagonal`" if bar == "||" else ""
    return (
        f"random effects have a formula of their own, with no grouping. Take out the part with {bar}, and set "
        f"`model.random: ~ {effects}`{independent}. The subjects are those of `data.id: {group.strip('`')}`"
    )


def _on_call(function: str, arguments: list[str]) -> str | None:
    if function == "Surv":
        return f"the data block names the outcome, so take Surv() out, and set {_outcome_keys(arguments)}"
    if function == "strata" and not re.fullmatch(_NAME, ",".join(arguments)):
        return "take strata() out, make one column of the groups, and name it in `model.hazard.strata`"
    advice = _ADVICE.get(function)
    return advice and advice.format(function=function, term=arguments[0], column=arguments[0].strip("`"))


def _outcome_keys(arguments: list[str]) -> str:
    """Names the keys of `data` that stand for the arguments of Surv(). Three of them mean intervals or a late entry."""
    plain = [re.fullmatch(rf"(?:(?:time2?|event)\s*=\s*)?({_NAME})(?:\s*==\s*(.+))?", each) for each in arguments]
    if len(plain) not in (2, 3) or not all(plain) or any("=" in each.replace("==", "") for each in arguments[:-1]):
        return "`data.end`, `data.status` and `data.events`"
    *times, status = (each[1].strip("`") for each in plain if each)
    outcome = f"`data.status: {status}`"
    if plain[-1] and plain[-1][2]:
        outcome += f" with `data.events: [{plain[-1][2]}]`"
    if len(times) == 1:
        return f"`data.end: {times[0]}` and {outcome}"
    return (
        f"`data.start: {times[0]}`, `data.stop: {times[1]}` and {outcome}. For a late entry alone, `data.entry` and "
        "`data.end` take those two columns"
    )
