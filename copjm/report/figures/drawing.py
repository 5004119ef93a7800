"""Draws the figures that apply to a summary, and removes those that no longer do."""

from functools import partial
from pathlib import Path

from joblib import parallel_config

from copjm.parallel import Workers, results_of, usable_cpus
from copjm.report.figures import calibration
from copjm.report.figures.charts import Chart, write_figure
from copjm.report.figures.observed import baseline, curves, residuals, validation
from copjm.report.figures.simulated import boxplots, factorial, forests, tau, zips
from copjm.report.figures.styles import styles_of
from copjm.report.summary import Summary
from copjm.store.layout import ABOUT_SUBJECTS, FIGURES, figure_files
from copjm.store.permissions import ANYONE, Readers

# Each kind of figure, and the table that it draws.
_OF_STUDY = dict.fromkeys(
    [forests.bias, forests.coverage, zips.gamma, factorial.nested_loops, factorial.power_curves], "performance"
)
_OF_STUDY |= {tau.against_truth: "tau", boxplots.densities: "status", boxplots.metrics: "grades"}
_OF_STUDY |= {calibration.by_cell: "calibration"}
_OF_DATA = {curves.mean: "mean", baseline.hazard: "baseline", curves.tau: "tau", validation.over_landmarks: "accuracy"}
_OF_DATA |= {calibration.by_scheme: "calibration", residuals.by_candidate: "residuals"}
_SECONDS_A_PANEL = 0.04
_SECONDS_TO_IMPORT = 2.0  # what a worker spends on Matplotlib, beyond its usual start


def draw_figures(summary: Summary, workers: Workers) -> list[Chart]:
    """Into OUT/figures/, in the order in which to show them."""
    folder, charts = summary.path / "figures", charts_of(summary)
    readers = ANYONE if summary.is_study else summary._folder.readers
    largest_first = sorted(charts, key=lambda chart: -chart.panels)
    seconds = _SECONDS_A_PANEL * sum(chart.panels for chart in charts) - _SECONDS_TO_IMPORT
    with parallel_config("loky"):  # whatever the user chose: the files belong here, and Matplotlib is not thread-safe
        processes = min(workers.processes(len(charts), seconds), usable_cpus())
        with results_of(partial(_draw, folder, readers), largest_first, processes) as results:
            drawn = {png.stem for png, _ in results}
    summary._folder.files.delete(*(path for path in figure_files(summary.path, *FIGURES) if path.stem not in drawn))
    return charts


def charts_of(summary: Summary) -> list[Chart]:
    """Those that share a name are numbered."""
    summary, styles = summary._shown, styles_of(summary._folder)
    by_name: dict[str, list[Chart]] = {}
    for kind, table in (_OF_STUDY if summary.is_study else _OF_DATA).items():
        for chart in kind(summary[table], summary, styles) if table in summary.tables else ():
            by_name.setdefault(chart.name, []).append(chart)
    return [
        chart._replace(name=f"{name}-{number}") if len(charts) > 1 else chart
        for name, charts in by_name.items()
        for number, chart in enumerate(charts, start=1)
    ]


def _draw(folder: Path, readers: Readers, chart: Chart) -> tuple[Path, Path]:
    return write_figure(chart.draw, folder, chart.name, readers if chart.kind in ABOUT_SUBJECTS else ANYONE)
