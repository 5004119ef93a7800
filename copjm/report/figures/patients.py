"""A subject's measurements, fitted trajectory and predicted survival or incidences at successive landmarks."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from copjm.analysis.predictions import Predictions
from copjm.data.cohort import Cohort
from copjm.errors import ConfigError
from copjm.model.arrays import Floats
from copjm.report.figures.charts import write_figure
from copjm.report.figures.marks import (
    GUIDE,
    Fill,
    Style,
    Styles,
    band,
    chosen,
    fills_of,
    legend_of,
    limits_of,
    styles_of,
)
from copjm.report.figures.panel_grid import Legend, PanelGrid
from copjm.store.files import WrittenFiles
from copjm.store.folder import Folder
from copjm.store.layout import digest, slug
from copjm.store.permissions import OWNER, Readers

_log = logging.getLogger(__name__)

_MOST_SUBJECTS, _MOST_LANDMARKS, _MOST_COLUMNS = 40, 12, 4
_MOST_STACKED = 8  # candidates
_CURVE_POINTS = 61
_A_HAIR = 5e-4  # of a landmark: about what rounding to four digits takes off
_USED, _LATER = Style("#000000", None, "o"), Style("#AAAAAA", None, "s")
_LANDMARK, _END = GUIDE._replace(dashes=(2, 3)), Style("#000000", (6, 2, 1, 2), "", 0.9)
_EVENT_FREE = Fill("#F4F4F4")
_HEADROOM, _LEAST_TOP = 1.3, 0.01  # of the axis, over the highest stack


class _Patient(NamedTuple):
    id: str
    measurements: dict[str, tuple[Floats, Floats]]  # times and values, for each scale that a candidate puts them on
    trajectories: pd.DataFrame
    predicted: pd.DataFrame  # survival or, with causes, their incidences
    end: float  # not finite where it is unknown
    ending: str
    causes: tuple[str, ...]


class _Row(NamedTuple):
    label: str
    draw: Callable[[Axes, float], None]  # one panel, at its landmark
    title: str = ""


def require_room(predictions: list[Predictions]) -> None:
    """Refuses more subjects, landmarks or candidates than the figures can show."""
    first = predictions[0]
    subjects, landmarks = np.unique(first.subject, return_counts=True)
    if len(subjects) > _MOST_SUBJECTS:
        raise ConfigError(
            f"--plot draws a figure for each subject, and {len(subjects):,} are too many. "
            f"Choose up to {_MOST_SUBJECTS} with --id."
        )
    if landmarks.max() > _MOST_LANDMARKS:
        raise ConfigError(f"--plot has room for {_MOST_LANDMARKS} landmarks, not {landmarks.max()}. Give fewer.")
    if first.fitted.facts.causes and len(predictions) > _MOST_STACKED:
        raise ConfigError(
            f"--plot has room for the incidences of {_MOST_STACKED} candidates, not {len(predictions)}. "
            "Choose some with --candidate."
        )


def plot_patients(
    predictions: list[Predictions],
    horizons: Sequence[float] | None,
    windows: Sequence[float] | None,
    draws: int,
    seed: int,
    folder: Path,
    readers: Readers = OWNER,
) -> list[Path]:
    """Writes each subject's PNG and PDF. Curves run to the last horizon or window, or else to the last follow-up."""
    require_room(predictions)
    first = predictions[0]
    subjects, causes = np.unique(first.subject), tuple(first.fitted.facts.causes)
    files = [_file_name(first, subject, readers) for subject in subjects]
    figures = [folder / f"{name}.{kind}" for name in files for kind in ("png", "pdf")]
    WrittenFiles(folder.parent).refuse_clashes(figures, "")
    times = _filled(horizons, np.unique(first.landmark)), _filled(windows, np.zeros(1))
    predicted = pd.concat(
        each.incidence(*times, draws=0) if causes else each.survival(*times, draws, seed) for each in predictions
    )
    trajectories = pd.concat(each.marker().assign(response=_response(each)) for each in predictions)
    names = [each.fitted.name for each in predictions]
    styles = chosen(styles_of(Folder(folder.parent), names), names)
    paths: list[Path] = []
    with first.progress("Plotting", len(subjects)) as advance:
        for subject, file in zip(subjects, files, strict=True):
            name = str(first.cohort.ids[subject])
            patient = _Patient(
                name,
                {_response(each): _measurements(each, name) for each in predictions},
                trajectories[trajectories["id"] == name],
                predicted[predicted["id"] == name],
                float(first.cohort.end[subject]),
                _ending(first.cohort, subject),
                causes,
            )
            _warn_of_near_misses(patient)
            paths += write_figure(partial(_draw, patient, styles), folder, file, readers)
            advance(1)
    return paths


def _file_name(predictions: Predictions, subject: int, readers: Readers) -> str:
    """Names a subject's figure. Anyone may list the folder, so the ids of a private file stay out of the names."""
    name = str(predictions.cohort.ids[subject])
    values = [each.tolist() for each in _measurements(predictions, name)]
    return f"subject-{slug(name) if readers.are_anyone else digest([name, *values], 16)}"


def _ending(cohort: Cohort, subject: int) -> str:
    if not cohort.event[subject]:
        return "Last seen"
    return "Event" if cohort.cause is None else f"Event: {cohort.causes[cohort.cause[subject] - 1]}"


def _filled(times: Sequence[float] | None, starts: Floats) -> list[float] | None:
    """Returns the times, and enough before them to draw a curve from each start."""
    if not times:
        return None
    if not starts.max() <= (last := max(times)) < np.inf:
        return list(times)  # for `survival` to refuse
    return [*times, *starts, *np.linspace(starts.min(), last, _CURVE_POINTS)]


def _response(predictions: Predictions) -> str:
    (marker,) = predictions.fitted.design.markers
    return marker.response


def _measurements(predictions: Predictions, name: str) -> tuple[Floats, Floats]:
    (matrices,) = predictions.matrices.markers
    rows = predictions.cohort.ids[matrices.subject] == name
    return matrices.time[rows], matrices.y[rows]


def _warn_of_near_misses(patient: _Patient) -> None:
    """Warns of a visit that seems to lie on the landmark's line, but is just after it."""
    times, _ = next(iter(patient.measurements.values()))
    for landmark in patient.predicted["landmark"].unique():
        for time in times[(times > landmark) & (times <= landmark * (1 + _A_HAIR))]:
            _log.warning(
                "Subject %s's visit at %s is just after the landmark %s, so that prediction does not use it.",
                *(patient.id, float(time), float(landmark)),
            )


def _draw(patient: _Patient, styles: Styles) -> Figure:
    """Draws a column for each landmark: the marker above, and below it survival or each candidate's incidences."""
    landmarks, last = np.unique(patient.predicted["landmark"]), patient.predicted["horizon"].max()
    lines = -(-len(landmarks) // _MOST_COLUMNS)
    columns = -(-len(landmarks) // lines)
    rows = [_Row(response, partial(_marker, patient, response, styles)) for response in patient.measurements]
    if patient.causes:
        rows += [_Row("Cumulative incidence", partial(_stack, patient, name), name) for name in styles]
    else:
        rows.append(_Row("Survival probability", partial(_survival, patient, styles)))
    places = [  # None for a gap in the last line
        (landmarks[k] if k < len(landmarks) else None, row)
        for start in range(0, len(landmarks), columns)
        for row in rows
        for k in range(start, start + columns)
    ]
    titles = ["" if at is None else f"Landmark {at:g}" if row is rows[0] else row.title for at, row in places]
    legend, heading = _legend(patient, styles, landmarks[0], last), f"Subject {patient.id}"
    grid = PanelGrid(titles, columns, xlabel="Time", ylabel="", legend=legend, heading=heading, height=1.5)
    for place, (panel, (landmark, row)) in enumerate(zip(grid.panels, places, strict=True)):
        if landmark is None:
            panel.remove()
            continue
        panel.set_xlim(limits_of([0, last], margin=0.02))
        row.draw(panel, landmark)
        panel.axvline(landmark, **_LANDMARK.line)
        if patient.end <= last:
            panel.axvline(patient.end, **_END.line)
        if place % columns == 0:
            grid.label(panel, "", row.label)
    return grid.figure


def _legend(patient: _Patient, styles: Styles, first: float, last: float) -> Legend:
    legend: list[tuple[str, Style | Fill]] = [*legend_of(styles, styles, marker=""), ("Measured", _USED)]
    if any(((times > first) & (times <= last)).any() for times, _ in patient.measurements.values()):
        legend.append(("Measured later", _LATER))
    legend.append(("Landmark", _LANDMARK))
    if patient.end <= last:
        legend.append((patient.ending, _END))
    return [*legend, *fills_of(patient.causes).items(), ("Event-free", _EVENT_FREE)] if patient.causes else legend


def _marker(patient: _Patient, response: str, styles: Styles, panel: Axes, landmark: float) -> None:
    (times, values), curves = patient.measurements[response], patient.trajectories
    curves = curves[curves["response"] == response]
    for name, curve in curves[curves["landmark"] == landmark].groupby("candidate", sort=False):
        panel.plot(curve["time"], curve["fitted"], **styles[name].line, marker="_" if len(curve) == 1 else "", ms=12)
    for rows, style in ((times <= landmark, _USED), (times > landmark, _LATER)):
        panel.plot(times[rows], values[rows], **style.points)
    panel.set_ylim(limits_of(values[times <= panel.get_xlim()[1]], curves["fitted"], margin=0.08))


def _survival(patient: _Patient, styles: Styles, panel: Axes, landmark: float) -> None:
    for name, curve in patient.predicted[patient.predicted["landmark"] == landmark].groupby("candidate", sort=False):
        band(panel, curve, "horizon", "survival", styles[name])
    panel.set_ylim(-0.02, 1.02)


def _stack(patient: _Patient, candidate: str, panel: Axes, landmark: float) -> None:
    """Stacks the causes' incidences. The subject's panels share an axis, which stops short of 1 if risks are small."""
    every, lower = patient.predicted, 0.0
    own = every[(every["candidate"] == candidate) & (every["landmark"] == landmark)]
    times, curves = own["horizon"].unique(), dict(iter(own.groupby("cause")["incidence"]))
    for cause, fill in fills_of(patient.causes).items():
        upper = lower + curves[cause].to_numpy()
        panel.fill_between(times, lower, upper, **fill.area)
        lower = upper
    panel.fill_between(times, lower, 1, **_EVENT_FREE.area)
    highest = every.groupby(["candidate", "landmark", "horizon"])["incidence"].sum().max()
    panel.set_ylim(0, np.clip(_HEADROOM * highest, _LEAST_TOP, 1))
