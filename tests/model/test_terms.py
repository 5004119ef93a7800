"""Each family's log term, for one interval at one value of the random effects."""

import itertools
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from copjm.model.copulas import Copula
from copjm.model.copulas.family import LOG_ZERO
from copjm.model.copulas.frank import _log_alpha_over_r
from copjm.model.likelihood.conditional import Linked, log_terms
from copjm.model.tau import r_of
from tests.model.cases import COPULAS, ONE_OF_EACH, derivative, label
from tests.reference import plain

DEPENDENT = [copula for copula in COPULAS if not copula.independent]
TAUS = [-0.95, -0.4, -1e-3, 1e-3, 0.3, 0.95]
# A table is good to about 1e-12 of its value; at tau = 0.95 a term magnifies its inputs' errors a hundredfold or more.
TOLERANCE = {"rtol": 1e-9, "atol": 1e-9}

quick = settings(derandomize=True, max_examples=40, deadline=None, database=None)
log_hazards, residuals, links = st.floats(-12, 3), st.floats(-6, 6), st.floats(-4, 4)


def grid(*axes):
    return np.array(list(itertools.product(*axes)), dtype=float).T


TERM, D_H, D_E, D_R, D_HH, D_HE, D_HR, D_EE, D_ER, D_RR = range(10)


def stacked_terms(copula, *inputs, event):
    terms = log_terms(copula, inputs[0], Linked(*inputs[1:]), event=event, derivatives=True)
    return np.array([terms[key] for key in [(), (0,), (1,), (2,), (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]])


def fields(copula, *inputs, event=False):
    return stacked_terms(copula, *np.broadcast_arrays(*map(np.atleast_1d, inputs)), event=event)


def log_survival_and_density(copula, log_h, residual, r):
    return fields(copula, log_h, residual, r)[TERM], fields(copula, log_h, residual, r, event=True)[TERM] + np.exp(
        log_h
    )


@pytest.mark.parametrize("tau", [*TAUS, 0])
@pytest.mark.parametrize("df", [None, 0.2, 4.5, 1000])
def test_elliptical_terms_match_scipy(df, tau):
    log_h, residual = grid([-12, -4, -1, np.log(np.log(2)), 0.5, 2.5], [-5, -1.3, 0, 0.4, 5])
    expected = plain.copula_terms("t" if df else "gaussian", df, tau, np.exp(log_h), residual)
    found = log_survival_and_density(Copula("t" if df else "gaussian", df), log_h, residual, r_of(tau))
    representable = np.array(expected) > 1e-300
    assert representable.mean() > 0.5  # the rest underflow in SciPy; the tests of the tails cover them
    assert_allclose(np.array(found)[representable], np.log(np.array(expected)[representable]), **TOLERANCE)


@pytest.mark.parametrize("df", [None, 4.5])
def test_elliptical_densities_are_a_joint_density_over_its_margins(df):
    log_h, residual = grid([-5, -1, 1], [-2, 0.4, 3])
    rho, margin = np.sin(np.pi * 0.3 / 2), stats.t(df) if df else stats.norm
    shape = [[1, rho], [rho, 1]]
    joint = stats.multivariate_t(shape=shape, df=df) if df else stats.multivariate_normal(cov=shape)
    x = margin.isf(np.column_stack([np.exp(-np.exp(log_h)), stats.norm.sf(residual)]))
    _, found = log_survival_and_density(Copula("t" if df else "gaussian", df), log_h, residual, r_of(0.3))
    assert_allclose(found, joint.logpdf(x) - margin.logpdf(x).sum(axis=1), **TOLERANCE)


@pytest.mark.parametrize("tau", TAUS)
def test_gaussian_tails_where_probabilities_underflow(tau):
    log_h, residual = grid([-300, -40, 4, 7, 12], [-60, -9, 0, 9, 60])
    x = np.where(log_h < 0, special.ndtri_exp(log_h), -special.ndtri_exp(-np.exp(log_h)))
    rho, scale = np.sin(np.pi * tau / 2), np.cos(np.pi * tau / 2)
    conditional = stats.norm(rho * residual, scale)
    assert_allclose(fields(Copula("gaussian"), log_h, residual, r_of(tau))[TERM], conditional.logsf(x), **TOLERANCE)
    density = conditional.logpdf(x) - stats.norm.logpdf(x) - np.exp(log_h)
    assert_allclose(fields(Copula("gaussian"), log_h, residual, r_of(tau), event=True)[TERM], density, **TOLERANCE)


@pytest.mark.parametrize("df", [0.2, 4.5, 1000])
def test_the_t_copulas_survival_is_a_power_of_the_margins_far_out(df):
    """P(U > u | v) falls as (1 - u)^(1 + 1 / df)."""
    log_h = np.linspace(35, 60, 200)  # the constant factor is below rounding here
    found = fields(Copula("t", df), log_h, 1.0, 0.5)
    assert_allclose(found[TERM], -(1 + 1 / df) * np.exp(log_h), rtol=1e-6)  # degree 7 fits e^x to 5e-7 on pieces 2 wide
    assert_allclose(found[D_H], found[TERM], rtol=1e-4)  # a derivative multiplies that by up to 8^2


def exact_clayton(alpha, u, v):
    base = u**-alpha + v**-alpha - 1
    if base <= 0:
        return Decimal(1), Decimal(0)
    below = v ** (-alpha - 1) * base ** (-1 / alpha - 1)
    return 1 - below, (1 + alpha) * (u * v) ** (-alpha - 1) * base ** (-1 / alpha - 2)


def exact_frank(alpha, u, v):
    whole, of_u, of_v = ((-alpha * share).exp() - 1 for share in (1, u, v))
    base = whole + of_u * of_v
    return (whole - of_u) / base, -alpha * whole * (-alpha * (u + v)).exp() / base**2


@pytest.mark.parametrize(
    ("name", "tau"), [*itertools.product(["clayton", "frank"], TAUS), ("clayton", 1e-12), ("clayton", -1e-12)]
)
def test_archimedean_terms_match_their_closed_forms_in_high_precision(name, tau):
    formula, alpha = (exact_frank, plain.frank_alpha(tau)) if name == "frank" else (exact_clayton, 2 * tau / (1 - tau))
    for log_h, residual in grid([-30, -3, 0, 4], [-8, -1, 0.5, 4]).T:
        with localcontext(prec=80 + int(16 * max(alpha, 0)) * (name == "clayton") + 40 * (name == "frank")):
            u, v = 1 - (-Decimal(log_h).exp()).exp(), Decimal(special.log_ndtr(residual)).exp()
            exact = formula(Decimal(alpha), u, v)
        expected = [float(term.ln()) if term else LOG_ZERO for term in exact]
        found = log_survival_and_density(Copula(name), log_h, residual, r_of(tau))
        assert_allclose(np.ravel(found), expected, **TOLERANCE)


@pytest.mark.parametrize("tau", [-0.8, -1e-3, 0.3, 0.8])
@pytest.mark.parametrize("rotation", [90, 180, 270])
def test_a_rotation_keeps_both_tails(rotation, tau):
    base = tau if rotation == 180 else -tau
    furthest = 8 if base > 0 else 4  # otherwise the corners are within rounding of the edge of the support
    for log_h, residual in grid([-30, -3, 0, 3], [-furthest, -1, 0.5, furthest]).T:
        with localcontext(prec=80 + int(32 * max(base / (1 - base), 0))):
            u = 1 - (-Decimal(log_h).exp()).exp()
            v = Decimal(special.log_ndtr(residual if rotation == 90 else -residual)).exp()
            above, density = exact_clayton(Decimal(2 * base / (1 - base)), u if rotation == 270 else 1 - u, v)
            exact = above if rotation == 270 else 1 - above, density
        expected = [float(term.ln()) if term else LOG_ZERO for term in exact]
        found = log_survival_and_density(Copula("clayton", None, rotation), log_h, residual, r_of(tau))
        assert_allclose(np.ravel(found), expected, **TOLERANCE)


@pytest.mark.parametrize("rotation", [90, 180, 270])
@pytest.mark.parametrize("copula", [each for each in ONE_OF_EACH if each.symmetric], ids=label)
def test_a_family_that_is_left_unturned_is_its_own_rotation(copula, rotation):
    log_h, residual = grid([-3, 0, 1], [-1.5, 0.4])
    expected = plain.copula_terms(copula.name, copula.df, 0.3, np.exp(log_h), residual, rotation)
    found = log_survival_and_density(Copula(copula.name, copula.df, rotation), log_h, residual, r_of(0.3))
    assert_allclose(found, np.log(expected), **TOLERANCE)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 1.999, 2.001, 7, 80, 5000])
def test_franks_alpha_inverts_the_debye_integral(alpha):
    r = r_of(plain.frank_tau(alpha)) * np.array([1, -1])
    # At the smallest alpha the integral's own formula cancels five of its digits.
    assert_allclose(r * np.exp(_log_alpha_over_r(r)), [alpha, -alpha], rtol=1e-9)


def test_franks_alpha_has_its_limits():
    r = np.array([1e-12, 44.9, 45.1])  # tau tends to alpha / 9, and to 1 - 4 / alpha
    assert_allclose(r * np.exp(_log_alpha_over_r(r)), [4.5e-12, *2 * np.exp(r[1:])], rtol=1e-12)


@pytest.mark.parametrize("event", [False, True])
@pytest.mark.parametrize("copula", COPULAS, ids=label)
def test_derivatives_match_finite_differences(copula, event):
    cells = grid([-25, -3, -0.4, 1, 4], [-9, -1, 0, 0.7, 9], [r_of(tau) for tau in (*TAUS, 0)])
    if copula.family.edge_r == 0:  # keep clear of the edge of the support, where they are infinite
        u, v = -np.expm1(-np.exp(cells[0])), special.ndtr(cells[1] * (-1 if copula.rotation >= 180 else 1))
        u = np.exp(-np.exp(cells[0])) if copula.rotation in (90, 180) else u
        power = np.maximum(-np.expm1(copula.family.sign * cells[2]), 0)
        cells = cells[:, (power < 0.01) | (u**power + v**power > 1.01)]
    found = stacked_terms(copula, *cells, event=event)

    def moved(move):
        return stacked_terms(copula, *(cells + move[:, None]), event=event)[[TERM, D_H, D_E, D_R]]

    numerical = derivative(moved, np.zeros(3), 1e-4).transpose(0, 2, 1)
    exact = found[np.array([[D_H, D_E, D_R], [D_HH, D_HE, D_HR], [D_HE, D_EE, D_ER], [D_HR, D_ER, D_RR]])]
    # A table's second derivative is good to about 1e-7 of the largest thing that is added up in it.
    assert (np.abs(numerical - exact) / (1 + np.abs(found).max(axis=0))).max() < 1e-5


@pytest.mark.parametrize("event", [False, True])
@pytest.mark.parametrize("copula", COPULAS, ids=label)
def test_the_farthest_cells_are_finite(copula, event):
    """A node's weight may be 0, but 0 times infinity would spoil the sum; so would a derivative's square."""
    log_h = [-1e20, -1e6, -700, -30, 0, 10, *np.linspace(30, 61, 125), 1e4]
    found = fields(copula, *grid(log_h, [-1e4, -40, 0, 8, 1e4], [-20, -3.7, 0, 3.7, 20]), event=event)
    assert np.abs(found).max() < 1e150


@pytest.mark.parametrize("event", [False, True])
@pytest.mark.parametrize("copula", DEPENDENT, ids=label)
def test_nan_in_any_input_reaches_the_term(copula, event):
    cells = np.where(np.eye(3, dtype=bool), np.nan, -0.5)
    assert np.isnan(stacked_terms(copula, *cells, event=event)[TERM]).all()


@pytest.mark.parametrize("copula", COPULAS, ids=label)
@quick
@given(log_hazards, residuals, links)
def test_the_density_is_the_rate_at_which_survival_falls(copula, log_h, residual, r):
    survived, died = (fields(copula, log_h, residual, r, event=event)[:, 0] for event in (False, True))
    assert survived[TERM] <= 1e-15
    if survived[TERM] <= LOG_ZERO:  # past the edge of a support
        assert died[TERM] <= LOG_ZERO
        return
    assert -survived[D_H] == pytest.approx(np.exp(died[TERM] + log_h - survived[TERM]), rel=1e-6, abs=1e-9)  # a slope


@pytest.mark.parametrize("copula", DEPENDENT, ids=label)
@quick
@given(st.floats(-4, 1), st.floats(0, 1))
def test_averaged_over_the_marker_survival_is_its_margin(copula, log_h, r):
    residual, step = np.linspace(-9, 9, 3601, retstep=True)  # the trapezoid rule resolves even df = 0.2 with these
    r *= copula.family.sign  # where the support has no edge
    average = step * stats.norm.pdf(residual) @ np.exp(fields(copula, log_h, residual, r)[TERM])
    assert average == pytest.approx(np.exp(-np.exp(log_h)), abs=1e-9)


@pytest.mark.parametrize("copula", [c for c in DEPENDENT if c.name in ("gaussian", "t", "frank")], ids=label)
@quick
@given(log_hazards, residuals, links, st.booleans())
def test_negative_tau_mirrors_the_marker(copula, log_h, residual, r, event):
    assert_allclose(*fields(copula, log_h, [residual, -residual], [r, -r], event=event)[TERM], **TOLERANCE)
