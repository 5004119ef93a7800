"""The standard joint model, against the numbers that R's JM gave for the same data."""

import pytest
from numpy.testing import assert_allclose

from tests.reference import table

MODELS = {
    "pbc-weibull": {"association": "value", "hazard": {"form": "weibull"}},
    "pbc-both": {"association": ["value", "slope"], "hazard": {"form": "spline", "knots": [3, 6]}},
    "pbc-piecewise": {"association": "value", "hazard": {"cuts": [1, 2, 3, 4, 6, 8, 11]}},
}

# JM centres its 15 x 15 nodes on the mixed model's posterior, which leaves an error near 0.01 in its log-likelihood.
LOGLIK = 0.02
# Its optimiser stops at a gain of 3e-5, which is the gain left at 0.008 standard errors from the maximum.
STANDARD_ERRORS_APART = 0.02
# Its Hessian is a forward difference of the score, on those same nodes.
RELATIVE_SE = 0.01
# A prediction's own standard error is below 0.05, and the estimates differ by a fiftieth of theirs at most.
SURVIVAL = 0.001


@pytest.fixture(scope="module", params=MODELS)
def fitted(request, fit_pbc):
    return fit_pbc(
        longitudinal="log(bili) ~ time + drug",
        survival="~ drug + age",
        levels={"drug": ["placebo", "D-penicillamine"]},
        family="independence",
        tau=None,
        name=request.param,
        **MODELS[request.param],
    )


def recorded(file, name):
    rows = table(file)
    return rows[rows.model == name]


def test_the_fit_is_jms(fitted):
    ours, theirs = fitted.coefficients(), recorded("jm_estimates", fitted.name)
    assert list(ours.parameter) == list(theirs.parameter)
    assert fitted.loglik == pytest.approx(theirs.loglik.iloc[0], abs=LOGLIK)
    assert_allclose((ours.estimate - theirs.estimate.to_numpy()) / ours.se, 0, atol=STANDARD_ERRORS_APART)
    assert_allclose(ours.se, theirs.se, rtol=RELATIVE_SE)


def test_the_first_order_predictions_are_jms(fitted, pbc):
    theirs = recorded("jm_predictions", fitted.name).astype({"id": str})
    ours = fitted.predict(
        pbc[pbc.id.isin(theirs.id)], theirs.landmark.iloc[0], theirs.horizon.unique(), method="first-order", draws=0
    )
    assert list(ours.id) == list(theirs.id)
    assert_allclose(ours.survival, theirs.survival, atol=SURVIVAL, rtol=0)
