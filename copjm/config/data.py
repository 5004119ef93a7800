"""The `data:` block: a data set's files, columns and causes, and what to do about irregular rows."""

import codecs
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import combinations
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from copjm.config.values import ONE_OR_MORE, Block, Problem, optional, requiring
from copjm.wording import quoted

Unit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
TimeKey = Literal["time", "end", "origin", "entry", "start"]
SECONDS_IN_DAY = 86_400
DAYS_IN: dict[str, float] = {
    **{"seconds": 1 / SECONDS_IN_DAY, "minutes": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0},
    **{"months": 365.25 / 12, "quarters": 365.25 / 4, "half-years": 365.25 / 2, "years": 365.25},
}
CENSORED = "censored"  # the status of a subject with no cause, in the tables that copjm writes
MAX_CAUSES = 20  # the cost of a fit grows faster than the square of their number
PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,14})([.,][0-9]+)?(e[+-]?[0-9]{1,2})?")
_A_DAY = datetime(2001, 2, 3, tzinfo=UTC)


def _as_text(value: Any) -> Any:
    """Turns a number or a flag into text, since here `1` and `true` name a cell's content."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


def _known_encoding(name: str) -> str:
    try:
        codecs.lookup(name)
        "a".encode(name)  # refuses codecs that are not for text
    except (LookupError, ValueError):
        raise ValueError(f"'{name}' is not a known encoding; try utf-8, utf-16 or cp1252.") from None
    return name


def _whole_date(pattern: str) -> str:
    with suppress(ValueError, re.error):
        if datetime.strptime(_A_DAY.strftime(pattern), pattern).year == _A_DAY.year:
            return pattern
    raise ValueError("must be a pattern with a year, such as %d/%m/%Y.")


def _one_character(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or character in '"\r\n' or not character.isascii():
        raise ValueError("must be one character such as ',' or ';', or `tab` or `space`.")
    return character


def check_cause_names(names: Collection[str]) -> Collection[str]:
    """Raises ValueError unless each name can start its parameters' names, and can be written as a status."""
    seen: dict[str, str] = {}
    for name in names:
        key = spelling_key(name)
        if not key or not name.isprintable():
            raise ValueError(f"{quoted(name)} cannot name a cause; give it a name such as death")
        if key.partition(".")[0] == "long":
            raise ValueError(f"{quoted(name)} cannot name a cause, since long.* are the marker's parameters; rename it")
        if key == CENSORED:
            raise ValueError(
                f"{quoted(name)} cannot name a cause, since it stands for a subject with none; remove or rename it"
            )
        if key in seen:
            raise ValueError(f"the causes {quoted(seen[key])} and {quoted(name)} are spelt alike; rename one")
        seen[key] = name
    if len(seen) > MAX_CAUSES:
        raise ValueError(f"names {len(seen):,} causes, and the limit is {MAX_CAUSES}; pool the rarer ones into one")
    return names


def _check_cause_values(causes: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """Raises ValueError unless each cause has status values of its own, as far as their spelling shows."""
    seen: dict[str, tuple[str, str]] = {}
    for name, values in causes.items():
        if not values:
            raise ValueError(f"the cause {quoted(name)} has no status value; list those that mean it, or remove it")
        for value in values:
            first, spelt = seen.setdefault(spelling_key(value), (name, value))
            if first != name:
                raise ValueError(in_two_causes(first, spelt, name, value))
    return causes


Text = Annotated[str, BeforeValidator(_as_text, json_schema_input_type=str | float | bool)]
Texts = Annotated[tuple[Text, ...], ONE_OR_MORE]
_Causes = Annotated[
    dict[Text, Texts],
    Field(min_length=1),
    requiring(dict, "must give each cause a name and its status values, such as {death: [1], transplant: [2]}."),
    AfterValidator(check_cause_names),
    AfterValidator(_check_cause_values),
]


class FileFormat(Block):
    """How a file is written. Whatever is left out is inferred from the file."""

    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = optional(
        "Text encoding, such as utf-8, cp1252 or shift_jis."
    )
    delimiter: Annotated[str, AfterValidator(_one_character)] | None = optional(
        "The character between cells; `tab` and `space` name those two."
    )
    decimal: Literal[".", ","] | None = optional("The decimal mark.")
    header: int | None = Field(default=None, ge=1, description="The row with the column names, counted from 1.")
    sheet: Text | None = optional("The sheet of a workbook, or the data frame in an R file.")
    na: Texts | None = optional("Every spelling of a missing value, in place of the usual ones.")
    date_format: Annotated[str, AfterValidator(_whole_date)] | None = optional(
        "How dates are written, such as %d/%m/%Y."
    )
    as_numbers: Texts | None = optional(
        "Columns whose stored numbers are taken as they are, whatever their class or labels."
    )


class DataSettings(FileFormat):
    """A real data set: its files, its columns, and what to do about irregular rows."""

    file: str | None = optional("The table with one row a visit.")
    subjects: str | None = optional("An optional second table with one row a subject.")
    subjects_format: FileFormat | None = optional(
        "How the subject table is written, where that differs from the visit table."
    )

    id: Text = Field(default="id", description="The column that identifies the subject.")
    time: Text = Field(default="time", description="The column with the time of the visit.")
    end: Text = Field(default="end", description="The column with the time of the event or of censoring.")
    status: Text = Field(default="status", description="The column that says how follow-up ended.")
    events: Annotated[tuple[Text, ...], Field(min_length=1), ONE_OR_MORE] | None = optional(
        "The status values that count as the event. Not needed for 0/1 or true/false."
    )
    causes: _Causes | None = optional(
        "In place of `events`, for competing risks: each cause's name, and the status values that mean it."
    )
    entry: Text | None = optional("The column with each subject's time of entry, on the same clock as the visits.")
    start: Text | None = optional("For a table with a row an interval of follow-up: the column where each starts.")
    stop: Text | None = optional("The column where each interval stops, in place of `end`.")
    time_varying: Texts = Field(
        default=(), description="The survival covariates that may change between a subject's rows."
    )
    levels: dict[Text, Texts] = Field(
        default_factory=dict, description="For each factor, its levels with the reference first. Default: sorted."
    )
    where: dict[Text, Texts] = Field(
        default_factory=dict, description="Keep only rows where each named column has one of the given values."
    )
    subjects_where: dict[Text, Texts] | None = optional(
        "The same for the subject table. With it, `where` filters the visit table alone."
    )
    wide: dict[Text, dict[Text, Text]] = Field(
        default_factory=dict,
        description="For a file with a column for each visit: each variable's columns, with their times or the "
        "columns that hold them, such as {y: {Y.t0: 0, Y.t1: 1}}.",
    )

    origin: Text | None = optional("The column with each subject's time zero, a date or a number.")
    unit: Unit | None = optional("The model's unit of time. Dates need it, and numbers then need `recorded_in`.")
    recorded_in: Unit | dict[TimeKey, Unit] | None = optional(
        "The unit of numeric times in the file, to convert to `unit`; or each one's, such as {time: years, end: days}."
    )

    missing_covariates: Literal["error", "drop-subjects", "drop-visits", "carry-forward"] = Field(
        default="error",
        description="drop-subjects: leave out a subject with any covariate missing. drop-visits: leave out only the "
        "visit. carry-forward: use the subject's last earlier value, else leave out the visit. Each leaves out a "
        "subject who has no value of a baseline covariate.",
    )
    missing_follow_up: Literal["error", "drop-subjects"] = Field(
        default="error",
        description="What to do about subjects with no usable end, status, origin or entry, or not in the subject "
        "table.",
    )
    missing_status: Literal["censored"] | None = optional(
        "censored: a subject whose status is blank did not have the event."
    )
    detection_limit: Literal["error", "half", "limit"] = Field(
        default="error",
        description="What to do about values such as <0.6: use half of the limit, or the limit. Either uses the limit "
        "for >100.",
    )
    missing_times: Literal["error", "drop"] = Field(
        default="error", description="What to do about measurements that have no time."
    )
    visits_after_end: Literal["error", "drop"] = Field(
        default="error", description="What to do about visits after the end of follow-up."
    )
    visits_before_entry: Literal["error", "drop"] = Field(
        default="error", description="What to do about visits before the subject's entry."
    )
    negative_times: Literal["error", "drop", "baseline"] = Field(
        default="error",
        description="What to do about visits before time zero. baseline: move the latest to time zero, unless the "
        "subject has a visit then, and drop the others.",
    )
    event_at_visit: float = Field(
        default=2e-5,
        ge=0,
        le=0.01,
        description="An event that follows a measurement by under this share of the longest follow-up is at its time.",
    )
    duplicate_visits: Literal["error", "first", "last", "mean"] = Field(
        default="error",
        description="What to do about a subject's visits at one time: keep the first or last row, or average.",
    )
    carried_values: Literal["keep", "drop"] | None = optional(
        "Where the marker is in a table with `start` and `stop`: whether a value that repeats the row "
        "before is a measurement. Without it they are kept, unless they seem to be carried forward, which is an error."
    )

    @property
    def end_column(self) -> str:
        return self.stop or self.end

    @property
    def visits_written(self) -> FileFormat:
        return FileFormat(**self.given(*FileFormat.model_fields))

    @property
    def subjects_written(self) -> FileFormat:
        """Returns the subject table's format, by default the visit table's in all but the header row and the sheet."""
        return self.visits_written.model_copy(update={"header": None, "sheet": None}).updated(self.subjects_format)

    def recorded_unit(self, key: TimeKey) -> Unit | None:
        if not isinstance(self.recorded_in, dict):
            return self.recorded_in
        return self.recorded_in.get(key) or (self.recorded_in.get("end") if key == "start" else None)

    def time_column(self, key: TimeKey) -> str:
        return self.end_column if key == "end" else str(getattr(self, key))

    def _problems(self) -> Iterator[Problem]:
        if self.events and self.causes:
            fault = "`events` pools the causes and `causes` tells them apart"
            yield Problem(("events",), f"{fault}; remove one, or set it to null if inherited.")
        if self.recorded_in and not self.unit:
            yield Problem(("recorded_in",), "needs `unit`, the unit to convert the times to.")
        if (self.start is None) != (self.stop is None):
            yield Problem((), "`start` and `stop` go together. With one interval a subject, use `entry` and `end`.")
        elif self.stop and self.end not in (DataSettings.model_fields["end"].default, self.stop):
            yield Problem(("end",), "a subject's last `stop` is the end of follow-up, so remove `end`.")
        elif self.start and self.entry:
            yield Problem(("entry",), "a subject's first `start` is the time of entry, so remove `entry`.")
        if self.carried_values and not self.start:
            yield Problem(("carried_values",), "is for a table with `start` and `stop`.")
        ending = "stop" if self.stop else "end"
        roles = self.given("id", "time", ending, "status", "origin", "entry", "start")
        may_share = (("time", ending), ("time", "start"))  # they may be in different tables, and a start is a visit
        for (first, column), (second, other) in combinations(roles.items(), 2):
            if column == other and (first, second) not in may_share:
                yield Problem((), f"`{first}` and `{second}` both name the column '{column}'.")
        for column, levels in self.levels.items():
            if len(set(levels)) != len(levels):
                yield Problem(("levels", column), "lists a level twice.")
        for variable, times in self.wide.items():
            if variable in (self.id, self.time):
                yield Problem(("wide", variable), "is the column that `id` or `time` names. Choose another name.")
            if not times or len(set(times.values())) != len(times):
                yield Problem(("wide", variable), "must list the variable's columns, each with a time of its own.")


def in_two_causes(first: str, value: str, second: str, other_spelling: str) -> str:
    also = "" if other_spelling == value else f" (as {quoted(other_spelling)})"
    return f"the status {quoted(value)} is in the causes {quoted(first)} and {quoted(second)}{also}; keep it in one"


def spelling_key(text: str) -> str:
    """Returns a key that spellings of one value share: `Dead` and `dead.`, or `1` and `1.0`, but not `007` and `7`."""
    folded = " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")
    return repr(float(folded.replace(",", "."))) if PLAIN_NUMBER.fullmatch(folded) else folded


def distinct_spellings(texts: Iterable[str]) -> list[str]:
    """Returns one spelling of each value, which then matches all the others."""
    return list({spelling_key(text): text for text in texts}.values())
