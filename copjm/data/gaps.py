"""Cells that the model cannot use: missing covariates, and values for which a formula is undefined."""

from collections.abc import Callable, Mapping

import numpy as np

from copjm.data.fields import Field
from copjm.data.formulas.expressions import Expression, columns_of
from copjm.data.formulas.transforms import evaluate
from copjm.data.sources import Rows
from copjm.data.visits import VisitRows
from copjm.model.arrays import Flags, Floats
from copjm.wording import listed, printable, quoted

TAKE_IT_OUT = "That is everyone, so take it out of the formulas."


def resolve_missing(field: Field, visits: VisitRows, baseline: bool, needed: Flags | bool, why: str = "") -> None:
    """Applies `missing_covariates`. Subjects with visits need a value, and so do the `needed`, for the reason `why`."""
    subjects, rule = visits.subjects, visits.subjects.settings.missing_covariates
    at_visits = field.home is visits.recorded.home
    gaps = field.missing & visits.kept if at_visits else np.zeros(len(field.values), dtype=bool)
    with_gaps = np.bincount(field.home.subject[gaps], minlength=subjects.size) > 0
    lacking = field.lacking(subjects.size) & subjects.kept & (with_gaps | needed) & baseline
    if rule == "error" and (lacking | with_gaps).any():
        place = subjects.locate(field, gaps | lacking[field.home.subject], lacking | with_gaps)
        others = ", to drop-visits, or to carry-forward to use earlier values" if (with_gaps & ~lacking).any() else ""
        advice = f"Set `data.missing_covariates` to drop-subjects{others}."
        if not (subjects.kept & ~(lacking | with_gaps)).any():  # nobody would be left
            advice = "Set `data.missing_covariates` to carry-forward or drop-visits." if others else TAKE_IT_OUT
        why = why if (lacking & ~with_gaps).any() else ""
        field.home.table.request.problem(f"'{field.name}' is missing for {place}. {why}{advice}{if_a_category(field)}")
    elif rule != "error":
        subjects.leave_out(lacking | (with_gaps & (rule == "drop-subjects")), f"with '{field.name}' missing")
        if at_visits:
            visits.leave_out(gaps, f"with '{field.name}' missing")


def if_a_category(field: Field) -> str:
    """In a text file, NA may be North America."""
    if not field.levels:
        return ""
    cells, request = field.home.table.column(field.name), field.home.table.request
    spellings = sorted({cells.words[code] for code in np.unique(cells.codes[field.missing])} - {""})
    if not (spellings and request.fitting and request.format.na is None):
        return ""
    return f" If {listed(spellings, quoted)} is a category, set {request.key('na', '[]')} to keep it."


def rows_in_use(
    tree: Expression, fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows
) -> tuple[Rows, Flags, dict[str, Floats]]:
    """The table in which an expression has a value a row, the rows that the model uses, and its columns there."""
    names = columns_of(tree)
    per_subject = all(name in constants for name in names)
    home = fields[names[0]].home if per_subject else visits.recorded.home
    columns = {name: constants[name][home.subject] if name in constants else fields[name].values for name in names}
    return home, visits.subjects.kept[home.subject] if per_subject else visits.kept, columns


def check_defined(
    label: str, tree: Expression, fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows
) -> None:
    """Reports the rows where an expression such as log(bili) has no finite value."""
    if any(fields[name].levels is not None for name in columns_of(tree)):
        return
    subjects, (home, used, columns) = visits.subjects, rows_in_use(tree, fields, constants, visits)
    undefined = used & ~np.isfinite(evaluate(tree, columns))
    for values in columns.values():
        undefined &= ~np.isnan(values)

    def describe(row: int) -> str:
        values = " and ".join(f"'{name}' is {fields[name].show(column[row])}" for name, column in columns.items())
        return f"{values} in row {home.table.rows[row]} (id {printable(subjects.sources.ids[home.subject[row]])})"

    if undefined.any():
        home.table.request.problem(undefined_message(label, undefined, describe))


def undefined_message(label: str, rows: Flags, describe: Callable[[int], str]) -> str:
    examples = listed(np.flatnonzero(rows), describe, most=5)
    return f"{label} is undefined where {examples}. Correct those cells, or change the formula in `model`."
