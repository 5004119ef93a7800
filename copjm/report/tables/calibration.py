"""Predicted against observed risk, for a data set or a study."""

import pandas as pd

from copjm.prediction.calibration import GROUPS
from copjm.report.few_fits import with_marks
from copjm.report.summary import Summary
from copjm.report.tables.analysis.validation import by_scheme
from copjm.report.tables.model import Column, Flagged, Heading, Note, Row, Table, Topic, stub_columns
from copjm.report.tables.numbers import MISSING, fixed, short
from copjm.report.tables.study.performance import by_setting, data_heading
from copjm.report.tables.wording import next_visit_note

_OF_THE_EVENT = "risk (%) of an event", "Kaplan-Meier"
_OF_A_CAUSE = "cumulative incidence (%) of a cause", "Aalen-Johansen"
_COLUMNS = [Column(name, f"Group {k + 1}") for k in range(GROUPS) for name in ("Pred.", "Obs.")]


def calibration(summary: Summary) -> Topic:
    prediction, frame = summary._folder.config.assessment, summary["calibration"]
    assert prediction is not None
    blocks: dict[str, list[Row | Heading]] = {}
    if summary.is_study:
        for title, in_setting in by_setting(with_marks(frame, summary["status"]), summary._folder.config.causes):
            cells = in_setting.groupby("copula", sort=False)
            blocks[title] = [row for copula, in_cell in cells for row in (data_heading(copula), *_rows(in_cell))]
    else:
        blocks = {title: _rows(own) for title, own in by_scheme(frame).items()}
    risk, estimator = _OF_A_CAUSE if "cause" in frame else _OF_THE_EVENT
    notes: list[Note] = [
        f"The {risk} from the landmark t to t + {prediction.window:g}. Each candidate puts the subjects "
        f"in {GROUPS} groups of about equal size, from its highest risks to its lowest. Pred. is a group's mean "
        f"prediction, and Obs. its {estimator} estimate, which allows for censoring."
        + (" Both are pooled over the test data sets." if summary.is_study else ""),
        "A star (*) marks a prediction outside the 95% interval of the observed risk, as about one in 20 is by chance. "
        f"The intervals are in calibration.csv. {next_visit_note(prediction)}",
    ]
    if prediction.method == "first-order":
        notes.append("First-order predictions tend to be too extreme even under the true model; method: exact is not.")
    tables = [Table(title, [*stub_columns(""), *_COLUMNS], rows) for title, rows in blocks.items()]
    return Topic("calibration", "Calibration", tables, notes)


def _rows(frame: pd.DataFrame) -> list[Row | Heading]:
    rows: list[Row | Heading] = []
    for landmark, at_landmark in frame.groupby("landmark", sort=False):
        rows.append(Heading(f"t={short(landmark)}"))
        for candidate, own in at_landmark.groupby("candidate", sort=False):
            cells = [MISSING] * len(_COLUMNS)
            for row in own.itertuples():
                predicted, observed = (fixed(100 * (1 - each), 1) for each in (row.predicted, row.observed))
                outside = row.predicted < row.lower or row.predicted > row.upper
                cells[2 * row.group - 2 : 2 * row.group] = Flagged(predicted) if outside else predicted, observed
            rows.append((candidate, *cells))
    return rows
