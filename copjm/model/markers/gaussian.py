"""The Gaussian marker: y = m + sigma e, where e is standard normal."""

import math
from typing import Any

import numpy as np

from copjm.model.markers.family import MarkerFamily
from copjm.model.parameters import LOG, Parameter, Role

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def normal_score(y: Any, mean: Any, log_sigma: Any) -> Any:
    return (y - mean) * np.exp(-log_sigma)


def log_density(y: Any, mean: Any, log_sigma: Any) -> Any:
    score = normal_score(y, mean, log_sigma)
    return score * score * -0.5 - log_sigma - LOG_ROOT_TWO_PI


FAMILY = MarkerFamily((Parameter("sigma", Role.ERROR, positive=True),), LOG, log_density, normal_score, quadratic=True)
