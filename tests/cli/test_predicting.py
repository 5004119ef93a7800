import io
import shutil
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import copjm
from copjm.cli.main import app

PBC = Path(copjm.__file__).parent / "templates" / "pbc.csv"
CONFIG = """
data: {file: pbc.csv, end: years, events: [dead, transplant]}
model: {longitudinal: "log(bili) ~ bs(time, df=4) + sex + scale(age)", survival: ~ sex + age}
candidates: {R: {family: independence}, G: {family: gaussian, tau: {basis: 2}}}
"""


def copjm_(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def patients():
    return pd.read_csv(PBC, dtype={"id": str}).query("id in ['1', '2', '3', '4']")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Moved, with the data and the config deleted."""
    folder = tmp_path_factory.mktemp("fit")
    shutil.copy(PBC, folder)
    (folder / "c.yaml").write_text(CONFIG)
    assert copjm_("fit", folder / "c.yaml", "--out", folder / "out", "--jobs", 1).exit_code == 0
    moved = shutil.move(folder / "out", tmp_path_factory.mktemp("moved"))
    shutil.rmtree(folder)
    return moved


@pytest.fixture
def predict(results, tmp_path):
    def run(frame, options="--landmark 2 --horizon 5", *more, out=results):
        frame.to_csv(tmp_path / "new.csv", index=False)
        arguments = ["--data", tmp_path / "new.csv", "--format", "csv", "--draws", 50, *options.split(), *more]
        result = copjm_("predict", out, *arguments)
        result.table = None if result.exit_code else pd.read_csv(io.StringIO(result.stdout), dtype={"id": str})
        return result

    return run


def test_only_subjects_at_risk_are_predicted(predict, patients):
    result = predict(patients)
    table = result.table
    assert result.stdout.startswith("candidate,id,landmark,horizon,survival,lower,upper\n")
    assert list(zip(table.candidate, table.id, strict=True)) == [(name, id) for name in "RG" for id in "234"]
    assert "Not at risk at 2, so not predicted (1): 1." in result.stderr
    assert ((table.lower < table.survival) & (table.survival < table.upper)).all()


def test_order_follow_up_and_later_visits_do_not_matter(predict, patients):
    expected = predict(patients).table
    bare = patients.query("id != '1' and time <= 2").drop(columns=["years", "status"])
    assert_frame_equal(predict(bare[::-1]).table, expected)


def test_one_patient_is_predicted_as_among_others(predict, patients):
    expected = predict(patients).table.query("id == '4'").reset_index(drop=True)
    for alone in (predict(patients[patients.id == "4"]), predict(patients, "--landmark 2 --horizon 5 --id 4")):
        assert alone.table.survival.to_numpy() == pytest.approx(expected.survival, abs=1e-9)


def test_landmark_zero_has_everyone_at_risk(predict, patients):
    table = predict(patients[patients.time == 0], "--landmark 0 --horizon 0,2 --candidate G").table
    assert table.id.tolist() == list("11223344")
    assert table.survival[::2].tolist() == [1] * 4
    assert table.survival[1::2].between(0, 1, "neither").all()


def test_a_horizon_past_follow_up_warns(predict, patients):
    assert "past the largest follow-up" in predict(patients, "--landmark 2 --horizon 15").stderr


def test_two_tables(predict, patients, tmp_path):
    patients.drop_duplicates("id")[["id", "years", "status", "sex", "age"]].to_csv(tmp_path / "s.csv", index=False)
    split = predict(patients[["id", "time", "bili"]], "--landmark 2 --window 3", "--subjects", tmp_path / "s.csv")
    assert_frame_equal(split.table, predict(patients).table)


def test_dates(predict, tmp_path):
    pbc = pd.read_csv(PBC, dtype={"id": str})
    days = (pbc[["time", "years"]] * 365.25).round()
    entry = pd.Timestamp("1980-01-25") + pd.to_timedelta(pbc.id.astype(int), "D")
    dated = pbc.assign(entry=entry, **{name: entry + pd.to_timedelta(days[name], "D") for name in days})
    model = copjm.fit(dated, "log(bili) ~ time", end="years", events="dead", origin="entry", unit="years", jobs=1)
    model.save(tmp_path / "dated")
    plain = copjm.fit(pbc.assign(**days / 365.25), "log(bili) ~ time", end="years", events="dead", jobs=1)
    new = dated[dated.id == "2"].drop(columns=["years", "status"])
    new = new.assign(**{name: new[name].dt.strftime("%d/%m/%Y") for name in ("entry", "time")})
    expected = plain.predict(pbc.assign(**days / 365.25)[pbc.id == "2"], 2, 5, draws=0).survival.item()
    assert predict(new, out=tmp_path / "dated").table.survival.item() == pytest.approx(expected, abs=1e-6)


def test_event_times_and_the_marker(predict, patients):
    times = predict(patients, "--landmark 2 --show event-time --until 40").table
    assert (times["median"] > 2).all()
    marker = predict(patients, "--landmark 2 --window 4 --show marker --candidate G --id 2").table
    assert (marker.time.max(), marker.observed.count()) == (6, 3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(sex="other"), "--landmark 2", "'other'"),
        (lambda d: d.drop(columns="age"), "--landmark 2", "no column 'age'"),
        (lambda d: d, "--landmark 20 --horizon 21", "No subject is at risk"),
        (lambda d: d, "--landmark 2 --id 9", "no subject 9"),
        (lambda d: d, "--candidate GG", "'G'"),
        (lambda d: d, "--landmark soon", "--landmark takes a time"),
        (lambda d: d, "--landmark 2 --horizon nan --show marker", "finite"),
    ],
)
def test_mistakes_are_named(predict, patients, change, options, message):
    result = predict(change(patients), options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
