"""Reports the values that a model cannot use or describe: those undefined in a formula, or far from the rest."""

from collections.abc import Callable, Mapping

import numpy as np

from copjm.config.formulas.expressions import Expression, columns_of, render
from copjm.data.cohort.needs import Needs
from copjm.data.cohort.visits import VisitRows
from copjm.data.columns.fields import Field, Rows
from copjm.data.formulas.transforms import evaluate, pin
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import listed, printable

_FEWEST_VALUES = 20  # distinct ones, to tell what is usual
_CORE = (0.1, 0.9)
_MARKER_GAP, _COVARIATE_GAP = 1.5, 4.0  # times the range of the other values. A covariate need not be near normal.


def _rows_in_use(
    tree: Expression, fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows
) -> tuple[Rows, Flags, dict[str, Floats]]:
    """Returns the table in which an expression is evaluated, the rows that the model uses, and their values."""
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
    subjects, (home, used, columns) = visits.subjects, _rows_in_use(tree, fields, constants, visits)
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


def check_values(
    needs: Needs, fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows, normal: bool
) -> None:
    """Warns of wild values, and refuses a marker with two values if some candidate takes it as `normal`."""

    def values_of(tree: Expression) -> tuple[Rows, Integers, Floats]:
        home, used, columns = _rows_in_use(tree, fields, constants, visits.of(needs.users[render(tree)]))
        rows = np.flatnonzero(used & ~np.isnan(list(columns.values())).any(axis=0))
        columns = {name: each[rows] for name, each in columns.items()}
        return home, rows, evaluate(pin(tree, columns), columns) if len(rows) else np.zeros(0)

    for label, tree in needs.responses.items():
        home, rows, values = values_of(tree)
        if normal and len(values) > 2 and len(np.unique(values)) == 2:
            home.table.request.problem(
                f"the marker, {label}, has only two values, but copjm's models are for a continuous one with normal "
                "errors. Model a measurement. To put a yes or no in the hazard, add its column to `model.survival` "
                "and list it in `data.time_varying`."
            )
        _name_outliers(label, home, rows[_far_out(values, _MARKER_GAP)])
    for label, tree in needs.plain_terms.items():
        if not any(fields[name].levels for name in columns_of(tree)):
            home, rows, values = values_of(tree)
            _name_outliers(label, home, rows[_far_out(values, _COVARIATE_GAP)])


def _far_out(values: Floats, gap: float) -> Flags:
    """Flags the values that are parted from the rest by over `gap` times the range of the rest.

    The rest grows outward from the middle, so that outliers do not hide each other and a long tail is not cut off.
    """
    ordered = np.unique(values)
    if len(ordered) < _FEWEST_VALUES:
        return np.zeros(len(values), dtype=bool)
    low, high = np.quantile(ordered, _CORE, method="nearest")
    while True:
        reach = gap * (high - low)
        near = ordered[np.searchsorted(ordered, low - reach) : np.searchsorted(ordered, high + reach, side="right")]
        if (near[0], near[-1]) == (low, high):
            return (values < low) | (values > high)
        low, high = near[0], near[-1]


def _name_outliers(label: str, home: Rows, rows: Integers) -> None:
    if len(rows):
        home.table.request.warn(
            f"{label} is far from all its other values in {home.table.at(rows)}. A single such value "
            "can change every estimate. Correct any that is a slip, and list a code for missing in "
            f"{home.table.request.key('na')}. If the values are right, transform the column, as with log()."
        )
