"""The baseline and the association that docs/architecture.md adds work in drawing, fitting and prediction."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from tests.model.simple import changed, simple_parameters, simple_spec
from tests.data.formulas.simple import one_marker
from copjm.data.formulas.design import Design
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import ModelRequest, TauRequest
from copjm.model.copulas import Copula
from copjm.model.hazard.associations import ASSOCIATIONS, RANDOM
from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.prediction.forecast import Forecast
from copjm.prediction.residuals import residuals
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import Normal, TrialDesign
from copjm.store.record import as_json, fit_from, record_of
from tests.docs.pages import read
from tests.model.cases import ONE_OF_EACH, awkward_model, label, likelihood_of
from tests.model.test_derivatives import assert_exact_derivatives

ADDED = {"__name__": __name__}
for block in re.findall(r"```python\n(from .*?)```", read("docs/architecture.md"), re.DOTALL):
    exec(block, ADDED)
SLOPE = ASSOCIATIONS["slope"]._replace(with_mean=False)  # keeps the closed form


def extended(copula):
    matrices, spec, parameters = awkward_model(copula, eta=(0.6,))
    spec = changed(spec, baseline=ADDED["Gompertz"](), associations=(RANDOM, ADDED["LAGGED"]))
    return matrices, spec, changed(parameters, gamma=np.array([0.9, -0.5]), baseline=np.array([-2.0, 0.2]))


def cumulative_hazard(w, b, start, stop):
    """Of `extended`, written out."""

    def hazard(t):
        shared = 0.9 * (b[0] + b[1] * t) - 0.5 * (b[0] + b[1] * max(t - 1, 0))
        return np.exp(-2 + 0.2 * t + w @ [0.3, -0.5] + shared)

    return integrate.quad(hazard, start, stop, points=[1.0])[0]


@pytest.mark.parametrize("copula", ONE_OF_EACH, ids=label)
def test_the_kernel_has_exact_derivatives(copula):
    assert_exact_derivatives(*extended(copula))
    matrices, spec, parameters = awkward_model(copula)
    two = changed(spec, associations=(RANDOM, SLOPE, RANDOM._replace(name="again")))
    assert_exact_derivatives(matrices, two, changed(parameters, gamma=np.array([0.4, -1.0, -0.1])))


def test_the_kernel_integrates_the_likelihood_given_b():
    matrices, spec, parameters = extended(Copula("gaussian"))
    axis, step = np.linspace(-7, 7, 141, retstep=True)
    u = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    b = np.linalg.cholesky(parameters.D) @ u
    given = ConditionalLikelihood(matrices, spec, spec.draws(parameters))
    log = given.log(np.repeat(b[:, None], matrices.subjects, axis=1)) - np.square(u).sum(axis=0) / 2
    errors = (given.marginal_residuals - given.z @ b) / parameters.sigma
    np.add.at(log, matrices.subject, -np.square(errors) / 2 - np.log(parameters.sigma * np.sqrt(2 * np.pi)))
    found = likelihood_of(matrices, spec).settled(spec.blocks(matrices).theta(parameters), 30).subject_logliks
    assert_allclose(found, np.log(np.exp(log).sum(axis=1) * step**2 / (2 * np.pi)), atol=1e-5)  # asked of a subject


def test_a_prediction_follows_the_written_out_hazard():
    matrices, spec, parameters = extended(Copula())
    forecast = Forecast(matrices, spec, parameters, np.arange(3), np.full(3, 0.5))
    expected = [np.exp(-cumulative_hazard(w, b, 0.5, 4)) for w, b in zip(matrices.w, forecast.effects, strict=False)]
    assert_allclose(forecast.survival(np.full((3, 1), 4.0))[:, 0], expected, rtol=1e-6)  # the time rule's error


def test_drawn_data_give_back_the_truth_and_the_fit_can_be_stored():
    _, spec, truth = extended(Copula("gaussian"))
    trial = TrialDesign(1500, {"age": Normal(0, 1), "treated": Normal(0, 1)}, (0, 1, 2, 3, 4), 0.1, 0.02, 5.0)
    design = Design.learn(one_marker("y ~ time + age", "~ age + treated", "~ time"), trial.pilot(), "time")
    matrices = design.matrices(DataGenerator(trial, design, spec, truth).draw(np.random.default_rng(0))[0])
    request = ModelRequest(spec.copula, spec.baseline, TauRequest(1), spec.associations)
    fit = Fitter(matrices, request, Options(replicate=True)).fit(request)
    assert fit.blocks.names[-5:] == ("gamma", "gamma.lagged", "log_rate", "growth", "eta1")
    assert (
        np.abs((fit.estimates - fit.blocks.values(truth)) / fit.standard_errors).max() < 4
    )  # 14 normals: 1 in 1,000 fails
    martingale = residuals(matrices, fit.spec, fit.parameters).martingale
    assert abs(martingale.mean()) < 4 * martingale.std() / np.sqrt(len(martingale))
    stored = fit_from(as_json(record_of(fit, np.zeros(1))), request, design, fit.subjects)
    assert (stored.spec, stored.estimates.tolist()) == (fit.spec, fit.estimates.tolist())
