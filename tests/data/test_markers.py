"""Several markers, each in a column of its own with blanks."""

import io

import pandas as pd
import pytest

from copjm.config.data import DataSettings
from copjm.config.formulas.parsing import CauseFormulas, Formulas, MarkerFormulas
from copjm.data.loading import load_cohort
from copjm.errors import ConfigError, DataError

TABLE = """id,time,end,status,a,b,batch
1,0,4,1,1.0,10,p
1,1,4,1,1.5,,
1,2,4,1,,30,q
1,3,4,1,,,
2,0,5,0,2.0,,
2,2,5,0,2.5,,
3,0,3,1,,40,q
4,0,6,0,,,
"""
A = [("1", 0, 1.0), ("1", 1, 1.5), ("2", 0, 2.0), ("2", 2, 2.5)]
B = [("1", 0, 10), ("1", 2, 30), ("3", 0, 40)]


def model(means=(), **markers):
    formulas = tuple(MarkerFormulas(name, text, "~ 1") for name, text in markers.items())
    return Formulas(formulas, (CauseFormulas("", "~ 1", means=means),))


def load(text=TABLE, a="a ~ time", b="log(b) ~ time + batch", means=(), **keys):
    return load_cohort(DataSettings(**keys), [model(means, a=a, b=b)], pd.read_csv(io.StringIO(text)))


def measurements(cohort, name):
    own = cohort.of_marker(name)
    return list(zip(own.ids[own.subject], own.time, own.at_visits()[name], strict=True))


def test_a_row_stays_for_the_markers_that_it_has_and_every_subject_stays_in():
    cohort = load()
    assert (cohort.ids.tolist(), cohort.time.tolist()) == (["1", "2", "3", "4"], [0, 1, 2, 0, 2, 0])
    assert (measurements(cohort, "a"), measurements(cohort, "b")) == (A, B)
    assert cohort.of_marker("b").at_visits()["batch"].codes.tolist() == [0, 1, 1]
    assert cohort.frame().batch.isna().tolist() == [False, True, False, True, True, False, True]
    assert {
        "Left out 4 visits with no value of 'a' (for marker 'a').",
        "Left out 5 visits with no value of 'b' (for marker 'b').",
        "There is no measurement for 1 subject, who contributes survival alone.",
        "The marker 'a' is never measured in 1 subject with other markers.",
        "The marker 'b' is never measured in 1 subject with other markers.",
    } <= set(cohort.notes)


def test_taking_subjects_keeps_each_markers_visits():
    taken = load().take([2, 0, 0])
    assert (measurements(taken, "a"), measurements(taken, "b")) == (A[:2] * 2, B[2:] + B[:2] * 2)


@pytest.mark.parametrize("rule", ["first", "last", "mean"])
def test_each_marker_has_the_visits_that_it_would_have_alone(pbc, rule):
    """The rows are shuffled, and have blanks, repeats and times before zero."""
    table = pbc.assign(time=pbc.time.round() - 1.5, years=pbc.years + 1).sample(frac=1, random_state=0)
    for seed, name in enumerate(["bili", "albumin"]):
        table.loc[table.sample(frac=0.3, random_state=seed + 1).index, name] = None
    settings = DataSettings(end="years", events=["dead"], negative_times="baseline", duplicate_visits=rule)
    formulas = {"bili": "log(bili) ~ time", "albumin": "albumin ~ time"}
    together = load_cohort(settings, [model(**formulas)], table)
    for name, text in formulas.items():
        alone = load_cohort(settings, [model(**{name: text})], table)
        assert measurements(together, name) == measurements(alone, name)


def test_two_rows_at_one_time_are_duplicates_only_if_they_share_a_marker():
    cohort = load(TABLE + "2,2,5,0,,50,p\n")
    assert (measurements(cohort, "a"), measurements(cohort, "b")) == (A, [*B[:2], ("2", 2, 50), B[2]])
    with pytest.raises(DataError, match=r"share one 'time' \(for marker 'a'\): id 2 at 2 \(rows 6, 9\)"):
        load(TABLE + "2,2,5,0,3.5,50,p\n")


def test_a_covariate_is_needed_only_at_its_own_markers_visits():
    text = TABLE.replace("1.0,10,p", "1.0,10,").replace("40,q", "40,p") + "1,3.5,4,1,,20,p\n"
    with pytest.raises(DataError, match=r"'batch' is missing for id 1 \(row 1\)"):
        load(text)
    cohort = load(text, missing_covariates="drop-visits")
    assert (measurements(cohort, "a"), measurements(cohort, "b")) == (A, [B[1], ("1", 3.5, 20), B[2]])
    assert "Left out 1 visit with 'batch' missing (for marker 'b')." in cohort.notes


def test_a_mean_in_the_hazard_needs_its_covariates_from_a_subject_who_lacks_the_marker():
    text = TABLE.replace("4,0,6,0,,,\n", "")
    with pytest.raises(DataError, match="'batch' is missing for id 2"):
        load(text, means=("b",))
    history = load(text.replace("2.0,,", "2.0,,p"), means=("b",)).history
    assert (history.subject.tolist(), history.time.tolist()) == ([0, 0, 1, 2], [0, 2, 0, 0])


@pytest.mark.parametrize("rule", ["error", "drop-subjects"])
def test_a_mean_in_the_hazard_does_not_need_its_covariates_at_another_markers_visits(rule):
    text = """id,time,end,status,a,b,batch,dose
1,0,4,1,1.0,,,5
1,1,4,1,,10,p,
1,2,4,1,1.5,,,7
1,3,4,1,,30,q,
2,0,5,0,2.0,20,p,6
"""
    cohort = load(text, a="a ~ dose", means=("a", "b"), missing_covariates=rule)
    assert cohort.ids.tolist() == ["1", "2"]
    assert cohort.history.columns["dose"].tolist() == [5, 5, 7, 7, 6]
    assert cohort.history.columns["batch"].codes.tolist() == [0, 0, 0, 1, 0]


def test_a_value_that_is_carried_forward_as_a_covariate_is_no_measurement():
    text = TABLE.replace("3,0,3,1,,40,q\n", "") + "1,2,4,1,7.0,32,q\n"
    cohort = load(text, b="b ~ a", missing_covariates="carry-forward", duplicate_visits="mean")
    assert measurements(cohort, "a") == [*A[:2], ("1", 2, 7.0), *A[2:]]


def test_a_formula_need_be_defined_only_at_its_own_markers_visits():
    keys = {"a": "a ~ dose", "b": "b ~ log(dose)"}
    frame = pd.read_csv(io.StringIO(TABLE)).assign(dose=[1, 0, 2, 0, 0, 0, 3, 0])
    assert measurements(load(frame.to_csv(), **keys), "b") == B
    with pytest.raises(DataError, match=r"log\(dose\) is undefined where 'dose' is 0 in row 3"):
        load(frame.replace({"dose": {2: 0}}).to_csv(), **keys)


def test_a_marker_with_no_value_is_refused():
    with pytest.raises(DataError, match=r"no measurement is left \(for marker 'b'\)"):
        load(pd.read_csv(io.StringIO(TABLE)).assign(b=None).to_csv())


def test_the_time_is_no_marker():
    with pytest.raises(ConfigError, match="needs a column other than 'time'"):
        load(b="time ~ 1")


def test_candidates_that_name_one_marker_differently_share_its_rows():
    candidates = [model(**{"": "a ~ time"}), model(b="b ~ time", a="a ~ batch")]
    cohort = load_cohort(DataSettings(missing_covariates="drop-visits"), candidates, pd.read_csv(io.StringIO(TABLE)))
    assert [cohort.of_marker(name).time.tolist() for name in ("", "a", "b")] == [[0], [0], [0, 2, 0]]
