"""A column that was computed from time is refused with the term to write, and a real covariate is not."""

import re
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from copjm.config.data import DataSettings
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker
from tests.field.trial import CASES, YEARS, fit, proposals

PBC = pd.read_csv(files("copjm") / "templates/pbc.csv").rename(columns={"years": "end"})
PBC = PBC.assign(status=PBC.status != "alive", trt=(PBC.drug != "placebo").astype(int), dose=10 * (PBC.id % 4))
PLANNED = pd.read_csv(CASES / "derived-time-column/d.csv").rename(columns={"y": "bili"})
PLANNED = PLANNED.assign(age=40 + PLANNED.id * 0.13 % 30)


def load(frame, mean="time + x", survival="1", with_mean=True, **keys):
    formulas = one_marker(f"bili ~ {mean}", f"~ {survival}", "~ 1", mean_in_hazard=with_mean)
    return formulas, load_cohort(DataSettings(**keys), [formulas], frame)


def refusal(frame, **keys):
    with pytest.raises(DataError, match="'x' is a function of 'time'") as refused:
        load(frame, **keys)
    return str(refused.value)


def in_hazard(frame):
    return refusal(frame, mean="time", survival="x", time_varying=["x"])


def test_the_term_that_the_refusal_writes_gives_the_right_hazard_ratio(tmp_path):
    model = {"model.survival": "~ trt", "model.association": ["value", "slope"], "model.hazard": {"pieces": 1}}
    refused = fit(tmp_path, PLANNED, model | {"model.longitudinal": "bili ~ time + trt_time"})
    assert refused.status == 2
    term = re.search(r"write\s+`(.*?)`", refused.said)[1]
    followed = fit(tmp_path, PLANNED, model | {"model.longitudinal": f"bili ~ time + {term}"}).estimates()
    assert (term, followed.estimate["surv.trt"]) == ("time:trt", pytest.approx(0.490, abs=5e-4))


@pytest.mark.parametrize("frame", [PBC, PLANNED], ids=["irregular", "planned"])
@pytest.mark.parametrize(
    ("computed", "term"),
    [
        ("time ** 2", "I(time^2)"),
        ("trt * time ** 2", "I(trt * time^2)"),
        ("log(time + 1)", "log1p(time)"),
        ("log(time + 0.5)", "log(0.5 + time)"),
        ("sqrt(time)", "sqrt(time)"),
        ("age + time", "I(age + time)"),
        ("(age + time) ** 2", "I((age + time)^2)"),
        ("age * time", "time:age"),
        ("time * 12", "I(12 * time)"),
        ("(time - 1.5) * (time > 1.5)", "pmax(time - 1.5, 0)"),
    ],
)
def test_the_term_gives_the_column_back(frame, computed, term):
    frame = frame.assign(x=frame.eval(computed).round(4))
    assert f"write `{term}`" in refusal(frame)
    formulas, cohort = load(frame, f"0 + {term}")
    assert_allclose(Design.learn(formulas, cohort, "time").matrices(cohort).markers[0].x[:, 0], frame.x, atol=1e-4)


@pytest.mark.parametrize(
    ("x", "advice"),
    [
        (np.floor(PBC.age + PBC.time), "`I(age + time)`"),
        ((PBC.age + PBC.time).round(1), "`I(age + time)`"),
        (PBC.time * (PBC.sex == "male"), "`time:factor(sex)`"),
        (PBC.time * (PBC.sex == "female"), "`time:factor(sex)`"),
        (PBC.time * (PBC.id < 150), "`time:rate`"),
        (PBC.time * PBC.dose, "`time:dose`"),
        (PBC.time * (1 + PBC.id % 7), "`time:rate`, with a column 'rate'"),
        ((PBC.time - PBC.id % 5).clip(0), "`pmax(time - onset, 0)`, with a column 'onset'"),
        ((PBC.time - 3) ** 2, "what it was computed from"),
        (np.exp(-PBC.time) * PBC.trt, "what it was computed from"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_rounded_columns_and_those_with_no_plain_term(x, advice):
    assert advice in refusal(PBC.assign(x=x))


def test_a_column_in_a_table_of_intervals_is_refused_for_the_mean_alone():
    rows = PBC.assign(start=PBC.time, stop=PBC.groupby("id").time.shift(-1).fillna(PBC.end), x=PBC.trt * PBC.time)
    rows = rows.assign(status=rows.status & (rows.stop == rows.end)).drop(columns="end").query("stop > start")
    assert "`time:" in refusal(rows, start="start", stop="stop")
    assert "x" in load(rows, "time", "x", start="start", stop="stop")[1].history.columns


def test_the_hazards_own_covariates(tmp_path):
    assert "write `age`: the baseline hazard takes up" in in_hazard(PBC.assign(x=PBC.age + PBC.time))
    assert "Take it out of the survival formula" in in_hazard(PBC.assign(x=np.log1p(PBC.time)))
    assert "`data.start` and `data.stop`" in in_hazard(PBC.assign(x=PBC.age * PBC.time))
    frame = YEARS.assign(arm=YEARS.id % 2, x=YEARS.id % 2 * YEARS.time)
    followed = fit(tmp_path, frame, {"model.hazard": {"pieces": 1}} | proposals(in_hazard(frame))[0]).estimates()
    assert sum("lambda" in name for name in followed.index) == 2


def test_the_column_serves_where_only_its_values_at_the_visits_are_needed():
    assert len(load(PLANNED, "time + trt_time", with_mean=False)[1].time) == len(PLANNED)
    assert len(load(PLANNED, "time + factor(trt_time)")[1].time) == len(PLANNED)


@pytest.mark.parametrize("frame", [PBC, PLANNED], ids=["irregular", "planned"])
def test_real_covariates_pass(frame):
    rng, visit = np.random.default_rng(0), frame.groupby("id").cumcount()
    noise, struck = rng.normal(size=len(frame)), pd.Series(rng.random(len(frame)) < 0.3)
    covariates = {
        "marker": frame.bili * 2,
        "skewed": np.exp(4 * noise),
        "weight": (70 + frame.id % 20 + frame.time + noise).round(),
        "height": (120 + frame.id % 20 + 6 * frame.time + 0.5 * noise).round(1),
        "switched": (frame.time > frame.id % 5).astype(int),
        "period": (frame.time > 1.5).astype(int),
        "last": (visit == visit.groupby(frame.id).transform("max")).astype(int),
        "admissions": struck.groupby(frame.id).cumsum(),
        "titrated": 10 * 2 ** visit.clip(upper=2),
    }
    names = list(covariates)
    cohort = load(frame.assign(**covariates), " + ".join(names), " + ".join(names), time_varying=names)[1]
    assert list(cohort.history.columns) == names


def test_with_every_subject_left_out_the_refusal_says_so():
    frame = PLANNED.assign(x=PLANNED.time.where(PLANNED.id.duplicated()))
    with pytest.raises(DataError, match="o subject is left"):
        load(frame, missing_covariates="drop-subjects")
