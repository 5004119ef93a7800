"""Decides which covariates are constant and which have a history, and applies the rules for their gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from copjm.data.covariate_reader import CovariateReader
from copjm.data.fields import Field
from copjm.data.formulas.derived_columns import refuse_derived_columns
from copjm.data.gaps import resolve_missing
from copjm.data.history import Records, Timeline
from copjm.data.needs import Needs
from copjm.data.subjects import Subjects
from copjm.data.text_column import name_key
from copjm.model.arrays import Floats
from copjm.wording import as_yaml, listed, quoted

_MEAN_FOR_ALL = "The hazard uses the marker's mean, so a subject with no measurement needs it too. "
_ONE_ROW = "The subject table must have one row a subject, unless `data.start` and `data.stop` give each row's times."


@dataclass(frozen=True)
class Covariates:
    fields: dict[str, Field]  # with the markers. One that changes has a value for each row of the visit table.
    constants: dict[str, Floats]  # each subject's value of those that never change
    records: Records | None  # of those that change in the hazard
    logical: frozenset[str]


def resolve_covariates(read: Mapping[str, Field], reader: CovariateReader, timeline: Timeline) -> Covariates:
    subjects, needs, visits = reader.subjects, reader.needs, timeline.visits
    fields, constants, rule = dict(read), dict[str, Floats](), subjects.settings.missing_covariates
    timed = [name for name in needs.covariates if _has_history(read[name], subjects, needs)]
    _note_changes(timed, subjects, needs, fitting=reader.fitted is None)
    as_recorded = replace(visits, time=timeline.visit_times)  # values are carried by the times before any is moved
    unseen = (np.bincount(visits.subject[visits.kept], minlength=subjects.size) == 0) & subjects.kept
    awaiting = []
    for name in needs.covariates:
        field, spare = read[name], np.full(subjects.size, np.nan)
        in_subject_table = field.home is subjects.sources.subjects
        why = _MEAN_FOR_ALL if name in needs.mean - needs.hazard else ""
        if name in needs.mean or name in timed:
            field, spare = reader.from_subject_table(field, unseen & field.lacking(subjects.size))
        if name in timed:
            awaiting.append((field, spare, why))
        elif name in needs.hazard or in_subject_table:
            constants[name] = subjects.constant(field, _advice_on_change(field, read, subjects, needs))
        elif (name not in needs.markers or name in needs.mean) and not field.changes(subjects.size).any():
            constants[name] = np.fmin(field.bounds(subjects.size)[0], spare)
        if rule == "carry-forward" and not in_subject_table:
            field = replace(field, values=as_recorded.carry_forward(field))
        if name not in timed:
            needed = (in_subject_table or name in needs.hazard | needs.mean) & np.isnan(spare)
            resolve_missing(field, visits, name in constants, needed, why)
        elif rule in ("drop-visits", "carry-forward") and not in_subject_table:
            visits.leave_out(field.missing, f"with '{name}' missing")
        fields[name] = field

    informative = timeline.informative([read[name] for name in timed])
    series = {field.name: timeline.series(field, informative, spare, why) for field, spare, why in awaiting}
    fields |= {name: series[name].at_visits(visits) for name in timed if read[name].home is subjects.sources.subjects}
    in_hazard = {name: each for name, each in series.items() if name in needs.hazard | needs.mean}
    if subjects.fitting:
        refuse_derived_columns(in_hazard, subjects, needs)
    logical = frozenset(name for name, field in read.items() if _is_logical(field))
    return Covariates(fields, constants, Records.of(in_hazard, subjects) if in_hazard else None, logical)


def _has_history(field: Field, subjects: Subjects, needs: Needs) -> bool:
    """A table of intervals exists to let covariates change, so there they need not be listed."""
    name, sources = field.name, subjects.sources
    in_intervals = field.home is sources.intervals
    if name in needs.strata or not (in_intervals or field.home is sources.visits):
        return False
    if name in needs.time_varying:
        return True
    # The marker's model alone needs a history to find its visits' values in the other table.
    may_change = in_intervals if name in needs.hazard else name in needs.mean or field.home is sources.subjects
    return may_change and bool(field.changes(subjects.size).any())


def _note_changes(timed: list[str], subjects: Subjects, needs: Needs, fitting: bool) -> None:
    if not fitting:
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
    if field.name in needs.markers and (other := subjects.sources.subjects) and other.table.has(field.name):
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
