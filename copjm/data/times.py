"""Reads the columns that hold times, and puts them on the model's scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from copjm.data.dates import are_moments, holds_dates, packed_format, read_dates
from copjm.data.fields import Field
from copjm.data.numbers import parse_numbers
from copjm.data.numeric_columns import read_numbers
from copjm.data.settings import DAYS_IN, SECONDS_IN_DAY, DataSettings, TimeKey
from copjm.data.sources import Rows
from copjm.model.arrays import Floats
from copjm.wording import listed, quoted

ROUNDING = 1e-9  # the relative error within which two columns' times are one, as after a change of unit


@dataclass(frozen=True)
class TimeColumn:
    field: Field  # as recorded: numbers, or for dates the seconds since 1970
    dated: bool = False
    unit: str | None = None  # of the numbers, where the file or `recorded_in` gives one
    own_unit: bool = False  # dates, or a unit that was given for this column alone

    @property
    def known(self) -> Floats:
        return self.field.values[~np.isnan(self.field.values)]

    def problem(self, message: str) -> None:
        self.field.home.table.request.problem(message)


TimeColumns = Mapping[TimeKey, TimeColumn]


@dataclass(frozen=True)
class Clock:
    columns: TimeColumns  # those that the tables have
    unit: str | None  # the model's; None leaves numbers as they are

    @classmethod
    def read(cls, homes: Mapping[TimeKey, Rows], settings: DataSettings) -> "Clock":
        names = {key: settings.time_column(key) for key in homes}
        dated = {key: home for key, home in homes.items() if holds_dates(home.table, names[key])}
        if _are_counted(dated, homes, settings):
            dated = {}
        columns = {key: _numbers(key, home, settings) for key, home in homes.items() if key not in dated}
        in_utc = are_moments([home.table.column(names[key]) for key, home in dated.items()])
        for home in {id(home): home for home in dated.values()}.values():
            keys = [key for key in dated if dated[key] is home]
            read = read_dates(home.table, [names[key] for key in keys], in_utc)
            columns |= {key: TimeColumn(Field(names[key], home, *read[names[key]]), True, None, True) for key in keys}
        return cls({key: columns[key] for key in homes}, settings.unit)

    def with_values(self) -> TimeColumns:
        return {key: column for key, column in self.columns.items() if len(column.known)}

    def abandoned(self) -> "Clock":
        """After a problem with the clock, so that it causes no others."""
        blank = {key: TimeColumn(Field.absent(each.field.name, each.field.home)) for key, each in self.columns.items()}
        return replace(self, columns=blank)

    def elapsed(self, key: TimeKey, recorded: Floats, origin: Floats) -> Floats:
        """Time since the origin, in the model's unit."""
        column, start = self.columns[key], self.columns.get("origin")
        if column.dated:
            return (recorded - origin) / SECONDS_IN_DAY / DAYS_IN[self.unit or "days"]
        if start is None or start.dated:
            return self._converted(recorded, column.unit)
        if start.unit == column.unit:
            return self._converted(recorded - origin, column.unit)
        return self._converted(recorded, column.unit) - self._converted(origin, start.unit)

    def notes(self) -> list[str]:
        """What `elapsed` does with each column."""
        start, steps = self.columns.get("origin"), dict[str, list[str]]()
        for key, column in self.with_values().items():
            done = []
            if start and key != "origin":
                counted = column.dated or not start.dated
                done.append(f"{'counted from' if counted else 'taken as time since'} '{start.field.name}'")
            if column.dated:
                done = [f"{done[0]} in {self.unit}"] if done else []
            elif self.unit and column.unit not in (None, self.unit):
                done.append(f"converted from {column.unit} to {self.unit}")
            elif unit := column.unit or self.unit:
                done.append(f"taken to be in {unit}")
            if done:
                steps.setdefault(" and ".join(done), []).append(column.field.name)
        return [f"The times in {listed(dict.fromkeys(names), quoted)} were {done}." for done, names in steps.items()]

    def _converted(self, lengths: Floats, unit: str | None) -> Floats:
        return lengths * DAYS_IN[unit] / DAYS_IN[self.unit] if unit and self.unit and unit != self.unit else lengths


def _are_counted(dated: Mapping[TimeKey, Rows], homes: Mapping[TimeKey, Rows], settings: DataSettings) -> bool:
    """Whether the counts behind stored dates, such as Stata's months, are meant, and not the calendar."""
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
        return TimeColumn(Field.absent(name, home))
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
    field = Field(name, home, *read_numbers(table, name, advice if mostly_text else ""))
    return TimeColumn(field, unit=stated or stored, own_unit=singly or bool(stored))
