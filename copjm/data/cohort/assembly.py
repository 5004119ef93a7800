"""Reads the needed columns, applies the rules in order, and builds the cohort."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from copjm.config.data import DataSettings
from copjm.data.cohort import Cohort, Column, CovariateHistory, Factor, Measurements
from copjm.data.cohort.adam import check_one_clock
from copjm.data.cohort.covariates import CovariateReader, Covariates, Levels, check_shared, resolve_covariates
from copjm.data.cohort.follow_up import FollowUp, entry_times, read_follow_up
from copjm.data.cohort.history import Timeline
from copjm.data.cohort.needs import Needs
from copjm.data.cohort.sources import Source, open_sources
from copjm.data.cohort.subjects import Subjects
from copjm.data.cohort.ties import restore_ties
from copjm.data.cohort.values import check_defined, check_values
from copjm.data.cohort.visits import VisitRows, resolve_carried
from copjm.data.columns.fields import Field, number_field
from copjm.data.columns.table import Problems
from copjm.model.arrays import Floats, Integers
from copjm.wording import counted, listed, quoted


def assemble(
    settings: DataSettings,
    needs: Needs,
    table: Source,
    subject_table: Source | None,
    fitted: Levels | None = None,
    normal: bool = True,
) -> Cohort:
    """Builds the cohort, or raises DataError with every problem found.

    `fitted` holds the levels of a fit's factors, when the subjects are new ones to predict for. `normal` says whether
    some candidate takes the markers' errors as normal.
    """
    problems, fitting = Problems(), fitted is None
    sources = open_sources(settings, needs, table, subject_table, problems, fitting)
    everyone = np.ones(len(sources.ids), dtype=bool)
    subjects = Subjects(sources, settings, problems, kept=everyone, event=~everyone, fitting=fitting)
    follow_up, visits = read_follow_up(subjects, needs)
    if fitting:
        check_one_clock(sources, settings)
    fields = {name: _read_marker(name, subjects) for name in needs.marker_columns}
    reader = CovariateReader(subjects, needs, fitted)
    fields |= {name: reader.read(name) for name in needs.covariates if name not in fields}
    markers = {marker: [fields[name] for name in columns] for marker, columns in needs.markers.items()}
    covariates = resolve_covariates(fields, reader, _apply_visit_rules(markers, visits, follow_up))
    check_shared(needs, covariates.fields, covariates.constants, visits)
    for own in visits.by_marker():
        own.resolve_repeats()
    if fitting:
        visits.check_units(follow_up.end)
    timed = {**covariates.fields, settings.time: replace(visits.recorded, values=visits.time)}
    for label, tree in needs.arithmetic.items():
        if covariates.records and covariates.records.cover(tree, covariates.constants):
            covariates.records.check_defined(label, tree, covariates.constants)
        else:
            check_defined(label, tree, timed, covariates.constants, visits.of(needs.users[label]))
    if fitting and not problems.errors:
        check_values(needs, timed, covariates.constants, visits, normal)
    return _build(covariates, visits, follow_up, needs)


def _read_marker(name: str, subjects: Subjects) -> Field:
    home = subjects.sources.visits
    if not home.table.has(name):
        return Field.absent(name, home)
    return number_field(name, home, detection_limit=subjects.settings.detection_limit)


def _apply_visit_rules(markers: Mapping[str, Sequence[Field]], visits: VisitRows, follow_up: FollowUp) -> Timeline:
    """Decides which visits stay for each marker, whatever their covariates."""
    for name, columns in markers.items():
        visits.of([name]).require_values(columns)
    restore_ties(visits, follow_up, visits.subjects.settings.event_at_visit)
    timeline = Timeline(visits, follow_up, visits.time.copy(), deepcopy(visits.measured))
    if visits.subjects.sources.intervals is visits.subjects.sources.visits:
        for name, columns in markers.items():
            resolve_carried(columns, visits.of([name]))
    visits.require_time()
    visits.require_follow_up(follow_up.end)
    visits.require_start()
    visits.require_entry(follow_up.entry)
    return timeline


def _build(covariates: Covariates, visits: VisitRows, follow_up: FollowUp, needs: Needs) -> Cohort:
    subjects, problems, kept = visits.subjects, visits.subjects.problems, visits.subjects.kept
    fields, records = covariates.fields, covariates.records
    order = visits.in_order(visits.kept)
    visit = visits.visit_numbers(order)
    rows = order[np.diff(visit, prepend=-1) > 0]
    # A constant that only a marker's model uses is unknown for a subject with no visit, and is not needed there.
    baseline = {name: each[kept] for name, each in covariates.constants.items() if not np.isnan(each[kept]).any()}
    varying = {
        name: _at_visits(field, visits, needs, order, visit)
        for name, field in fields.items()
        if name not in baseline and field.home is subjects.sources.visits
    }
    problems.raise_errors()
    if len(rows) < len(order):
        problems.note(f"Averaged visits at one time: {counted(len(order) - len(rows), 'row')} merged into others.")
    _check_enough(visits, follow_up)
    _note_who_is_in(visits, follow_up)
    position = np.cumsum(kept) - 1
    subject, time = position[visits.subject[rows]], visits.time[rows]
    entry = entry_times(subjects, follow_up.entry[kept], subject, time)
    measured = {name: np.bincount(visit, own[order]) > 0 for name, own in visits.measured.items()}
    changing = records.columns if records else {}
    levels = {
        name: _levels(fields[name], np.append(values, changing.get(name, ())), subjects)
        for name, values in (varying | baseline).items()
    }

    def columns(values: Mapping[str, Floats]) -> dict[str, Column]:
        return {name: _column(fields[name], each, levels[name]) for name, each in values.items()}

    return Cohort(
        ids=subjects.sources.ids[kept],
        subject=subject,
        time=time,
        end=follow_up.end[kept],
        event=follow_up.event[kept],
        visits={subjects.settings.time: time, **columns(varying)},
        baseline=columns(baseline),
        notes=tuple(problems.notes),
        warnings=tuple(problems.warnings),
        logical=covariates.logical,
        entry=entry,
        history=CovariateHistory(position[records.subject], records.time, columns(changing)) if records else None,
        causes=follow_up.causes,
        cause=follow_up.cause[kept] if follow_up.causes else None,
        markers=tuple(Measurements(name, None if at.all() else at) for name, at in measured.items()),
    )


def _at_visits(field: Field, visits: VisitRows, needs: Needs, order: Integers, visit: Integers) -> Floats:
    """Returns the field's value at each visit of the markers that use it, and NaN at the other visits."""
    values = visits.of(needs.users[field.name]).averaged(field, order, visit)
    owners = {name for name, columns in needs.markers.items() if field.name in columns}
    if owners and owners != needs.users[field.name]:  # values carried forward for another marker are no measurements
        measured = visits.of(owners).averaged(field, order, visit)
        return np.where(np.isnan(measured), values, measured)
    return values


def _note_who_is_in(visits: VisitRows, follow_up: FollowUp) -> None:
    subjects, note = visits.subjects, visits.subjects.problems.note
    seen = subjects.among(visits.subject[visits.kept])
    if unseen := int(np.sum(subjects.kept & ~seen)):
        role = f", who {'contributes' if unseen == 1 else 'contribute'} survival alone" if subjects.fitting else ""
        note(f"There is no measurement for {counted(unseen, 'subject')}{role}.")
    for name, rows in visits.measured.items():
        if lacking := np.sum(seen & ~subjects.among(visits.subject[rows])):
            note(f"The marker {quoted(name)} is never measured in {counted(lacking, 'subject')} with other markers.")
    if subjects.fitting:
        for sentence in follow_up.notes(subjects.kept):
            note(sentence)


def _check_enough(visits: VisitRows, follow_up: FollowUp) -> None:
    """Refuses a cohort that is left with no subject or, for a fit, without some marker or cause."""
    subjects, request, fitting = visits.subjects, visits.recorded.request, visits.subjects.fitting
    why = "".join(f" {note}" for note in subjects.problems.exclusions)
    if not subjects.kept.any():
        request.problem(f"no subject is left.{why}")
    elif fitting and (empty := [own for own in visits.by_marker() if not own.kept.any()]):
        request.problem(f"no measurement is left{empty[0].scope}.{why}")
    elif fitting and follow_up.causes:
        for number, name in enumerate(follow_up.causes, 1):
            if number not in follow_up.cause[subjects.kept]:
                request.problem(
                    f"the cause {quoted(name)} never occurs among the subjects who are kept; remove it from "
                    f"`data.causes`, or keep those who have it.{why}"
                )
    elif fitting and not follow_up.event[subjects.kept].any():
        request.problem(f"no subject has the event; check `data.status` and `data.events`.{why}")
    subjects.problems.raise_errors()


def _levels(field: Field, used: Floats, subjects: Subjects) -> tuple[str, ...] | None:
    """Returns a factor's levels. A fit keeps only those that occur among the values in use."""
    if field.levels is None or not subjects.fitting:
        return field.levels
    present = np.isin(np.arange(len(field.levels)), used)
    levels = tuple(level for level, there in zip(field.levels, present, strict=True) if there)
    unused = [level for level in field.levels if level not in levels]
    subjects.problems.note(
        f"'{field.name}' is a factor with {counted(len(levels), 'level')}; the reference is {quoted(levels[0])}."
        + (f" No row in use has {listed(unused, quoted)}." if unused else "")
    )
    return levels


def _column(field: Field, values: Floats, levels: tuple[str, ...] | None) -> Column:
    if field.levels is None or levels is None:
        return values
    positions = np.cumsum([level in levels for level in field.levels]) - 1
    return Factor(np.append(positions, -1)[np.nan_to_num(values, nan=-1).astype(np.int64)], levels)
