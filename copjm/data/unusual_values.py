"""Values that a normal linear model cannot describe: a marker with only two, and the few that lie far from the rest."""

from collections.abc import Mapping

import numpy as np

from copjm.data.fields import Field
from copjm.data.formulas.expressions import Expression, columns_of
from copjm.data.formulas.transforms import evaluate, pin
from copjm.data.gaps import rows_in_use
from copjm.data.needs import Needs
from copjm.data.sources import Rows
from copjm.data.visits import VisitRows
from copjm.model.arrays import Flags, Floats, Integers

_FEWEST_VALUES = 20  # distinct ones, to tell what is usual
_CORE = (0.1, 0.9)
_MARKER_GAP, _COVARIATE_GAP = 1.5, 4.0  # times the range of the other values. A covariate need not be near normal.


def check_values(
    needs: Needs, fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows, normal: bool
) -> None:
    """`normal` says whether some candidate takes the marker's errors as normal."""

    def values_of(tree: Expression) -> tuple[Rows, Integers, Floats]:
        home, used, columns = rows_in_use(tree, fields, constants, visits)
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
        _name_outliers(label, home, rows[far_out(values, _MARKER_GAP)])
    for label, tree in needs.plain_terms.items():
        if not any(fields[name].levels for name in columns_of(tree)):
            home, rows, values = values_of(tree)
            _name_outliers(label, home, rows[far_out(values, _COVARIATE_GAP)])


def far_out(values: Floats, gap: float) -> Flags:
    """Those that are parted from the rest by over `gap` times the range of the rest.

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
