"""Reads the covariates, decides which are constant and which have a history, and applies the rules for their gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from copjm.data.cohort.history import CovariateRecords, Timeline
from copjm.data.cohort.needs import Needs
from copjm.data.cohort.subjects import Subjects
from copjm.data.cohort.visits import VisitRows
from copjm.data.columns.fields import Field, Rows, factor_field, infer_covariate, number_field
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.text import name_key
from copjm.data.formulas.derived_columns import refuse_derived_columns
from copjm.model.arrays import Flags, Floats
from copjm.wording import as_yaml, counted, listed, quoted

Levels = Mapping[str, tuple[str, ...]]

_MEAN_FOR_ALL = "The hazard uses the marker's mean, so a subject with no measurement needs it too. "
_ONE_ROW = "The subject table must have one row a subject, unless `data.start` and `data.stop` give each row's times."

_ALIKE = 0.02  # of the column's standard deviation, as where one table has fewer decimals


@dataclass(frozen=True)
class CovariateReader:
    """Finds the table that has a covariate, and reads the column as the formulas, the config or the fit say."""

    subjects: Subjects
    needs: Needs
    fitted: Levels | None  # the levels of a fit's factors, when the subjects are new ones

    def read(self, name: str) -> Field:
        sources = self.subjects.sources
        from_visits = name in self.needs.time_varying and (sources.intervals or sources.visits) is sources.visits
        home = sources.home(name, name in self.needs.hazard and not from_visits, "the model")
        return self._read_in(name, home) if home else Field.absent(name, sources.visits)

    def from_subject_table(self, field: Field, wanting: Flags) -> tuple[Field, Floats]:
        """Returns the field with any further levels, and the subject table's values for the `wanting` subjects."""
        subjects, home = self.subjects, self.subjects.sources.subjects
        none = np.full(subjects.size, np.nan)
        if home is None or home is field.home or not home.table.has(field.name) or not wanting.any():
            return field, none
        other = self._read_in(field.name, home)
        if (other.levels is None) != (field.levels is None):
            home.table.request.problem(
                f"'{field.name}' has numbers in one table and categories in the other. Write it alike in both."
            )
            return field, none
        if field.levels and other.levels:
            levels = tuple(dict.fromkeys((*field.levels, *other.levels)))
            codes = np.array([*map(levels.index, other.levels), np.nan])
            other = replace(other, values=codes[np.nan_to_num(other.values, nan=-1).astype(int)], levels=levels)
            field = replace(field, levels=levels)
        advice = "These subjects have no value among the visits, so this table must give them one."
        values = subjects.constant(other.in_rows(wanting[home.subject]), advice)
        if count := np.sum(~np.isnan(values)):
            home.table.request.note(
                f"'{field.name}' was taken from here for {counted(count, 'subject')} with no visit."
            )
        return field, values

    def _read_in(self, name: str, home: Rows) -> Field:
        needs, fitted, settings = self.needs, self.fitted, self.subjects.settings
        limits, stated = settings.detection_limit, settings.levels
        if fitted is not None and name in fitted:
            return factor_field(name, home, fitted[name], "the fit knows")
        if fitted is not None and name not in needs.only_strata:
            return number_field(name, home, detection_limit=limits)
        levels = stated.get(name) or next((stated[key] for key in stated if name_key(key) == name_key(name)), None)
        if name in needs.numeric:
            if levels:
                self.subjects.problems.add(
                    f"`data.levels` makes a factor of '{name}', but a formula does arithmetic on it."
                )
            return number_field(name, home, detection_limit=limits)
        if levels:
            return factor_field(name, home, levels, "`data.levels` lists")
        return infer_covariate(name, home, name in needs.categorical | needs.only_strata, limits)


@dataclass(frozen=True)
class Covariates:
    """Holds the covariates once the rules for their gaps have been applied."""

    fields: dict[str, Field]  # with the markers. One that changes has a value for each row of the visit table.
    constants: dict[str, Floats]  # each subject's value of those that never change
    records: CovariateRecords | None  # of those that change in the hazard
    logical: frozenset[str]


def resolve_covariates(read: Mapping[str, Field], reader: CovariateReader, timeline: Timeline) -> Covariates:
    """Sorts the covariates into those that are constant and those that change, and applies `missing_covariates`."""
    subjects, needs, visits = reader.subjects, reader.needs, timeline.visits
    fields, constants, rule = dict(read), dict[str, Floats](), subjects.settings.missing_covariates
    timed = [name for name in needs.covariates if _has_history(read[name], subjects, needs)]
    _note_changes(
        timed,
        subjects,
        needs,
    )
    seen = {name: subjects.among(visits.subject[rows]) for name, rows in visits.measured.items()}
    kept = subjects.kept.copy()
    awaiting = []
    for name in needs.covariates:
        field, spare = read[name], np.full(subjects.size, np.nan)
        own, unseen = visits.of(needs.users[name]), kept & ~np.any([seen[each] for each in needs.users[name]], axis=0)
        in_subject_table = field.home is subjects.sources.subjects
        why = _MEAN_FOR_ALL if name in needs.mean - needs.hazard else ""
        if name in needs.mean or name in timed:
            field, spare = reader.from_subject_table(field, unseen & field.lacking(subjects.size))
        if name in timed:
            awaiting.append((field, spare, why))
        elif name in needs.hazard or in_subject_table:
            constants[name] = subjects.constant(field, _advice_on_change(field, read, subjects, needs))
        elif (name not in needs.marker_columns or name in needs.mean) and not field.changes(subjects.size).any():
            constants[name] = np.fmin(field.bounds(subjects.size)[0], spare)
        if rule == "carry-forward" and not in_subject_table:
            as_recorded = replace(own, time=timeline.visit_times)  # before any visit was moved to time zero
            field = replace(field, values=as_recorded.carry_forward(field))
        if name not in timed:
            needed = (in_subject_table or name in needs.hazard | needs.mean) & np.isnan(spare)
            own.require_covariate(field, name in constants, needed, why)
        elif rule in ("drop-visits", "carry-forward") and not in_subject_table:
            own.leave_out(field.missing, f"with '{name}' missing")
        fields[name] = field

    series = {}
    for field, spare, why in awaiting:
        informative = timeline.informative(needs.users[field.name], [read[name] for name in timed])
        series[field.name] = timeline.series(field, informative, spare, why)
    fields |= {name: series[name].at_visits(visits) for name in timed if read[name].home is subjects.sources.subjects}
    in_hazard = {name: each for name, each in series.items() if name in needs.hazard | needs.mean}
    if subjects.fitting:
        refuse_derived_columns(in_hazard, subjects, needs)
    logical = frozenset(name for name, field in read.items() if _is_logical(field))
    return Covariates(fields, constants, CovariateRecords.of(in_hazard, subjects) if in_hazard else None, logical)


def _has_history(field: Field, subjects: Subjects, needs: Needs) -> bool:
    """Tells whether the covariate is followed through time. In a table of intervals it need not be listed."""
    name, sources = field.name, subjects.sources
    in_intervals = field.home is sources.intervals
    if name in needs.strata or not (in_intervals or field.home is sources.visits):
        return False
    if name in needs.time_varying:
        return True
    # The marker's model alone needs a history to find its visits' values in the other table.
    may_change = in_intervals if name in needs.hazard else name in needs.mean or field.home is sources.subjects
    return may_change and bool(field.changes(subjects.size).any())


def _note_changes(timed: list[str], subjects: Subjects, needs: Needs) -> None:
    if not subjects.fitting:
        return
    if changing := [name for name in timed if name in needs.hazard | needs.mean]:
        subjects.problems.note(f"The hazard takes {listed(changing, quoted)} at each time as last recorded.")
    used = set(map(name_key, needs.time_varying))
    if unused := [name for name in subjects.settings.time_varying if name_key(name) not in used]:
        subjects.problems.note(f"No survival formula uses {listed(unused, quoted)}, which `time_varying` lists.")
    if fixed := sorted(needs.time_varying.difference(timed)):
        subjects.problems.note(
            f"Only the subject table has {listed(fixed, quoted)}, which `time_varying` lists, so it does not change."
        )


def _advice_on_change(field: Field, fields: Mapping[str, Field], subjects: Subjects, needs: Needs) -> str:
    if field.name in needs.strata:
        return "A subject stays in one stratum, so `model.hazard.strata` must name a column with one value a subject."
    if field.home is subjects.sources.subjects:
        return _ONE_ROW
    if field.name in needs.marker_columns and (other := subjects.sources.subjects) and other.table.has(field.name):
        return f"For the column of {other.table.request.name}, give that a name other than the marker's."
    others = (fields[name] for name in needs.covariates if name in needs.hazard - needs.strata)
    changing = (each.name for each in others if each.home is field.home and each.changes(subjects.size).any())
    names = ", ".join(map(as_yaml, dict.fromkeys([*subjects.settings.time_varying, *changing])))
    return f"If it changes with time, set `data.time_varying: [{names}]`. Otherwise correct those rows."


def _is_logical(field: Field) -> bool:
    table = field.home.table
    return (
        field.levels is None
        and table.has(field.name)
        and bool(table.column(field.name).matching("(?i)true|false").any())
    )


def check_shared(needs: Needs, fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows) -> None:
    """Reports a column that a marker's model and the hazard both use, where the two tables disagree on it."""
    sources, table = visits.subjects.sources, visits.recorded.home.table
    follow_up = sources.subjects
    if follow_up is None:
        return
    for name in sorted(needs.hazard & needs.in_marker_model):
        from_visits = name in needs.time_varying and sources.intervals is not follow_up
        if from_visits or not (table.has(name) and follow_up.table.has(name)):
            continue
        field, cells = fields[name], table.column(name)
        taken = constants[name][visits.subject] if name in constants else field.values
        own = cells.positions_in(field.levels) if field.levels else parse_numbers(table, name)
        compared = visits.kept & ~table.may_be_missing(name)[cells.codes] & ~np.isnan(taken)
        tolerance = 0 if field.levels or not compared.any() else _ALIKE * taken[compared].std()
        if (differs := compared & ~(np.abs(own[cells.codes] - taken) <= tolerance)).any():
            names = ", ".join(map(as_yaml, dict.fromkeys([*visits.subjects.settings.time_varying, name])))
            may_change = name not in needs.strata and sources.intervals is not follow_up
            table.request.problem(
                f"'{name}' differs from the column of that name in {follow_up.table.request.name}, in "
                f"{table.at(differs)}, and both the marker's model and the hazard use it. Rename one of the two, "
                "so that each formula names the one that it means."
                + may_change
                * f" To take this table's in both, set `data.time_varying: [{names}]`."
            )
