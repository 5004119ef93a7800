"""Reads the covariates, decides which are constant and which have a history, and applies the rules for their gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from copjm.data.assembly.history import Series, read_series
from copjm.data.assembly.subjects import Subjects
from copjm.data.assembly.visits import VisitRows
from copjm.data.columns.fields import Field, Rows, factor_field, infer_covariate, number_field
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.text import name_key
from copjm.model.arrays import Flags, Floats
from copjm.wording import as_yaml, counted, listed, quoted

_MEAN_FOR_ALL = "The hazard uses the marker's mean, so a subject with no measurement needs it too. "
_ONE_ROW = "The subject table must have one row a subject, unless `data.start` and `data.stop` give each row's times."

_ALIKE = 0.02  # of the column's standard deviation, as where one table has fewer decimals


@dataclass(frozen=True)
class Covariates:
    """Holds the covariates once the rules for their gaps have been applied."""

    fields: dict[str, Field]  # with the markers. One that changes has a value for each row of the visit table.
    constants: dict[str, Floats]  # each subject's value of those that never change
    series: dict[str, Series]  # of those that change in the hazard


def read_covariate(name: str, subjects: Subjects) -> Field:
    """Reads the covariate from the table that has it or, where both do, from the one that suits its use."""
    sources, needs = subjects.sources, subjects.needs
    from_visits = name in needs.time_varying and (sources.intervals or sources.visits) is sources.visits
    home = sources.home(name, name in needs.hazard and not from_visits, "the model")
    return _read_in(name, home, subjects) if home else Field.absent(name, sources.visits)


def _read_in(name: str, home: Rows, subjects: Subjects) -> Field:
    """Reads the column as numbers or as a factor, as the fit, the formulas or the config say."""
    needs, limits, stated = subjects.needs, subjects.settings.detection_limit, subjects.settings.levels
    if needs.fitted is not None and name in needs.fitted:
        return factor_field(name, home, needs.fitted[name], "the fit knows")
    if needs.fitted is not None and name not in needs.only_strata:
        return number_field(name, home, detection_limit=limits)
    levels = stated.get(name) or next((stated[key] for key in stated if name_key(key) == name_key(name)), None)
    if name in needs.numeric:
        if levels:
            subjects.problems.add(f"`data.levels` makes a factor of '{name}', but a formula does arithmetic on it.")
        return number_field(name, home, detection_limit=limits)
    if levels:
        return factor_field(name, home, levels, "`data.levels` lists")
    return infer_covariate(name, home, name in needs.categorical | needs.only_strata, limits)


def resolve_covariates(read: Mapping[str, Field], visits: VisitRows) -> Covariates:
    """Sorts the covariates into those that are constant and those that change, and applies `missing_covariates`."""
    subjects, needs, rule = visits.subjects, visits.subjects.needs, visits.subjects.settings.missing_covariates
    fields, constants, awaiting = dict(read), dict[str, Floats](), []
    timed = [name for name in needs.covariates if _has_history(read[name], subjects)]
    if subjects.fitting:
        _note_changes(timed, subjects)
    views = {name: visits.of(needs.users[name]) for name in needs.covariates}
    unseen = {name: subjects.kept & ~visits.home.subjects_in(own.wanted) for name, own in views.items()}
    for name, own in views.items():
        field, spare = read[name], np.full(subjects.size, np.nan)
        in_subject_table = field.home is subjects.sources.subjects
        why = _MEAN_FOR_ALL if name in needs.mean - needs.hazard else ""
        if name in needs.mean or name in timed:
            field, spare = _from_subject_table(field, unseen[name] & field.lacking, subjects)
        if name in timed:
            awaiting.append((field, spare, why))
        elif name in needs.hazard or in_subject_table:
            constants[name] = subjects.constant(field, _advice_on_change(field, read, subjects))
        elif (name not in needs.marker_columns or name in needs.mean) and not field.changes:
            constants[name] = np.fmin(field.bounds[0], spare)
        if rule == "carry-forward" and not in_subject_table:
            field = _carried_forward(field, own)
        if name not in timed:
            needed = (in_subject_table or name in needs.hazard | needs.mean) & np.isnan(spare)
            _require_at_visits(field, own, name in constants, needed, why)
        elif rule in ("drop-visits", "carry-forward") and not in_subject_table:
            own.leave_out(field.missing, f"with '{name}' missing")
        fields[name] = field

    in_hazard = {}
    for field, spare, why in awaiting:
        # A blank is a gap only on a row with one of the covariate's markers, or with a covariate of theirs alone.
        fellows = [read[name] for name in timed if needs.users[name] <= needs.users[field.name]]
        given = [views[field.name].valued, *(~each.missing for each in fellows if each.home is visits.home)]
        series = read_series(field, visits, np.any(given, axis=0), spare, why)
        if field.home is subjects.sources.subjects:
            fields[field.name] = series.at_visits(visits)
        if field.name in needs.hazard | needs.mean:
            in_hazard[field.name] = series
    return Covariates(fields, constants, in_hazard)


def _carried_forward(field: Field, visits: VisitRows) -> Field:
    """Returns the field with each gap filled from the subject's last earlier row that has a value."""
    order = replace(visits, time=visits.unmoved).in_order(~np.isnan(visits.time))
    values = field.values.copy()
    values[order] = pd.Series(values[order]).groupby(visits.subject[order]).ffill()
    values[field.unreadable] = np.nan
    if count := (field.missing & ~np.isnan(values) & visits.kept).sum():
        visits.subjects.problems.note(f"Carried '{field.name}' forward to {counted(count, 'visit')}.")
    return replace(field, values=values)


def _require_at_visits(field: Field, visits: VisitRows, constant: bool, needed: Flags, why: str) -> None:
    """Applies `missing_covariates`. Subjects with visits need a value, as do the `needed`, for the reason `why`."""
    subjects, at_visits = visits.subjects, field.home is visits.home
    gaps = field.missing & (visits.kept if at_visits else False)
    lacking = field.lacking & subjects.kept & (field.home.subjects_in(gaps) | needed)
    subjects.resolve_gaps(field, gaps, lacking & constant, why, ("carry-forward to use earlier values", "drop-visits"))
    if at_visits and subjects.settings.missing_covariates != "error":
        visits.leave_out(gaps, f"with '{field.name}' missing")


def _from_subject_table(field: Field, wanting: Flags, subjects: Subjects) -> tuple[Field, Floats]:
    """Returns the field with any further levels, and the subject table's values for the `wanting` subjects."""
    home, none = subjects.sources.subjects, np.full(subjects.size, np.nan)
    if home is None or home is field.home or not home.table.has(field.name) or not wanting.any():
        return field, none
    other = _read_in(field.name, home, subjects)
    if (other.levels is None) != (field.levels is None):
        fault = f"'{field.name}' has numbers in one table and categories in the other."
        other.request.problem(f"{fault} Write it alike in both.")
        return field, none
    if field.levels and other.levels:
        levels = tuple(dict.fromkeys((*field.levels, *other.levels)))
        codes = np.array([*map(levels.index, other.levels), np.nan])
        other = replace(other, values=codes[np.nan_to_num(other.values, nan=-1).astype(int)], levels=levels)
        field = replace(field, levels=levels)
    advice = "These subjects have no value among the visits, so this table must give them one."
    values = subjects.constant(other.in_rows(wanting[home.subject]), advice)
    if count := np.sum(~np.isnan(values)):
        other.request.note(f"'{field.name}' was taken from here for {counted(count, 'subject')} with no visit.")
    return field, values


def _has_history(field: Field, subjects: Subjects) -> bool:
    """Tells whether the covariate is followed through time. In a table of intervals it need not be listed."""
    name, sources, needs = field.name, subjects.sources, subjects.needs
    in_intervals = field.home is sources.intervals
    if name in needs.strata or not (in_intervals or field.home is sources.visits):
        return False
    # The marker's model alone needs a history to find its visits' values in the other table.
    may_change = in_intervals if name in needs.hazard else name in needs.mean or field.home is sources.subjects
    return name in needs.time_varying or (may_change and field.changes)


def _note_changes(timed: list[str], subjects: Subjects) -> None:
    needs = subjects.needs
    if changing := [name for name in timed if name in needs.hazard | needs.mean]:
        subjects.problems.note(f"The hazard takes {listed(changing, quoted)} at each time as last recorded.")
    used = set(map(name_key, needs.time_varying))
    if unused := [name for name in subjects.settings.time_varying if name_key(name) not in used]:
        subjects.problems.note(f"No survival formula uses {listed(unused, quoted)}, which `time_varying` lists.")
    if fixed := sorted(needs.time_varying.difference(timed)):
        subjects.problems.note(
            f"Only the subject table has {listed(fixed, quoted)}, which `time_varying` lists, so it does not change."
        )


def _advice_on_change(field: Field, fields: Mapping[str, Field], subjects: Subjects) -> str:
    needs = subjects.needs
    if field.name in needs.strata:
        return "A subject stays in one stratum, so `model.hazard.strata` must name a column with one value a subject."
    if field.home is subjects.sources.subjects:
        return _ONE_ROW
    if field.name in needs.marker_columns and (other := subjects.sources.subjects) and other.table.has(field.name):
        return f"For the column of {other.table.request.name}, give that a name other than the marker's."
    others = (fields[name] for name in needs.covariates if name in needs.hazard - needs.strata)
    changing = (each.name for each in others if each.home is field.home and each.changes)
    return f"If it changes with time, set {_time_varying(subjects, *changing)}. Otherwise correct those rows."


def _time_varying(subjects: Subjects, *names: str) -> str:
    """Writes the key `time_varying` for a message, with these columns added."""
    listing = ", ".join(map(as_yaml, dict.fromkeys([*subjects.settings.time_varying, *names])))
    return f"`data.time_varying: [{listing}]`"


def check_shared(covariates: Covariates, visits: VisitRows) -> None:
    """Reports a column that a marker's model and the hazard both use, where the two tables disagree on it."""
    needs, table, other = visits.subjects.needs, visits.home.table, visits.subjects.sources.subjects
    for name in sorted(needs.hazard & needs.in_marker_model):
        may_change = name not in needs.strata and visits.subjects.sources.intervals is not other
        if not (other and other.table.has(name) and table.has(name)) or (may_change and name in needs.time_varying):
            continue
        field, cells = covariates.fields[name], table.column(name)
        taken = covariates.constants[name][visits.subject] if name in covariates.constants else field.values
        own = cells.positions_in(field.levels) if field.levels else parse_numbers(table, name)
        compared = visits.kept & ~table.may_be_missing(name)[cells.codes] & ~np.isnan(taken)
        tolerance = 0 if field.levels or not compared.any() else _ALIKE * taken[compared].std()
        if (differs := compared & ~(np.abs(own[cells.codes] - taken) <= tolerance)).any():
            take = f" To take this table's in both, set {_time_varying(visits.subjects, name)}." if may_change else ""
            table.request.problem(
                f"'{name}' differs from the column of that name in {other.table.request.name}, in "
                f"{table.at(differs)}, and both the marker's model and the hazard use it. Rename one of the two, "
                f"so that each formula names the one that it means.{take}"
            )
