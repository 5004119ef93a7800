"""The figures of a real data set, and of its subjects."""

import logging

import numpy as np
import pytest

import copjm
from copjm.api.fits import stored_fits
from copjm.api.results import predictions_of
from copjm.errors import ConfigError
from copjm.parallel import Workers
from copjm.report.figures import patients
from copjm.report.figures.drawing import charts_of, draw_figures
from copjm.report.figures.marks import styles_of
from copjm.store.permissions import ANYONE
from tests.report.test_figures_study import ODD, STUDY, lines_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    return copjm.simulate(STUDY)


@pytest.fixture(scope="module")
def summary(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    data.to_csv(folder / "visits.csv", index=False)
    config = {
        "data": {"file": str(folder / "visits.csv")},
        "prediction": {"landmarks": [1, 2], "window": 2, "validation": "apparent"},
    }
    config |= {key: STUDY[key] for key in ("model", "candidates")}
    return copjm.run(config, folder / "out", jobs=1, figures=False)


@pytest.fixture(scope="module")
def follower(data):
    """The visits of a subject who is followed to the end, under an awkward id."""
    return data[data["id"] == data.loc[data["end"].idxmax(), "id"]].assign(id=r"../$\x$")


def predictions(summary, visits, landmarks, names=()):
    return [predictions_of(model, visits, landmarks, None) for model in stored_fits(summary.path, names)]


def test_every_figure_is_written(summary):
    drawn = draw_figures(summary, Workers())
    assert {each.name: each.section for each in drawn} == {
        "mean": "estimates",
        "baseline": "estimates",
        "tau": "tau",
        "accuracy": "prediction",
        "calibration": "prediction",
        "residuals": "diagnostics",
    }
    files = {f"{each.name}.{kind}" for each in drawn for kind in ("png", "pdf")}
    assert {path.name for path in (summary.path / "figures").iterdir()} == files


def test_accuracy_and_calibration_show_their_tables(summary):
    figures = {chart.name: chart.draw() for chart in charts_of(summary) if chart.section == "prediction"}
    for name in (ODD, "RJM"):
        colour = styles_of(summary.folder)[name].colour
        rows = summary["accuracy"][summary["accuracy"]["candidate"] == name]
        for panel, measure in zip(figures["accuracy"].axes, ("auc", "pe"), strict=True):
            _, bars, points = lines_of(panel, colour)
            np.testing.assert_array_equal(points.get_ydata(), rows[measure])
            np.testing.assert_array_equal(bars.get_ydata()[1::3], rows[f"{measure}_upper"])
        rows = summary["calibration"][summary["calibration"]["candidate"] == name].query("landmark == 2")
        panel = figures["calibration"].axes[1]
        np.testing.assert_allclose(
            lines_of(panel, colour)[1].get_xydata() ** 2, 100 * (1 - rows[["predicted", "observed"]])
        )
        np.testing.assert_allclose(
            [int(label.get_text()) for label in panel.get_xticklabels()], panel.get_xticks() ** 2
        )


def test_a_subjects_files_stay_in_the_folder(summary, follower, tmp_path):
    paths = patients.plot_patients(predictions(summary, follower, [1.5, 3.5]), [], [], 20, 1, tmp_path, ANYONE)
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert [path.suffix for path in paths] == [".png", ".pdf"]


@pytest.mark.parametrize(("horizons", "windows"), [([5], []), ([], [1.2])])
def test_curves_run_from_the_landmark_to_the_printed_prediction(summary, follower, monkeypatch, horizons, windows):
    figures = []
    monkeypatch.setattr(patients, "write_figure", lambda draw, *_: figures.append(draw()) or ())
    (only,) = predictions(summary, follower, [1.5, 3.5], ("RJM",))
    patients.plot_patients([only], horizons, windows, 0, 1, summary.path / "figures")

    colour, panels = styles_of(summary.folder)["RJM"].colour, figures[0].axes
    for marker, survival, row in zip(
        panels[:2], panels[2:], only.survival(horizons, windows, 0).itertuples(), strict=True
    ):
        (curve,) = lines_of(survival, colour)
        np.testing.assert_allclose(curve.get_xydata()[[0, -1]], [[row.landmark, 1], [row.horizon, row.survival]])
        used = follower.loc[follower["time"] <= row.landmark, ["time", "y"]]
        np.testing.assert_array_equal(lines_of(marker, "#000000")[0].get_xydata(), used)


def test_a_visit_just_after_the_landmark_is_pointed_out(summary, follower, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("copjm"), "propagate", True)
    patients.plot_patients(predictions(summary, follower, [follower["time"].iloc[2] - 1e-4]), [5], [], 0, 1, tmp_path)
    assert "just after the landmark" in caplog.text


def test_too_many_subjects_or_landmarks_are_refused(summary, data, follower, tmp_path):
    with pytest.raises(ConfigError, match="--id"):
        patients.plot_patients(predictions(summary, data, [1]), [], [], 0, 1, tmp_path)
    with pytest.raises(ConfigError, match="12 landmarks, not 13"):
        patients.plot_patients(predictions(summary, follower, np.linspace(1, 4, 13).tolist()), [], [], 0, 1, tmp_path)
    assert not list(tmp_path.iterdir())
