"""Marker values that were copied into the next interval, as tmerge does when another column splits a row."""

from collections.abc import Sequence

import numpy as np

from copjm.data.fields import Field
from copjm.data.visits import VisitRows
from copjm.model.arrays import Flags, Floats
from copjm.wording import counted, listed, quoted

_TIMES_CHANCE = 1.5  # a marker's steps peak at 0, so ties may be somewhat commoner than the smallest steps
_STANDARD_ERRORS = 3


def resolve_carried(markers: Sequence[Field], visits: VisitRows) -> None:
    """Applies `carried_values`."""
    rule, order = visits.subjects.settings.carried_values, visits.in_order(visits.kept & ~np.isnan(visits.time))
    continued = np.diff(visits.subject[order]) == 0
    repeated = np.zeros(len(visits.time), dtype=bool)
    repeated[order[1:]] = continued & np.all([np.diff(marker.values[order]) == 0 for marker in markers], axis=0)
    names = listed([marker.name for marker in markers], quoted)
    if rule == "drop":
        visits.leave_out(repeated, f"with the same {names} as the row before")
    elif rule is None and repeated.sum() > max(_ties_by_chance(each.values[order], continued) for each in markers):
        table = visits.recorded.home.table
        fault = (
            f"{names} repeats the row before in {counted(repeated.sum(), 'row')} of {continued.sum():,} "
            f"({table.at(repeated)}). That is more than rounding explains. R's tmerge carries values forward like this"
        )
        if visits.subjects.fitting:
            table.request.problem(
                f"{fault}, and copies that count as measurements bias the fit. Set `data.carried_values: drop` to "
                "leave out every repeat, or `data.carried_values: keep` if they were measured."
            )
        else:  # they may have been measured, and a stored fit takes no new key
            table.request.warn(f"{fault}. Blank the copies, or they count as measurements.")


def _ties_by_chance(values: Floats, continued: Flags) -> float:
    """The most that rounding explains: it makes a tie about as common as a step up to the next value that occurs."""
    ranks = np.unique(values, return_inverse=True)[1]
    expected = _TIMES_CHANCE * np.sum(continued & (np.abs(np.diff(ranks)) == 1)) / 2
    return float(expected + _STANDARD_ERRORS * np.sqrt(max(expected, 1)))
