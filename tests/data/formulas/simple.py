"""The formulas of the usual model, for tests that need no config."""

from copjm.config.formulas.parsing import CauseFormulas, Formulas, MarkerFormulas


def one_marker(longitudinal, survival="~ 1", random="~ 1", strata=None, mean_in_hazard=False, rules="r"):
    cause = CauseFormulas("", survival, strata, ("",) if mean_in_hazard else (), rules)
    return Formulas((MarkerFormulas("", longitudinal, random, rules),), (cause,))
