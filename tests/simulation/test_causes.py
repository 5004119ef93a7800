"""Drawn causes against their chances, from conditional copulas that are written out here."""

import numpy as np
import pytest
from scipy import integrate, stats

from copjm.config.loading import parse_config
from copjm.study.design.grid import Study

SMALLEST_P = 1e-4
VISITS, END, SUBJECTS = (0.4, 1.2, 2.0), 3.0, 60_000
CUT, RATES = 1.5, {"a": (0.15, 0.15), "b": (0.1, 0.25), "c": (0.2, 0.12), "d": (0.1, 0.1)}
R_OF_B = (1.6, -1.2)  # at 0 and 2


def gaussian(u, v, tau):
    rho = np.sin(np.pi * tau / 2)
    return stats.norm.cdf((stats.norm.ppf(u) - rho * stats.norm.ppf(v)) / np.sqrt(1 - rho**2))


def student(u, v, tau, df=4):
    rho, x, y = np.sin(np.pi * tau / 2), stats.t.ppf(u, df), stats.t.ppf(v, df)
    return stats.t.cdf((x - rho * y) / np.sqrt((df + y**2) * (1 - rho**2) / (df + 1)), df + 1)


def clayton_90(u, v, tau):
    alpha = -2 * tau / (1 + tau)
    return 1 - (1 + v**alpha * ((1 - u) ** -alpha - 1)) ** (-1 - 1 / alpha)


# P(U <= u | V = v) after the visit at time t.
CONDITIONALS = {
    "a": lambda u, v, _t: u + 0 * v,
    "b": lambda u, v, t: gaussian(u, v, np.tanh(np.interp(t, (0, 2), R_OF_B) / 2)),
    "c": lambda u, v, _t: clayton_90(u, v, -0.5),
    "d": lambda u, v, _t: student(u, v, 0.6),
}


def cell_of(order="abcd", model=None, subjects=SUBJECTS, **simulation):
    """The random effect is too small to count, so y is the error."""
    causes = {name: {"hazard": {"cuts": [CUT], "rates": RATES[name]}} for name in order}
    copulas = {"b": {"family": "gaussian"}, "c": {"family": "clayton", "rotation": 90}, "d": {"family": "t", "df": 4}}
    cases = {"b": {"eta": R_OF_B, "range": [0, 2]}, "c": {"tau": -0.5}}
    simulation |= {
        "seed": 1,
        "replicates": 1,
        "subjects": subjects,
        "truth": {"longitudinal": {"Intercept": 0}, "D": 1e-16, "sigma": 1, "gamma": 0, "causes": causes},
        "censoring": {"end": END},
        "scenarios": {"s": {"visits": {"at": VISITS}}},
        "cases": {"c": {"tau": 0.6, "causes": cases}},
        "copulas": {"c": {"family": "independence", "causes": copulas}},
    }
    model = {"longitudinal": "y ~ 1", "random": "~ 1"} | (model or {})
    config = {"model": model, "simulation": simulation, "candidates": {"R": {"family": "independence"}}}
    return Study(parse_config(config)).cells()[0]


def cumulative(name, times):
    early, late = RATES[name]
    return early * np.minimum(times, CUT) + late * np.maximum(times - CUT, 0)


def chances_after(visit, stop, order):
    """(causes, 2, 2) of a strike, by the half of the interval and the sign of the error; and the chance of none."""
    v, times = (np.arange(400) + 0.5) / 400, visit + (stop - visit) * np.linspace(0, 1, 201)[:, None]
    u = {name: -np.expm1(cumulative(name, visit) - cumulative(name, times)) for name in order}
    spared = np.array([1 - CONDITIONALS[name](u[name], v, visit) for name in order])
    middle = (spared[:, 1:] + spared[:, :-1]) / 2
    strikes = [-np.diff(spared[k], axis=0) * np.delete(middle, k, axis=0).prod(axis=0) for k in range(len(order))]
    return np.reshape(strikes, (-1, 2, 100, 2, 200)).sum(axis=(2, 4)) / len(v), spared[:, -1].prod(axis=0).mean()


# The first copula is drawn another way than the others.
@pytest.mark.parametrize("order", ["abcd", pytest.param("dcba", marks=pytest.mark.long)])
def test_each_cause_strikes_as_often_as_it_should(order):
    cohort, _ = cell_of(order).draw(1)
    assert cohort.causes == tuple(order)
    seen = np.bincount(cohort.subject, minlength=SUBJECTS)
    positive = cohort.visits["y"][np.maximum(seen.cumsum() - 1, 0)] > 0  # at the last visit

    times = VISITS[0] * np.linspace(0, 1, 2001)
    free = np.exp(-sum(cumulative(name, times) for name in order))
    expected = [integrate.trapezoid(free, cumulative(name, times)) for name in order]
    observed, alive = list(np.bincount(cohort.cause[seen == 0])[1:]), free[-1]
    for number, (visit, stop) in enumerate(zip(VISITS, (*VISITS[1:], END), strict=True), start=1):
        strikes, none = chances_after(visit, stop, order)
        them = cohort.event & (seen == number)
        place = 4 * (cohort.cause - 1) + 2 * (cohort.end > (visit + stop) / 2) + positive
        observed += list(np.bincount(place[them], minlength=strikes.size))
        expected, alive = expected + list(alive * strikes.ravel()), alive * none
    observed, expected = np.array([*observed, (~cohort.event).sum()]), SUBJECTS * np.array([*expected, alive])

    assert expected.sum() == pytest.approx(SUBJECTS, rel=1e-4)  # the error of the rules above
    assert expected.min() > 2  # enough for the chi-squared law, among so many cells
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(expected) - 1) > SMALLEST_P


@pytest.mark.parametrize("truncation", ["marginal", "conditional"])
def test_only_those_whom_no_cause_struck_enter(truncation):
    cohort, _ = cell_of(model={"truncation": truncation}, subjects=5000, entry={"uniform": [0, 1.9]}).draw(1)
    times = np.linspace(0, 1.9, 1001)
    density = np.exp(-sum(cumulative(name, times) for name in RATES) * (truncation == "marginal"))
    shares = np.append(0, np.cumsum(density[1:] + density[:-1]))
    assert stats.kstest(cohort.entry, lambda t: np.interp(t, times, shares / shares[-1])).pvalue > SMALLEST_P
    assert (cohort.end > cohort.entry).all()
