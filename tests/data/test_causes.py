import numpy as np
import pandas as pd
import pyreadstat
import pytest

from copjm.config.data import DataSettings
from copjm.config.loading import parse_config
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort, load_new_subjects
from copjm.errors import ConfigError, DataError
from tests.data.formulas.simple import one_marker

MODEL = one_marker("y ~ time", "~ age", "~ 1")
CAUSES = {"transplant": ["transplant"], "death": ["dead"]}
STATUS = ["dead", "alive", "transplant", "lost", "dead", "alive"]
CODES, BY_CODE, WANTED = [2, 0, 1, 3, 2, 0], {"transplant": [1], "death": [2]}, [2, 0, 1, 0, 2, 0]
SUBJECTS = pd.DataFrame({"id": range(1, 7), "end": np.arange(2.0, 8), "status": STATUS, "age": np.arange(50.0, 56)})
VISITS = pd.DataFrame({"id": np.repeat(range(1, 7), 2), "time": [0.0, 1.5] * 6, "y": np.arange(12.0)})
LONG = VISITS.merge(SUBJECTS)
LAST = LONG.time > 0
INTERVALS = LONG.assign(end=LONG.end.where(LAST, 1.5), status=LONG.status.where(LAST, "alive"))
START_STOP = {"start": "time", "stop": "end"}


def load(frame, subjects=None, causes=CAUSES, **keys):
    return load_cohort(DataSettings(causes=causes, **keys), [MODEL], frame, subjects)


def with_status(values):
    return VISITS.merge(SUBJECTS.assign(status=values))


@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (LONG[::-1], {}),
        (VISITS, {"subjects": SUBJECTS[::-1]}),
        (SUBJECTS.assign(y0=1.0, y1=SUBJECTS.age), {"wide": {"y": {"y0": 0, "y1": 1.5}}}),
        (INTERVALS, START_STOP),
        (VISITS, {"subjects": INTERVALS.drop(columns="y"), **START_STOP}),
        (LONG.assign(status=LONG.status.where(LAST)), {}),
        (LONG.assign(status=LONG.status.where(LAST, LONG.status.str.upper())), {}),
        (with_status(pd.Categorical(STATUS)), {}),
        (
            with_status(["Dead", "alive", "transplant", "lost", "DEAD", "alive"]),
            {"causes": CAUSES | {"death": ["dead", "Dead"]}},
        ),
        (with_status(CODES), {"causes": {"transplant": "1.0", "death": 2.0}}),
        (with_status(["2.0", "0", "1", "3", "2", "0.0"]), {"causes": BY_CODE}),
        (with_status(CODES).rename(columns={"status": "CNSR"}), {"causes": BY_CODE, "status": "CNSR"}),
        (with_status([2, None, 1, None, 2, None]), {"causes": BY_CODE, "missing_status": "censored"}),
    ],
    ids=range(13),
)
def test_every_layout_gives_the_causes_in_the_configs_order(frame, keys):
    cohort = load(frame, **keys)
    assert (cohort.causes, cohort.cause.tolist(), cohort.cause.dtype) == (("transplant", "death"), WANTED, np.int64)
    assert cohort.event.tolist() == [each > 0 for each in WANTED]


def test_events_give_no_causes():
    cohort = load(LONG, causes=None, events=["dead", "transplant"])
    assert (cohort.causes, cohort.cause, cohort.frame().status[::2].tolist()) == ((), None, [1, 0, 1, 0, 1, 0])


@pytest.mark.parametrize(("write", "name"), [(pyreadstat.write_dta, "d.dta"), (pyreadstat.write_sav, "d.sav")])
def test_a_labelled_value_is_one_by_its_label_or_its_code(tmp_path, write, name):
    labels, file = {0: "Alive", 1: "Transplant", 2: "Dead", 3: "Lost"}, str(tmp_path / name)
    write(with_status(CODES), file, variable_value_labels={"status": labels})
    assert load(None, file=file, causes={"transplant": [1], "death": ["dead"]}).cause.tolist() == WANTED
    with pytest.raises(DataError, match=r"'dead' is in the causes 'a' and 'b' \(as '2'\); keep it in one"):
        load(None, file=file, causes={"a": ["dead"], "b": [1, 2]})
    write(with_status(CODES), file, variable_value_labels={"status": labels | {1: "dead"}})
    assert load(None, file=file, causes=BY_CODE).cause.tolist() == WANTED


def test_the_notes_count_the_subjects_who_are_kept():
    frame = with_status([*STATUS[:5], None]).query("id != 1")
    frame = pd.concat([frame, LONG.query("id == 2").assign(id=7), LONG.query("id == 2").assign(id=8, age=np.nan)])
    cohort = load(frame, missing_covariates="drop-subjects", missing_status="censored")
    assert cohort.cause.tolist() == [0, 1, 0, 2, 0, 0]
    assert cohort.notes[-4:] == (
        "Status counted as 'transplant': transplant (1); as 'death': dead (1).",
        "2 subjects with the status 'alive' are censored.",
        "1 subject with the status 'lost' is censored.",
        "1 subject with a blank status is censored.",
    )


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        (LONG, {"causes": CAUSES | {"death": ["daed"]}}, "the cause 'death' never occurs: `data.causes` lists 'daed'"),
        (LONG, {"causes": {"any": ["dead", "transplnt"]}}, "`data.causes.any` lists 'transplnt', but 'status' has"),
        (LONG, {"where": {"id": [1, 2]}}, "'transplant' never occurs.* in the rows that the filters keep"),
        (
            LONG.assign(age=LONG.age.mask(LONG.id == 3)),
            {"missing_covariates": "drop-subjects"},
            "'transplant' never occurs among the subjects who are kept.* Left out 1 subject",
        ),
        (LONG.assign(status=LONG.status.mask(LONG.index == 0, "transplant")), {}, "changes within a subject: id 1 "),
        (INTERVALS.assign(status=LONG.status), START_STOP, "an event before the last row for ids 1, 3, 5"),
        (LONG, {"causes": None}, "in `data.events`.* in `data.causes` instead"),
    ],
    ids=range(7),
)
def test_data_that_do_not_suit_the_causes_are_refused(frame, keys, message):
    with pytest.raises(DataError, match=message):
        load(frame, **keys)


def test_an_absent_value_that_is_no_slip_gets_a_note():
    cohort = load(LONG.query("id != 4"), causes=CAUSES | {"death": ["dead", "killed"]})
    assert any("no subject has the status 'killed', which `causes.death` lists" in note for note in cohort.notes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"causes": CAUSES, "events": ["dead"]}, "`events` pools the causes and `causes` tells them apart"),
        ({"causes": {"a": ["Dead"], "b": ["dead"]}}, r"'Dead' is in the causes 'a' and 'b' \(as 'dead'\)"),
        ({"causes": {"a": [1], "b": [2, "1.0"]}}, "'1' is in the causes 'a' and 'b'"),
        ({"causes": {"a": [1], "b": []}}, "the cause 'b' has no status value"),
        ({"causes": {}}, "must not be empty"),
        ({"causes": ["dead", "transplant"]}, "must give each cause a name"),
        ({"causes": {" ": [1]}}, "' ' cannot name a cause"),
        ({"causes": {"Death": [1], "death": [2]}}, "'Death' and 'death' are spelt alike"),
        ({"causes": {"long": [1]}}, "'long' cannot name a cause"),
        ({"causes": {"Censored": [0]}}, "'Censored' cannot name a cause"),
    ],
    ids=range(10),
)
def test_unusable_causes_are_refused_in_the_config(keys, message):
    model = {"longitudinal": "y ~ time", "survival": "~ age"}
    with pytest.raises(ConfigError, match=message):
        parse_config({"data": keys, "model": model, "candidates": {"M": {"family": "independence"}}})


@pytest.mark.parametrize(
    ("new", "wanted"),
    [
        (LONG.query("id < 3"), [2, 0]),
        (LONG.query("id < 3").drop(columns="status"), [0, 0]),
        (LONG.query("id < 3").drop(columns="end"), [0, 0]),
        (with_status([None, "transplant", *STATUS[2:]]).query("id < 3"), [0, 1]),
    ],
    ids=range(4),
)
def test_new_subjects_need_no_cause(new, wanted):
    cohort = load_new_subjects(DataSettings(causes=CAUSES), [Design.learn(MODEL, load(LONG), "time")], new)
    assert (cohort.cause.tolist(), cohort.event.tolist()) == (wanted, [each > 0 for each in wanted])


def test_the_table_names_the_causes_and_can_be_read_again():
    frame = load(LONG).take([2, 1, 0]).frame()
    assert frame.status[::2].tolist() == ["transplant", "censored", "death"]
    assert load(frame, causes={"transplant": "transplant", "death": "death"}).cause.tolist() == WANTED[:3]
