"""A covariate that both tables have. The hazard takes the subject table's, and the marker's model the visit table's."""

from collections.abc import Mapping

import numpy as np

from copjm.data.fields import Field
from copjm.data.needs import Needs
from copjm.data.numbers import parse_numbers
from copjm.data.visits import VisitRows
from copjm.model.arrays import Floats
from copjm.wording import as_yaml

_ALIKE = 0.02  # of the column's standard deviation, as where one table has fewer decimals


def check_shared(needs: Needs, fields: Mapping[str, Field], constants: Mapping[str, Floats], visits: VisitRows) -> None:
    """One name has one meaning in a fit, so a column that both formulas use must be the same in both tables."""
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
