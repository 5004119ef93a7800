"""A replicate is the same fit in single precision as in double, even on data that are hard on rounding."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

from copjm.data.formulas.design import Design
from copjm.estimation.request import TauRequest
from copjm.estimation.scaling import Scaling
from copjm.model.copulas import Copula
from copjm.model.hazard.associations import ASSOCIATIONS
from tests.data.formulas.simple import one_marker
from tests.estimation.designs import cell_of, fitted, matrices_of, one_cause
from tests.model.simple import changed

GAUSSIAN = one_cause(Copula("gaussian"), tau=TauRequest(2))
VALUE = changed(GAUSSIAN, associations=(ASSOCIATIONS["value"],))


def drawn(marker=lambda y: y, days=1.0, group=lambda cohort: cohort.baseline["x1"], random="~ time", **truth):
    cell = cell_of("full-grid", "visits11/case1/gaussian")
    generator = replace(cell.generator, parameters=changed(cell.generator.parameters, **truth))
    cohort, _ = replace(cell, generator=generator).draw(1)
    visits, baseline = {"time": cohort.time * days, "y": marker(cohort.visits["y"])}, {"x1": group(cohort)}
    cohort = replace(cohort, time=visits["time"], end=cohort.end * days, visits=visits, baseline=baseline)
    return Design.learn(one_marker("y ~ time + x1", "~ x1", random, None, True), cohort, "time").matrices(cohort)


def both(matrices, request):
    single = fitted(matrices, request, replicate=True)
    with patch.object(Scaling, "suits_single_precision", False):
        return single, fitted(matrices, request, replicate=True)


def assert_the_same(single, double):
    """To a thirtieth of the 0.03 standard errors that a replicate may be off by."""
    assert single.converged
    assert (np.abs(single.estimates - double.estimates) < 1e-3 * double.standard_errors).all()
    assert_allclose(single.standard_errors, double.standard_errors, rtol=1e-3)
    assert single.tests.keys() == double.tests.keys()
    assert_allclose(list(single.tests.values()), list(double.tests.values()), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("copula", [Copula("gaussian"), Copula("t", 4), Copula("frank")], ids=lambda each: each.name)
def test_an_ordinary_fit(copula):
    single, double = both(drawn(), changed(GAUSSIAN, copula=copula))
    assert not np.array_equal(single.theta, double.theta)
    assert_the_same(single, double)


HARD = {
    **{f"sigma {sigma}": {"sigma": sigma} for sigma in (0.5, 0.2, 0.1, 0.05)},
    **{f"y times {unit}": {"marker": lambda y, unit=unit: y * unit} for unit in (1e-25, 1e-5, 1e4, 1e19)},
    **{f"y plus {level}": {"marker": lambda y, level=level: y + level} for level in (300, 1000)},
    **{f"time times {unit}": {"days": unit} for unit in (1e-4, 1e4, 3e10)},
    "random effects at a far time": {"random": "~ I(time + 60)"},
}


@pytest.mark.parametrize("request_", [GAUSSIAN, VALUE], ids=["random", "value"])
@pytest.mark.parametrize("hard", HARD)
def test_a_precise_marker_and_odd_units(hard, request_):
    assert_the_same(*both(drawn(**HARD[hard]), request_))


@pytest.mark.parametrize(("subjects", "single"), [(6000, True), (12000, False)])
def test_the_rounding_of_many_measurements_does_not_add_up(subjects, single):
    matrices = matrices_of(cell_of("full-grid", "visits21/case1/gaussian"), subjects=subjects)
    first, double = both(matrices, one_cause())
    assert (first.loglik != double.loglik) == single
    assert first.loglik == pytest.approx(double.loglik, abs=0.02)  # a replicate may be off by 0.15


def test_an_estimate_that_runs_off_is_not_taken_for_a_maximum():
    single, double = both(drawn(group=lambda cohort: 1.0 * (~cohort.event & (cohort.baseline["x1"] > 0))), GAUSSIAN)
    assert (single.failure, double.failure.parameter) == (double.failure, "surv.x1")


def test_a_score_test_where_only_a_prior_determines_some_of_tau():
    """Four visit times cannot inform seven functions."""
    matrices = drawn()
    kept = (times := np.round(matrices.markers[0].time)) % 3 == 0
    kept &= times < matrices.end[matrices.markers[0].subject]
    matrices = changed(
        matrices, time=times[kept], **{name: getattr(matrices.markers[0], name)[kept] for name in ("subject", "y", "x")}
    )
    assert_the_same(*both(matrices, changed(GAUSSIAN, tau=TauRequest(7, prior_sd=1))))
