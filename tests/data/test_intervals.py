import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from copjm.config.data import DataSettings
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort, load_new_subjects
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker
from tests.data.test_history import records

MODEL = one_marker("y ~ time", "~ age + dose", "~ time")
KEYS = {"start": "start", "stop": "stop"}
ROWS = [
    (1, 0, 1, 0, 50, 3, 3.0),
    (1, 1, 2, 0, 50, 4, None),
    (1, 2, 4, 0, 50, 5, 5.0),
    (2, 0.5, 2, 0, 60, 1, 1.0),
    (2, 2, 5, 1, 60, 2, 2.0),
]
RECORDS = [("1", 0, 3), ("1", 1, 4), ("1", 2, 5), ("2", 0.5, 1), ("2", 2, 2)]
VISITS = pd.DataFrame({"id": [1, 1, 1, 2], "time": [0, 1, 1.5, 3], "y": [1, 2, 3, 4]})


def table(**edits):
    frame = pd.DataFrame(ROWS, columns=["id", "start", "stop", "status", "age", "dose", "y"], dtype=object)
    for name, cells in edits.items():
        for row, value in cells.items():
            frame.loc[row - 1, name] = value
    return frame


def load(frame, subjects=None, model=MODEL, **keys):
    return load_cohort(DataSettings(**KEYS | keys), [model], frame, subjects)


def follow_up(cohort):
    return cohort.entry.tolist(), cohort.end.tolist(), cohort.event.tolist()


def test_one_table_in_any_order():
    cohort = load(table().iloc[[4, 2, 0, 3, 1]])
    assert follow_up(cohort) == ([0, 0.5], [4, 5], [False, True])
    assert (cohort.visits["time"].tolist(), cohort.visits["y"].tolist()) == ([0, 2, 0.5, 2], [3, 5, 1, 2])
    assert (records(cohort), list(cohort.baseline), cohort.warnings) == (RECORDS, ["age"], ())
    assert "The hazard takes 'dose' at each time as last recorded." in cohort.notes


def test_intervals_beside_visits_give_each_visit_its_value():
    cohort = load(VISITS, table(), one_marker("y ~ time + dose", "~ dose", "~ 1"))
    assert (follow_up(cohort), records(cohort)) == (([0, 0.5], [4, 5], [False, True]), RECORDS)
    assert cohort.visits["dose"].tolist() == [3, 4, 4, 2]
    marker_only = load(VISITS, table(), one_marker("y ~ time + dose", "~ 1", "~ 1"))
    assert (marker_only.history, marker_only.visits["dose"].tolist()) == (None, [3, 4, 4, 2])
    with pytest.raises(DataError, match="before the time of entry, the first 'start', for id 2"):
        load(VISITS.replace({"time": {3: 0}}), table())


def test_intervals_beside_a_table_of_baseline_covariates():
    cohort = load(table().drop(columns="age"), pd.DataFrame({"id": [1, 2], "age": [7, 8]}))
    assert (records(cohort), cohort.baseline["age"].tolist(), cohort.end.tolist()) == (RECORDS, [7, 8], [4, 5])


def test_intervals_in_dates_and_in_units():
    frame = table()
    dates = {name: pd.Timestamp("2020-01-01") + pd.to_timedelta(frame[name] * 14, unit="D") for name in KEYS}
    expected = ([0, 1], [8, 10], [False, True])
    assert follow_up(load(frame.assign(**dates, zero="2020-01-01"), origin="zero", unit="weeks")) == expected
    days = frame.assign(start=frame.start * 14, stop=frame.stop * 14)
    assert follow_up(load(VISITS, days, recorded_in={"time": "weeks", "end": "days"}, unit="weeks")) == expected


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"start": {2: 1.5}}, r"a gap between intervals: id 1 \(0 to 1 in row 1, then 1.5 to 2 in row 2\)"),
        ({"start": {2: 0.5}}, r"intervals overlap: id 1 \(0 to 1 in row 1, then 0.5 to 2 in row 2\)"),
        ({"stop": {3: 2}}, r"'stop' is not after 'start': id 1 \(2 to 2 in row 3\)"),
        ({"stop": {3: 1}}, "'stop' is not after 'start'"),
        ({"status": {4: 1}}, r"'status' has an event before the last row for id 2 \(row 4\)"),
        ({"start": {2: None}}, r"'start' is missing for id 1 \(row 2\)"),
        ({"stop": {2: None}}, r"'stop' is missing for id 1 \(row 2\)"),
        ({"stop": {3: None}}, r"'stop' is missing for id 1 \(row 3\)"),
        ({"status": {3: None}}, r"'status' is missing for id 1 \(row 3\)"),
        ({"start": {1: -1}}, r"'start' is before time zero for id 1 \(row 1\)"),
        ({"dose": {2: None}}, r"'dose' is missing for id 1 \(row 2\)"),
        ({"time": dict.fromkeys(range(1, 6), 4)}, "'time' differs from that.*`data.time: start`"),
    ],
)
def test_bad_intervals_get_one_message(edits, message):
    with pytest.raises(DataError, match=message) as refusal:
        load(table(**edits))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("column", ["start", "stop", "status"])
def test_a_missing_column_gets_one_message(column):
    for tables in ((table().drop(columns=column),), (VISITS, table().drop(columns=column))):
        with pytest.raises(DataError, match=f"no column '{column}', which `data.{column}` names") as refusal:
            load(*tables)
        assert "\n" not in str(refusal.value)


def test_formulas_may_call_the_time_by_its_start():
    model = one_marker("y ~ start", "~ 1", "~ 1")
    assert load(table(), model=model, time="start").visits["start"].tolist() == [0, 2, 0.5, 2]
    with pytest.raises(DataError, match=r"uses it as a covariate\. Set `data\.time: start`"):
        load(table(), model=model)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": "a"}, "go together"),
        (KEYS | {"end": "years"}, "remove `end`"),
        (KEYS | {"entry": "a"}, "remove `entry`"),
        ({"start": "a", "stop": "a"}, "both name"),
        ({"carried_values": "drop"}, "is for a table with"),
    ],
)
def test_keys_that_clash(keys, message):
    with pytest.raises(ValidationError, match=message):
        DataSettings(**keys)


def test_new_subjects_come_in_either_layout():
    model = one_marker("y ~ time", "~ age", "~ time")
    settings, designs = DataSettings(**KEYS), [Design.learn(model, load(table(), model=model), "time")]
    ongoing = load_new_subjects(settings, designs, table(stop={3: None}).drop(columns="status"))
    assert follow_up(ongoing) == ([0, 0.5], [np.inf, 5], [False, False])
    for frame in (table().drop(columns=["stop", "status"]), table()[["id", "y", "age"]].assign(time=table().start)):
        assert follow_up(load_new_subjects(settings, designs, frame)) == ([0, 0.5], [np.inf] * 2, [False] * 2)


def test_copies_of_a_marker_are_told_from_ties(pbc):
    def intervals(frame):
        frame = frame.sort_values(["id", "time"]).rename(columns={"time": "start", "bili": "y"})
        stop = frame.groupby("id").start.shift(-1)
        return frame.assign(stop=stop.fillna(frame.years), status=stop.isna() & (frame.status == "dead"), dose=1)

    assert load(intervals(pbc)).warnings == ()  # though a tenth of its values are ties
    split = intervals(pd.concat([pbc, pbc[::10].assign(time=pbc.time + 1e-4)]))
    with pytest.raises(DataError, match="'y' repeats the row before"):
        load(split)
    assert load(split, carried_values="keep").warnings == ()
    changes = (pbc.groupby("id").bili.diff() != 0).sum()
    assert len(load(split, carried_values="drop").time) == changes
