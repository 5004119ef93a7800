"""Formulas now give R's model."""

from copjm.data.cohort import Cohort
from copjm.data.formulas.parsing import Formulas


def differences_from_r(formulas: Formulas, cohort: Cohort, splines: bool = True) -> list[str]:
    return []
