"""Restores the ties between times that rounding broke. Risk sets, landmarks and cuts all compare times exactly."""

import numpy as np

from copjm.config.data import DAYS_IN, SECONDS_IN_DAY, TimeKey
from copjm.data.assembly.visits import VisitRows
from copjm.data.columns.times import Clock
from copjm.model.arrays import Floats
from copjm.wording import counted

_NOISE = 1e-12  # of the longest time. A file with 15 digits has about a hundredth of that.
_ROUND_DIGITS = 5  # of the longest time, to which landmarks and cuts are written
_SINGLE_DIGITS = 6  # that survive being stored in single precision
_MOST_DECIMALS, _FEWEST_DIGITS = 9, 4


def restore_ties(visits: VisitRows) -> None:
    """Moves, in place, each time that differs from another or from a round number by rounding alone."""
    subjects = visits.subjects
    columns = [visits.time, subjects.end, subjects.entry, *([] if subjects.starts is None else [subjects.starts])]
    before = np.concatenate(columns)
    _remove_noise(columns, visits.clock)
    _meet_visits(visits, "end", subjects.end)
    _meet_visits(visits, "start" if subjects.starts is not None else "entry", subjects.entry)
    _end_at_last_visit(visits)
    if moved := np.sum((np.concatenate(columns) != before) & ~np.isnan(before)):
        subjects.problems.note(f"Restored ties that rounding had broken, by moving {counted(moved, 'time')}.")


def written_step(values: Floats) -> Floats:
    """Returns, for each number, the place value of the last digit that its column was written with.

    A column has either so many decimals or so many significant digits. One with all digits gets 0, as do whole numbers,
    which are counts.
    """
    known = np.nan_to_num(values)
    if not (decimals := _decimals(known)):
        return np.zeros(len(values))
    magnitude = 10 ** np.floor(np.log10(np.abs(known), where=known != 0, out=np.zeros(len(known))))
    return np.maximum(10.0**-decimals, magnitude * 10.0 ** -max(_decimals(known / magnitude), _FEWEST_DIGITS - 1))


def _decimals(values: Floats) -> float:
    fitting = (k for k in range(_MOST_DECIMALS + 1) if np.allclose(values.round(k), values, rtol=1e-14, atol=0))
    return next(fitting, np.inf)


def _remove_noise(columns: list[Floats], clock: Clock) -> None:
    """Ties the times that differ by binary rounding alone, as 76.2 - 74.2 does from 2."""
    times = np.unique(np.concatenate(columns))
    times = times[np.isfinite(times)]
    if not (longest := np.abs(times).max(initial=0)):
        return
    tolerance = _NOISE * longest + sum(_storage_error(clock, key) for key in clock.with_values())
    first = np.diff(times, prepend=-np.inf) > tolerance
    tied = times[first][np.cumsum(first) - 1]
    decimals = min(_ROUND_DIGITS - 1 - np.floor(np.log10(longest)), np.floor(-np.log10(10 * tolerance)))
    rounded = tied.round(int(decimals)) + 0.0
    tied = np.where(np.abs(rounded - tied) <= tolerance, rounded, tied)
    if (tied != times).any():
        for column in columns:
            known = np.isfinite(column)
            column[known] = tied[np.searchsorted(times, column[known])]


def _storage_error(clock: Clock, key: TimeKey) -> float:
    """Returns the error of storing a column, in the model's unit. Stata's 74.2 is by default 74.19999695."""
    column = clock.columns[key]
    if column.dated or (column.known % 1 == 0).all():
        return 0.0
    values, relative = column.known, _NOISE / 50
    with np.errstate(over="ignore"):
        if (values.astype(np.float32) == values).all():
            values = np.unique(values)
            typed = np.array([float(f"{value:.{_SINGLE_DIGITS}g}") for value in values])
            relative = 2.0**-23 if (typed != values).any() and (typed.astype(np.float32) == values).all() else relative
    return float(relative * np.abs(values).max() * _length(clock, key))


def _meet_visits(visits: VisitRows, key: TimeKey, bounds: Floats) -> None:
    """Ties visits to an end or an entry, as day 401 is to 13.17 months. The more finely written gives the time."""
    clock, subject = visits.clock, visits.subject
    known = clock.with_values()
    if "time" not in known or key not in known:
        return
    bound_error = np.zeros(len(bounds))
    np.maximum.at(bound_error, known[key].home.subject, _rounding_error(clock, key))
    bound_error, visit_error = bound_error[subject], np.zeros(len(subject))
    if _length(clock, "time") != _length(clock, key):  # in one unit, a visit at 0.5 is no rounded 0.46
        visit_error = _rounding_error(clock, "time")
    outward = 1 if key == "end" else -1
    beyond, slack = outward * (visits.time - bounds[subject]), (bound_error + visit_error) * (1 + 1e-6)
    # A visit just within follow-up is tied too, if the other column counts whole units and only one of them is so near.
    whole_unit = max(_whole_unit(clock, "time"), _whole_unit(clock, key))
    tied = visits.kept & (np.abs(beyond) <= slack) & ((beyond > 0) | (2 * slack < whole_unit))
    finer = tied & (visit_error <= bound_error)
    outermost = np.full(len(bounds), np.nan)
    np.fmax.at(outermost, subject[finer], outward * visits.time[finer])
    np.copyto(bounds, outward * outermost, where=~np.isnan(outermost))
    visits.time[tied & ~finer] = bounds[subject[tied & ~finer]]


def _end_at_last_visit(visits: VisitRows) -> None:
    """Moves an event that is an instant after a visit to that visit, since the instant changes the copula's term."""
    subjects, share = visits.subjects, visits.subjects.settings.event_at_visit
    end, entry = subjects.end, np.nan_to_num(subjects.entry)
    last, within = np.zeros(len(end)), visits.kept & (visits.time <= end[visits.subject])
    np.maximum.at(last, visits.subject[within], visits.time[within])
    longest = (end - entry)[np.isfinite(end) & subjects.kept].max(initial=0)
    np.copyto(end, last, where=subjects.event & (last > entry) & (end - last < share * longest))


def _rounding_error(clock: Clock, key: TimeKey) -> Floats:
    column = clock.columns[key]
    return np.zeros(len(column.values)) if column.dated else written_step(column.values) / 2 * _length(clock, key)


def _whole_unit(clock: Clock, key: TimeKey) -> float:
    """Returns the length of the column's unit if the column counts whole units, such as days, and otherwise 0."""
    column = clock.columns[key]
    return _length(clock, key) * bool((column.known % (SECONDS_IN_DAY if column.dated else 1) == 0).all())


def _length(clock: Clock, key: TimeKey) -> float:
    """Returns the column's unit, or a day for dates, measured in the model's unit."""
    unit = "days" if clock.columns[key].dated else clock.columns[key].unit
    return DAYS_IN[unit] / DAYS_IN[clock.unit] if unit and clock.unit else 1.0
