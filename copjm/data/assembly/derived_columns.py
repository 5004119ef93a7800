"""Refuses a column that was computed from time, where the hazard would hold it still between the visits.

Such columns are trt x time, log(time + 1) or the current age. The refusal says what to write in their place.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from copjm.config.formulas.expressions import quote
from copjm.data.assembly.history import Series
from copjm.data.assembly.subjects import Subjects
from copjm.data.columns.numbers import parse_numbers
from copjm.model.arrays import Flags, Floats, Integers

_LEAST_EVIDENCE = 10  # values beyond those that the function needs in order to be determined
_AGREEING = 0.98  # the share of values that must lie on it
_TOLERANCE = 0.01  # of a subject's range, for rounded times
_COARSEST = 0.05  # of a subject's range; any more rounding would let a real covariate pass for a function
_MOST_RECORDS = 3000
_MOST_COLUMNS = 500  # that are searched for the covariate behind a column
_DIVISORS = (7, 12, 30.4375, 365.25)
_AS_INTERVALS = "cut the follow-up into short rows with `data.start` and `data.stop`, and give each row its value"
_YEARS_IN_UNITS = (1, 1 / 12, 7 / 365.25, 1 / 365.25)


class Form(NamedTuple):
    """The function outer(level + rate * inner(time)), with the texts of both in a formula."""

    inner_text: str
    inner: Callable[[Floats], Floats]
    outer_text: str = "I({})"
    outer: Callable[[Floats], Floats] = np.positive
    inverse: Callable[[Floats], Floats] = np.positive


LINE = Form("{}", np.positive)
_FORMS = (  # the simplest first
    LINE,
    Form("{}^2", np.square),
    Form("{}^3", lambda time: time**3),
    Form("sqrt({})", np.sqrt),
    Form("log({})", np.log),
    Form("log1p({})", np.log1p),
    Form("{}", np.positive, "log({})", np.log, np.exp),
    Form("{}", np.positive, "I(({})^2)", np.square, np.sqrt),
)


@dataclass(frozen=True)
class TimeFunction:
    """A column's course in the subjects in whom it changes. With no form, it is one unnamed curve for all of them."""

    subjects: Integers
    form: Form | None
    level: Floats  # of each of those subjects
    rate: Floats
    error: float  # the most that a level may be off
    late_start: bool = False  # the values stay still, and then run

    @property
    def has_one_rate(self) -> bool:
        return bool(np.quantile(np.abs(self.rate / np.median(self.rate) - 1), 0.8) < 2 * _TOLERANCE)


def time_function(subject: Integers, time: Floats, values: Floats) -> TimeFunction | None:
    """Returns the function of time that the values follow, if any. They are sorted by subject and then time."""
    changed = np.append(False, (np.diff(values) != 0) & (np.diff(subject) == 0))
    moving = np.flatnonzero(np.isin(subject, subject[changed]))[:_MOST_RECORDS]
    if changed[moving].sum() < _LEAST_EVIDENCE:
        return None
    records = _Values(subject[moving], time[moving], values[moving])
    with np.errstate(all="ignore"):
        return next(_explanations(records), None)


class _Values:
    def __init__(self, subject: Integers, time: Floats, values: Floats) -> None:
        self.subjects, self.first, self.subject = np.unique(subject, return_index=True, return_inverse=True)
        self.time, self.values = time, values
        self.changed = np.append(False, (np.diff(values) != 0) & (np.diff(subject) == 0))
        self.count = self.total(np.ones(len(time)))
        steps = (10.0**-decimals for decimals in range(7))
        self.resolution = next(
            (step for step in steps if np.allclose(values / step, np.rint(values / step), 0, 1e-3)), 0
        )

    def only(self, rows: Flags) -> "_Values":
        return _Values(self.subjects[self.subject[rows]], self.time[rows], self.values[rows])

    def total(self, values: np.ndarray) -> Floats:
        return np.bincount(self.subject, values).astype(float)

    def mean(self, values: Floats) -> Floats:
        return self.total(values) / self.count

    def span(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values, self.first) - np.minimum.reduceat(values, self.first)


def _explanations(records: _Values) -> Iterator[TimeFunction]:
    fits = [fit for form in _FORMS if (fit := _fitted(records, form))]
    least = min((misfit for misfit, _ in fits), default=0)
    yield from (function for misfit, function in fits if misfit <= 2 * least + 1e-9)
    yield from _rounded_years(records)
    changes = np.cumsum(records.changed)
    if started := _fitted(records.only(changes > changes[records.first][records.subject]), LINE):
        line = started[1]
        if line.has_one_rate:
            yield TimeFunction(line.subjects, LINE, line.level, line.rate, line.error, late_start=True)
    if _is_one_curve(records):
        ones = np.ones(len(records.subjects))
        yield TimeFunction(records.subjects, None, 0 * ones, ones, 0.0)


def _fitted(records: _Values, form: Form) -> tuple[float, TimeFunction] | None:
    """Returns the mean misfit and the function, if the values lie on it with one rate for all or with each one's."""
    subject, inner, target = records.subject, form.inner(records.time), form.inverse(records.values)
    centred, span = inner - records.mean(inner)[subject], records.span(records.values)
    products, squares = records.total(centred * target), records.total(centred**2)
    tolerance = _TOLERANCE * span + np.where(records.resolution <= _COARSEST * span, records.resolution, 0)
    changes = records.total(records.changed)
    # Subjects who all change once, by as much and over as long, show nothing.
    for_one_rate = changes.sum() if changes.max() > 1 or len(np.unique(span[span > 0])) > 2 else 0
    # A count can rise evenly by chance for a while.
    needed = _LEAST_EVIDENCE * (4 if records.resolution > _COARSEST * np.median(span) else 1)
    rates = (np.full(len(span), products.sum() / squares.sum()), np.nan_to_num(products / squares))
    for rate, evidence in zip(rates, (for_one_rate, np.maximum(changes - 1, 0).sum()), strict=True):
        level = records.mean(target - rate[subject] * inner)
        misfit = np.abs(form.outer(level[subject] + rate[subject] * inner) - records.values)
        tested = records.count[subject] > (1 if rate is rates[0] else 2)
        if evidence >= needed and np.mean((misfit <= tolerance[subject])[tested]) >= _AGREEING:
            error = _TOLERANCE * np.median(records.span(target)) + np.median(tolerance)
            return float(np.nanmean(misfit)), TimeFunction(records.subjects, form, level, rate, float(error))
    return None


def _rounded_years(records: _Values) -> Iterator[TimeFunction]:
    """Finds an age or a year that is too rounded to lie on a line. A count of visits, by contrast, starts alike."""
    step = max(records.resolution, 0.01)
    for rate in _YEARS_IN_UNITS:
        at_zero = records.values - rate * records.time
        level, long_enough = records.mean(at_zero), rate * records.span(records.time) > 2 * step
        agreeing = records.span(at_zero)[long_enough] <= (1 + _COARSEST) * step
        if long_enough.sum() >= _LEAST_EVIDENCE and agreeing.mean() >= _AGREEING and level.std() > step:
            yield TimeFunction(records.subjects, LINE, level, np.full(len(level), rate), step)


def _is_one_curve(records: _Values) -> bool:
    """Tells whether any subject's value follows from the others' at those times, as for a column of a spline's basis.

    A plan that all follow, such as doses of 10, 20 and 40, has a few round values, and is a step function indeed.
    """
    values, time, changed = records.values, records.time, records.changed
    step = np.median(np.abs(np.diff(values))[changed[1:]])
    if (distinct := len(np.unique(values))) < 3 or (distinct < 20 and records.resolution > step / 100):
        return False
    others = np.flatnonzero(records.subject % 2 == 0)
    others, tested = others[np.argsort(time[others])], changed & (records.subject % 2 == 1)
    misfit = np.abs(np.interp(time[tested], time[others], values[others]) - values[tested])
    return bool(tested.sum() >= _LEAST_EVIDENCE and np.mean(misfit <= 2 * _TOLERANCE * step) >= 0.9)


def refuse_derived_columns(changing: Mapping[str, Series], subjects: Subjects) -> None:
    """Reports each covariate of the hazard, or of a mean within it, whose history is a function of time."""
    needs = subjects.needs
    for name, series in changing.items():
        field, kept = series.field, subjects.kept[series.subject] & (series.time >= 0)
        # factor() and a table of intervals each say that the steps are meant.
        stepwise = field.levels or name in needs.categorical - needs.numeric
        if not kept.any() or stepwise or (name not in needs.mean and field.home is subjects.sources.intervals):
            continue
        function = time_function(series.subject[kept], series.time[kept], series.values[kept])
        if function is None:
            continue
        origin = _Origin(function, subjects, _still_subjects(series, kept, function))
        if name in needs.mean:
            advice = f"{origin.for_the_mean(name)} If it does change in steps, write factor({quote(name)})."
        elif origin.is_known:
            advice = origin.for_the_hazard()
        else:
            continue
        field.home.table.request.problem(
            f"'{name}' is a function of '{subjects.settings.time}', but the hazard would hold it still from each "
            f"visit to the next. {advice}"
        )


class _Origin:
    """Finds the columns from which a function of time was made, and says what to write in its place."""

    def __init__(self, function: TimeFunction, subjects: Subjects, still: Integers) -> None:
        """Looks for the columns that explain the function. The subjects in `still` have one value in all records."""
        self._function, self._time = function, quote(subjects.settings.time)
        self._level = float(np.median(function.level))
        self._one_level = _mostly(np.abs(function.level - self._level) <= function.error)
        self._shared_rate = function.has_one_rate and not len(still)
        self._start: str | None = None  # the column that time is added to
        self._multiplier: tuple[str, float] | None = None  # the one that it is multiplied by, and by what number too
        self._group: str | None = None  # one with a value that marks just those in whom time runs
        for name, numbers, codes in _constant_columns(subjects):
            own, value = numbers[function.subjects], codes[function.subjects[0]]
            if not self._one_level and _mostly(np.abs(own - function.level) <= function.error):
                self._start = self._start or name
            if self._shared_rate:
                continue
            with np.errstate(all="ignore"):
                rate = float(np.median(function.rate / own))
                if _mostly(np.abs(rate * own / function.rate - 1) < 0.05) and _mostly(numbers[still] == 0):
                    self._multiplier = self._multiplier or (name, rate)
            if function.has_one_rate and _mostly(codes[function.subjects] == value) and _mostly(codes[still] != value):
                self._group = self._group or name

    @property
    def is_known(self) -> bool:
        """Tells whether the rates are explained. If not, each subject has its own, as a marker's fitted line has."""
        return self._function.has_one_rate or self._multiplier is not None

    def for_the_mean(self, name: str) -> str:
        function, time = self._function, self._time
        form, by_group = function.form, f":factor({quote(self._group)})" if self._group else ""
        by_column = f":{quote(self._multiplier[0])}" if self._multiplier else by_group
        if form is None:
            term = f"ns({time}, df=3){by_column}"
            return f"In place of '{name}', write in the formula what it was computed from, such as `{term}`."
        if function.late_start:
            onsets = -function.level / function.rate
            onset = f"{np.median(onsets):.4g}" if self._one_level else "onset"
            column = "" if self._one_level else ", with a column 'onset' for when it starts, or a late time for never"
            return f"In its place, write `pmax({time} - {onset}, 0){by_column if self._one_level else ''}`{column}."
        inner = form.inner_text.format(time)
        if self._group and not self._multiplier:
            term = inner if form is LINE or "(" in inner else f"I({inner})"
            return f"In its place, write `{term}{by_group}`, beside `{term}`."
        return self._written_out(form.outer_text, inner)

    def for_the_hazard(self) -> str:
        function = self._function
        if self._group:
            return (
                "For an effect that changes with time, take it out of the survival formula and set "
                f"`model.hazard.strata: {self._group}`. Or {_AS_INTERVALS}."
            )
        if self._shared_rate and self._one_level:
            return "Take it out of the survival formula: the baseline hazard has whatever all subjects share."
        if self._shared_rate and function.form is LINE and not function.late_start:
            start = f"`{quote(self._start)}`" if self._start else "a column with its value at time 0"
            return (
                f"In its place, write {start}: the baseline hazard takes up the growth that all subjects share. "
                f"For an effect that is not linear, {_AS_INTERVALS}."
            )
        return f"The survival formula cannot have time, so {_AS_INTERVALS}."

    def _written_out(self, outer: str, inner: str) -> str:
        function, wanted = self._function, []
        factor, rate = "", float(np.median(function.rate))
        if self._multiplier:
            factor, rate = quote(self._multiplier[0]), self._multiplier[1]
        elif not self._shared_rate:
            factor, rate = "rate", 1.0
            wanted.append("a column 'rate' for each subject's own")
        start = f"{self._level:.4g}" if abs(self._level) > function.error else None
        if not self._one_level:
            start = quote(self._start or "initial")
            wanted += [] if self._start else ["a column 'initial' for the value at time 0"]
        product = _scaled(f"{factor} * {inner}" if factor else inner, rate)
        term = outer.format(f"{start} + {product}" if start else product)
        if term == f"I({factor} * {self._time})":
            term = f"{self._time}:{factor}"
        elif term == f"I({inner})" and "^" not in inner:
            term = inner
        return f"In its place, write `{term}`{', with ' if wanted else ''}{' and '.join(wanted)}."


def _still_subjects(series: Series, kept: Flags, function: TimeFunction) -> Integers:
    """Returns the subjects whose value never changes, over a time long enough for the others' values to change."""
    records = pd.DataFrame({"time": series.time[kept], "value": series.values[kept]}).groupby(series.subject[kept])
    spans = records.max() - records.min()
    long_enough = spans.time >= spans.time[function.subjects].median()
    return spans.index[long_enough & (spans.value == 0)].to_numpy()


def _scaled(text: str, rate: float) -> str:
    """Writes `text` times `rate`, with a change of unit written as users do."""
    if abs(rate - 1) < 1e-3:
        return text
    divisor = next((each for each in _DIVISORS if abs(rate * each - 1) < 1e-3), None)
    return f"{text} / {divisor}" if divisor else f"{rate:.4g} * {text}"


def _mostly(flags: np.ndarray) -> bool:
    return bool(np.sum(flags) >= 0.9 * len(flags))


def _constant_columns(subjects: Subjects) -> Iterator[tuple[str, Floats, np.ndarray]]:
    """Yields each column that is constant within subjects: its name, their numbers or NaN, and their texts' codes."""
    for home in subjects.sources.both:
        table = home.table.quietly()
        for position, name in enumerate(table.header[:_MOST_COLUMNS]):
            cells, codes = table.cells(position), np.full(subjects.size, -1)
            codes[home.subject] = cells.codes
            usable = name and not cells.fault and table.positions(name) == [position]
            if usable and (codes[home.subject] == cells.codes).all():
                yield name, np.append(parse_numbers(table, name), np.nan)[codes], codes
