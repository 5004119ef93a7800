"""Data that would give a wrong fit are refused or named, and what is stored about them names no subject."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import copjm
from copjm.config.data import DataSettings
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort, load_new_subjects
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker
from tests.field.trial import CASES, YEARS, command, edited, fit, proposals

PBC = pd.read_csv(Path(copjm.__file__).parent / "templates/pbc.csv")
PBC = PBC.assign(end=PBC.years, status=PBC.status != "alive", y=np.log(PBC.bili))
ONE_PIECE = {"model.hazard": {"pieces": 1}}


def load(frame, longitudinal="y ~ time", survival="~ 1", subjects=None, **keys):
    return load_cohort(DataSettings(**keys), [one_marker(longitudinal, survival, "~ time")], frame, subjects)


def test_no_id_reaches_the_report_or_the_fits(tmp_path):
    named = YEARS.assign(id="Patient-" + YEARS.id.astype(str), dose=YEARS.index % 5)
    subjects = named.drop_duplicates("id")[["id", "end", "status", "age"]].reset_index(drop=True)
    subjects = edited(edited(subjects, 3, age=None), 6, end=None).drop(index=8)
    visits = pd.concat([named, named.head(1).assign(bili=None, dose=3)])[["id", "time", "bili", "dose"]]
    keys = {"subjects": "s.csv", "missing_covariates": "drop-subjects", "missing_follow_up": "drop-subjects"}
    keys |= {"time_varying": ["dose"], "duplicate_visits": "first", "where": {"ID": list(named.id.unique()[:8])}}
    keys["where"]["ID"] += list(subjects.id[8:])
    changes = {f"data.{key}": value for key, value in keys.items()} | {"model.survival": "~ age + dose"}
    out = fit(tmp_path, {"d.csv": visits, "s.csv": subjects}, changes | ONE_PIECE).out
    assert command("summarize", out, "--no-figures").exit_code == 0
    for path in (out / "report.html", *out.glob("fits/*")):
        assert "Patient" not in (text := path.read_text(encoding="utf-8"))
        assert all(words in text for words in ("first in row 5 of s.csv", "first in row 8 of s.csv", "rows 2, 306"))


def test_a_subject_whom_only_the_visits_have_is_named_by_their_row_there():
    subjects = PBC.drop_duplicates("id")[["id", "end", "status"]].query("id != 2")
    cohort = load(PBC[["id", "time", "y"]], subjects=subjects, missing_follow_up="drop-subjects")
    assert "(first in row 3 of The visit table)" in cohort.notes[0]


def two_tables():
    return [pd.read_csv(CASES / "one-name-two-tables" / name) for name in ("d.csv", "s.csv")]


def test_one_name_for_two_columns_is_refused_and_renaming_gives_each_its_own():
    visits, subjects = two_tables()
    keys = {"subjects": subjects, "association": "value", "hazard": {"pieces": 1}, "family": "independence"}
    with pytest.raises(DataError, match=r"'x1' differs from the column of that name.*Rename") as refused:
        copjm.fit(visits, "y ~ time + x1", "~ x1", **keys)
    renamed = copjm.fit(visits.rename(columns={"x1": "u"}), "y ~ time + u", "~ x1", **keys).coefficients()
    assert renamed.set_index("parameter").estimate["long.u"] == pytest.approx(-1.23, abs=5e-3)
    changing = load(
        visits, "y ~ time + x1", "~ x1", subjects, time_varying=proposals(str(refused.value))[0].popitem()[1]
    )
    assert changing.at_visits()["x1"].tolist() == visits.x1.tolist()


def test_a_formula_takes_its_own_tables_column():
    visits, subjects = two_tables()
    assert load(visits, "y ~ time + x1", "~ 1", subjects).at_visits()["x1"].tolist() == visits.x1.tolist()
    assert load(visits, "y ~ time", "~ x1", subjects).baseline["x1"].tolist() == subjects.x1.tolist()


def test_a_shared_column_may_be_a_factor_or_differ_in_its_decimals():
    subjects, visits = PBC.drop_duplicates("id")[["id", "end", "status", "drug", "age"]], PBC.round({"age": 1})
    model = "y ~ time + drug + age", "~ drug + age", subjects
    assert load(visits, *model).baseline["age"].tolist() == subjects.age.tolist()
    with pytest.raises(DataError, match=r"'drug' differs .* in row 2,"):
        load(edited(visits, 1, drug="placebo"), *model)


@pytest.mark.parametrize(
    ("marker", "values"),
    [
        ("y", (PBC.bili > 2).astype(int)),
        ("y", PBC.bili > 2),
        ("log(y)", 1 + (PBC.bili > 2)),
        ("scale(y)", 5.5 * (PBC.bili > 2)),
        ("I(y > 2)", PBC.bili),
    ],
)
def test_a_marker_with_two_values_is_refused(marker, values):
    with pytest.raises(DataError, match="has only two values"):
        load(PBC.assign(y=values), f"{marker} ~ time")


def test_a_yes_or_no_can_be_in_the_hazard_or_in_a_cox_model(tmp_path):
    frame = YEARS.assign(high=(YEARS.bili > 2).astype(int))
    assert "`data.time_varying`" in fit(tmp_path, frame, {"model.longitudinal": "high ~ time"}).said
    fit(tmp_path, None, {"model.survival": "~ high", "data.time_varying": ["high"]} | ONE_PIECE).quiet()
    fit(tmp_path, None, {"model.longitudinal": "high ~ time", "candidates": {"M": {"method": "locf"}}}).quiet()


def test_a_wild_value_is_named_at_the_head_of_the_report(tmp_path):
    out = fit(tmp_path, edited(PBC, 500, y=100), {"model.longitudinal": "y ~ time"} | ONE_PIECE).out
    assert "y is far from all its other values in row 502." in copjm.summarize(out, figures=False).attention[0]
    assert "in row 502." in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("column", "values", "model"),
    [
        ("y", [100, 40, 20, -99, 1e6], ("y ~ time",)),
        ("bili", [999] * 8, ("bili ~ time",)),
        ("bili", [1e-30], ("log(bili) ~ time",)),
        ("albumin", [-99, 350], ("y ~ time + albumin",)),
    ],
)
def test_wild_values_do_not_hide_each_other(column, values, model):
    frame, rows = PBC.copy(), 100 * np.arange(1, len(values) + 1)
    frame.loc[rows - 1, column] = values
    (warning,) = load(frame, *model).warnings
    assert f" {', '.join(map(str, rows))}. " in warning


@pytest.mark.parametrize("marker", ["bili", "log(bili)", "sqrt(bili)", "albumin", "protime", "I(1 / bili)"])
def test_a_long_tail_is_no_wild_value(marker):
    assert load(PBC, f"{marker} ~ time + age + sex", "~ age + I(age^2)").warnings == ()


@pytest.mark.parametrize(
    ("frame", "keys", "settling"),
    [
        (
            PBC.assign(time=12 * PBC.time, end=12 * PBC.end).query("end < 119"),
            {"unit": "years"},
            {"recorded_in": "months"},
        ),
        (
            PBC.assign(entry=PBC.id % 2 * 1e-3).query("time > 0"),
            {"unit": "years", "entry": "entry", "recorded_in": {"time": "years", "end": "years"}},
            {"recorded_in": "years"},
        ),
        (PBC.assign(alive=~PBC.status), {"status": "alive"}, {"events": [False]}),
        (PBC.query("time < 2"), {}, {"unit": "years", "recorded_in": {"time": "years", "end": "years"}}),
    ],
    ids=["months", "one bare column", "alive", "sliver"],
)
def test_a_doubt_stops_a_fit_until_its_key_settles_it_and_stops_no_prediction(frame, keys, settling):
    with pytest.raises(DataError, match=f"`data.{list(settling)[-1]}"):
        load(frame, **keys)
    cohort, wanted = load(frame, **keys | settling), PBC.loc[frame.index]
    assert cohort.time == pytest.approx(wanted.time.to_numpy())
    assert cohort.event.tolist() == wanted.groupby("id").status.first().tolist()
    design = Design.learn(one_marker("y ~ time", "~ 1", "~ time"), cohort, "time")
    assert load_new_subjects(DataSettings(**keys), [design], frame).warnings == ()


def test_an_id_that_would_fill_the_memory_is_refused():
    with pytest.raises(DataError, match="an id may have 200 characters, unlike row 4"):
        load(edited(PBC, 3, id="x" * 201))
