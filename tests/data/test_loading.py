import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from copjm.config.data import DataSettings
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort, load_new_subjects
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker

MODEL = one_marker("log(y) ~ time + dose", "~ age + arm", "~ time")
ROWS = [
    ("10", 0, 5, 1, 60, "b", 1, 1.0),
    ("10", 2, 5, 1, 60, "b", 2, 2.0),
    ("2", 0, 3, 0, 50, "a", 3, 3.0),
    ("2", 1, 3, 0, 50, "a", 4, 4.0),
    ("2", 3, 3, 0, 50, "a", 5, 5.0),
]


def table(**edits):
    """Each edit is column={row: value}, with rows counted from 1 as messages count them."""
    frame = pd.DataFrame(ROWS, columns=["id", "time", "end", "status", "age", "arm", "dose", "y"], dtype=object)
    for name, cells in edits.items():
        for row, value in cells.items():
            frame.loc[row - 1, name] = value
    return frame


def load(frame, subjects=None, model=MODEL, **keys):
    return load_cohort(DataSettings(**keys), [model], frame, subjects)


def test_pbc(pbc_path, pbc):
    keys = {"end": "years", "events": ["dead", "transplant"], "levels": {"sex": ["male", "female"]}}
    model = one_marker("log(bili) ~ time + albumin", "~ sex + age", "~ time")
    cohort = load_cohort(DataSettings(file=str(pbc_path), **keys), [model])
    assert (len(cohort.ids), cohort.event.sum()) == (312, 169)
    assert cohort.visits["bili"].tolist() == pbc["bili"].tolist()
    assert (set(cohort.baseline), cohort.baseline["sex"].levels) == ({"sex", "age"}, ("male", "female"))
    assert cohort.frame().equals(load(pbc.sample(frac=1, random_state=1), model=model, **keys).frame())


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.permutations(range(5)))
def test_ids_stay_as_typed_in_natural_order_whatever_the_order_of_rows(order):
    frame = table(id={1: "P-10", 2: "P-007", 3: "7", 4: "007", 5: "10"})
    cohort = load(frame.iloc[list(order), ::-1])
    assert cohort.ids.tolist() == ["007", "7", "10", "P-007", "P-10"]
    assert cohort.visits["y"].tolist() == [4, 3, 5, 2, 1]


def test_missing_outcomes_are_counted_and_leave_survival():
    cohort = load(table(y={1: None, 2: "NA", 4: None}, dose={4: None}))
    assert (cohort.ids.tolist(), cohort.subject.tolist(), cohort.end.tolist()) == (["2", "10"], [0, 0], [3, 5])
    assert "Left out 3 visits with no value of 'y'." in cohort.notes


PROBLEMS = [
    ({"age": {1: None, 2: None}}, r"'age' is missing for id 10 \(rows 1, 2\).*missing_covariates"),
    ({"dose": {4: None}}, r"'dose' is missing for id 2 \(row 4\).*carry-forward"),
    ({"end": {1: None, 2: None}}, r"'end' is missing for id 10.*missing_follow_up"),
    ({"time": {4: None}}, r"id 2 \(row 4\).*missing_times"),
    ({"time": {2: 6}}, r"id 10 \(row 2\).*visits_after_end"),
    ({"time": {1: -1}}, r"id 10 \(row 1\).*negative_times"),
    ({"time": {4: 0}}, r"id 2 at 0 \(rows 3, 4\).*duplicate_visits"),
    ({"end": {2: 6}}, r"'end' changes within a subject: id 10 \('5' in row 1, '6' in row 2\)"),
    ({"status": {3: 1}}, "'status' changes within a subject: id 2"),
    ({"arm": {3: "b"}}, "'arm' changes within a subject: id 2"),
    ({"status": {3: 2, 4: 2, 5: 2}}, "has the values '1', '2'.*data.events"),
    ({"status": {1: 0, 2: 0}}, "no subject has the event"),
    ({"y": {4: 0}}, r"log\(y\) is undefined where 'y' is 0 in row 4 \(id 2\)"),
    ({"y": {5: "<0.5"}}, "'y' has values beyond a detection limit: '<0.5' in row 5"),
    ({"y": {5: "lost"}}, "'y' must hold numbers, but has 'lost' in row 5"),
    ({"dose": {5: "high"}}, "'high' in row 5.*data.levels"),
    ({"arm": {3: "A"}}, "spelt almost alike: 'A' in row 3, 'a' in row 4"),
    ({"id": {3: None}}, "'id' is missing in row 3"),
]


@pytest.mark.parametrize(("edits", "message"), PROBLEMS, ids=range(len(PROBLEMS)))
def test_one_fault_gives_one_problem(edits, message):
    with pytest.raises(DataError, match=f"^The visit table: .*{message}"):
        load(table(**edits))


def test_all_problems_come_at_once():
    with pytest.raises(DataError, match=r"(?s)4 problems.*no column 'arm'.*<0.5.*after the end.*undefined"):
        load(table(y={4: 0, 5: "<0.5"}, time={2: 6}).drop(columns="arm"))


@pytest.mark.parametrize(
    ("edits", "keys", "y", "dose"),
    [
        ({"dose": {4: None}}, {"missing_covariates": "drop-subjects"}, [1, 2], [1, 2]),
        ({"dose": {4: None}}, {"missing_covariates": "drop-visits"}, [3, 5, 1, 2], [3, 5, 1, 2]),
        ({"dose": {1: None, 4: None}}, {"missing_covariates": "carry-forward"}, [3, 4, 5, 2], [3, 3, 5, 2]),
        ({"age": {3: None, 4: None, 5: None}}, {"missing_covariates": "drop-visits"}, [1, 2], [1, 2]),
        ({"end": {3: None, 4: None, 5: None}}, {"missing_follow_up": "drop-subjects"}, [1, 2], [1, 2]),
        ({"time": {4: None}}, {"missing_times": "drop"}, [3, 5, 1, 2], [3, 5, 1, 2]),
        ({"time": {5: 4}}, {"visits_after_end": "drop"}, [3, 4, 1, 2], [3, 4, 1, 2]),
        ({"time": {3: -2, 4: -1}}, {"negative_times": "drop"}, [5, 1, 2], [5, 1, 2]),
        ({"time": {2: -1, 3: -2, 4: -1}}, {"negative_times": "baseline"}, [4, 5, 1], [4, 5, 1]),
        ({"time": {4: 0}}, {"duplicate_visits": "first"}, [3, 5, 1, 2], [3, 5, 1, 2]),
        ({"time": {4: 0}}, {"duplicate_visits": "last"}, [4, 5, 1, 2], [4, 5, 1, 2]),
        ({"time": {4: 0}}, {"duplicate_visits": "mean"}, [3.5, 5, 1, 2], [3.5, 5, 1, 2]),
        ({}, {"where": {"arm": "b"}}, [1, 2], [1, 2]),
    ],
)
def test_each_key_resolves_its_problem_and_says_so(edits, keys, y, dose):
    cohort = load(table(**edits), **keys)
    assert (cohort.visits["y"].tolist(), cohort.visits["dose"].tolist()) == (y, dose)
    assert cohort.time.min() == 0
    assert any(word in note for note in cohort.notes for word in ("eft out", "Averaged"))


@pytest.mark.parametrize(
    ("event", "censored", "events"), [(True, False, None), ("1.0", "0", None), (2, 1, [2]), ("Dead", "alive", "dead")]
)
def test_status_codings(event, censored, events):
    assert load(table().assign(status=[event] * 2 + [censored] * 3), events=events).event.tolist() == [False, True]


def test_a_misspelt_event_is_not_censored():
    with pytest.raises(DataError, match="lists 'transplnt'"):
        load(table().assign(status=["dead"] * 2 + ["transplant"] * 3), events=["dead", "transplnt"])


def test_levels_order_merge_and_make_factors():
    cohort = load(table(arm={3: "A"}), levels={"arm": ["b", "c", "a"], "age": [60, 50]})
    assert (cohort.baseline["arm"].levels, cohort.baseline["arm"].codes.tolist()) == (("b", "a"), [1, 0])
    assert cohort.baseline["age"].levels == ("60", "50")
    ordered = table().astype({"arm": pd.CategoricalDtype(["b", "a"])})
    assert load(ordered).baseline["arm"].levels == ("b", "a")


def test_unusual_column_names():
    frame = table().rename(columns={"y": "Serum bili", "dose": "alk.phos"})
    model = one_marker("`Serum bili` ~ log(alk.phos)", "~ 1", "~ 1")
    cohort = load(frame, model=model)
    assert Design.learn(model, cohort, "time").matrices(cohort).markers[0].x[:, 1] == pytest.approx(
        np.log([3, 4, 5, 1, 2])
    )


def test_a_subject_table():
    visits = table()[["id", "time", "dose", "y"]]
    subjects = pd.DataFrame({"id": [10, 3, 2], "end": [5, 9, 3], "status": [1, 1, 0], "age": 50, "arm": list("bba")})
    cohort = load(visits, subjects)
    assert (cohort.ids.tolist(), cohort.subject.tolist()) == (["2", "3", "10"], [0, 0, 0, 2, 2])
    assert load(visits, subjects, where={"arm": "b"}).ids.tolist() == ["3", "10"]
    with pytest.raises(DataError, match=r"^The visit table: there is no row in .* for id 2 \(rows 3, 4, 5\)"):
        load(visits, subjects[:2])
    assert load(visits, subjects[:2], missing_follow_up="drop-subjects").ids.tolist() == ["3", "10"]


def test_the_subject_file_has_its_own_format(tmp_path):
    (tmp_path / "s.csv").write_text("id!end!status!age!arm\n2!3,5!0!50!a\n10!5!1!60!b\n")
    keys = {"subjects": str(tmp_path / "s.csv"), "subjects_format": {"delimiter": "!"}}
    assert load_cohort(DataSettings(**keys), [MODEL], table()[["id", "time", "dose", "y"]]).end.tolist() == [3.5, 5]


def dated(written, start="2020-01-20"):
    frame, origin = table(), pd.Timestamp(start)
    days = {name: origin + pd.to_timedelta(frame[name].astype(int), unit="D") for name in ("time", "end")}
    days["entry"] = pd.Series([origin] * len(frame))
    return frame.assign(**{name: day.dt.strftime(written) if written else day for name, day in days.items()})


@pytest.mark.parametrize("written", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d.%m.%Y", "%d%b%Y"])
def test_dates_count_from_the_origin(written):
    cohort = load(dated(written), origin="entry", unit="weeks")
    assert (cohort.time * 7, cohort.end * 7) == (pytest.approx([0, 1, 3, 0, 2]), pytest.approx([3, 5]))


def test_dates_are_never_guessed():
    frame = dated("%d/%m/%Y", "2020-02-01")
    with pytest.raises(DataError, match=r"day first or month first.*data.date_format"):
        load(frame, origin="entry", unit="days")
    with pytest.raises(DataError, match=r"data.origin.*data.unit"):
        load(dated(None))
    assert load(frame, origin="entry", unit="days", date_format="%d/%m/%Y").end.tolist() == [3, 5]
    assert load(dated("%Y%m%d"), origin="entry", unit="days", date_format="%Y%m%d").end.tolist() == [3, 5]


def test_numeric_origin_and_units():
    frame = table().assign(time=lambda t: t.time * 365.25 + 100, end=lambda t: t.end * 365.25 + 100, entry=100)
    assert load(frame, origin="entry", recorded_in="days", unit="years").time.tolist() == [0, 1, 3, 0, 2]


def test_too_many_subjects(monkeypatch):
    monkeypatch.setattr("copjm.data.assembly.sources.MAX_SUBJECTS", 1)
    with pytest.raises(DataError, match="2 subjects; the limit is 1"):
        load(table())


def test_new_subjects(tmp_path):
    design, path = Design.learn(MODEL, load(table()), "time"), tmp_path / "new.csv"
    path.write_text("id;time;age;arm;dose;y\nA;1,5;55;b;1;2\nA;0;55;b;1;3\n")
    cohort = load_new_subjects(DataSettings(delimiter=",", where={"test": "hdl"}), [design], path)
    assert (cohort.time.tolist(), cohort.end.tolist(), cohort.event.tolist()) == ([0, 1.5], [np.inf], [False])
    assert design.matrices(cohort).causes[0].w.tolist() == [[55, 1]]
    partly = load_new_subjects(DataSettings(), [design], table(end={1: None, 2: None}, status={1: None, 2: None}))
    assert (partly.end.tolist(), partly.event.tolist()) == ([3, np.inf], [False, False])
    with pytest.raises(DataError, match="'arm' has 'c' in row 1, but the fit knows only 'a', 'b'"):
        load_new_subjects(DataSettings(), [design], table(arm={1: "c", 2: "c"}))
