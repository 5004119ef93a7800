"""Turns tables into a cohort. `assemble` applies, in order, the rules that the other modules of this folder hold."""

from collections.abc import Mapping, Sequence

import numpy as np

from copjm.config.data import DataSettings
from copjm.config.formulas.parsing import Formulas
from copjm.data.assembly.adam import check_one_clock
from copjm.data.assembly.covariates import Covariates, check_shared, read_covariate, resolve_covariates
from copjm.data.assembly.derived_columns import refuse_derived_columns
from copjm.data.assembly.follow_up import entry_times, read_follow_up, status_notes
from copjm.data.assembly.history import record_times
from copjm.data.assembly.needs import Levels, Needs
from copjm.data.assembly.sources import Source, open_sources
from copjm.data.assembly.subjects import Subjects
from copjm.data.assembly.ties import restore_ties
from copjm.data.assembly.values import check_defined, check_values
from copjm.data.assembly.visits import VisitRows, resolve_carried
from copjm.data.cohort import Cohort, Column, CovariateHistory, Factor, Measurements
from copjm.data.columns.fields import Field
from copjm.model.arrays import Floats, Integers
from copjm.wording import counted, listed, quoted


def assemble(
    settings: DataSettings,
    formulas: Sequence[Formulas],
    table: Source,
    subject_table: Source | None,
    fitted: Levels | None = None,
    normal: bool = True,
) -> Cohort:
    """Builds the cohort, or raises DataError with every problem found.

    `fitted` holds the levels of a fit's factors, when the subjects are new ones to predict for. `normal` says whether
    some candidate takes the markers' errors as normal.
    """
    needs = Needs.of(formulas, settings, fitted)
    sources = open_sources(settings, needs, table, subject_table)
    subjects = Subjects(sources, settings, needs)
    visits = read_follow_up(subjects)
    if subjects.fitting:
        check_one_clock(sources, settings)
    fields = {field.name: field for columns in visits.markers.values() for field in columns}
    fields |= {name: read_covariate(name, subjects) for name in needs.covariates if name not in fields}

    visits.require_values()
    restore_ties(visits)
    if sources.intervals is sources.visits:
        for name, columns in visits.markers.items():
            resolve_carried(columns, visits.of([name]))
    visits.require_time()
    visits.require_follow_up()
    visits.require_start()
    visits.require_entry()
    covariates = resolve_covariates(fields, visits)
    if subjects.fitting:
        refuse_derived_columns(covariates.series, subjects)
    check_shared(covariates, visits)
    for own in visits.by_marker():
        own.resolve_repeats()

    if subjects.fitting:
        visits.check_units()
    for label, tree in needs.arithmetic.items():
        check_defined(label, tree, covariates, visits)
    if subjects.fitting and not subjects.problems.errors:
        check_values(covariates, visits, normal)
    return _build(covariates, visits, logical=frozenset(name for name in fields if _is_logical(fields[name])))


def _is_logical(field: Field) -> bool:
    numbers = field.levels is None and field.home.table.has(field.name)
    return numbers and bool(field.home.table.column(field.name).matching("(?i)true|false").any())


def _build(covariates: Covariates, visits: VisitRows, logical: frozenset[str]) -> Cohort:
    subjects, problems, kept = visits.subjects, visits.subjects.problems, visits.subjects.kept
    fields, series, causes = covariates.fields, covariates.series, tuple(subjects.settings.causes or ())
    order = visits.in_order(visits.kept)
    visit = visits.visit_numbers(order)
    rows = order[np.diff(visit, prepend=-1) > 0]
    # A constant that only a marker's model uses is unknown for a subject with no visit, and is not needed there.
    baseline = {name: each[kept] for name, each in covariates.constants.items() if not np.isnan(each[kept]).any()}
    varying = {
        name: _at_visits(field, visits, order, visit)
        for name, field in fields.items()
        if name not in baseline and field.home is visits.home
    }
    problems.raise_errors()
    if len(rows) < len(order):
        problems.note(f"Averaged visits at one time: {counted(len(order) - len(rows), 'row')} merged into others.")
    _check_enough(visits)
    _note_who_is_in(visits)
    position = np.cumsum(kept) - 1
    subject, time = position[visits.subject[rows]], visits.time[rows]
    entry = entry_times(subjects, subject, time)
    measured = {name: np.bincount(visit, own[order]) > 0 for name, own in visits.measured.items()}
    records = record_times(series.values(), kept) if series else None
    changing = {name: each.at(*records) for name, each in series.items()} if records else {}
    levels = {
        name: _levels(fields[name], np.append(values, changing.get(name, ())), subjects)
        for name, values in (varying | baseline).items()
    }

    def columns(values: Mapping[str, Floats]) -> dict[str, Column]:
        return {name: _column(fields[name], each, levels[name]) for name, each in values.items()}

    return Cohort(
        ids=visits.home.ids[kept],
        subject=subject,
        time=time,
        end=subjects.end[kept],
        event=subjects.event[kept],
        visits={subjects.settings.time: time, **columns(varying)},
        baseline=columns(baseline),
        notes=tuple(problems.notes),
        warnings=tuple(problems.warnings),
        logical=logical,
        entry=entry,
        history=CovariateHistory(position[records[0]], records[1], columns(changing)) if records else None,
        causes=causes,
        cause=subjects.cause[kept] if causes else None,
        markers=tuple(Measurements(name, None if at.all() else at) for name, at in measured.items()),
    )


def _at_visits(field: Field, visits: VisitRows, order: Integers, visit: Integers) -> Floats:
    """Returns the field's value at each visit of the markers that use it, and NaN at the other visits."""
    needs = visits.subjects.needs
    values = visits.of(needs.users[field.name]).averaged(field, order, visit)
    owners = {name for name, columns in needs.markers.items() if field.name in columns}
    if owners and owners != needs.users[field.name]:  # values carried forward for another marker are no measurements
        measured = visits.of(owners).averaged(field, order, visit)
        return np.where(np.isnan(measured), values, measured)
    return values


def _note_who_is_in(visits: VisitRows) -> None:
    subjects, note = visits.subjects, visits.subjects.problems.note
    seen = visits.home.subjects_in(visits.kept)
    if unseen := int(np.sum(subjects.kept & ~seen)):
        role = f", who {'contributes' if unseen == 1 else 'contribute'} survival alone" if subjects.fitting else ""
        note(f"There is no measurement for {counted(unseen, 'subject')}{role}.")
    for name, rows in visits.measured.items():
        if lacking := np.sum(seen & ~visits.home.subjects_in(rows)):
            note(f"The marker {quoted(name)} is never measured in {counted(lacking, 'subject')} with other markers.")
    if subjects.fitting:
        for sentence in status_notes(subjects):
            note(sentence)


def _check_enough(visits: VisitRows) -> None:
    """Refuses a cohort that is left with no subject or, for a fit, without some marker or cause."""
    subjects, request, fitting = visits.subjects, visits.recorded.request, visits.subjects.fitting
    why = "".join(f" {note}" for note in subjects.problems.exclusions)
    if not subjects.kept.any():
        request.problem(f"no subject is left.{why}")
    elif fitting and (empty := [own for own in visits.by_marker() if not own.kept.any()]):
        request.problem(f"no measurement is left{empty[0].scope}.{why}")
    elif fitting and subjects.settings.causes:
        for number, name in enumerate(subjects.settings.causes, 1):
            if number not in subjects.cause[subjects.kept]:
                request.problem(
                    f"the cause {quoted(name)} never occurs among the subjects who are kept; remove it from "
                    f"`data.causes`, or keep those who have it.{why}"
                )
    elif fitting and not subjects.event[subjects.kept].any():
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
