import pandas as pd
import pytest

from copjm.config.loading import load_config
from copjm.data.guessing import guess_config
from copjm.data.loading import load_cohort
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker


def guessed(tmp_path, frame):
    frame.to_csv(tmp_path / "my trial #1.csv", index=False)
    (tmp_path / "c.yaml").write_text(guess_config(tmp_path / "my trial #1.csv"), encoding="utf-8")
    return load_config(tmp_path / "c.yaml")


def cohort_of(config):
    model = config.model
    return load_cohort(config.data, [one_marker(model.longitudinal, model.survival, model.random)])


def test_pbc_is_guessed(tmp_path, pbc):
    config = guessed(tmp_path, pbc)
    assert (config.data.end, config.data.causes) == ("years", {"dead": ("dead",), "transplant": ("transplant",)})
    assert config.model.longitudinal == "log(bili) ~ time + drug + sex + age"
    assert cohort_of(config).event.sum() == 169


def test_dates_odd_names_and_a_censoring_flag_are_guessed(tmp_path, pbc):
    def date(years):
        return pd.Timestamp("1990-01-01") + pd.to_timedelta((years * 365.25).round(), unit="D")

    columns = {"Visit date": date(pbc.time), "Patient No": pbc.id, "Bili: mg #": pbc.bili, "Entry": "1990-01-01"}
    frame = pd.DataFrame({**columns, "Last seen": date(pbc.years), "CNSR": (pbc.status == "alive").astype(int)})
    cohort = cohort_of(guessed(tmp_path, frame))
    assert cohort.event.sum() == 169
    assert cohort.time == pytest.approx(pbc.time.to_numpy(), abs=0.002)


def test_an_entry_and_the_columns_that_change_are_guessed(tmp_path, pbc):
    late = pbc.assign(entry=pbc.id % 2 / 4).query("time >= entry")
    assert set(cohort_of(guessed(tmp_path, late)).entry) == {0, 0.25}
    assert "# time_varying: [albumin, protime]" in (tmp_path / "c.yaml").read_text(encoding="utf-8")
    assert guessed(tmp_path, pbc.assign(entry=pbc.age)).data.entry is None


def test_what_cannot_be_guessed_is_left_to_fill_in(tmp_path, pbc):
    assert guessed(tmp_path, pbc[["id", "time", "bili"]]).data.end == "your_end_column"
    with pytest.raises(DataError, match="2 columns with values"):
        guessed(tmp_path, pbc[["id", "time"]])


@pytest.mark.parametrize(
    ("change", "key", "value"),
    [
        (lambda d: d.rename(columns={"status": "smoking_status"}), "status", "your_status_column"),
        (lambda d: d.drop(columns="years"), "end", "your_end_column"),
        (lambda d: d.drop(columns="years").assign(year=1974 + d.id % 10), "end", "your_end_column"),
        (lambda d: d.assign(years=d.years / 3), "end", "your_end_column"),
        (lambda d: d.drop(columns="time").assign(visit=d.groupby("id").cumcount()), "time", "your_time_column"),
        (lambda d: d.rename(columns={"id": "code name"}).assign(STUDYID=d.id % 2), "id", "your_id_column"),
        (lambda d: d.assign(status=1 + (d.status == "dead")), "events", ("your_event_value",)),
        (lambda d: d.drop(columns="status").assign(cens=d.id % 2), "events", ("your_event_value",)),
        (lambda d: d.rename(columns={"status": "endpoint", "bili": "measure"}), "where", {}),
        (
            lambda d: d.melt(["id", "time", "years", "status"], ["bili", "albumin"], "test"),
            "where",
            {"test": ("bili",)},
        ),
    ],
    ids=range(10),
)
def test_a_guess_needs_the_name_and_the_values(tmp_path, pbc, change, key, value):
    assert getattr(guessed(tmp_path, change(pbc)).data, key) == value


def test_a_start_and_a_stop_that_add_nothing_are_passed_over(tmp_path, pbc):
    stop = pbc.groupby("id").time.shift(-1).fillna(pbc.years)
    frame = pbc.assign(start=pbc.time, stop=stop, event=((stop == pbc.years) & (pbc.status == "dead")).astype(int))
    data = guessed(tmp_path, frame).data
    assert (data.time, data.end, data.start) == ("time", "years", None)
