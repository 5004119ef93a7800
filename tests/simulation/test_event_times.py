"""Drawn event times against survival functions that are written out here, and share no code with the model."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import BSpline

from copjm.config.loading import parse_config
from copjm.study.design.grid import Study
from tests.study.small import changed

SMALLEST_P = 1e-4  # about 30 such checks, so that correct code fails for one seed in 300
END, D = 6.0, [[0.8, 0.05], [0.05, 0.09]]
BASE = {
    "model": {"longitudinal": "y ~ time + I(time**2) + x", "survival": "~ x"},
    "simulation": {
        "seed": 1,
        "replicates": 1,
        "subjects": 6000,
        "covariates": {"x": {"normal": [0, 1]}, "centre": {"categorical": {"b": 0.4, "a": 0.6}}},
        "truth": {
            "longitudinal": {"Intercept": 0.5, "time": 0.4, "I(time**2)": -0.05, "x": 0.5},
            "survival": {"x": 0.6},
            "D": D,
            "sigma": 1,
            "gamma": {"value": 0.7},
            "hazard": 0.1,
        },
        "censoring": {"rate": 0.05, "end": END},
        "scenarios": {"s": {"visits": {"at": [0, 1, 2.5, 4], "jitter": 0.3}}},
        "cases": {"c": {"tau": -0.5}},
        "copulas": {"c": {"family": "clayton", "rotation": 270}},
    },
    "candidates": {"R": {"family": "independence"}},
}
GAMMA, HAZARD = "simulation.truth.gamma", "simulation.truth.hazard"
WEIBULL = {HAZARD: {"rate": 0.06, "shape": 1.5}}
LATE = WEIBULL | {"simulation.entry": {"uniform": [0.5, 4], "late": 0.8}}
COEFFICIENTS = [-3, -1, -4, -1.5, -2, -1]
LOG_SPLINE = BSpline([0, 0, 0, 0, 1, 3, 5, 5, 5, 5], COEFFICIENTS, 3)


def draw(changes):
    return Study(parse_config(changed(BASE, changes))).cells()[0].draw(1)


class Subjects:
    """Each method takes times of shape (subjects, points)."""

    def __init__(self, x, effects, centre=None):
        self.x, self.b0, self.b1, self.centre = x, effects[:, :1], effects[:, 1:], centre

    def value(self, t):
        return 0.5 + self.b0 + (0.4 + self.b1) * t - 0.05 * t**2 + 0.5 * self.x(t)

    def slope(self, t):
        return 0.4 + self.b1 - 0.1 * t

    def area(self, t):
        return (0.5 + self.b0 + 0.5 * self.x(t)) * t + (0.4 + self.b1) * t**2 / 2 - 0.05 * t**3 / 3

    def risk(self, t, value=0.7, slope=0, area=0):
        return np.exp(0.6 * self.x(t) + value * self.value(t) + slope * self.slope(t) + area * self.area(t))

    def weibull(self, t):
        return 0.06 * 1.5 * t**0.5 * self.risk(t)


def subjects_of(cohort, effects):
    def x(t):
        if cohort.history is None:
            return cohort.baseline["x"][:, None]
        table, values = cohort.frame(), np.zeros(t.shape)
        for k, rows in table.groupby(table.groupby("id").cumcount()):  # each subject's visit k
            who = rows["id"].astype(int).to_numpy() - 1
            holds = (t[who] > rows[["time"]].to_numpy()) | (k == 0)
            values[who] = np.where(holds, rows[["x"]].to_numpy(), values[who])
        return values

    return Subjects(x, effects, np.array(["b", "a"])[cohort.baseline["centre"].codes][:, None])


def integral(hazard, start, stop, points=200):
    """The midpoint rule in sqrt(t), in which a shape of 0.5 is smooth. A jump costs about 1 / points of H."""
    low, width = np.sqrt(start)[:, None], (np.sqrt(stop) - np.sqrt(start))[:, None] / points
    root = low + width * (np.arange(points) + 0.5)
    return (hazard(root**2) * 2 * root * width).sum(axis=1)


def assert_follows(cohort, hazard):
    """S(T) is uniform. For a censored subject it is uniform below S(C), and is filled in so."""
    entry = np.zeros(len(cohort.end)) if cohort.entry is None else cohort.entry
    cumulative = integral(hazard, entry, cohort.end)
    filled = np.exp(-cumulative) * np.where(cohort.event, 1, np.random.default_rng(0).random(len(entry)))
    assert 0.25 < cohort.event.mean() < 0.9
    assert stats.kstest(filled, "uniform").pvalue > SMALLEST_P
    # The events less their compensator have the events' variance. This sees a hazard that is 7% off.
    assert abs(cohort.event.sum() - cumulative.sum()) < stats.norm.isf(SMALLEST_P / 2) * np.sqrt(cohort.event.sum())


CASES = {
    "value, Weibull": (WEIBULL, Subjects.weibull),
    "shape 0.5": ({HAZARD: {"rate": 0.2, "shape": 0.5}}, lambda s, t: 0.1 * t**-0.5 * s.risk(t)),
    "value and slope": ({GAMMA: {"value": 0.4, "slope": 2}}, lambda s, t: 0.1 * s.risk(t, 0.4, slope=2)),
    "area": ({"model.association": "area", GAMMA: 0.3}, lambda s, t: 0.1 * s.risk(t, 0, area=0.3)),
    "spline": (
        {HAZARD: {"spline": COEFFICIENTS, "knots": [1, 3], "end": 5}},
        lambda s, t: np.exp(LOG_SPLINE(np.minimum(t, 5))) * s.risk(t),
    ),
    "strata of pieces": (
        {
            HAZARD: {
                "strata": "centre",
                "levels": {"a": {"cuts": [2], "rates": [0.02, 0.2]}, "b": {"cuts": [3], "rates": [0.3, 0.05]}},
            }
        },
        lambda s, t: np.where(s.centre == "a", np.where(t <= 2, 0.02, 0.2), np.where(t <= 3, 0.3, 0.05)) * s.risk(t),
    ),
    "Weibull strata": (
        {HAZARD: {"strata": "centre", "levels": {"a": {"rate": 0.02, "shape": 2}, "b": {"rate": 0.2, "shape": 1}}}},
        lambda s, t: np.where(s.centre == "a", 0.04 * t, 0.2) * s.risk(t),
    ),
    "changes": (WEIBULL | {"simulation.covariates.x.changes": 0.6}, Subjects.weibull),
    "marginal entry": (LATE, Subjects.weibull),
    "conditional entry": (LATE | {"model.truncation": "conditional"}, Subjects.weibull),
    "entry and changes": (LATE | {"simulation.covariates.x.changes": 1}, Subjects.weibull),
}


@pytest.mark.parametrize(("changes", "hazard"), CASES.values(), ids=CASES)
def test_event_times_follow_the_survival_function(changes, hazard):
    cohort, effects = draw(changes)
    subjects = subjects_of(cohort, effects)
    assert_follows(cohort, lambda t: hazard(subjects, t))


def test_no_event_falls_where_the_hazard_is_0():
    cohort, effects = draw({HAZARD: {"cuts": [0.5, 1.5, 2, 4.5], "rates": [0, 0.2, 0, 0.1, 0]}})
    subjects, rates = subjects_of(cohort, effects), np.array([0, 0.2, 0, 0.1, 0])
    assert set(np.digitize(cohort.end[cohort.event], [0.5, 1.5, 2, 4.5], right=True)) == {1, 3}
    assert_follows(cohort, lambda t: rates[np.digitize(t, [0.5, 1.5, 2, 4.5])] * subjects.risk(t))


@pytest.mark.parametrize("truncation", ["marginal", "conditional"])
def test_who_enters(truncation):
    """Against a population drawn here, and under marginal truncation thinned by its survival to entry."""
    cohort, effects = draw(LATE | {"model.truncation": truncation})
    rng, n = np.random.default_rng(1), 15_000
    x, b, entry = rng.normal(size=n), rng.multivariate_normal([0, 0], D, n), rng.uniform(0.5, 4, n)
    entry[rng.random(n) > 0.8] = 0
    survival = np.exp(-integral(Subjects(lambda _: x[:, None], b).weibull, np.zeros(n), entry, points=30))
    enters = rng.random(n) < (survival if truncation == "marginal" else 1)
    assert len(cohort.end) == 6000
    for drawn, expected in ((cohort.entry, entry), (cohort.baseline["x"], x), (effects[:, 0], b[:, 0])):
        assert stats.ks_2samp(drawn, expected[enters]).pvalue > SMALLEST_P
    assert (cohort.time >= cohort.entry[cohort.subject]).all()
    assert (cohort.end > cohort.entry).all()
    censored, exposure = np.count_nonzero(~cohort.event & (cohort.end < END)), (cohort.end - cohort.entry).sum()
    assert abs(censored - 0.05 * exposure) < 4 * np.sqrt(censored)  # a Poisson count, from entry on


def test_a_covariate_changes_as_often_as_asked_and_enters_that_visits_measurement():
    cohort, effects = draw({"simulation.covariates.x.changes": 0.3, "simulation.truth.sigma": 1e-9})
    x, t, b = cohort.visits["x"], cohort.time, effects[cohort.subject]
    moved = (np.diff(x) != 0)[np.diff(cohort.subject) == 0]
    assert stats.binomtest(int(moved.sum()), len(moved), 0.3).pvalue > SMALLEST_P
    assert cohort.visits["y"] == pytest.approx(0.5 + b[:, 0] + (0.4 + b[:, 1]) * t - 0.05 * t**2 + 0.5 * x, abs=1e-7)


@pytest.mark.parametrize(
    ("rotation", "tau", "corner"), [(0, 0.5, (0, 0)), (90, -0.5, (1, 0)), (180, 0.5, (1, 1)), (270, -0.5, (0, 1))]
)
def test_a_rotated_clayton_has_its_tau_and_its_tail(rotation, tau, corner):
    """With one visit and no censoring, U and V can be read from the data. A corner's 0 is early, or low."""
    changes = {GAMMA: 0, "simulation.censoring": {"end": 1e6}, "simulation.scenarios.s.visits": {"at": [0]}}
    cohort, effects = draw(changes | {"simulation.cases.c.tau": tau, "simulation.copulas.c.rotation": rotation})
    x = cohort.baseline["x"]
    u = 1 - np.exp(-0.1 * np.exp(0.6 * x) * cohort.end)
    v = stats.norm.cdf(cohort.visits["y"] - 0.5 - 0.5 * x - effects[:, 0])
    assert stats.kendalltau(u, v).statistic == pytest.approx(tau, abs=0.03)  # four standard errors
    # With theta = 2, C(q, q) / q = (2 - q^2)^(-1/2) = 0.71 at q = 0.05, and the opposite corner has 0.14.
    near, far = (np.mean((abs(u - a) < 0.05) & (abs(v - b) < 0.05)) / 0.05 for a, b in (corner, 1 - np.array(corner)))
    assert near == pytest.approx(0.71, abs=0.2)  # four standard errors of a count of 212
    assert far == pytest.approx(0.14, abs=0.09)  # and of 41
