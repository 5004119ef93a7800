"""Reads the needed columns, applies the rules in order, and builds the cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from copjm.data.cohort import Cohort, Column, CovariateHistory, Factor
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
from copjm.data.settings import DataSettings
from copjm.model.arrays import Floats
from copjm.wording import counted, listed, quoted


def assemble(
    settings: DataSettings,
    needs: Needs,
    table: Source,
    subject_table: Source | None,
    fitted: Levels | None = None,
    normal: bool = True,
) -> Cohort:
    """`fitted` holds the levels of a fit's factors, when the subjects are new ones to predict for."""
    problems, fitting = Problems(), fitted is None
    sources = open_sources(settings, needs, table, subject_table, problems, fitting)
    everyone = np.ones(len(sources.ids), dtype=bool)
    subjects = Subjects(sources, settings, problems, kept=everyone, event=~everyone, fitting=fitting)
    follow_up, visits = read_follow_up(subjects, needs, fitting)
    if fitting:
        check_one_clock(sources, settings)
    markers = {name: _read_marker(name, subjects) for name in needs.markers}
    reader = CovariateReader(subjects, needs, fitted)
    fields = markers | {name: reader.read(name) for name in needs.covariates if name not in markers}
    timeline = _apply_visit_rules(list(markers.values()), visits, follow_up)
    covariates = resolve_covariates(fields, reader, timeline)
    check_shared(needs, covariates.fields, covariates.constants, visits)
    visits.resolve_repeats()
    if fitting:
        visits.check_units(follow_up.end)
    timed = {**covariates.fields, settings.time: replace(visits.recorded, values=visits.time)}
    for label, tree in needs.arithmetic.items():
        if covariates.records and covariates.records.cover(tree, covariates.constants):
            covariates.records.check_defined(label, tree, covariates.constants)
        else:
            check_defined(label, tree, timed, covariates.constants, visits)
    if fitting and not problems.errors:
        check_values(needs, timed, covariates.constants, visits, normal)
    return _build(covariates, visits, follow_up, fitting)


def _read_marker(name: str, subjects: Subjects) -> Field:
    home = subjects.sources.visits
    if not home.table.has(name):
        return Field.absent(name, home)
    return number_field(name, home, detection_limit=subjects.settings.detection_limit)


def _apply_visit_rules(markers: Sequence[Field], visits: VisitRows, follow_up: FollowUp) -> Timeline:
    """Decides which visits stay, whatever their covariates."""
    visits.require_outcome(markers)
    restore_ties(visits, follow_up, visits.subjects.settings.event_at_visit)
    timeline = Timeline(visits, follow_up, visits.time.copy(), measured=visits.wanted.copy())
    if visits.subjects.sources.intervals is visits.subjects.sources.visits:
        resolve_carried(markers, visits)
    visits.require_time()
    visits.require_follow_up(follow_up.end)
    visits.require_start()
    visits.require_entry(follow_up.entry)
    return timeline


def _build(covariates: Covariates, visits: VisitRows, follow_up: FollowUp, fitting: bool) -> Cohort:
    subjects, problems, kept = visits.subjects, visits.subjects.problems, visits.subjects.kept
    fields, records = covariates.fields, covariates.records
    order = visits.in_order(visits.kept)
    rows = order[~visits.repeats(order)]
    # A constant that only the marker's model uses is unknown for a subject with no visit, and is not needed there.
    baseline = {name: each[kept] for name, each in covariates.constants.items() if not np.isnan(each[kept]).any()}
    varying = {
        name: visits.merged(field, order)
        for name, field in fields.items()
        if name not in baseline and field.home is subjects.sources.visits
    }
    problems.raise_errors()
    if len(rows) < len(order):
        problems.note(f"Averaged visits at one time: {counted(len(order) - len(rows), 'row')} merged into others.")
    _check_enough(subjects, len(rows), follow_up, fitting)
    position = np.cumsum(kept) - 1
    subject, time = position[visits.subject[rows]], visits.time[rows]
    if unmeasured := int(kept.sum()) - len(np.unique(subject)):
        role = f", who {'contributes' if unmeasured == 1 else 'contribute'} survival alone" if fitting else ""
        problems.note(f"There is no measurement for {counted(unmeasured, 'subject')}{role}.")
    if fitting:
        problems.note(follow_up.note(kept))
    if fitting and follow_up.causes:
        for note in follow_up.censoring_notes(kept & np.isfinite(follow_up.end)):
            problems.note(note)
    entry = entry_times(subjects, follow_up.entry[kept], subject, time, fitting)

    changing = records.columns if records else {}
    levels = {
        name: _levels(fields[name], [values, changing.get(name, values[:0])], problems, fitting)
        for name, values in (varying | baseline).items()
    }

    def columns(values: Mapping[str, Floats]) -> dict[str, Column]:
        return {name: _column(fields[name], each, levels[name]) for name, each in values.items()}

    history = CovariateHistory(position[records.subject], records.time, columns(changing)) if records else None
    at_visits, per_subject = {subjects.settings.time: time, **columns(varying)}, columns(baseline)
    ids, end, event = subjects.sources.ids[kept], follow_up.end[kept], follow_up.event[kept]
    notes, warnings = tuple(problems.notes), tuple(problems.warnings)
    cohort = Cohort(
        ids, subject, time, end, event, at_visits, per_subject, notes, warnings, covariates.logical, entry, history
    )
    return replace(cohort, causes=follow_up.causes, cause=follow_up.cause[kept]) if follow_up.causes else cohort


def _check_enough(subjects: Subjects, visits: int, follow_up: FollowUp, fitting: bool) -> None:
    request = subjects.sources.visits.table.request
    why = "".join(f" {note}" for note in subjects.problems.exclusions)
    if not subjects.kept.any():
        request.problem(f"no subject is left.{why}")
    elif fitting and not visits:
        request.problem(f"no measurement is left.{why}")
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


def _levels(field: Field, used: Sequence[Floats], problems: Problems, fitting: bool) -> tuple[str, ...] | None:
    """A fit keeps the levels that these values have."""
    if field.levels is None or not fitting:
        return field.levels
    present = np.bincount(np.concatenate(used).astype(np.int64), minlength=len(field.levels)) > 0
    levels = tuple(level for level, there in zip(field.levels, present, strict=True) if there)
    unused = [level for level in field.levels if level not in levels]
    problems.note(
        f"'{field.name}' is a factor with {counted(len(levels), 'level')}; the reference is {quoted(levels[0])}."
        + (f" No row in use has {listed(unused, quoted)}." if unused else "")
    )
    return levels


def _column(field: Field, values: Floats, levels: tuple[str, ...] | None) -> Column:
    if field.levels is None or levels is None:
        return values
    positions = np.cumsum([level in levels for level in field.levels]) - 1
    return Factor(positions[values.astype(np.int64)], levels)
