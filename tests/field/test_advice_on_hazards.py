"""Associations, baselines, strata and rotations that cannot be fitted: the reason is followed, and the fit succeeds."""

import numpy as np
import pytest

import copjm
from tests.field.test_advice_on_fits import DRAWN, SPARED, drawn
from tests.field.trial import YEARS, fit

SITES = YEARS.assign(site=np.where(YEARS.id % 2, "north", "south"))
SLOPE, VALUE = {"model.association": "slope"}, {"model.association": "value"}
WEIBULL, STRATA = {"model.hazard": {"form": "weibull"}}, {"model.hazard": {"strata": "site"}}
AT_ZERO = YEARS.query("id != 1 or time == 0").assign(
    end=lambda rows: rows.end.where(rows.id != 1, 0), status=lambda rows: rows.status.where(rows.id != 1, 1)
)


def mean(terms):
    return {"model.longitudinal": f"log(bili) ~ {terms}"}


REFUSALS = [
    (YEARS, SLOPE | mean("age"), "the longitudinal formula has no 'time'", mean("time")),
    (YEARS, {"candidates.M.association": "slope"} | mean("1"), "candidates.M.association", mean("time")),
    (YEARS, SLOPE | {"model.random": "~ 1"}, "gamma.slope cannot be estimated", {"model.random": "~ time"}),
    (YEARS, {"model.association": ["random", "value"]} | mean("age"), "Remove it from `association`", VALUE),
    (YEARS, SLOPE | mean("sqrt(time)"), "such as log1p(time)", mean("log1p(time)")),
    (YEARS, VALUE | mean("factor(time)"), "has no value between the visits", mean("time")),
    (SPARED, {"model.hazard": {"strata": "group"}}, "No subject in the stratum 'spared'", {"model.hazard": {}}),
    (SITES, STRATA | {"model.survival": "~ site"}, "the stratum 'south'", {"model.survival": "~ age"}),
    (SITES, {"model.hazard": {"strata": "site", "pieces": 14}}, "has no events in the stratum", STRATA),
    (SITES, {"model.hazard": {"strata": "id", "pieces": 14}}, "Merge strata", STRATA),
    (YEARS.assign(age=YEARS.age + YEARS.time % 1), {}, "data.time_varying", {"data.time_varying": ["age"]}),
    (AT_ZERO, WEIBULL, "or use another hazard.form", {"model.hazard": {}}),
    (
        YEARS,
        {"model.hazard": {"form": "spline", "knots": [50]}},
        "use knots: quantile",
        {"model.hazard.knots": "quantile"},
    ),
    (
        YEARS,
        {"model.hazard": {"form": "spline", "knots": [0.001, 0.002, 3]}},
        "`hazard: {form: spline, penalty: auto}`",
        {"model.hazard": {"form": "spline", "penalty": "auto"}},
    ),
    (YEARS, {"model.hazard": {"basis": 5}}, "belongs to form: spline", {"model.hazard.form": "spline"}),
    (YEARS, {"candidates.M": {"family": "frank", "rotation": 45}}, "0, 90, 180 or 270", {"candidates.M.rotation": 90}),
]


@pytest.mark.parametrize(("tables", "changes", "advice", "remedy"), REFUSALS, ids=[row[2] for row in REFUSALS])
def test_the_reason_can_be_followed(tmp_path, tables, changes, advice, remedy):
    assert advice in fit(tmp_path, tables, changes).said.replace("\n", " ")
    fit(tmp_path, None, changes | remedy).quiet()


@pytest.mark.parametrize(("tau", "wrong", "advice", "right"), [(-0.5, 0, "270 or 90", 90), (0.5, 270, "0 or 180", 180)])
def test_clayton_on_the_wrong_side_proposes_a_rotation(tmp_path, tau, wrong, advice, right):
    def rotated(degrees):
        return fit(tmp_path, drawn(tau), DRAWN | {"candidates.M": {"family": "clayton", "rotation": degrees}})

    assert f"rotation: {advice}" in rotated(wrong).said
    assert np.sign(rotated(right).quiet().estimate["eta1"]) == np.sign(tau)


def test_an_unseen_stratum_has_no_prediction():
    model = copjm.fit(SITES, "log(bili) ~ time", hazard={"strata": "site"}, family="independence")
    with pytest.raises(copjm.DataError, match=r"the stratum 'east' of 'site' \(id 2\), only for 'north', 'south'"):
        model.predict(SITES.query("id == 2").assign(site="east"), 0.1, 1)
