"""Data to predict for: simulated from the reference model, and PBC."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from copjm.config.formulas.parsing import Formulas
from copjm.config.loading import load_config
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import ModelRequest, TauRequest
from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis, r_of
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import Bernoulli, TrialDesign
from tests.reference import REFERENCE_COPULAS, likelihood_model

PBC_CANDIDATES = {
    "PRJM": ModelRequest(Copula(), PiecewiseRequest(7)),
    "PGJM": ModelRequest(Copula("gaussian"), PiecewiseRequest(7), TauRequest(7, knots="quantile")),
    "PT18JM": ModelRequest(Copula("t", 18), PiecewiseRequest(7), TauRequest(7, knots="quantile")),
}


def model(name, tau=0.5, variances=None):
    """The reference model with a constant tau, and with other random effects if their variances are given."""
    spec, parameters = likelihood_model(REFERENCE_COPULAS[name])
    if name != "independence":
        spec = ModelSpec(spec.baseline, spec.copula, TauBasis.clamped(1, 0, 1))
        parameters = replace(parameters, eta=np.array([r_of(tau)]))
    return spec, parameters if variances is None else replace(parameters, D=np.diag(variances).astype(float))


def simulate(spec, parameters, subjects, seed, random="~ time", schedule=tuple(range(11)), censoring=0.02):
    """A sample, and its random effects."""
    trial = TrialDesign(subjects, {"x1": Bernoulli(0.5)}, schedule, 0.0, censoring, 11.0)
    design = Design.learn(Formulas("y ~ time + x1", "~ x1", random), trial.pilot(), "time")
    cohort, effects = DataGenerator(trial, design, spec, parameters).draw(np.random.default_rng(seed))
    return design.matrices(cohort), effects


def only(matrices, kept):
    rows = kept[matrices.subject]
    return replace(
        matrices,
        subject=(np.cumsum(kept) - 1)[matrices.subject[rows]],
        **{name: getattr(matrices, name)[rows] for name in ("time", "y", "x")},
        **{name: getattr(matrices, name)[kept] for name in ("end", "event", "w")},
    )


@cache
def pbc():
    """The cohort, and a fitter for it."""
    config = load_config(Path(__file__).parents[2] / "configs" / "pbc.yaml")
    cohort = load_cohort(config.data, [config.formulas_of(None)])
    matrices = Design.learn(config.formulas_of(None), cohort, config.data.time).matrices(cohort)
    return cohort, Fitter(matrices, ModelRequest(baseline=PiecewiseRequest(7)), Options())


@cache
def pbc_fit(candidate):
    return pbc()[1].fit(PBC_CANDIDATES[candidate])
