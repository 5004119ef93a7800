"""What docs/architecture.md adds does work, and the code that it names is there."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import copjm
from copjm.data.formulas.design import Design
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import CauseRequest, ModelRequest, TauRequest
from copjm.model.copulas import Copula
from copjm.model.hazard.associations import ASSOCIATIONS, RANDOM
from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.model.markers import MARKER_FAMILIES
from copjm.model.spec import MarkerSpec
from copjm.prediction.forecast import Forecast
from copjm.prediction.residuals import residuals
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import Normal, TrialDesign
from copjm.store.record import as_json, fit_from, record_of
from tests.data.formulas.simple import one_marker
from tests.docs.pages import read
from tests.model import test_markers
from tests.model.cases import ONE_OF_EACH, awkward_model, label, likelihood_of
from tests.model.simple import changed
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
    (marker,), sigma = matrices.markers, parameters.markers[0].sigma
    errors = (marker.y[:, None] - given.fixed_parts[0] - marker.z @ b) / sigma
    np.add.at(log, marker.subject, -np.square(errors) / 2 - np.log(sigma * np.sqrt(2 * np.pi)))
    found = likelihood_of(matrices, spec).settled(spec.blocks(matrices).theta(parameters), 30).subject_logliks
    assert_allclose(found, np.log(np.exp(log).sum(axis=1) * step**2 / (2 * np.pi)), atol=1e-5)  # asked of a subject


def test_a_prediction_follows_the_written_out_hazard():
    matrices, spec, parameters = extended(Copula())
    forecast = Forecast(matrices, spec, parameters, np.arange(3), np.full(3, 0.5))
    expected = [
        np.exp(-cumulative_hazard(w, b, 0.5, 4)) for w, b in zip(matrices.causes[0].w, forecast.effects, strict=False)
    ]
    assert_allclose(forecast.survival(np.full((3, 1), 4.0))[:, 0], expected, rtol=1e-6)  # the time rule's error


def test_drawn_data_give_back_the_truth_and_the_fit_can_be_stored():
    _, spec, truth = extended(Copula("gaussian"))
    trial = TrialDesign(1500, {"age": Normal(0, 1), "treated": Normal(0, 1)}, (0, 1, 2, 3, 4), 0.1, 0.02, 5.0)
    design = Design.learn(one_marker("y ~ time + age", "~ age + treated", "~ time"), trial.pilot(), "time")
    matrices = design.matrices(DataGenerator(trial, design, spec, truth).draw(np.random.default_rng(0))[0])
    (cause,) = spec.causes
    request = ModelRequest(causes=(CauseRequest(cause.copula, cause.baseline, TauRequest(1), cause.associations),))
    fit = Fitter(matrices, request, Options(replicate=True)).fit(request)
    assert fit.blocks.names[-5:] == ("gamma", "gamma.lagged", "log_rate", "growth", "eta1")
    assert (
        np.abs((fit.estimates - fit.blocks.values(truth)) / fit.standard_errors).max() < 4
    )  # 14 normals: 1 in 1,000 fails
    martingale = residuals(matrices, fit.spec, fit.parameters).martingale
    assert abs(martingale.mean()) < 4 * martingale.std() / np.sqrt(len(martingale))
    stored = fit_from(as_json(record_of(fit, np.zeros(1))), request, design, fit.subjects)
    assert (stored.spec, stored.estimates.tolist()) == (fit.spec, fit.estimates.tolist())


def test_a_binary_marker_beside_a_linked_gaussian_one_has_the_likelihood_on_paper(monkeypatch):
    monkeypatch.setitem(MARKER_FAMILIES, "binary", ADDED["BINARY"])
    matrices, spec, parameters = test_markers.model_of((1, 1), [test_markers.Cause(("value", "value"), (0,))], "full")
    (gaussian, binary), (of_gaussian, of_binary) = matrices.markers, parameters.markers
    matrices = replace(matrices, markers=(gaussian, binary := replace(binary, y=1.0 * (binary.y > 0))))
    spec = replace(spec, markers=(spec.markers[0], MarkerSpec("m1", "binary")))
    parameters = parameters._replace(markers=(of_gaussian, of_binary._replace(ancillary=np.zeros(0))))
    assert_exact_derivatives(matrices, spec, parameters)

    found = likelihood_of(matrices, spec, halvings=1).settled(spec.blocks(matrices).theta(parameters), 20)
    axis, step = np.linspace(-3, 3, 61, retstep=True)
    b = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    for subject, loglik in enumerate(found.subject_logliks):
        log = test_markers.log_follow_up(matrices, spec, parameters, subject, b)
        log += stats.multivariate_normal(cov=parameters.D).logpdf(b)
        for marker, own, effect in zip(matrices.markers, parameters.markers, b.T, strict=True):
            mine = marker.subject == subject
            y, mean = marker.y[mine], marker.x[mine] @ own.beta1 + effect[:, None]
            each = (
                stats.bernoulli.logpmf(y, special.expit(mean))
                if marker is binary
                else stats.norm.logpdf(y, mean, own.sigma)
            )
            log += each.sum(axis=1)
        assert loglik == pytest.approx(special.logsumexp(log) + 2 * np.log(step), abs=1e-5)  # asked of a subject


def test_the_files_and_names_that_the_page_points_to_exist():
    page, package = read("docs/architecture.md"), Path(copjm.__file__).parent
    files = [path.as_posix() for path in package.rglob("*.py")]
    for name in set(re.findall(r"`(?!tests/)([\w/]+\.py)`", page)):
        assert any(each.endswith(f"/{name}") for each in files), name
    steps = re.findall(r"`(\w+)` in `([\w/]+\.py)`", page)
    assert len(steps) >= 10
    for name, file in steps:
        assert re.search(rf"^(def|class) {name}\b", (package / file).read_text(), re.MULTILINE), name
