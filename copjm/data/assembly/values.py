"""Reports the values that a model cannot use or describe: those undefined in a formula, or far from the rest."""

import numpy as np

from copjm.config.formulas.expressions import Expression, columns_of
from copjm.data.assembly.covariates import Covariates
from copjm.data.assembly.history import record_times
from copjm.data.assembly.visits import VisitRows
from copjm.data.columns.fields import Rows
from copjm.data.formulas.matrix import level_name
from copjm.data.formulas.transforms import evaluate, pin
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import listed, printable

_FEWEST_VALUES = 20  # distinct ones, to tell what is usual
_CORE = (0.1, 0.9)
_MARKER_GAP, _COVARIATE_GAP = 1.5, 4.0  # times the range of the other values. A covariate need not be near normal.

_Columns = dict[str, Floats]


def _in_use(label: str, tree: Expression, covariates: Covariates, visits: VisitRows) -> tuple[Rows, Integers, _Columns]:
    """Returns the table in which an expression is evaluated, the rows that the model uses, and their values."""
    names, constants = columns_of(tree), covariates.constants
    if all(name in constants for name in names):
        home = covariates.fields[names[0]].home
        rows = np.flatnonzero(visits.subjects.kept[home.subject])
    else:
        home, rows = visits.home, np.flatnonzero(visits.of(visits.subjects.needs.users[label]).kept)

    def values(name: str) -> Floats:
        if name in constants:
            return constants[name][home.subject[rows]]
        return (visits.time if name == visits.subjects.settings.time else covariates.fields[name].values)[rows]

    rows = rows[~np.isnan(list(map(values, names))).any(axis=0)]
    return home, rows, {name: values(name) for name in names}


def check_defined(label: str, tree: Expression, covariates: Covariates, visits: VisitRows) -> None:
    """Reports where an expression such as log(bili) has no finite value."""
    names, constants = columns_of(tree), covariates.constants
    if _has_factor(tree, covariates):
        return
    series = {name: covariates.series[name] for name in names if name in covariates.series}
    if series and set(names) <= {*series, *constants}:  # the hazard needs it at every record, and not only at visits
        home = next(iter(series.values())).field.home
        subject, time = record_times(series.values(), visits.subjects.kept)
        columns = {name: constants[name][subject] for name in names if name in constants}
        columns |= {name: each.at(subject, time) for name, each in series.items()}
    else:
        home, rows, columns = _in_use(label, tree, covariates, visits)
        series, subject = {}, home.subject[rows]

    def describe(k: int) -> str:
        values = " and ".join(f"'{name}' is {level_name(column[k])}" for name, column in columns.items())
        places = [each.place(subject[k], time[k]) for each in series.values()] or [home.table.at(rows[[k]])]
        return f"{values} in {' and '.join(dict.fromkeys(places))} (id {printable(home.ids[subject[k]])})"

    if (undefined := ~np.isfinite(evaluate(tree, columns)) & ~np.isnan(list(columns.values())).any(axis=0)).any():
        home.table.request.problem(
            f"{label} is undefined where {listed(np.flatnonzero(undefined), describe, most=5)}. Correct those cells, "
            "or change the formula in `model`."
        )


def _has_factor(tree: Expression, covariates: Covariates) -> bool:
    return any(field.levels is not None for name, field in covariates.fields.items() if name in columns_of(tree))


def check_values(covariates: Covariates, visits: VisitRows, normal: bool) -> None:
    """Warns of wild values, and refuses a marker with two values if some candidate takes it as `normal`."""
    needs = visits.subjects.needs
    for label, tree in (needs.responses | needs.plain_terms).items():
        if _has_factor(tree, covariates):
            continue
        home, rows, columns = _in_use(label, tree, covariates, visits)
        values, request = evaluate(pin(tree, columns), columns) if len(rows) else np.zeros(0), home.table.request
        if label in needs.responses and normal and len(values) > 2 and len(np.unique(values)) == 2:
            request.problem(
                f"the marker, {label}, has only two values, but copjm's models are for a continuous one with normal "
                "errors. Model a measurement. To put a yes or no in the hazard, add its column to `model.survival` "
                "and list it in `data.time_varying`."
            )
        if (wild := _far_out(values, _MARKER_GAP if label in needs.responses else _COVARIATE_GAP)).any():
            request.warn(
                f"{label} is far from all its other values in {home.table.at(rows[wild])}. A single such value can "
                "change every estimate. Correct any that is a slip, and list a code for missing in "
                f"{request.key('na')}. If the values are right, transform the column, as with log()."
            )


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
