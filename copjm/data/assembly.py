"""Reads the needed columns, applies the rules in order, and builds the cohort."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from copjm.data.cohort import Cohort, Column, Factor
from copjm.data.covariates import factor_field, infer_covariate, number_field
from copjm.data.fields import Field
from copjm.data.follow_up import FollowUp, read_follow_up
from copjm.data.gaps import check_defined, resolve_missing
from copjm.data.needs import Needs
from copjm.data.problems import Problems
from copjm.data.settings import DataSettings
from copjm.data.sources import Source, open_sources
from copjm.data.subjects import Subjects
from copjm.data.text_column import name_key
from copjm.data.visits import VisitRows
from copjm.model.arrays import Flags, Floats
from copjm.wording import counted, listed, quoted

Levels = Mapping[str, tuple[str, ...]]


def assemble(
    settings: DataSettings, needs: Needs, table: Source, subject_table: Source | None, fitted: Levels | None = None
) -> Cohort:
    """`fitted` holds the levels of a fit's factors, when the subjects are new ones to predict for."""
    problems, fitting = Problems(), fitted is None
    sources = open_sources(settings, needs, table, subject_table, problems, fitting)
    everyone = np.ones(len(sources.ids), dtype=bool)
    subjects = Subjects(sources, settings, problems, kept=everyone, event=~everyone)
    follow_up, visits = read_follow_up(subjects, needs, fitting)
    fields = {name: _read_marker(name, subjects) for name in needs.markers}
    fields |= {name: _read_covariate(name, subjects, needs, fitted) for name in needs.covariates if name not in fields}
    constants = _apply_rules(fields, needs, visits, follow_up.end)
    if fitting:
        visits.check_units(follow_up.end)
    timed = {**fields, settings.time: replace(visits.recorded, values=visits.time)}
    for label, tree in needs.arithmetic.items():
        check_defined(label, tree, timed, constants, visits)
    return _build(fields, constants, visits, follow_up, fitting)


def _read_marker(name: str, subjects: Subjects) -> Field:
    home = subjects.sources.visits
    if not home.table.has(name):
        return Field.absent(name, home)
    return number_field(name, home, detection_limit=subjects.settings.detection_limit)


def _read_covariate(name: str, subjects: Subjects, needs: Needs, fitted: Levels | None) -> Field:
    home, limits = subjects.sources.home(name, name in needs.hazard, "the model"), subjects.settings.detection_limit
    if home is None:
        return Field.absent(name, subjects.sources.visits)
    if fitted is not None and name in fitted:
        return factor_field(name, home, fitted[name], "the fit knows")
    if fitted is not None:
        return number_field(name, home, detection_limit=limits)
    stated = subjects.settings.levels
    levels = stated.get(name) or next((stated[key] for key in stated if name_key(key) == name_key(name)), None)
    if name in needs.numeric:
        if levels:
            subjects.problems.add(f"`data.levels` makes a factor of '{name}', but a formula does arithmetic on it.")
        return number_field(name, home, detection_limit=limits)
    if levels:
        return factor_field(name, home, levels, "`data.levels` lists")
    return infer_covariate(name, home, name in needs.categorical, limits)


def _apply_rules(fields: dict[str, Field], needs: Needs, visits: VisitRows, end: Floats) -> dict[str, Floats]:
    """Decides which rows and subjects stay. Returns each subject's value of the covariates that never change."""
    subjects = visits.subjects
    visits.require_outcome([fields[name] for name in needs.markers])
    visits.require_time()
    visits.require_follow_up(end)
    as_recorded = replace(visits, time=visits.time.copy())  # values are carried by the times before any is moved
    visits.require_start()
    constants = {}
    for name in needs.covariates:
        field = fields[name]
        in_subject_table = field.home is subjects.sources.subjects
        if name in needs.hazard:
            constants[name] = subjects.constant(field, "`model.survival` takes baseline covariates only.")
        elif in_subject_table:
            constants[name] = subjects.constant(field, "The subject table must have one row a subject.")
        elif name not in needs.markers:
            low, high = field.bounds(subjects.size)
            if not (low < high).any():
                constants[name] = low
        if subjects.settings.missing_covariates == "carry-forward" and not in_subject_table:
            fields[name] = field = replace(field, values=as_recorded.carry_forward(field))
        resolve_missing(field, visits, name in constants, for_everyone=in_subject_table or name in needs.hazard)
    visits.resolve_repeats()
    return constants


def _build(
    fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows, follow_up: FollowUp, fitting: bool
) -> Cohort:
    subjects, problems, kept = visits.subjects, visits.subjects.problems, visits.subjects.kept
    order = visits.in_order(visits.kept)
    rows = order[~visits.repeats(order)]
    # A constant that only the marker's model uses is unknown for a subject with no visit, and is not needed there.
    baseline = {name: values[kept] for name, values in constants.items() if not np.isnan(values[kept]).any()}
    varying = {
        name: visits.merged(field, order)
        for name, field in fields.items()
        if name not in baseline and field.home is subjects.sources.visits
    }
    problems.raise_errors()
    if len(rows) < len(order):
        problems.note(f"Averaged visits at one time: {counted(len(order) - len(rows), 'row')} merged into others.")
    _check_enough(subjects, len(rows), follow_up.event[kept], fitting)
    subject = (np.cumsum(kept) - 1)[visits.subject[rows]]
    if unmeasured := int(kept.sum()) - len(np.unique(subject)):
        role = f", who {'contributes' if unmeasured == 1 else 'contribute'} survival alone" if fitting else ""
        problems.note(f"There is no measurement for {counted(unmeasured, 'subject')}{role}.")
    if fitting:
        problems.note(follow_up.note(kept))

    def columns(values: Mapping[str, Floats]) -> dict[str, Column]:
        return {name: _column(fields[name], each, problems, fitting) for name, each in values.items()}

    time = visits.time[rows]
    at_visits, per_subject = {subjects.settings.time: time, **columns(varying)}, columns(baseline)
    ids, end, event = subjects.sources.ids[kept], follow_up.end[kept], follow_up.event[kept]
    logical = frozenset(name for name, field in fields.items() if _is_logical(field))
    notes, warnings = tuple(problems.notes), tuple(problems.warnings)
    return Cohort(ids, subject, time, end, event, at_visits, per_subject, notes, warnings, logical)


def _is_logical(field: Field) -> bool:
    return field.levels is None and bool(field.home.table.column(field.name).matching("(?i)true|false").any())


def _check_enough(subjects: Subjects, visits: int, event: Flags, fitting: bool) -> None:
    request = subjects.sources.visits.table.request
    why = "".join(f" {note}" for note in subjects.problems.exclusions)
    if not subjects.kept.any():
        request.problem(f"no subject is left.{why}")
    elif fitting and not visits:
        request.problem(f"no measurement is left.{why}")
    elif fitting and not event.any():
        request.problem(f"no subject has the event; check `data.status` and `data.events`.{why}")
    subjects.problems.raise_errors()


def _column(field: Field, values: Floats, problems: Problems, fitting: bool) -> Column:
    if field.levels is None:
        return values
    codes = values.astype(np.int64)
    if not fitting:
        return Factor(codes, field.levels)
    present = np.bincount(codes, minlength=len(field.levels)) > 0
    levels = tuple(level for level, there in zip(field.levels, present, strict=True) if there)
    unused = [level for level in field.levels if level not in levels]
    problems.note(
        f"'{field.name}' is a factor with {counted(len(levels), 'level')}; the reference is {quoted(levels[0])}."
        + (f" No row in use has {listed(unused, quoted)}." if unused else "")
    )
    return Factor((np.cumsum(present) - 1)[codes], levels)
