"""Compiles the kernels, or loads them from disk, before any worker needs them."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
from numba.core import event

from copjm.estimation.newton import Quadratic
from copjm.model.compiled import versions_kept
from copjm.model.copulas import Copula
from copjm.model.likelihood.conditional import log_terms
from copjm.model.likelihood.differences import Differences
from copjm.model.likelihood.filling import changing_columns
from copjm.model.likelihood.kernel import loglik_kernel
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Likelihood
from copjm.model.matrices import ModelMatrices, RandomDesign
from copjm.model.rough_variances import rough_variances
from copjm.model.spec import ModelSpec

_log = logging.getLogger(__name__)
_PRECISIONS = 2


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _event: event.Event) -> None:
        if not self.announced:
            _log.info("Compiling the likelihood for this CPU. It takes up to a minute, the first time only.")
        self.announced = True

    def on_end(self, _event: event.Event) -> None:
        pass


@cache
def warm_up(terms: bool = True, single: bool = False) -> None:
    """Fits alone do without the `terms`. Replicates take `single` precision, and load the other when they need it."""
    one, column = np.ones(1), np.ones((1, 1))
    random = RandomDesign(("Intercept",), lambda times: np.ones((len(times), 1)), linear=True)
    subject, names = np.zeros(1, dtype=np.int64), (("x",), ("w",))
    matrices = ModelMatrices(subject, 0 * one, one, column, one, one > 0, column, random, *names)
    with event.install_listener("numba:compile", _Announcer()):
        likelihood = Likelihood(layout := LaneLayout(matrices, ModelSpec()), ModelSpec(), single=single)
        changing_columns(subject, column)
        rough_variances(layout.z_products, 1, 1.0, one)
        point, unit = likelihood.evaluate(np.zeros(likelihood.blocks.size), 3), np.eye(likelihood.blocks.size)
        if single and versions_kept(loglik_kernel) < _PRECISIONS:
            likelihood.in_double(point)
        Quadratic(replace(point, hessian=-unit), unit[0] + 1).whitening(1.0)
        Differences(1, unit, unit, 1.0).update(point, point, subject)
        if terms:
            log_terms(Copula(), one, one, one)
