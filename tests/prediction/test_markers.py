"""Posterior modes and residuals of two markers, measured at different times, against the model written out here."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from copjm.errors import ConfigError
from copjm.model.copulas import Copula
from copjm.model.hazard.associations import RANDOM
from copjm.model.matrices import CauseMatrices, MarkerMatrices, ModelMatrices
from copjm.model.parameters import CauseParameters, MarkerParameters, Parameters
from copjm.model.spec import CauseSpec, MarkerSpec, ModelSpec
from copjm.model.tau import TauBasis, r_of
from copjm.prediction.forecast import Forecast
from copjm.prediction.residuals import residuals
from copjm.simulation.generator import DataGenerator
from tests.reference import INTERCEPT

# One subject, whom the first cause strikes. Each marker has a mean of 0 and a random intercept.
MEASURED, END = ({0.0: 0.9, 1.0: -0.4, 2.0: 1.3}, {0.5: -1.1, 1.0: 0.2}), 2.6
SIGMAS, D = (0.8, 0.6), np.array([[1.0, -0.3], [-0.3, 0.5]])
RATES, GAMMAS = (0.2, 0.3), np.array([[0.5, -0.4], [-0.3, 0.2]])
TAUS = ({0: -0.4, 1: 0.3}, {1: -0.5})  # of each cause, by linked marker
AXIS = np.linspace(-4.5, 4.5, 61)
GRID = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)


def model():
    columns = [np.array(list(each.items())).T for each in MEASURED]
    markers = [MarkerMatrices(0 * t.astype(int), t, y, INTERCEPT.at(t), INTERCEPT, ("Intercept",)) for t, y in columns]
    causes = [CauseMatrices(np.array([k == 0]), np.zeros((1, 0)), ()) for k in range(2)]
    both, copula, tau = (RANDOM, RANDOM._replace(marker=1)), Copula("gaussian"), TauBasis.clamped(1, 0, 1)
    linked = [
        CauseSpec(copula=copula, tau=tau, associations=both, markers=tuple(taus), name=name)
        for name, taus in zip("ab", TAUS, strict=True)
    ]
    values = [
        CauseParameters(np.zeros(0), gamma, np.array([rate]), np.array([[r_of(each)] for each in taus.values()]))
        for gamma, rate, taus in zip(GAMMAS, RATES, TAUS, strict=True)
    ]
    return (
        ModelMatrices(tuple(markers), tuple(causes), np.array([END])),
        ModelSpec((MarkerSpec("x"), MarkerSpec("y")), tuple(linked)),
        Parameters(tuple(MarkerParameters(np.zeros(1), np.array([each])) for each in SIGMAS), D, tuple(values)),
    )


def log_survival(cause, b, seen, until):
    """Given the measurements up to `seen`. A linked marker that a visit lacks joins the noise."""
    rate, slopes = RATES[cause] * np.exp(b @ GAMMAS[cause]), {k: np.tan(np.pi * t / 2) for k, t in TAUS[cause].items()}
    edges = [*sorted({time for k in slopes for time in MEASURED[k] if time <= seen}), until]
    total = -rate * edges[0]
    for start, stop in pairwise(edges):
        here = [k for k in slopes if start in MEASURED[k]]
        known = sum(slopes[k] * (MEASURED[k][start] - b[:, k]) / SIGMAS[k] for k in here)
        whole, noise = (np.sqrt(1 + sum(slopes[k] ** 2 for k in slopes if k not in out)) for out in ((), here))
        total = total + stats.norm.logsf((whole * stats.norm.isf(np.exp(-rate * (stop - start))) - known) / noise)
    return total


def log_joint(b, seen, until):
    total = stats.multivariate_normal(cov=D).logpdf(b) + sum(log_survival(k, b, seen, until) for k in range(2))
    for k, measured in enumerate(MEASURED):
        total += sum(stats.norm.logpdf(y, b[:, k], SIGMAS[k]) for time, y in measured.items() if time <= seen)
    return total


@pytest.mark.parametrize("landmark", [0.3, 0.7, 2.4])
def test_the_posterior_mode(landmark):
    best = optimize.minimize(lambda b: -log_joint(b[None], landmark, landmark).item(), np.zeros(2))
    found = Forecast(*model(), np.array([0]), np.array([landmark])).effects[0]
    assert_allclose(found, best.x, atol=1e-5)  # the optimiser's tolerance


def test_each_marker_has_residuals_about_the_posterior_mean():
    before, after = (log_survival(0, GRID, END, END + step) for step in (-1e-6, 1e-6))
    weights = np.exp(log_joint(GRID, END, END)) * (before - after)  # with the first cause's hazard
    mean, found = weights @ GRID / weights.sum(), residuals(*model())
    assert_allclose(found.effects[0], mean, atol=2e-3)  # the ladder's 0.005 SD
    for k, measured in enumerate(MEASURED):
        assert_allclose(found.marginal[k], list(measured.values()))
        assert_allclose(found.subject_level[k], found.marginal[k] - mean[k], atol=2e-3)


def test_a_causes_residual_is_its_hazard_given_both_markers():
    expected = np.zeros(2)
    for start, stop in pairwise([0, 0.5, 1, 2, END]):
        times = start + (stop - start) * np.linspace(0, 1, 41) ** 2
        joint = np.exp([log_joint(GRID, start, time) for time in times])
        falls = -np.diff([[log_survival(k, GRID, start, time) for time in times] for k in range(2)], axis=1)
        struck = (-np.diff(joint, axis=0) * falls / falls.sum(axis=0)).sum(axis=2)
        expected += struck / struck.sum(axis=0) @ -np.diff(np.log(joint.sum(axis=1)))
    assert_allclose(residuals(*model()).by_cause[:, 0], expected, atol=3e-3)  # as for one marker


def test_predicting_and_drawing_are_refused():
    matrices, spec, parameters = model()
    with pytest.raises(ConfigError, match="2 markers"):
        Forecast(matrices, spec, parameters, np.array([0]), np.array([1.0])).survival([[2.0]])
    with pytest.raises(ConfigError, match="2 markers"):
        DataGenerator(None, None, spec, parameters)
