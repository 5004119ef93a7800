import numpy as np

from copjm.study.results import Reported


def wald(estimate, se):
    """Estimates with no limits or p-values of their own."""
    return Reported(estimate, se, *np.full((3, *estimate.shape), np.nan))
