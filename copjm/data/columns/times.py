"""Reads the columns that hold times, checks that `origin` and `unit` suit them, and puts them on the model's scale."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from copjm.config.data import DAYS_IN, SECONDS_IN_DAY, DataSettings, TimeKey
from copjm.data.columns.dates import are_moments, holds_dates, packed_format, read_dates
from copjm.data.columns.fields import Field, Rows
from copjm.data.columns.numbers import parse_numbers, read_numbers
from copjm.model.arrays import Floats
from copjm.wording import listed, quoted

_LONGEST_LIFE = 120 * 365.25  # days
_LONGEST_IN_SMALL_UNITS = 50 * 365.25  # a longer follow-up would be modelled in years
_CALENDAR_YEARS = (1800, 2200)
DAY_NUMBERS = (3_000, 200_000)  # the days since a program's epoch: 1970, 1960, 1900 or 1582
SLIVER = 1 / 6  # of the follow-up. Weeks beside days give at most 1/7.
OUTLASTING = 1.5  # times the longest follow-up: visits that go on for so long are likely in another unit
USUAL_UNITS = ("days", "weeks", "months", "years")


@dataclass(frozen=True)
class TimeColumn(Field):
    """Holds one column of times as it was recorded: numbers with their unit, or dates as seconds since 1970."""

    dated: bool = False
    unit: str | None = None  # of the numbers, where the file or `recorded_in` gives one
    own_unit: bool = False  # dates, or a unit that was given for this column alone


TimeColumns = Mapping[TimeKey, TimeColumn]


@dataclass(frozen=True)
class Clock:
    """Holds the columns of times, and converts each to the time since the origin in the model's unit."""

    columns: TimeColumns  # those that the tables have
    unit: str | None  # the model's; None leaves numbers as they are

    @classmethod
    def read(cls, homes: Mapping[TimeKey, Rows], settings: DataSettings, fitting: bool) -> "Clock":
        """Reads the columns. A clock that cannot be applied is reported, and left blank to cause no more errors."""
        names = {key: settings.time_column(key) for key in homes}
        dated = {key: home for key, home in homes.items() if holds_dates(home.table, names[key])}
        if _are_counted(dated, homes, settings):
            dated = {}
        columns = {key: _numbers(key, home, settings) for key, home in homes.items() if key not in dated}
        in_utc = are_moments([home.table.column(names[key]) for key, home in dated.items()])
        for home in {id(home): home for home in dated.values()}.values():
            keys = [key for key in dated if dated[key] is home]
            read = read_dates(home.table, [names[key] for key in keys], in_utc)
            for key in keys:
                columns[key] = TimeColumn(names[key], home, *read[names[key]], dated=True, own_unit=True)
        clock = cls({key: columns[key] for key in homes}, settings.unit)
        for column, fault in _faults(clock, fitting):
            column.request.problem(fault)
            return cls({key: TimeColumn.absent(names[key], home) for key, home in homes.items()}, settings.unit)
        return clock

    def with_values(self) -> TimeColumns:
        return {key: column for key, column in self.columns.items() if len(column.known)}

    def elapsed(self, key: TimeKey, recorded: Floats, origin: Floats) -> Floats:
        """Returns the time since the origin, in the model's unit."""
        column, start = self.columns[key], self.columns.get("origin")
        if column.dated:
            return (recorded - origin) / SECONDS_IN_DAY / DAYS_IN[self.unit or "days"]
        if start is None or start.dated:
            return self._converted(recorded, column.unit)
        if start.unit == column.unit:
            return self._converted(recorded - origin, column.unit)
        return self._converted(recorded, column.unit) - self._converted(origin, start.unit)

    def notes(self) -> list[str]:
        """Returns the notes that say what `elapsed` does with each column."""
        start, steps = self.columns.get("origin"), dict[str, list[str]]()
        for key, column in self.with_values().items():
            done = []
            if start and key != "origin":
                counted = column.dated or not start.dated
                done.append(f"{'counted from' if counted else 'taken as time since'} '{start.name}'")
            if column.dated:
                done = [f"{done[0]} in {self.unit}"] if done else []
            elif self.unit and column.unit not in (None, self.unit):
                done.append(f"converted from {column.unit} to {self.unit}")
            elif unit := column.unit or self.unit:
                done.append(f"taken to be in {unit}")
            if done:
                steps.setdefault(" and ".join(done), []).append(column.name)
        return [f"The times in {listed(dict.fromkeys(names), quoted)} were {done}." for done, names in steps.items()]

    def _converted(self, lengths: Floats, unit: str | None) -> Floats:
        return lengths * DAYS_IN[unit] / DAYS_IN[self.unit] if unit and self.unit and unit != self.unit else lengths


def _are_counted(dated: Mapping[TimeKey, Rows], homes: Mapping[TimeKey, Rows], settings: DataSettings) -> bool:
    """Tells whether the counts behind stored dates, such as Stata's months, are meant, and not the calendar."""
    counts = {key: home.table.column(settings.time_column(key)).counts for key, home in dated.items()}
    units = {each and each.unit for each in counts.values()}
    if len(units) != 1 or None in units:
        return False
    if "origin" not in homes:  # a difference of dates may keep their format, but it starts from 0
        return (times := counts.get("time", counts.get("start"))) is not None and "0" in times.words
    return len(dated) == len(homes) and (not settings.unit or units == set(map(settings.recorded_unit, dated)))


def _numbers(key: TimeKey, home: Rows, settings: DataSettings) -> TimeColumn:
    name, table, request = settings.time_column(key), home.table, home.table.request
    if counts := table.column(name).counts:
        table = table.with_column(name, counts)
    if written := packed_format(table, name):
        request.problem(
            f"'{name}' holds dates written as numbers, such as {max(table.column(name).words, key=len)}. Set "
            f"{request.key('date_format', repr(written))}, or the order that they have."
        )
        return TimeColumn.absent(name, home)
    cells, stated = table.column(name), settings.recorded_unit(key)
    stored = cells.unit if cells.unit and set(cells.words) - {"", "0"} else None  # 0 suits any unit
    singly = isinstance(settings.recorded_in, dict) and stated is not None
    if stored and stated and stored != stated and not singly:
        request.problem(
            f"the file gives the unit of '{name}' as {stored}, but `data.recorded_in` says {stated}. Remove that key, "
            f"or give each column's unit, as in `data.recorded_in: {{{key}: {stored}}}`."
        )
    advice = f"If they are dates, set {request.key('date_format')}, such as '%d/%m/%y'."
    mostly_text = np.isnan(parse_numbers(table, name)).mean() > 0.5
    values, unreadable = read_numbers(table, name, advice if mostly_text else "")
    return TimeColumn(name, home, values, unreadable, unit=stated or stored, own_unit=singly or bool(stored))


def unit_advice(clock: Clock, last_visit: float, last_end: float) -> str | None:
    """Proposes the units that bring the last visit nearest to the end of follow-up, or None if they are certain."""
    time, end, origin = (clock.columns.get(key) for key in ("time", "end", "origin"))
    if not (time and end and last_visit > 0 < last_end) or (time.own_unit and end.own_unit):
        return None
    if origin and not origin.dated:  # they share its clock
        return None

    def growth(column: TimeColumn, unit: str) -> float:
        return DAYS_IN[unit] / DAYS_IN[column.unit or clock.unit or "days"]

    def choices(column: TimeColumn) -> tuple[str, ...]:
        return (column.unit or clock.unit or "days",) if column.own_unit else USUAL_UNITS

    def misfit(units: tuple[str, str]) -> float:
        share = last_visit * growth(time, units[0]) / (last_end * growth(end, units[1]))
        return abs(np.log(share)) + (share > 1.05)  # visits cannot outlast the follow-up

    pairs = [(first, second) for first in choices(time) for second in choices(end) if first != second]
    best = min(pairs, key=misfit)
    longer = max(best, key=DAYS_IN.__getitem__)
    numbers = [each for each in (("time", time, best[0]), ("end", end, best[1])) if not each[1].dated]
    given = ", ".join(f"{key}: {unit}" for key, _, unit in numbers)
    as_read = ", ".join(f"{key}: {column.unit or clock.unit or longer}" for key, column, _ in numbers)
    model = "" if clock.unit else f" and `data.unit: {longer}`"
    return (
        f"Give each column's unit, as in `data.recorded_in: {{{given}}}`{model}. If the times are right as they are, "
        f"say so with that key, as in {{{as_read}}}."
    )


def _faults(clock: Clock, fitting: bool) -> Iterator[tuple[TimeColumn, str]]:
    """Yields each reason why `origin` and `unit` do not suit the columns, with the column that shows it."""
    columns = clock.with_values()
    dated, origin = [column for column in columns.values() if column.dated], columns.get("origin")
    lacking = []
    if "origin" not in clock.columns or (origin and not origin.dated):
        lacking.append("`data.origin` to a column with the date of each subject's time zero")
    if not clock.unit:
        lacking.append("`data.unit` to the model's unit of time, such as years")
    if dated and lacking:
        yield dated[0], f"there are dates in {_names(dated)}. Set {', and '.join(lacking)}."
    for column in columns.values():
        least = column.known.min()
        large = not column.dated and least * DAYS_IN[column.unit or clock.unit or "days"] > DAY_NUMBERS[0]
        # A small number with no unit is more likely a time since the origin, in another unit than the model's.
        if fitting and origin and origin.dated and large and (column.unit or least >= DAY_NUMBERS[0]):
            fault = (
                f"`data.origin` cannot be applied: {_names([origin])} holds dates, but {_names([column])} holds "
                f"numbers, from {least:.10g} up, which are too large to be times since them. Save the columns all as "
                "dates, or all as numbers."
            )
            yield column, fault
    for first, second in permutations(columns.values(), 2):
        if not clock.unit and first.unit and second.unit and first.unit != second.unit:
            longer = max(first.unit, second.unit, key=DAYS_IN.__getitem__)
            fault = f"{_names([first])} is in {first.unit}, but {_names([second])} is in {second.unit}."
            yield first, f"{fault} Set the model's unit, such as `data.unit: {longer}`."
    if clock.unit and (found := _numbers_with_no_unit(columns, clock.unit, fitting)):
        yield found


def _numbers_with_no_unit(columns: TimeColumns, unit: str, fitting: bool) -> tuple[TimeColumn, str] | None:
    """Finds numbers with no unit for `unit` to convert from. Those of new subjects are taken to be in the model's."""
    bare = {key: column for key, column in columns.items() if not (column.dated or column.unit) and column.known.any()}
    if not bare:
        return None
    low, high = min(each.known.min() for each in bare.values()), max(each.known.max() for each in bare.values())
    longest = _LONGEST_LIFE if "origin" in bare or unit == "years" else _LONGEST_IN_SMALL_UNITS
    wrong = {key: each for key, each in bare.items() if each.known.max() * DAYS_IN[unit] > longest}
    if "origin" in bare:  # ages, calendar years or a program's day numbers
        if unit == "years" and _CALENDAR_YEARS[0] <= low and high <= _CALENDAR_YEARS[1]:
            wrong = {}
        elif unit == "days":
            wrong = bare if high > DAY_NUMBERS[1] else {}
        elif wrong or bare["origin"].known.min() > DAY_NUMBERS[0]:
            wrong = bare
    if not (wrong or fitting):
        return None
    likely = "seconds" if high > DAY_NUMBERS[1] else "hours" if unit == "days" else "days"
    units = {
        key: likely if key in wrong else each.unit or unit for key, each in columns.items() if key in bare or each.unit
    }
    given = ", ".join(f"{key}: {each}" for key, each in units.items())
    proposal = f"`data.recorded_in: {min(units.values()) if len(set(units.values())) == 1 else f'{{{given}}}'}`"
    at_fault = list((wrong or bare).values())
    fault = f"the numbers in {_names(at_fault)}, up to {high:.10g}, have no unit"
    if wrong:
        advice = f"Give their unit, such as {proposal}." if fitting else f"Give them in {unit}, or as dates."
        return at_fault[0], f"`data.unit` cannot be applied: {fault}, and are too large to be {unit}. {advice}"
    advice = f"If they are {unit} already, set {proposal}. Otherwise give their unit there."
    return at_fault[0], f"`data.unit` converts the times to {unit}, but {fault}. {advice}"


def _names(columns: Iterable[TimeColumn]) -> str:
    return listed(dict.fromkeys(column.name for column in columns), quoted)
