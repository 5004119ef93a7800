"""Data to predict for: simulated from the reference model, and PBC."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from copjm.config import load_config
from copjm.data.design import Design
from copjm.data.formulas import Formulas
from copjm.data.loading import load_cohort
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.specification import HazardRule, Specification, TauRule
from copjm.model.copulas import Copula
from copjm.model.structure import Structure
from copjm.model.tau import TauBasis, r_of
from copjm.simulation.covariates import Bernoulli
from copjm.simulation.drawing import Population
from copjm.simulation.plan import Plan
from tests.reference import REFERENCE_COPULAS, likelihood_model

PBC_CANDIDATES = {
    "PRJM": Specification(Copula(), HazardRule(7)),
    "PGJM": Specification(Copula("gaussian"), HazardRule(7), TauRule(7, knots="quantile")),
    "PT18JM": Specification(Copula("t", 18), HazardRule(7), TauRule(7, knots="quantile")),
}


def model(name, tau=0.5, variances=None):
    """The reference model with a constant tau, and with other random effects if their variances are given."""
    structure, parameters = likelihood_model(REFERENCE_COPULAS[name])
    if name != "independence":
        structure = Structure(structure.cuts, structure.copula, TauBasis.clamped(1, 0, 1))
        parameters = replace(parameters, eta=np.array([r_of(tau)]))
    return structure, parameters if variances is None else replace(parameters, D=np.diag(variances).astype(float))


def simulate(structure, parameters, subjects, seed, random="~ time", schedule=tuple(range(11)), censoring=0.02):
    """A sample, and its random effects."""
    plan = Plan(subjects, {"x1": Bernoulli(0.5)}, schedule, 0.0, censoring, 11.0)
    design = Design.learn(Formulas("y ~ time + x1", "~ x1", random), plan.pilot(), "time")
    cohort, effects = Population(plan, design, structure, parameters).draw(np.random.default_rng(seed))
    return design.sample(cohort), effects


def only(sample, kept):
    rows = kept[sample.subject]
    return replace(
        sample,
        subject=(np.cumsum(kept) - 1)[sample.subject[rows]],
        **{name: getattr(sample, name)[rows] for name in ("time", "y", "x")},
        **{name: getattr(sample, name)[kept] for name in ("end", "event", "w")},
    )


@cache
def pbc():
    """The cohort, and a fitter for it."""
    config = load_config(Path(__file__).parents[2] / "configs" / "pbc.yaml")
    cohort = load_cohort(config.data, [config.formulas_of(None)])
    sample = Design.learn(config.formulas_of(None), cohort, config.data.time).sample(cohort)
    return cohort, Fitter(sample, HazardRule(7), Options())


@cache
def pbc_fit(candidate):
    return pbc()[1].fit(PBC_CANDIDATES[candidate])
