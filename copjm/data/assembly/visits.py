"""Applies the rules for irregular visits: no value, no time, outside follow-up, copied or repeated."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from copjm.data.assembly.adam import are_study_days, baseline_records
from copjm.data.assembly.subjects import Subjects
from copjm.data.cohort import ROUNDING
from copjm.data.columns.fields import Field, Rows, number_field
from copjm.data.columns.filters import filter_advice, kind_column
from copjm.data.columns.times import OUTLASTING, SLIVER, Clock, unit_advice
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import as_yaml, counted, listed, named, printable, quoted

_CHECK_UNITS = "Check that both columns have one unit, or set"

_TIMES_CHANCE = 1.5  # a marker's steps peak at 0, so ties may be somewhat commoner than the smallest steps
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class VisitRows:
    """Holds the visit table's rows, in the file's order, with the markers that each still measures.

    The arrays are updated in place. `of` gives a view that shares them, and whose rules act on some markers alone.
    """

    subjects: Subjects
    clock: Clock
    recorded: Field  # the time column
    time: Floats
    unmoved: Floats  # the times before `negative_times` moves any to time zero
    markers: dict[str, list[Field]]  # by each marker's name, the columns that make it up
    measured: dict[str, Flags]  # by each marker's name, the rows that are still its visits
    scope: str = ""  # in a view of some markers, the words that name them in a message

    @classmethod
    def read(cls, subjects: Subjects, clock: Clock, recorded: Field, time: Floats) -> "VisitRows":
        """Reads the markers at these times. Every row starts as a visit of every marker."""
        home, limits = recorded.home, subjects.settings.detection_limit
        columns = {
            name: number_field(name, home, detection_limit=limits) if home.table.has(name) else Field.absent(name, home)
            for name in subjects.needs.marker_columns
        }
        markers = {marker: [columns[name] for name in names] for marker, names in subjects.needs.markers.items()}
        measured = {marker: np.ones(len(time), dtype=bool) for marker in markers}
        return cls(subjects, clock, recorded, time.copy(), time.copy(), markers, measured)

    def of(self, markers: Collection[str]) -> "VisitRows":
        measured = {name: rows for name, rows in self.measured.items() if name in markers}
        if len(measured) == len(self.measured):
            return self
        return replace(self, measured=measured, scope=f" (for {named('marker', list(measured), quoted)})")

    def by_marker(self) -> Iterator["VisitRows"]:
        return (self.of([name]) for name in self.measured)

    @property
    def wanted(self) -> Flags:
        return reduce(np.logical_or, self.measured.values())

    @property
    def valued(self) -> Flags:
        """Flags the rows that have a value of one of this view's markers, whether or not they are kept."""
        blank = (reduce(np.logical_or, (each.missing for each in self.markers[name])) for name in self.measured)
        return ~reduce(np.logical_and, blank)

    @property
    def home(self) -> Rows:
        return self.recorded.home

    @property
    def subject(self) -> Integers:
        return self.home.subject

    @property
    def kept(self) -> Flags:
        return self.wanted & self.subjects.kept[self.subject]

    def in_order(self, rows: Flags) -> Integers:
        """Returns the positions of these rows, sorted by subject, then time, then place in the file."""
        chosen = np.flatnonzero(rows)
        return chosen[np.lexsort((self.time[chosen], self.subject[chosen]))]

    def leave_out(self, rows: Flags, reason: str) -> None:
        if count := (rows & self.kept).sum():
            self.subjects.problems.exclude(count, "visit", reason + self.scope)
        for measured in self.measured.values():
            measured[rows] = False

    def refuse(self, rows: Flags, fault: str, advice: str) -> None:
        if (rows := rows & self.kept).any():
            self.recorded.request.problem(f"{fault} for {self.home.locate(rows)}. {advice}")

    def require_values(self) -> None:
        """Leaves out, for each marker, the rows that lack any of its columns."""
        for own, columns in zip(self.by_marker(), self.markers.values(), strict=True):
            for column in columns:
                own._check_blanked_limits(column)
                own.leave_out(column.missing, f"with no value of '{column.name}'")

    def require_time(self) -> None:
        """Refuses or leaves out the visits with no time, as `missing_times` says."""
        if self.subjects.settings.missing_times == "error":
            advice = "Set `data.missing_times: drop` to leave those visits out."
            self.refuse(self.recorded.missing, f"'{self.recorded.name}' is missing", advice)
        self.leave_out(self.recorded.missing, "with no time")

    def require_follow_up(self) -> None:
        """Applies `visits_after_end`, and questions the units if most visits are late."""
        end, settings = self.subjects.end[self.subject], self.subjects.settings
        late = (self.time > end) & self.kept
        fault, units = f"'{self.recorded.name}' is after the end of follow-up, '{settings.end_column}',", None
        last_visit, last_end = self._extent()
        if last_visit > OUTLASTING * last_end and 2 * late.sum() > (self.kept & (self.time > 0)).sum():
            units = unit_advice(self.clock, last_visit, last_end)
        if settings.visits_after_end == "error" and late.any():
            row = late.argmax()
            first = f"The first is at {self.time[row]:.10g}, and its follow-up ends at {end[row]:.10g}."
            doubt = f"That is most of the visits. {units} Then set" if units else _CHECK_UNITS
            self.refuse(late, fault, f"{first} {doubt} `data.visits_after_end: drop` to leave them out.")
        elif units and self.subjects.fitting:
            self.recorded.request.problem(f"{fault} at most visits. {units}")
        elif units:
            self.recorded.request.warn(f"{fault} at most visits, which were left out. Check their units.")
        self.leave_out(late, "after the end of follow-up")

    def require_entry(self) -> None:
        """Refuses or leaves out the visits before a subject's entry, as `visits_before_entry` says."""
        entry, settings = self.subjects.entry[self.subject], self.subjects.settings
        early = (self.time < entry * (1 - ROUNDING)) & self.kept
        if settings.visits_before_entry == "error" and early.any():
            row, column = early.argmax(), f"'{settings.entry}'" if settings.entry else f"the first '{settings.start}'"
            first = f"The first is at {self.time[row]:.10g}, and its subject enters at {entry[row]:.10g}."
            advice = f"{first} {_CHECK_UNITS} `data.visits_before_entry: drop` to leave them out."
            self.refuse(early, f"'{self.recorded.name}' is before the time of entry, {column},", advice)
        self.leave_out(early, "before entry")

    def check_units(self) -> None:
        """Reports visits that span so little of the follow-up that the two may differ in unit."""
        last_visit, last_end = self._extent()
        if 0 < last_visit < SLIVER * last_end and (advice := unit_advice(self.clock, last_visit, last_end)):
            self.recorded.request.problem(
                f"the visits in '{self.recorded.name}' end at {last_visit:.4g}, but the follow-up in "
                f"'{self.subjects.settings.end_column}' runs to {last_end:.4g}, so the two columns may differ in unit. "
                f"{advice}"
            )

    def _extent(self) -> tuple[float, float]:
        """Returns the time of the last visit and the last end of follow-up."""
        times, ends = self.time[self.kept], self.subjects.end[self.subjects.kept]
        return float(times[np.isfinite(times)].max(initial=0)), float(ends[np.isfinite(ends)].max(initial=0))

    def _check_blanked_limits(self, marker: Field) -> None:
        """Reports CDISC's AVAL or --STRESN where it is blank beside a text such as <0.6 in AVALC or --STRESC."""
        table, twin = marker.home.table, re.sub(r"(?i)^(aval|\w\wstres(?=n$))n?$", r"\1C", marker.name)
        if twin != marker.name and table.has(twin):
            cells = table.column(twin)
            beyond = cells.matching("[<>≤≥].*") & ~cells.missing(table.request.stated_na)
            if (rows := beyond[cells.codes] & marker.missing & self.kept).any():
                texts = cells.words_in(rows)
                na = ", ".join(map(as_yaml, (*(table.request.stated_na or ["NA"]), *texts)))
                advice = (
                    f"To keep them, use {twin} as the marker, with `data.detection_limit: half`. To leave them out "
                    f"even so, set {table.request.key('na', f'[{na}]')}."
                )
                table.request.problem(
                    f"'{marker.name}' is blank where '{twin}' is beyond a detection limit: {table.quote(twin, rows)}. "
                    "Those are the most extreme values, so leaving them out biases the result. "
                    + (advice if self.subjects.fitting else f"Write a number in {marker.name}, such as the limit.")
                )

    def require_start(self) -> None:
        """Refuses, leaves out or moves the visits before time zero, as `negative_times` says."""
        early, rule = self.time < 0, self.subjects.settings.negative_times
        if rule == "error" and (early & self.kept).any():
            advice = (
                f"The first is at {self.time[(early & self.kept).argmax()]:.10g}. Set `data.negative_times` to drop, "
                "or to baseline to move each subject's latest such visit to time zero."
            )
            self.refuse(early, f"'{self.recorded.name}' is before time zero", advice)
        moved = [(own, own._baselines(early & own.kept)) for own in self.by_marker() if rule == "baseline"]
        for own, rows in moved:
            if rows.any():
                self.subjects.problems.note(
                    f"Moved {counted(rows.sum(), 'visit')} to time zero{own.scope}, each the subject's latest before "
                    f"it; the earliest was at {self.time[rows].min():.4g}."
                )
            own.leave_out(early & ~rows, "before time zero")
        self.unmoved[:] = self.time
        for _, rows in moved:  # last, as a row may be one marker's baseline and not another's
            self.time[rows] = 0.0
        self.leave_out(self.time < 0, "before time zero")

    def _baselines(self, early: Flags) -> Flags:
        """Flags each subject's latest of these rows before time zero, unless another visit is the baseline."""

        def having(rows: Flags) -> Flags:
            return self.home.subjects_in(rows & self.kept)[self.subject]

        flagged = baseline_records(self.home)
        day_one = (self.recorded.values == 1) & are_study_days(self.recorded.name, self.recorded.values)
        usable = early & ~having(self.time == 0) & np.where(having(flagged), flagged, ~having(day_one))
        latest = np.full(self.subjects.size, -np.inf)
        np.maximum.at(latest, self.subject[usable], self.time[usable])
        return usable & (self.time == latest[self.subject])

    def resolve_repeats(self) -> None:
        """Applies `duplicate_visits`, except that the rows to average all stay."""
        order, rule = self.in_order(self.kept), self.subjects.settings.duplicate_visits
        again = repeats(self.subject[order], self.time[order])
        if not again.any() or rule == "mean":
            return
        if rule == "error":
            table = self.home.table

            def describe(position: int) -> str:
                row, pair = order[position], table.at(np.sort(order[position - 1 : position + 1]))
                written = printable(table.column(self.recorded.name).text(row))
                return f"{self.home.id_at(row)} at {written} ({pair})"

            advice = "Set `data.duplicate_visits` to first, last or mean, or pick one kind of row with `data.where`."
            if kind := kind_column(table):  # averaging two tests would give a number that means nothing
                advice = filter_advice(table, kind, "where")
            examples = listed(np.flatnonzero(again), describe, most=5)
            table.request.problem(f"two visits share one '{self.recorded.name}'{self.scope}: {examples}. {advice}")
            return
        surplus = np.zeros(len(self.time), dtype=bool)
        surplus[order] = again if rule == "first" else np.roll(again, -1)
        self.leave_out(surplus, f"at the time of another, keeping the {rule} in the file")

    def visit_numbers(self, order: Integers) -> Integers:
        """Numbers the visits of these sorted rows. Rows at one time make one visit if they repeat a marker."""
        again = repeats(self.subject[order], self.time[order])
        moment = np.cumsum(~again) - 1
        repeated = np.any([np.bincount(moment, rows[order]) > 1 for rows in self.measured.values()], axis=0)
        return np.cumsum(~(again & repeated[moment])) - 1

    def averaged(self, field: Field, order: Integers, visit: Integers) -> Floats:
        """Returns each visit's mean of the field over the rows that this view keeps, or NaN where it keeps none."""
        values, own = np.full(visit.max(initial=-1) + 1, np.nan), self.wanted[order]
        order, visit = order[own], visit[own]
        first = np.diff(visit, prepend=-1) > 0
        values[visit[first]], differs = group_means(field.values[order], first)
        if field.levels is not None:
            rows = np.zeros(len(self.time), dtype=bool)
            rows[order] = differs[np.cumsum(first) - 1]
            advice = "Categories have no mean; set `data.duplicate_visits` to first or last."
            self.refuse(rows, f"'{field.name}' differs between visits at one time", advice)
        return values


def repeats(subject: Integers, time: Floats) -> Flags:
    """Flags each of these sorted rows that has the subject and time of the one before."""
    again = np.zeros(len(subject), dtype=bool)
    again[1:] = (np.diff(subject) == 0) & (np.diff(time) == 0)
    return again


def group_means(values: Floats, first: Flags) -> tuple[Floats, Flags]:
    """Returns the mean of each run of values that starts at a `first`, and whether the run's values differ."""
    if first.all():
        return values, ~first
    group, starts = np.cumsum(first) - 1, np.flatnonzero(first)
    values = values[np.lexsort((values, group))]  # so that rounding does not depend on the order of rows
    differs = np.maximum.reduceat(values, starts) > values[starts]
    return np.where(differs, np.add.reduceat(values, starts) / np.bincount(group), values[starts]), differs


def resolve_carried(columns: Sequence[Field], visits: VisitRows) -> None:
    """Applies `carried_values` to a marker that tmerge may have copied into the next interval."""
    rule, order = visits.subjects.settings.carried_values, visits.in_order(visits.kept & ~np.isnan(visits.time))
    continued = np.diff(visits.subject[order]) == 0
    repeated = np.zeros(len(visits.time), dtype=bool)
    repeated[order[1:]] = continued & np.all([np.diff(each.values[order]) == 0 for each in columns], axis=0)
    names = listed([each.name for each in columns], quoted)
    if rule == "drop":
        visits.leave_out(repeated, f"with the same {names} as the row before")
    elif rule is None and repeated.sum() > max(_ties_by_chance(each.values[order], continued) for each in columns):
        table = visits.home.table
        fault = (
            f"{names} repeats the row before in {counted(repeated.sum(), 'row')} of {continued.sum():,} "
            f"({table.at(repeated)}). That is more than rounding explains. R's tmerge carries values forward like this"
        )
        if visits.subjects.fitting:
            table.request.problem(
                f"{fault}, and copies that count as measurements bias the fit. Set `data.carried_values: drop` to "
                "leave out every repeat, or `data.carried_values: keep` if they were measured."
            )
        else:  # they may have been measured, and a stored fit takes no new key
            table.request.warn(f"{fault}. Blank the copies, or they count as measurements.")


def _ties_by_chance(values: Floats, continued: Flags) -> float:
    """Returns the most repeats that rounding explains: it makes a tie about as common as the smallest step up."""
    ranks = np.unique(values, return_inverse=True)[1]
    expected = _TIMES_CHANCE * np.sum(continued & (np.abs(np.diff(ranks)) == 1)) / 2
    return float(expected + _STANDARD_ERRORS * np.sqrt(max(expected, 1)))
