"""Recognises recorded values that were computed from time, such as trt x time, log(time + 1) or the current age."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers

_LEAST_EVIDENCE = 10  # values beyond those that the function needs in order to be determined
_AGREEING = 0.98  # the share of values that must lie on it
_TOLERANCE = 0.01  # of a subject's range, for rounded times
_COARSEST = 0.05  # of a subject's range; any more rounding would let a real covariate pass for a function
_MOST_RECORDS = 3000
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
