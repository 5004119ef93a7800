"""Reads the columns that hold times, and puts them on the model's scale."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from copjm.data.covariates import number_field
from copjm.data.dates import holds_dates, read_dates
from copjm.data.fields import Field
from copjm.data.findings import Findings, listed, quoted
from copjm.data.settings import DAYS_IN, DataSettings
from copjm.data.sources import Rows
from copjm.model.sample import Floats

_SECONDS_IN_DAY = 86_400


@dataclass(frozen=True)
class Clock:
    """The time columns as recorded: numbers, or seconds since 1970 for those in `dated`."""

    settings: DataSettings
    fields: dict[str, Field]
    dated: frozenset[str]

    @classmethod
    def read(cls, homes: Mapping[str, Rows], settings: DataSettings, findings: Findings) -> "Clock":
        dated = [name for name, home in homes.items() if holds_dates(home.table, name)]
        fields = {name: number_field(name, home) for name, home in homes.items() if name not in dated}
        for home in {id(homes[name]): homes[name] for name in dated}.values():
            columns = read_dates(home.table, [name for name in dated if homes[name] is home])
            fields |= {name: Field(name, home, *column) for name, column in columns.items()}
        origin = fields.get(settings.origin or "")
        undated_origin = settings.origin not in dated and not (origin and np.isnan(origin.values).all())
        if dated and (undated_origin or not settings.unit):
            homes[dated[0]].table.request.problem(
                f"there are dates in {listed(dated, quoted)}. Set `data.origin` to a column with the date of each "
                "subject's time zero, and `data.unit` to the model's unit of time, such as years."
            )
            fields = {name: Field.absent(name, home) for name, home in homes.items()}
        if settings.origin:
            unit = f" in {settings.unit}" if settings.unit else ""
            findings.note(f"Times are counted{unit} from '{settings.origin}'.")
            for name in sorted(set(homes) - set(dated) if settings.origin in dated else ()):
                findings.note(f"'{name}' holds numbers and not dates, so it is taken as time since the origin.")
        if settings.recorded_in and settings.recorded_in != settings.unit:
            findings.note(f"Times were converted from {settings.recorded_in} to {settings.unit}.")
        return cls(settings, fields, frozenset(dated))

    def elapsed(self, name: str, recorded: Floats, origin: Floats) -> Floats:
        """Time since the origin, in the model's unit."""
        settings = self.settings
        if name in self.dated:
            return (recorded - origin) / _SECONDS_IN_DAY / DAYS_IN[settings.unit or "days"]
        if settings.origin and settings.origin not in self.dated:
            recorded = recorded - origin
        if settings.recorded_in and settings.unit and settings.recorded_in != settings.unit:
            return recorded * DAYS_IN[settings.recorded_in] / DAYS_IN[settings.unit]
        return recorded
