"""The groups of subjects that each have a baseline hazard."""

import numpy as np

from copjm.data.cohort import Cohort, Factor
from copjm.data.formulas.matrix import as_factor
from copjm.data.formulas.transforms import column_named
from copjm.errors import DataError
from copjm.model.arrays import Integers
from copjm.wording import listed, named, printable, quoted

MAX_STRATA = 100


def strata_of(cohort: Cohort, column: str | None) -> tuple[str, ...]:
    if column is None:
        return ()
    factor = _factor(cohort, column)
    if len(present := np.unique(factor.codes)) > MAX_STRATA:
        raise DataError(
            f"'{column}' has {len(present):,} values, and the limit is {MAX_STRATA} strata. Group its values, or put "
            "it in the survival formula."
        )
    return tuple(str(factor.levels[code]) for code in present)


def stratum_codes(cohort: Cohort, column: str | None, strata: tuple[str, ...]) -> Integers | None:
    if column is None:
        return None
    factor = _factor(cohort, column)
    codes = np.array([strata.index(each) if each in strata else -1 for each in factor.levels], dtype=int)[factor.codes]
    if (unseen := codes < 0).any():
        levels = [factor.levels[code] for code in np.unique(factor.codes[unseen])]
        raise DataError(
            f"The fit has no baseline hazard for the stratum {listed(levels, quoted)} of '{column}' "
            f"({named('id', cohort.ids[unseen].tolist(), printable)}), only for {listed(list(strata), quoted)}. "
            "Correct the value, or leave those subjects out."
        )
    return codes


def _factor(cohort: Cohort, column: str) -> Factor:
    if column not in cohort.baseline and column in cohort.at_visits():
        raise DataError(f"'{column}' changes within a subject, so it cannot be hazard.strata. Use its first value.")
    return as_factor(column_named(column, cohort.baseline))
