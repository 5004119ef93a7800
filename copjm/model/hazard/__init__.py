"""The hazard given the random effects b:

    log h(t | b) = a(t)'alpha + w'beta2 + sum_k gamma_k z_k(t)'b

A baseline supplies the rows a(t), and association k the rows z_k(t). docs/architecture.md says how to add one.
"""

from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.piecewise import Piecewise

CONSTANT_BASELINE: Baseline = Piecewise()
