"""The statistics and labels that figures are made of."""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.cbook import boxplot_stats
from matplotlib.figure import Figure

from copjm.report.figures.charts import write_figure
from copjm.report.figures.marks import TRUTH, boxes, five_numbers, styles_of
from copjm.report.figures.panel_grid import PanelGrid, shortened
from copjm.report.figures.performance import zip_of
from copjm.report.figures.residuals import cloud, nelson_aalen
from copjm.store.folder import Folder
from tests.report.wald import wald

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("size", [1, 2, 7, 500])
def test_boxes_are_tukeys(size):
    values = np.random.default_rng(0).standard_t(2, size)
    (expected,) = boxplot_stats(values)
    np.testing.assert_allclose(five_numbers(values), [expected[key] for key in ("whislo", "q1", "med", "q3", "whishi")])


@pytest.mark.parametrize("impossible", [1, 40, 300])
def test_values_off_the_scale_become_an_arrowhead(impossible):
    panel = Figure().add_subplot()
    boxes(panel, [(0, np.array([*[-np.inf] * impossible, *np.linspace(0, 1, 100), 1e9]), TRUTH)], 0.5)
    assert {"v", "^"} <= {line.get_marker() for line in panel.lines}
    assert np.ptp(panel.get_ylim()) < 3


def test_a_thinned_zip_keeps_the_share_that_covers():
    error = np.random.default_rng(0).normal(1, 1, 100_000)
    thinned = zip_of(wald(error, np.ones(len(error))), 0)
    assert len(thinned.centile) == 200
    assert thinned.covers.mean() == pytest.approx((np.abs(error) <= 1.96).mean(), abs=1 / 200)


def test_a_thinned_cloud_keeps_its_extremes_and_takes_its_trend_from_every_point():
    x, y = np.random.default_rng(0).normal(size=(2, 120_000))
    thinned = cloud(x, y)
    assert thinned.points.shape[1] < 2100
    assert {y.min(), y.max()} <= set(thinned.points[1])
    np.testing.assert_allclose(thinned.trend[1], y[np.argsort(x)].reshape(12, -1).mean(axis=1))


def test_the_rounding_of_equal_fitted_values_makes_no_trend():
    fitted = np.repeat([0.1, 0.7], 300)
    observed = fitted + np.random.default_rng(0).normal(size=600)
    residual = observed - fitted
    assert len(set(observed - residual)) > 2
    means = [[0.1, 0.7], residual.reshape(2, -1).mean(axis=1)]
    np.testing.assert_allclose(cloud(observed - residual, residual).trend, means)


def test_the_cumulative_hazard_allows_for_ties_censoring_and_missing_residuals():
    residual, event = np.array([1, 1, 2, 3, *[4] * 9, np.nan]), np.array([1, 1, 0, 1, *[1] * 9, 1])
    steps = nelson_aalen(residual, event)
    np.testing.assert_allclose(steps[["residual", "hazard"]], [[1, 2 / 13], [3, 2 / 13 + 1 / 10]])


def test_twelve_candidates_differ_in_colour_and_in_shape(tmp_path):
    styles = [style for name, style in styles_of(Folder(tmp_path), "abcdefghijkl").items() if name != "EJM"]
    assert len({style.colour for style in styles}) == len({style.marker for style in styles}) == 12


def test_long_names_stay_distinct():
    names = [f"{'a' * 40}{k}{'m' * 40}{j}{'z' * 40}" for k, j in ((1, 1), (2, 1), (2, 2))]
    assert shortened(names[:2], 20) == ["aaaaaa…aaaaa1mmmmmm…", "aaaaaa…aaaaa2mmmmmm…"]
    labels = shortened(names * 2, 20)
    assert labels[:3] == labels[3:]
    assert len(set(labels)) == 3
    assert max(map(len, labels)) <= 20


def test_long_labels_stay_on_the_sheet():
    names = [f"{k} the Gaussian copula model with {'a rather long name ' * 3}" for k in range(12)]
    legend = [(name, TRUTH) for name in names]
    with mpl.rc_context({"font.size": 8, "ytick.labelsize": 7}):
        figure = PanelGrid(names[:6], 6, xlabel="x", ylabel="y", rows=names, legend=legend, heading=names[0] * 3).figure
        drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_a_users_settings_neither_change_a_figure_nor_are_changed(tmp_path):
    def draw():
        return PanelGrid(["a"], 1, xlabel="x", ylabel="y").figure

    plain = [path.read_bytes() for path in write_figure(draw, tmp_path, "plain")]
    with mpl.rc_context({"text.usetex": True, "savefig.bbox": "tight", "axes.facecolor": "black"}):
        assert [path.read_bytes() for path in write_figure(draw, tmp_path, "styled")] == plain
        assert mpl.rcParams["text.usetex"]
