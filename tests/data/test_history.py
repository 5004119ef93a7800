import numpy as np
import pandas as pd
import pytest

from copjm.config.data import DataSettings
from copjm.data.cohort import Factor
from copjm.data.formulas.design import Design
from copjm.data.loading import load_new_subjects
from copjm.errors import ConfigError, DataError
from tests.data.formulas.simple import one_marker
from tests.data.test_loading import load, table

DOSE = one_marker("y ~ time", "~ age + log(dose)", "~ 1")
BOTH = one_marker("y ~ time", "~ dose + arm", "~ 1")
MEAN = one_marker("y ~ time + dose + arm", "~ 1", "~ 1", mean_in_hazard=True)
STRATA = one_marker("y ~ time", "~ age", "~ 1", strata="arm")


def values(column):
    return [column.levels[code] for code in column.codes] if isinstance(column, Factor) else column.tolist()


def records(cohort):
    history = cohort.history
    columns = map(values, history.columns.values())
    return list(zip(cohort.ids[history.subject].tolist(), history.time.tolist(), *columns, strict=True))


def doses(frame, subjects=None, **keys):
    return load(frame, subjects, DOSE, time_varying="dose", **keys)


def test_a_row_with_no_marker_is_a_record():
    cohort = doses(table(y={4: None}).iloc[::-1])
    assert records(cohort) == [("2", 0, 3), ("2", 1, 4), ("2", 3, 5), ("10", 0, 1), ("10", 2, 2)]
    assert (list(cohort.baseline), cohort.visits["dose"].tolist()) == (["age"], [3, 5, 1, 2])
    assert load(table()).history is None


def test_a_level_between_visits_is_kept_in_both_columns():
    cohort = load(table(y={4: None}, arm={4: "aa"}), model=BOTH, time_varying=["DOSE", "arm"])
    assert values(cohort.history.columns["arm"]) == ["a", "aa", "a", "b", "b"]
    assert cohort.visits["arm"].levels == ("a", "aa", "b")
    assert values(cohort.visits["arm"]) == ["a", "a", "b", "b"]


def test_records_start_at_time_zero_and_stop_at_the_end():
    cohort = doses(table(time={3: -2, 4: -1, 2: 6}), negative_times="drop", visits_after_end="drop")
    assert records(cohort) == [("2", 0, 4), ("2", 3, 5), ("10", 0, 1)]


def test_an_unlisted_change_is_refused_with_the_whole_list():
    with pytest.raises(DataError, match=r"'arm' changes within a subject.*`data.time_varying: \[dose, arm\]`"):
        load(table(arm={4: "b"}), model=BOTH, time_varying="dose")


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"dose": {4: None}}, r"'dose' is missing for id 2 \(row 4\).*carry-forward"),
        ({"dose": {4: 0}, "y": {4: None}}, r"log\(dose\) is undefined where 'dose' is 0 in row 4 \(id 2\)"),
        ({"time": {4: None}, "y": {4: None}}, r"'dose' has a value but 'time' is missing for id 2 \(row 4\)"),
        ({"time": {4: 0}, "y": {4: None}}, r"'dose' has two values at one time for id 2 \(rows 3, 4\)"),
        ({"time": {4: 0}}, "two visits share one 'time'"),
        ({name: {1: None, 2: None} for name in ("time", "y", "dose")}, r"'dose' is missing for id 10 \(rows 1, 2\)"),
    ],
)
def test_a_bad_record_gets_one_message(edits, message):
    with pytest.raises(DataError, match=message) as refusal:
        doses(table(**edits))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(("rule", "visits"), [("carry-forward", 4), ("drop-visits", 3)])
def test_a_gap_takes_the_value_before_it_or_else_the_first(rule, visits):
    frame = table(dose={1: None, 4: None}, arm={4: "b"})
    cohort = load(frame, model=BOTH, time_varying=["dose", "arm"], missing_covariates=rule)
    assert records(cohort) == [
        ("2", 0, 3, "a"),
        ("2", 1, 3, "b"),
        ("2", 3, 5, "a"),
        ("10", 0, 2, "b"),
        ("10", 2, 2, "b"),
    ]
    assert len(cohort.time) == visits
    assert any(note.startswith("'dose' is missing in 2 rows.") for note in cohort.notes)


def test_a_subject_with_a_gap_can_be_left_out():
    assert records(doses(table(dose={4: None}), missing_covariates="drop-subjects")) == [("10", 0, 1), ("10", 2, 2)]


@pytest.mark.parametrize(("rule", "dose"), [("first", 3), ("last", 4), ("mean", 3.5)])
def test_records_at_one_time_follow_the_rule_for_visits(rule, dose):
    assert records(doses(table(time={4: 0}), duplicate_visits=rule))[:2] == [("2", 0, dose), ("2", 3, 5)]


def test_a_listed_name_must_exist_but_need_not_be_used():
    with pytest.raises(DataError, match=r"no column 'dosis', which `data\.time_varying` names"):
        load(table(), time_varying="dosis")
    cohort = load(table(), time_varying="dose")
    assert cohort.history is None
    assert "No survival formula uses 'dose', which `time_varying` lists." in cohort.notes


SUBJECTS = pd.DataFrame({"id": [2, 7, 10], "end": [3, 4, 5], "status": 1, "age": 50, "dose": 9, "arm": list("acb")})
VISITS = table()[["id", "time", "y", "dose", "arm"]]


def test_the_subject_table_serves_a_subject_with_no_visit():
    assert records(doses(VISITS, SUBJECTS))[2:5] == [("2", 3, 5), ("7", 0, 9), ("10", 0, 1)]
    cohort = load(VISITS, SUBJECTS, MEAN)
    assert (values(cohort.baseline["arm"]), records(cohort)[3]) == (["a", "c", "b"], ("7", 0, 9))


def test_the_mean_in_the_hazard_needs_every_subjects_covariates():
    cohort = load(table(y={1: None, 2: None}), model=MEAN)
    assert (values(cohort.baseline["arm"]), records(cohort)[3:]) == (["a", "b"], [("10", 0, 1), ("10", 2, 2)])
    for name in ("arm", "dose"):
        with pytest.raises(DataError, match=f"'{name}' is missing for id 7. The hazard uses the marker's mean"):
            load(VISITS, SUBJECTS.drop(columns=name), MEAN)
    fewer = load(VISITS, SUBJECTS.drop(columns="dose"), MEAN, missing_covariates="drop-subjects")
    assert (fewer.ids.tolist(), fewer.history.subject.tolist()) == (["2", "10"], [0, 0, 0, 1, 1])


def test_strata_are_a_baseline_column():
    assert values(load(table(), model=STRATA).baseline["arm"]) == ["a", "b"]
    for frame, message in [
        (table().drop(columns="arm"), r"no column 'arm', which `model\.hazard\.strata` names"),
        (table(arm={4: "b"}), "'arm' changes within a subject.*one stratum"),
        (table(arm={1: None, 2: None}), "'arm' is missing for id 10"),
    ]:
        with pytest.raises(DataError, match=message):
            load(frame, model=STRATA)
    with pytest.raises(ConfigError, match=r"take 'arm' out of `data\.time_varying`"):
        load(table(), model=STRATA, time_varying="arm")


def test_new_subjects_keep_their_stratum_and_a_listed_history():
    design = Design.learn(STRATA, load(table(), model=STRATA), "time")
    cohort = load_new_subjects(DataSettings(time_varying="age"), [design], table(arm={1: "c", 2: "c"}))
    assert values(cohort.baseline["arm"]) == ["a", "c"]
    assert cohort.history.columns["age"].tolist() == [50, 50, 50, 60, 60]


def test_pbc_has_a_record_at_each_visit(pbc):
    model = one_marker("log(bili) ~ time", "~ albumin", "~ time")
    cohort = load(pbc, model=model, end="years", events="dead", time_varying="albumin")
    assert np.array_equal(cohort.history.time, pbc.time)
    assert np.array_equal(cohort.history.columns["albumin"], pbc.albumin)
