"""Guesses the part that each column plays. A guess needs the support of both the column's name and its values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from copjm.data.columns.times import DAY_NUMBERS, SLIVER
from copjm.data.guessing.profiles import Profile
from copjm.model.arrays import Floats, Integers

# Patterns over a name's words, the surest first.
_UNIT = r"(time|day|week|month|year|yr|date|dt)s?"
_NUMBERED = r" ?(id|no|nr|num|number|code|key)"
_ID = (
    r"usubjid",
    rf"(u?subj(ect)?|sub|pat(ient)?|participant|person|pt|record|case|animal|mouse|rand)({_NUMBERED})?|[eprs]?id|seqn",
    rf"(study|trial|p){_NUMBERED}|{_NUMBERED}|.* id",
)
_TIME = (
    rf"ady|\w\wdy|((obs|visit|vis|meas\w*|lab|sample|assess\w*|exam\w*|study|rel\w*) ?)?{_UNIT}( (in )?{_UNIT})?|t",
    rf"adt|adtm|\w\wdtc|{_UNIT} (since|from|after|post|of|on) .*",
    rf"(t|{_UNIT}) ?start|start( ?{_UNIT})?|visit",
)
_OUTCOME = r"fu|fup|follow ?up|surv\w*|os|pfs|dfs|efs|rfs|tte|death|dth|event|cens\w*|exit|end|stop|last|with"
_END = (
    rf"((t|{_UNIT}) ?(to |of )?)?({_OUTCOME})( ?({_OUTCOME}|seen|contact|alive|known|of|or))*( ?(t|{_UNIT}))*",
    rf"{_UNIT}|t|total {_UNIT}",
)
_ORIGIN = (rf"({_UNIT} ?(of )?)?(origin|start|entry|enrol|rand|base|index|inclu|diagnos|dx|trts)\w*( ?{_UNIT})?",)
_ENTRY = (
    rf"({_UNIT} ?(of |at |to )?)?((study|late|delayed|left) )?(entry|enter\w*|enrol\w*|trunc\w*)( ?{_UNIT})*",
    rf"(t|{_UNIT})? ?start( ?{_UNIT})?",
)
_EVENT = r"status|stat|event|death|dth|dead|died|cens\w*|cnsr|outcome|delta|fail\w*|alive|survived|mort\w*|relapse\w*"
_QUALIFIER = rf"{_OUTCOME}|vital|final|is|any|has|at|study|patient|ind\w*|flag|fl|code|\d+\b"
_STATUS = (rf"(({_QUALIFIER}) ?)*({_EVENT})( ?({_EVENT}|{_QUALIFIER}))*",)
_MARKER = r"aval|\w\wstresn|y|value|(bio)?marker|result|score"
_NO_MARKER = r".*(visit|row|index|unnamed|seq|\bage\b).*|x|n|t ?(start|stop)"
_COVARIATES = (
    r"drug|treat\w*|trt( ?\d+ ?)?[pa]?|tx|rx|arm|group",
    r"sex|gender|(fe)?male",
    r"age( (at )?(base|entry|\d)\w*)?",
)
_MOST_LEVELS = 6
_FEWEST_SUBJECTS = 20  # for a name such as STUDYID, which may be that of the trial

_START = r".*(start|begin|from|entry|enter).*|(t|time) ?[01]?"
_STOP = r".*(stop|end|exit|until).*|(.* )?to|(t|time) ?[12]?"
_JOINED = 0.8  # of successive rows. The others are for `copjm check` to report.


@dataclass(frozen=True)
class Guess:
    """Holds the column that most likely plays a part, or None if no column surely does."""

    column: Profile | None
    likely: tuple[Profile, ...] = ()  # others that may play the part


@dataclass(frozen=True)
class Roles:
    """Holds the guessed part of each of the tables' columns."""

    time: Guess
    end: Guess
    status: Guess
    origin: Guess | None  # None where the times start from 0
    marker: Guess
    covariates: tuple[Profile, ...]
    start: Profile | None  # where each row has its own start, stop and status, as R's tmerge writes them
    entry: Profile | None
    changing: tuple[Profile, ...]  # the other columns that change within a subject


@dataclass(frozen=True)
class IntervalColumns:
    """Holds a start and a stop, where each of a subject's rows starts as the one before stops."""

    start: Profile
    stop: Profile
    continued: Integers  # the rows that are not a subject's last
    late: bool  # some subject's first row starts after 0

    def changes_only_at_last(self, column: Profile) -> bool:
        return len(np.unique(column.values[self.continued])) == 1


def guess_id(columns: Sequence[Profile], repeats: bool) -> Guess:
    """Guesses the column that identifies the subject. `repeats` is false for a table with a row for each subject."""
    suited = [
        column
        for column in columns
        if column.kind != "date" and column.distinct > 1 and (column.kind == "text" or (column.known % 1 == 0).all())
        if (column.distinct < len(column.known) if repeats else column.distinct > len(column.values) / 2)
    ]
    suited.sort(key=lambda column: -column.distinct)
    named = [each for each in _by_name(suited, _ID) if each.distinct >= _FEWEST_SUBJECTS or is_surely_id(each)]
    return _guess(named, named or suited)


def is_surely_id(column: Profile | None) -> bool:
    """Tells whether the column's name is that of a subject's id, and not one such as STUDYID or site_id."""
    return column is not None and column.called("|".join(_ID[:2]))


def is_called_status(column: Profile) -> bool:
    return column.called("|".join(_STATUS))


def guess_roles(
    at_visits: Sequence[Profile], subject: Integers, per_subject: Sequence[Profile], owner: Integers, cdisc: bool
) -> Roles:
    """Guesses every part but the id. `subject` and `owner` give the subject of each row of the two sets of columns."""

    def at_each_visit(column: Profile) -> Floats:
        return column.by_subject(owner, max(subject.max(), owner.max()) + 1)[subject]

    varying = [column for column in at_visits if not column.constant_in(subject)]
    constant = [column for column in per_subject if column.constant_in(owner)]
    clocks = [column for column in varying if column.kind != "text"]
    times = [each for each in _by_name(clocks, _TIME) if not (each.called("visit") and _may_be_codes(each, subject))]
    spans = [column for column in constant if column.kind != "text" and column.distinct > 2]
    ends = _by_name(spans, ("aval", "adt") if cdisc else _END)

    def reach(time: Profile, end: Profile) -> float:
        """Returns the last visit's share of the follow-up, or 0 if the column cannot be its end."""
        if time.kind != end.kind or not (time.ordered and end.ordered):
            return float(time.kind == end.kind)
        late = np.mean(time.times > at_each_visit(end)) > 0.1 and not cdisc  # there, tests go on after a progression
        start = min(np.nanmin(time.times), 0) if time.kind == "number" else np.nanmin(time.times)
        return 0.0 if late else float((np.nanmax(time.times) - start) / (np.nanmax(end.times) - start))

    pairs = [(time, end) for time in times for end in ends if reach(time, end) > SLIVER]
    pairs += [(time, end) for time in times for end in ends if reach(time, end) and (cdisc or end.called(_END[0]))]
    time, end = pairs[0] if pairs else (next(iter(times), None), next(iter(ends), None) if cdisc else None)
    suited = [each for each in spans if time is None or reach(time, each)]
    flags = [each for each in constant if each.kind != "date" and each is not end and _may_be_status(each)]
    statuses = _by_name(flags, ("cnsr",) if cdisc else _STATUS)
    status = _guess(statuses, statuses or _likely(per_subject, _STATUS, flags))
    likely_ends = [each for each in suited if each in ends] if end else _likely(per_subject, _END[:1], suited)
    ending = _guess([end] if end else [], likely_ends)
    start, in_rows = None, [column for column in per_subject if column not in constant]
    if intervals := find_intervals(in_rows, owner):
        last_status = _guess_last_status(intervals, in_rows)
        if (intervals.late and last_status.column) or not (end and status.column):  # else they add nothing
            start, end, ending, status = intervals.start, intervals.stop, Guess(intervals.stop), last_status
            time, times = (start, [start]) if start in at_visits else (time, times)
    others = [each for each in constant if each is not end]
    origin = _guess_origin(time, others, at_each_visit) if time else None
    zero = origin.column if origin else None
    entry = _guess_entry(time, zero, others, at_each_visit) if time and not (start or cdisc) else None
    taken = {each.name for each in (time, end, status.column, zero, start, entry) if each}
    marker = _guess_marker([each for each in varying if each not in (time, end, status.column)], subject, bool(time))
    return Roles(
        _guess([time] if time else [], times or clocks),
        ending,
        status,
        origin,
        marker,
        _guess_covariates([*constant, *(each for each in at_visits if each.constant_in(subject))], taken),
        start,
        entry,
        _changing([each for each in varying if each is not marker.column], subject, taken)
        + _changing([each for each in in_rows if start and each not in varying], owner, taken),
    )


def _guess(named: Sequence[Profile], suited: Iterable[Profile]) -> Guess:
    column = next(iter(named), None)
    return Guess(column, tuple(each for each in suited if each is not column))


def _likely(columns: Sequence[Profile], patterns: Sequence[str], suited: Sequence[Profile]) -> tuple[Profile, ...]:
    """Returns the columns that their name or their values support, unless the name is that of a covariate."""
    by_values = (column for column in suited if not column.called("|".join(_COVARIATES)))
    return tuple(dict.fromkeys([*_by_name(columns, patterns), *by_values]))


def _by_name(columns: Sequence[Profile], patterns: Sequence[str]) -> list[Profile]:
    """Returns the columns whose names match a pattern, in the patterns' order."""
    return list(dict.fromkeys(column for pattern in patterns for column in columns if column.called(pattern)))


def _may_be_codes(column: Profile, subject: Integers) -> bool:
    """Tells whether a column called `visit` varies so little that it may number the visits, and not time them."""
    return column.kind == "number" and (bool(column.words) or column.counts_visits(subject))


def _may_be_status(column: Profile) -> bool:
    codes = column.kind == "text" or bool((column.known % 1 == 0).all())
    return codes and column.distinct <= _MOST_LEVELS and (column.distinct > 1 or not column.complete)


def _guess_origin(
    time: Profile, constant: Sequence[Profile], at_each_visit: Callable[[Profile], Floats]
) -> Guess | None:
    if time.kind == "number" and (time.unit or np.nanmin(time.values) < DAY_NUMBERS[0]):
        return None

    def is_before(column: Profile) -> bool:
        start = at_each_visit(column)
        return not (time.ordered and column.ordered) or bool(np.mean(time.times >= start) > 0.5)

    suited = [each for each in constant if each.kind == time.kind and is_before(each)]
    suited = [each for each in suited if each.kind == "date" or each.known.min() > DAY_NUMBERS[0]]
    return _guess(_by_name(suited, ("startdt", *_ORIGIN)), suited)


def _guess_last_status(intervals: IntervalColumns, columns: Sequence[Profile]) -> Guess:
    """Guesses the status among intervals. If just one column changes in the last rows alone, any name will do."""
    flags = [each for each in columns if each.kind != "date" and _may_be_status(each)]
    flags = [each for each in flags if each not in (intervals.start, intervals.stop)]
    final = [each for each in flags if intervals.changes_only_at_last(each)]
    named = _by_name(final, _STATUS) or _by_name(flags, _STATUS)
    return _guess(named or (final if len(final) == 1 else []), named or final)


def _guess_entry(
    time: Profile, origin: Profile | None, constant: Sequence[Profile], at_each_visit: Callable[[Profile], Floats]
) -> Profile | None:
    if origin is None and time.kind == "date":
        return None
    zero = at_each_visit(origin) if origin else 0.0

    def is_entry(column: Profile) -> bool:
        entry = at_each_visit(column)
        return bool(np.any(entry > zero) and not np.any(entry < zero) and np.mean(time.times < entry) <= 0.1)

    suited = (each for each in _by_name(constant, _ENTRY) if each.kind == time.kind and each.ordered and time.ordered)
    return next(filter(is_entry, suited), None)


def _changing(columns: Sequence[Profile], subject: Integers, taken: set[str]) -> tuple[Profile, ...]:
    others = "|".join((_NO_MARKER, *_TIME, *_ID))
    return tuple(
        column
        for column in columns
        if column.kind == "number" or (column.kind == "text" and column.distinct <= _MOST_LEVELS)
        if column.name not in taken and not column.called(others)
        if column.distinct <= 2 or not (column.counts_visits(subject) or (np.diff(column.values) == 1).all())
    )


def _guess_marker(varying: Sequence[Profile], subject: Integers, timed: bool) -> Guess:
    """Guesses the marker. No name says which is of interest, so a name need only not say that it is something else."""
    others = "|".join((_NO_MARKER, *_TIME, *_END, *_STATUS, *_ID))
    measured = [
        column
        for column in varying
        if column.kind == "number" and column.distinct > 2 and not column.called(others)
        if not (column.counts_visits(subject) or (np.diff(column.values) == 1).all())
    ]
    varied = [column for column in measured if column.distinct > 10] or measured
    return _guess(_by_name(measured, (_MARKER,)) or (varied if timed else []), varied)


def _guess_covariates(constant: Sequence[Profile], taken: set[str]) -> tuple[Profile, ...]:
    """Returns at most one column each of treatment, sex and age, since a file often codes them twice."""
    usable = [
        column
        for column in constant
        if column.name not in taken and column.distinct > 1 and column.complete
        if column.kind == "number" or (column.kind == "text" and column.distinct <= _MOST_LEVELS)
    ]
    return tuple(found[0] for pattern in _COVARIATES if (found := _by_name(usable, (pattern,))))


def find_intervals(columns: Sequence[Profile], subject: Integers) -> IntervalColumns | None:
    clocks = [column for column in columns if column.kind != "text" and column.ordered]
    stops = [column for column in clocks if column.called(_STOP)]
    for start in (column for column in clocks if column.called(_START)):
        order = np.lexsort((start.values, subject))
        same = np.diff(subject[order]) == 0
        rows, following = order[:-1][same], order[1:][same]
        for stop in stops:
            if stop is not start and np.mean(stop.times[rows] == start.times[following]) > _JOINED:
                return IntervalColumns(start, stop, rows, bool((np.delete(start.times, following) > 0).any()))
    return None
