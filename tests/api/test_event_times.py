"""Expected and median event times come from the curve up to `until`, and many predictions come in batches."""

import math
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import copjm
from copjm.analysis import predictions
from copjm.api.results import predictions_of
from copjm.prediction import uncertainty
from tests.field.trial import YEARS, command

LAST = YEARS["end"].max()
NEW = pd.DataFrame({"id": ["well", "ill"], "time": 1.0, "bili": [0.4, 20.0], "age": [30, 60]}).sort_values("id")
MODEL = {"longitudinal": "log(bili) ~ time", "survival": "~ age", "hazard": {"pieces": 1}, "jobs": 1}


@pytest.fixture(scope="module")
def fit():
    return copjm.fit(YEARS, **MODEL)


@pytest.fixture(scope="module")
def competing():
    table = YEARS.assign(status=YEARS["status"] * (1 + YEARS["id"] % 2))
    return copjm.fit(table, **MODEL, causes={"odd": [2], "even": [1]}, family="independence", random="~ 1")


@pytest.mark.parametrize("until", [None, 3, 40])
def test_with_a_constant_hazard_they_have_a_closed_form(until):
    fit = copjm.fit(YEARS, **MODEL, family="independence", random="~ 1")
    rate = -np.log(fit.predict(NEW, window=1, method="first-order", draws=0)["survival"])
    found, stop = fit.event_time(NEW, method="first-order", until=until), until or LAST
    assert (found["until"] == stop).all()
    assert_allclose(found["expected"], 1 - np.expm1(-rate * (stop - 1)) / rate, rtol=1e-6)
    assert_allclose(found["median"], np.where((median := 1 + np.log(2) / rate) <= stop, median, np.nan))
    whole = fit.event_time(NEW, method="first-order", until=math.inf)
    assert_allclose(whole[["expected", "median"]].T, [1 + 1 / rate, median], rtol=1e-6)


@pytest.mark.parametrize("name", ["fit", "competing"])
def test_by_default_the_expected_time_is_the_area_within_the_data(name, request, caplog):
    model, times = request.getfixturevalue(name), np.linspace(1, LAST, 201)
    caplog.clear()
    found = model.event_time(NEW)
    curves = model.predict(NEW, horizon=times, draws=0)["survival"].to_numpy().reshape(2, -1)
    assert_allclose(found["expected"], 1 + simpson(curves, x=times), rtol=2e-4)
    assert found["median"].isna().tolist() == (curves[:, -1] > 0.5).tolist() == [False, True]
    assert "largest follow-up" not in caplog.text


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--show event-time --until 30", 0, "until 30, past the largest follow-up"),
        ("--show event-time --until inf --method first-order", 0, "until inf, past the largest follow-up"),
        ("--show event-time --until 0.5", 2, "Give a later `until`"),
        ("--show event-time --landmark 20", 2, "Give a later `until`"),
        ("--show event-time --landmark 20 --until 25", 0, "counts the time up to 25"),
        ("--show event-time --until nan", 2, "above 0, or inf"),
        ("--until 5", 2, "--until is for --show event-time"),
    ],
)
def test_the_flag(fit, tmp_path, options, status, words):
    fit.save(tmp_path / "out")
    NEW.to_csv(tmp_path / "new.csv", index=False)
    result = command("predict", tmp_path / "out", "--data", tmp_path / "new.csv", *options.split())
    assert (result.exit_code, words in result.stderr) == (status, True), result.stderr


@pytest.mark.parametrize("name", ["fit", "competing"])
def test_smaller_batches_give_the_same_predictions(name, request, monkeypatch):
    model, asked = request.getfixturevalue(name), {"landmark": [1, 2], "horizon": [1.5, 3, 4, 6, 8], "draws": 40}
    whole = model.incidence(NEW, **asked)
    monkeypatch.setattr(predictions, "_HORIZONS_AT_ONCE", 2)
    monkeypatch.setattr(predictions, "effort", lambda *_: 10**6)
    monkeypatch.setattr(uncertainty, "_HORIZONS_AT_ONCE", 3)
    monkeypatch.setattr(uncertainty, "_ENTRIES_AT_ONCE", 32)
    pd.testing.assert_frame_equal(model.incidence(NEW, **asked), whole, atol=1e-4)  # what exact promises


def test_progress_is_shown_in_steps_and_reaches_its_total(fit):
    shown = {}

    @contextmanager
    def progress(description, total):
        yield (steps := []).append
        shown[description.split(",")[0]] = len(steps) > 1, sum(steps) == total

    made = predictions_of(fit, YEARS.query("end > 2"), 1, None, progress=progress)
    made.survival(np.linspace(1, 2, 200).tolist(), draws=20)
    made.event_times(until=1.1)
    assert shown == dict.fromkeys(["Predicting", "Drawing intervals", "Event times"], (True, True))


@pytest.mark.parametrize("many", ["horizon", "window", "landmark"])
def test_too_many_predictions_are_refused_before_any_is_made(fit, many):
    with pytest.raises(copjm.ConfigError, match="the limit is 2,000,000"):
        fit.predict(YEARS.drop(columns=["end", "status"]), **{"landmark": 0, many: np.linspace(0, 5, 60_000)})


def test_sixty_thousand_horizons_or_landmarks_work(fit, caplog):
    times, options = np.linspace(1, 5, 60_000), {"method": "first-order", "draws": 0}
    for asked in ({"horizon": times}, {"landmark": times - 1, "horizon": 5}):
        assert len(fit.predict(NEW[:1], **asked, **options)) == 60_000
    assert caplog.text.count("no measurement up to the landmarks") == 1
