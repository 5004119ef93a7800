"""Data to predict for: simulated from the reference model, and PBC."""

from functools import cache
from pathlib import Path

import numpy as np

from copjm.config.loading import load_config
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import TauRequest
from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.model.matrices import histories
from copjm.model.tau import TauBasis, r_of
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import Bernoulli, TrialDesign
from tests.data.formulas.simple import one_marker
from tests.estimation.designs import one_cause
from tests.model.simple import changed
from tests.reference import REFERENCE_COPULAS, likelihood_model

PBC_CANDIDATES = {
    "PRJM": one_cause(Copula(), PiecewiseRequest(7)),
    "PGJM": one_cause(Copula("gaussian"), PiecewiseRequest(7), TauRequest(7, knots="quantile")),
    "PT18JM": one_cause(Copula("t", 18), PiecewiseRequest(7), TauRequest(7, knots="quantile")),
}


def model(name, tau=0.5, variances=None):
    """The reference model with a constant tau, and with other random effects if their variances are given."""
    spec, parameters = likelihood_model(REFERENCE_COPULAS[name])
    if name != "independence":
        spec = changed(spec, tau=TauBasis.clamped(1, 0, 1))
        parameters = changed(parameters, eta=np.array([r_of(tau)]))
    return spec, parameters if variances is None else changed(parameters, D=np.diag(variances).astype(float))


def simulate(spec, parameters, subjects, seed, random="~ time", schedule=tuple(range(11)), censoring=0.02):
    """A sample, and its random effects."""
    trial = TrialDesign(subjects, {"x1": Bernoulli(0.5)}, schedule, 0.0, censoring, 11.0)
    design = Design.learn(one_marker("y ~ time + x1", "~ x1", random), trial.pilot(), "time")
    cohort, effects = DataGenerator(trial, design, spec, parameters).draw(np.random.default_rng(seed))
    return design.matrices(cohort), effects


def only(matrices, kept):
    chosen = np.flatnonzero(kept)
    whole = histories(matrices, chosen, matrices.end[chosen], np.full(len(chosen), np.inf))
    return changed(whole, event=matrices.event[chosen])


def with_visits(matrices, rows):
    return changed(
        matrices, **{name: getattr(matrices.markers[0], name)[rows] for name in ("subject", "time", "y", "x")}
    )


@cache
def pbc():
    """The cohort, and a fitter for it."""
    config = load_config(Path(__file__).parents[2] / "configs" / "pbc.yaml")
    cohort = load_cohort(config.data, [config.formulas_of("PRJM")])
    matrices = Design.learn(config.formulas_of("PRJM"), cohort, config.data.time).matrices(cohort)
    return cohort, Fitter(matrices, one_cause(baseline=PiecewiseRequest(7)), Options())


@cache
def pbc_fit(candidate):
    return pbc()[1].fit(PBC_CANDIDATES[candidate])
