"""ADaM's own rules hold for a config from `init` and for one that a user wrote."""

from pathlib import Path

import pandas as pd
import pytest
import yaml

from copjm.config.data import DataSettings
from copjm.data.formulas.design import Design
from copjm.data.guessing import guess_config
from copjm.data.loading import load_cohort, load_new_subjects
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker
from tests.field.trial import CASES, proposals

KEYS = {"id": "USUBJID", "time": "ADY", "end": "AVAL", "status": "CNSR", "events": [0]}
MODEL = one_marker("log(AVAL) ~ 1", "~ 1", "~ 1")
VISITS = 1945  # that were measured


def pair(name):
    return [pd.read_csv(CASES / name / file) for file in ("adlb.csv", "adtte.csv")]


def load(adlb, adtte, **keys):
    return load_cohort(DataSettings(**KEYS | keys), [MODEL], adlb, adtte)


def from_init(folder, adlb, adtte):
    adlb.to_csv(visits := Path(folder, "adlb.csv"), index=False)
    adtte.to_csv(subjects := Path(folder, "adtte.csv"), index=False)
    keys = yaml.safe_load(guess_config(visits, subjects=subjects))["data"]
    return keys, load_cohort(DataSettings(**keys), [MODEL])


def applied(error):
    return {key.removeprefix("data."): value for each in proposals(str(error.value)) for key, value in each.items()}


def as_day_numbers(table):
    """As SAS writes dates that have no format."""
    dates = table.filter(regex="DT$").apply(pd.to_datetime)
    return table.assign(**{name: (dates[name] - pd.Timestamp("1960")).dt.days for name in dates})


def days_from_start(adlb, adtte):
    start = adlb.USUBJID.map(adtte.set_index("USUBJID").STARTDT)
    return (pd.to_datetime(adlb.ADT) - pd.to_datetime(start)).dt.days.to_numpy()


@pytest.mark.parametrize("saved", [lambda table: table, as_day_numbers], ids=["dates", "day numbers"])
def test_init_takes_the_dates_where_the_clocks_differ(tmp_path, saved):
    tables = pair("adam-anchor")
    assert from_init(tmp_path, *map(saved, tables))[1].time * 365.25 == pytest.approx(days_from_start(*tables))


def test_two_clocks_are_refused_and_the_advice_takes_the_dates():
    tables = pair("adam-anchor")
    with pytest.raises(DataError, match="different clocks") as refused:
        load(*tables)
    assert load(*tables, **applied(refused)).time.tolist() == days_from_start(*tables).tolist()


def test_an_origin_other_than_that_of_aval_is_refused():
    tables, keys = pair("adam-anchor"), {"time": "ADT", "origin": "TRTSDT", "unit": "days", "recorded_in": "days"}
    with pytest.raises(DataError, match="different clocks") as refused:
        load(*tables, **keys)
    assert load(*tables, **keys | applied(refused)).time.tolist() == days_from_start(*tables).tolist()


def test_with_no_dates_of_visits_the_start_of_treatment_tells():
    adlb, adtte = pair("adam-anchor")
    adlb = adlb.assign(ADY=days_from_start(adlb, adtte) + 1)
    assert len(load(adlb, adtte).time) == VISITS
    with pytest.raises(DataError, match="counts from 'TRTSDT'") as refused:
        load(adlb.drop(columns="ADT"), adtte)
    settled = load(adlb.drop(columns="ADT"), adtte, unit="days", recorded_in="days", **applied(refused))
    assert settled.time.tolist() == adlb.ADY.tolist()


@pytest.mark.parametrize("decimals", [2, 1])
def test_a_rounded_aval_loses_no_visit(tmp_path, decimals):
    adlb, adtte = pair("adam-months")
    days = (pd.to_datetime(adtte.ADT) - pd.to_datetime(adtte.STARTDT)).dt.days + 1
    keys, cohort = from_init(tmp_path, adlb, adtte.assign(AVAL=(days / 30.4375).round(decimals)))
    assert ("visits_after_end" in keys, len(cohort.time)) == (False, VISITS)
    assert cohort.end * 30.4375 == pytest.approx(days.to_numpy(), abs=30.4375 * 0.5 * 10**-decimals)


@pytest.mark.parametrize("dropped", [[], ["ABLFL"]])
def test_day_one_is_the_baseline(tmp_path, dropped):
    adlb, adtte = pair("adam-screening")
    adlb, measured = adlb.drop(columns=dropped), adlb.query("ADY > 0")
    assert from_init(tmp_path, adlb, adtte)[1].visits["AVAL"].tolist() == measured.AVAL.tolist()
    lbdy = load(adlb.rename(columns={"ADY": "LBDY"}), adtte, time="LBDY", negative_times="baseline")
    assert lbdy.time.tolist() == measured.ADY.tolist()


def test_a_screening_visit_is_the_baseline_of_a_subject_with_no_other():
    adlb, adtte = pair("adam-screening")
    cohort = load(adlb.drop(index=1), adtte, negative_times="baseline")
    assert (len(cohort.time), cohort.time[0], cohort.visits["AVAL"][0]) == (VISITS, 0, 11.75)


def test_ablfl_picks_among_screening_visits():
    adlb, adtte = pair("adam-screening")
    adlb.loc[:1, ["ADY", "ABLFL"]] = [[-24, "Y"], [-3, ""]]
    cohort = load(adlb.drop(columns="ADT"), adtte, negative_times="baseline")
    assert (len(cohort.time), cohort.time[0], cohort.visits["AVAL"][0]) == (VISITS, 0, 11.75)


@pytest.mark.parametrize("kind", ["LOCF", "AVERAGE"])
def test_derived_rows_are_no_measurements_in_a_fit_or_a_prediction(tmp_path, kind):
    adlb, adtte = pair("adam-locf")
    adlb, measured = adlb.replace({"DTYPE": {"LOCF": kind}}), adlb[adlb.DTYPE.isna()]
    cohort = load(adlb, adtte)
    new = load_new_subjects(DataSettings(**KEYS), [Design.learn(MODEL, cohort, "ADY")], adlb)
    for each in (cohort, new, from_init(tmp_path, adlb, adtte)[1]):
        assert each.time.tolist() == measured.ADY.tolist()
    assert f"399 rows that 'DTYPE' marks as derived ('{kind}')" in "".join(cohort.notes)
    assert len(load(adlb, adtte, where={"DTYPE": ["", kind]}).time) == VISITS + 399


def test_a_test_that_is_wholly_derived_needs_asking_for():
    adlb, adtte = pair("adam-screening")
    adlb = adlb.query("ADY > 0").assign(DTYPE="AVERAGE")
    with pytest.raises(DataError, match=r"add DTYPE: \[AVERAGE\] to `data.where`"):
        load(adlb, adtte)
    assert len(load(adlb, adtte, where={"DTYPE": ["AVERAGE"]}).time) == VISITS
