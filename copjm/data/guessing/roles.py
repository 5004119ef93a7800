"""Guesses the part that each column plays. A guess needs the support of both the column's name and its values."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from copjm.data.assembly.adam import days_after_start
from copjm.data.columns.times import DAY_NUMBERS, SLIVER
from copjm.data.guessing.profiles import Guess, Profile, by_name
from copjm.data.guessing.survey import ID, Survey
from copjm.model.arrays import Integers

# Patterns over a name's words, the surest first.
_UNIT = r"(time|day|week|month|year|yr|date|dt)s?"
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
_ORIGIN = rf"({_UNIT} ?(of )?)?(origin|start|entry|enrol|rand|base|index|inclu|diagnos|dx|trts)\w*( ?{_UNIT})?"
_ENTRY = (
    rf"({_UNIT} ?(of |at |to )?)?((study|late|delayed|left) )?(entry|enter\w*|enrol\w*|trunc\w*)( ?{_UNIT})*",
    rf"(t|{_UNIT})? ?start( ?{_UNIT})?",
)
_EVENT = r"status|stat|event|death|dth|dead|died|cens\w*|cnsr|outcome|delta|fail\w*|alive|survived|mort\w*|relapse\w*"
_QUALIFIER = rf"{_OUTCOME}|vital|final|is|any|has|at|study|patient|ind\w*|flag|fl|code|\d+\b"
STATUS = rf"(({_QUALIFIER}) ?)*({_EVENT})( ?({_EVENT}|{_QUALIFIER}))*"
_MARKER = r"aval|\w\wstresn|y|value|(bio)?marker|result|score"
_NO_MARKER = r".*(visit|row|index|unnamed|seq|\bage\b).*|x|n|t ?(start|stop)"
_COVARIATES = (
    r"drug|treat\w*|trt( ?\d+ ?)?[pa]?|tx|rx|arm|group",
    r"sex|gender|(fe)?male",
    r"age( (at )?(base|entry|\d)\w*)?",
)
_START = r".*(start|begin|from|entry|enter).*|(t|time) ?[01]?"
_STOP = r".*(stop|end|exit|until).*|(.* )?to|(t|time) ?[12]?"

_MOST_LEVELS = 6
_JOINED = 0.8  # of successive rows. The others are for `copjm check` to report.


class Roles:
    """Guesses the part of every column but the id. Each guess draws on those before it."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        at_visits = [column for column in survey.visits.columns if column.name != survey.id_name]
        self._of_follow_up = [column for column in survey.follow_up.columns if column.name != survey.id_name]
        self._varying = [column for column in at_visits if not column.constant_in(survey.visit_rows)]
        self._constant = [column for column in self._of_follow_up if column.constant_in(survey.follow_up_rows)]
        in_rows = [column for column in self._of_follow_up if column not in self._constant]

        self.time, self.end = self._guess_time_and_end()
        self.status = self._guess_status()
        self.start = self._take_intervals(in_rows)
        self.origin = self._guess_origin()  # None where the times start from 0
        self.entry = None if self.start or survey.is_adam else self._guess_entry()
        self.marker = self._guess_marker()

        guessed = [each.column for each in (self.time, self.end, self.status, self.origin) if each]
        taken = {each.name for each in (*guessed, self.start, self.entry) if each}
        constant = [*self._constant, *(each for each in at_visits if each not in self._varying)]
        usable = [each for each in _possible_covariates(constant, taken) if each.distinct > 1 and each.complete]
        # A file often codes treatment, sex or age twice, so one column of each is enough.
        self.covariates = [found[0] for pattern in _COVARIATES if (found := by_name(usable, pattern))]
        others = [each for each in self._varying if each is not self.marker.column]
        self.changing = _changing(others, survey.visit_rows.subject, taken)  # the columns for `time_varying`
        if self.start and survey.follow_up is not survey.visits:
            self.changing += _changing(in_rows, survey.follow_up_rows.subject, taken)
        if survey.is_adam and not self.origin:
            self._take_dates_if_clocks_differ()

    def _guess_time_and_end(self) -> tuple[Guess, Guess]:
        cdisc, subject = self._survey.is_adam, self._survey.visit_rows.subject
        clocks = [column for column in self._varying if column.kind != "text"]
        times = [each for each in by_name(clocks, *_TIME) if not _may_number_visits(each, subject)]
        spans = [column for column in self._constant if column.kind != "text" and column.distinct > 2]
        ends = by_name(spans, *(("aval", "adt") if cdisc else _END))
        reach = {pair: self._reach(*pair) for pair in product(times, ends)}
        pairs = [pair for pair in reach if reach[pair] > SLIVER]
        pairs += [(time, end) for time, end in reach if reach[time, end] and (cdisc or end.called(_END[0]))]
        time, end = pairs[0] if pairs else (next(iter(times), None), next(iter(ends), None) if cdisc else None)
        suited = [each for each in spans if time is None or self._reach(time, each)]
        likely = [each for each in suited if each in ends] if end else self._likely(_END[0], suited)
        return Guess.first([time], times or clocks), Guess.first([end], likely)

    def _reach(self, time: Profile, end: Profile) -> float:
        """Returns the last visit's share of the follow-up, or 0 if the column cannot be its end."""
        if time.kind != end.kind or not (time.ordered and end.ordered):
            return float(time.kind == end.kind)
        # In CDISC, tests go on after a progression.
        late = np.mean(time.times > self._survey.at_visits(end)) > 0.1 and not self._survey.is_adam
        start = min(np.nanmin(time.times), 0) if time.kind == "number" else np.nanmin(time.times)
        return 0.0 if late else float((np.nanmax(time.times) - start) / (np.nanmax(end.times) - start))

    def _guess_status(self) -> Guess:
        flags = [each for each in self._constant if each is not self.end.column and _may_be_status(each)]
        named = by_name(flags, "cnsr" if self._survey.is_adam else STATUS)
        return Guess.first(named, named or self._likely(STATUS, flags))

    def _likely(self, pattern: str, suited: Sequence[Profile]) -> list[Profile]:
        """Returns the columns that their name or their values support, unless the name is that of a covariate."""
        by_values = (column for column in suited if not column.called(*_COVARIATES))
        return list(dict.fromkeys([*by_name(self._of_follow_up, pattern), *by_values]))

    def _take_intervals(self, columns: Sequence[Profile]) -> Profile | None:
        """Returns the start where rows are intervals, as R's tmerge writes them, and takes follow-up from those."""
        if not (found := next(_intervals(columns, self._survey.follow_up_rows.subject), None)):
            return None
        start, stop, continued, late = found
        flags = [each for each in columns if each not in (start, stop) and _may_be_status(each)]
        final = [each for each in flags if len(np.unique(each.values[continued])) == 1]
        named = by_name(final, STATUS) or by_name(flags, STATUS)
        # If just one column changes in the last rows alone, any name will do.
        status = Guess.first(named or (final if len(final) == 1 else []), named or final)
        if self.end.column and self.status.column and not (late and status.column):  # intervals would add nothing
            return None
        self.end, self.status = Guess(stop), status
        if start in self._varying:
            self.time = Guess(start)
        return start

    def _guess_origin(self) -> Guess | None:
        time = self.time.column
        if not time or (time.kind == "number" and (time.unit or time.known.min() < DAY_NUMBERS[0])):
            return None
        suited = [
            each
            for each in self._like(time)
            if not (time.ordered and each.ordered) or np.mean(time.times >= self._survey.at_visits(each)) > 0.5
            if each.kind == "date" or each.known.min() > DAY_NUMBERS[0]
        ]
        return Guess.first(by_name(suited, "startdt", _ORIGIN), suited)

    def _guess_entry(self) -> Profile | None:
        time, origin = self.time.column, self.origin.column if self.origin else None
        if not (time and time.ordered) or (time.kind == "date" and not origin):
            return None
        zero = self._survey.at_visits(origin) if origin else 0.0
        for column in by_name(self._like(time), *_ENTRY):
            entry = self._survey.at_visits(column)
            delayed = column.ordered and np.any(entry > zero) and not np.any(entry < zero)
            if delayed and np.mean(time.times < entry) <= 0.1:
                return column
        return None

    def _like(self, time: Profile) -> list[Profile]:
        """Returns the subjects' own columns, other than the end, that are dates or numbers as the time is."""
        return [each for each in self._constant if each.kind == time.kind and each is not self.end.column]

    def _guess_marker(self) -> Guess:
        """Guesses the marker. No name says which is of interest, so a name need only not say that it is no marker."""
        measured = [
            column
            for column in self._varying
            if column not in (self.time.column, self.end.column, self.status.column)
            if column.kind == "number" and column.distinct > 2
            if not column.called(_NO_MARKER, *_TIME, *_END, STATUS, *ID)
            if not _counts_up(column, self._survey.visit_rows.subject)
        ]
        varied = [column for column in measured if column.distinct > 10] or measured
        return Guess.first(by_name(measured, _MARKER) or (varied if self.time.column else []), varied)

    def _take_dates_if_clocks_differ(self) -> None:
        """Takes the dates where ADY counts from another day than AVAL does, as from treatment and not randomisation."""
        survey, time = self._survey, self.time.column
        dates = survey.visits.called("adt"), survey.follow_up.called("adt"), survey.follow_up.called("startdt")
        if time and all(dates):
            lag = days_after_start(survey.follow_up_rows, survey.visit_rows, "ADT", time.name)
            if (np.abs(lag) >= 1).any():
                self.time, self.end, self.origin = map(Guess, dates)


def _intervals(columns: Sequence[Profile], subject: Integers) -> Iterator[tuple[Profile, Profile, Integers, bool]]:
    """Yields each start and stop by which a subject's rows join up.

    With them come the rows that are not a subject's last, and whether some subject's first row starts after 0.
    """
    clocks = [column for column in columns if column.kind != "text" and column.ordered]
    for start in by_name(clocks, _START):
        order = np.lexsort((start.values, subject))
        same = np.diff(subject[order]) == 0
        rows, following = order[:-1][same], order[1:][same]
        for stop in by_name(clocks, _STOP):
            if stop is not start and np.mean(stop.times[rows] == start.times[following]) > _JOINED:
                yield start, stop, rows, bool((np.delete(start.times, following) > 0).any())


def _may_number_visits(column: Profile, subject: Integers) -> bool:
    """Tells whether a column called `visit` varies so little that it may number the visits, and not time them."""
    return column.called("visit") and column.kind == "number" and (bool(column.words) or column.counts_visits(subject))


def _may_be_status(column: Profile) -> bool:
    return column.whole and column.distinct <= _MOST_LEVELS and (column.distinct > 1 or not column.complete)


def _counts_up(column: Profile, subject: Integers) -> bool:
    """Tells whether the column numbers each subject's visits, or the rows of the file."""
    return column.counts_visits(subject) or bool((np.diff(column.values) == 1).all())


def _possible_covariates(columns: Sequence[Profile], taken: set[str]) -> list[Profile]:
    free = (column for column in columns if column.name not in taken)
    return [each for each in free if each.kind == "number" or (each.kind == "text" and each.distinct <= _MOST_LEVELS)]


def _changing(columns: Sequence[Profile], subject: Integers, taken: set[str]) -> list[Profile]:
    others = (each for each in _possible_covariates(columns, taken) if not each.called(_NO_MARKER, *_TIME, *ID))
    return [each for each in others if each.distinct <= 2 or not _counts_up(each, subject)]
