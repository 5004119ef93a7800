"""Reference values, and the model that the likelihood's were computed under. README.md gives their origin."""

from pathlib import Path

import numpy as np
import pandas as pd

from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import Piecewise
from copjm.model.matrices import CauseMatrices, MarkerMatrices, ModelMatrices, RandomDesign
from copjm.model.parameters import Parameters as Parameters
from copjm.model.spec import ModelSpec as ModelSpec
from copjm.model.tau import TauBasis
from tests.model.simple import changed as changed
from tests.model.simple import simple_parameters, simple_spec

REFERENCE_COPULAS = {
    "independence": Copula(),
    "gaussian": Copula("gaussian"),
    "t4": Copula("t", 4),
    "t7.5": Copula("t", 7.5),
    "frank": Copula("frank"),
    "clayton": Copula("clayton"),
}
LINEAR = RandomDesign(("Intercept", "time"), lambda t: np.column_stack([np.ones(len(t)), t]), linear=True)
INTERCEPT = RandomDesign(("Intercept",), lambda t: np.ones((len(t), 1)), linear=True)
QUADRATIC = RandomDesign(("Intercept", "time", "time^2"), lambda t: np.vander(t, 3, increasing=True), linear=False)


def table(name):
    return pd.read_csv(Path(__file__).parent / f"{name}.csv")


def likelihood_sample(random=LINEAR):
    visits = table("likelihood_data")
    subjects = visits.groupby("id").first()
    x = np.column_stack([np.ones(len(visits)), visits.time, visits.x1])
    measured = visits.id.to_numpy() - 1, visits.time.to_numpy(), visits.y.to_numpy()
    marker = MarkerMatrices(*measured, x, random, ("Intercept", "time", "x1"))
    cause = CauseMatrices(subjects.status.to_numpy() == 1, subjects[["x1"]].to_numpy(float), ("x1",))
    return ModelMatrices((marker,), (cause,), subjects.end.to_numpy())


def likelihood_model(copula: Copula):
    eta = [1, 0.3, 0.5, 1.4, 0.6] if copula.name == "clayton" else [1, -0.8, 0.5, 1.4, -0.6]
    parameters = simple_parameters(
        beta1=np.array([11, -0.5, 1]),
        beta2=np.array([-1.5]),
        D=np.array([[2, -0.1], [-0.1, 0.2]]),
        sigma=2.0,
        gamma=np.array([-0.5]),
        baseline=np.array([0.15, 0.1, 0.2]),
        eta=np.array([] if copula.independent else eta),
    )
    tau = TauBasis() if copula.independent else TauBasis.clamped(5, 0, 10.2)
    return simple_spec(Piecewise((2.5, 6.0)), copula, tau), parameters
