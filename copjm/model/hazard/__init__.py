"""The hazard given the random effects b:

    log h(t | b) = a(t)'alpha + w(t)'beta2 + sum_k gamma_k (x_k(t)'beta1 + z_k(t)'b)

A baseline supplies the rows a(t), with an alpha for each stratum, and association k the rows x_k(t) and z_k(t).
docs/architecture.md says how to add one.
"""

from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.piecewise import Piecewise

CONSTANT_BASELINE: Baseline = Piecewise()
