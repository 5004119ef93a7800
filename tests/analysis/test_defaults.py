"""For a data set, a hazard that is not stated is a spline, or as much of one as the events allow."""

import numpy as np
import pandas as pd
import pytest

import copjm
from tests.field.trial import YEARS, fit

PBC = pd.read_csv(copjm.__path__[0] + "/templates/pbc.csv")


def baseline_of(fitted):
    return [name for name in fitted.coefficients().parameter if any(s in name for s in ("lambda", "shape", "spline"))]


def fit_pbc(data=PBC, **settings):
    settings = settings if "causes" in settings else settings | {"events": ["dead"]}
    return copjm.fit(data, "log(bili) ~ time", "~ age", end="years", **settings)


@pytest.mark.parametrize("strata", [{}, {"strata": "drug"}])
def test_a_data_set_gets_a_penalised_spline(strata):
    default, stated = (fit_pbc(hazard=each | strata) for each in ({}, {"form": "spline", "penalty": "auto"}))
    pd.testing.assert_frame_equal(default.coefficients(), stated.coefficients())


@pytest.mark.parametrize(
    ("events", "form", "names"), [(12, "Weibull", ["lambda1", "shape"]), (4, "constant", ["lambda1"])]
)
def test_few_events_get_a_simpler_form_and_a_note(tmp_path, events, form, names):
    kept = YEARS.id[YEARS.status == 1].unique()[:events]
    outcome = fit(tmp_path, YEARS.assign(status=YEARS.id.isin(kept) * 1), {"model.hazard": {}})
    assert f"With {events} events, the baseline hazard is {form}, and not a spline" in outcome.said
    assert baseline_of(copjm.load(outcome.out)) == names


def test_each_cause_gets_the_form_that_its_events_allow(tmp_path):
    fit_pbc(PBC.query("id <= 200"), causes={"death": ["dead"], "transplant": ["transplant"]}).save(tmp_path)
    expected = [*(f"death.spline{k}" for k in range(1, 7)), "transplant.lambda1", "transplant.shape"]
    assert baseline_of(copjm.load(tmp_path)) == expected


def test_events_at_a_few_times_get_no_spline():
    assert baseline_of(fit_pbc(PBC.assign(years=np.ceil(PBC.years / 4) * 4))) == ["lambda1", "shape"]


@pytest.mark.parametrize("last_event", [2, 4])
def test_the_default_fits_where_the_events_stop_long_before_the_follow_up(last_event):
    early = PBC.assign(status=PBC.status.where(PBC.years < last_event, "alive"))
    cut_short = early.query("time < @last_event").assign(years=early.years.clip(upper=last_event))
    ours, theirs = (fit_pbc(each).coefficients().set_index("parameter").loc["surv.age"] for each in (early, cut_short))
    assert abs(ours.estimate - theirs.estimate) < theirs.se / 2
