"""Guesses what a status's values mean: censoring, the event, or one of several causes."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from copjm.config.data import check_cause_names, distinct_spellings
from copjm.data.columns.status import CDISC_CENSORING, CENSORING_FLAG, SURVIVAL_FLAG
from copjm.data.columns.text import name_words
from copjm.data.guessing.profiles import Guess, Profile
from copjm.data.guessing.roles import STATUS, Roles
from copjm.data.guessing.survey import Survey
from copjm.wording import as_yaml, counted, listed, printable

_NO = r"0([.,]0+)?|f|false|no?"
_YES = r"1([.,]0+)?|t|true|y(es)?"
_CENSORED = r"none|.*(alive|(?<!un)cens|lost|living|withdr|free|ongoing).*|no .*"
# The next four are for a status with more than two values.
_STAYED = r"none|no .*|active|on.study|.*(alive|(?<!un)cens|living|free|ongoing|completed|administr|end.of.(study|f)).*"
_LEFT = r"ltfu?|.*(lost|withdr|\bmoved|emigrat|transferred|drop(ped)?.?out).*"
_STRUCK = r"(?!no |not |.*(cens|alive|without)).*(dead|death(?!.free)|died|transplant(?!.free)|graft).*"
_UNKNOWN = r"(-\d+|9+|88+)([.,]0+)?|unk(nown)?|not known|missing|\?"
_POOLED = 0.9  # the share of a two-valued status's events that must have a cause in another


def guess_events(status: Profile) -> list[str]:
    """Returns the values that mean an event, or none where files differ, as in `cens` or with codes 1 and 2."""
    name, words = name_words(status.name), status.words
    noes, ayes, censored = (_matching(each, words) for each in (_NO, _YES, _CENSORED))
    if _has_several(status) and not CDISC_CENSORING.search(name):
        calm = [word for word in words if word not in _matching(_STRUCK, words)]
        stayed, left = _matching(_STAYED, calm), _matching(_LEFT, calm)
        # Beside `lost` alone, some other value must be that of the subjects who were followed to the end.
        if _matching(_UNKNOWN, words) or (left and not (stayed or noes)):
            return []
        censored = [*stayed, *left, *noes] if stayed or left else []
    if censored:
        return [word for word in words if word not in censored]
    if CDISC_CENSORING.search(name) or SURVIVAL_FLAG.search(name):
        return noes
    if CENSORING_FLAG.search(name):
        return []
    return [word for word in words if word not in noes] if noes or len(words) == len(ayes) else []


def guess_causes(status: Profile) -> dict[str, list[str]]:
    """Returns each cause's values, if it is plain which values are censoring and two or more are left."""
    causes = _as_causes(guess_events(status))
    return causes if len(causes) > 1 else {}


def prefer_causes(survey: Survey, roles: Roles) -> None:
    """Takes the status that has causes over one that pools them, and then no covariate that restates it."""
    if (status := roles.status.column) is None:
        return
    if not _has_several(status):
        if not (finer := [each for each in roles.status.likely if guess_causes(each) and _pools(survey, status, each)]):
            return
        roles.status, status = Guess.first(finer, (status, *roles.status.likely)), finer[0]
    for columns in (roles.covariates, roles.changing):
        columns[:] = [each for each in columns if not (each.called(STATUS) or _restates(survey, each, status))]


def status_lines(survey: Survey, status: Profile, likely: Sequence[Profile]) -> Iterator[str]:
    """Yields the config's lines that say what the status's values mean. `likely` has the other statuses."""
    values, events = listed(status.words, printable), guess_events(status)
    if causes := guess_causes(status):
        censoring = listed([word for word in status.words if word not in events], printable)
        yield f"causes: {_as_block(causes)}  # GUESS: competing risks, as name: [values]. Censoring: {censoring}"
        yield f"# events: {_as_list(events)}  # in place of `causes`, to pool them as one event"
        yield from _comparisons(survey, status, likely)
        return
    if events:
        yield f"events: {_as_list(events)}  # GUESS: which of {values} count as the event"
    else:
        yield f"events: [your_event_value]  # FILL IN: which of {values} count as the event"
    if status.distinct == 1 and events:
        yield "missing_status: censored  # GUESS: the status is blank for the others"
    if _has_several(status) and not (events or CDISC_CENSORING.search(name_words(status.name))):
        advice = "in place of `events`, for competing risks: take out the values that mean censoring"
        yield f"# causes: {_as_block(_as_causes(status.words))}  # {advice}"
    elif other := next(filter(guess_causes, likely), None):
        yield f"# causes: {_as_block(guess_causes(other))}  # in place of `events`, with status: {as_yaml(other.name)}"


def _comparisons(survey: Survey, status: Profile, likely: Sequence[Profile]) -> Iterator[str]:
    """Yields comments on indicators that show what a code means, and on a pooled status that disagrees."""
    flags = [each for each in survey.follow_up.columns if each.kind == "number" and set(each.known) == {0, 1}]
    for name, values in guess_causes(status).items():
        rows = survey.rows_with(status, values)
        if same := [each.name for each in flags if np.array_equal(each.values == 1, rows)]:
            yield f"# The subjects with {name} are those with 1 in {listed(same, printable)}."
    struck = _subjects(survey, status)
    for pooled in likely:
        if _pools(survey, pooled, status) and (lacking := len(_subjects(survey, pooled) - struck)):
            yield (
                f"# GUESS: {printable(status.name)} censors {counted(lacking, 'subject')} with an event in "
                f"{printable(pooled.name)}. Check which is right."
            )


def _has_several(status: Profile) -> bool:
    return len(distinct_spellings(status.words)) > 2


def _pools(survey: Survey, pooled: Profile, status: Profile) -> bool:
    """Tells whether a status with two values marks about the same subjects as all the causes of another."""
    if _has_several(pooled):
        return False
    events, struck = _subjects(survey, pooled), _subjects(survey, status)
    return struck <= events and len(struck) >= _POOLED * len(events)


def _restates(survey: Survey, column: Profile, status: Profile) -> bool:
    """Tells whether the status settles the column's value, as it does for a transplant's indicator called tx."""
    if column not in survey.follow_up.columns:
        return False
    pairs = np.column_stack([status.values, column.values])
    pairs = np.unique(pairs[~np.isnan(pairs).any(axis=1)], axis=0)
    return len(pairs) == len(np.unique(pairs[:, 0])) > 1


def _subjects(survey: Survey, status: Profile) -> set[int]:
    """Returns the subjects who have an event by this status."""
    return survey.subjects_with(status, guess_events(status))


def _as_causes(words: Iterable[str]) -> dict[str, list[str]]:
    """Makes a cause of each value, named after it."""
    values = distinct_spellings(words)
    names = [_cause_name(value) for value in values]
    try:
        check_cause_names(names)
    except ValueError:
        names = [f"cause{number}" for number in range(1, len(values) + 1)]
    return {name: [value] for name, value in zip(names, values, strict=True)}


def _cause_name(value: str) -> str:
    name = "_".join(re.findall(r"[^\W_]+", re.sub(r"[.,]0+$", "", value).casefold()))
    return f"cause{name}" if name[:1].isdigit() else name


def _matching(pattern: str, words: Iterable[str]) -> list[str]:
    return [word for word in words if re.fullmatch(pattern, word.casefold())]


def _as_list(values: Iterable[str]) -> str:
    return f"[{', '.join(map(as_yaml, values))}]"


def _as_block(causes: Mapping[str, list[str]]) -> str:
    return f"{{{', '.join(f'{as_yaml(name)}: {_as_list(values)}' for name, values in causes.items())}}}"
