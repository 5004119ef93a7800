"""The tables of AUC, prediction error and calibration, for a real data set or a study."""

from collections.abc import Callable, Iterable, Iterator

import pandas as pd

from copjm.config.candidates import TRUE_MODEL
from copjm.config.fitting import Prediction
from copjm.prediction.accuracy import GROUPS
from copjm.report.grouping import by_owner, titled
from copjm.report.measures.performance import with_marks
from copjm.report.summary import Summary
from copjm.report.tables import Column, Flagged, Heading, Note, Number, Row, Table, Topic, stub_columns
from copjm.report.tables.numbers import (
    MISSING,
    beside,
    count,
    count_range,
    fixed,
    interval,
    measured,
    scale_of,
    short,
    with_error,
)
from copjm.report.tables.performance import by_copula, by_setting

_PARAMETERS = {"own": "each replicate's own estimates", "mean": "the mean of each candidate's estimates"}
_METHODS = {
    "first-order": "first-order (at the random effects' posterior mode)",
    "exact": "exact (integrated over the random effects)",
}
_NEXT_VISITS = {
    "never": "covers the whole window, so risks past a visit are not calibrated",
    "expected": "ends at the next visit, whose time is averaged over",
}
_WEIGHTS = {"model": "the model's own predictions", "ipcw": "the inverse probability of censoring (IPCW)"}
_MEASURES = ("auc", "pe")
_APPARENT = "Apparent (not cross-validated)"
_COUNTS = {"at_risk": "At risk", "events": "Events", "unmeasured": "No measurement yet"}
_OF_THE_EVENT = "risk (%) of an event", "Kaplan-Meier"
_OF_A_CAUSE = "cumulative incidence (%) of a cause", "Aalen-Johansen"
_GROUP_COLUMNS = [Column(name, f"Group {k + 1}") for k in range(GROUPS) for name in ("Pred.", "Obs.")]


def validated_accuracy(summary: Summary) -> Topic:
    """Returns a real data set's AUC and prediction error, with their intervals and differences."""
    prediction = summary.config.assessment
    assert prediction is not None
    frame, tables = summary["accuracy"], []
    pairs = _by_scheme(summary["differences"]) if "differences" in summary else {}
    for title, rows in _by_scheme(frame).items():
        tables.append(_values(title, rows))
        if rows[["auc_lower", "pe_lower"]].notna().any(axis=None):
            tables.append(_by_landmark(f"{title}: 95% intervals", rows, _intervals))
        if rows["candidate"].nunique() > 1:
            first = rows["candidate"].iloc[0]
            gains = pairs[title][pairs[title]["reference"] == first]
            tables.append(_by_landmark(f"{title}: each candidate minus {first}", gains, _gains))
    notes: list[Note] = [_prediction_note(prediction, "cause" in frame)]
    if "apparent" in set(frame["validation"]):
        notes.append("Apparent measures judge a fit on the subjects that it was fitted to, so they tend to flatter it.")
    if prediction.bootstrap:
        notes.append(
            f"The 95% intervals, in parentheses, are percentiles of {prediction.bootstrap:,} bootstrap resamples of "
            "the subjects, with the predictions held fixed."
            + (" Every pair of candidates is in differences.csv." if frame["candidate"].nunique() > 2 else "")
        )
    for cause, own in by_owner(frame[frame["reason"] != ""], "cause"):
        for reason, rows in own.groupby("reason", sort=False):
            notes.append(f"{titled('Empty at ' + ', '.join(_landmarks(rows)), cause)}: {reason}")
    if (frame["unmeasured"] > 0).any():
        notes.append("Subjects at risk with no measurement yet are assessed too, on their covariates alone.")
    return Topic("accuracy", "Dynamic prediction", tables, notes)


def _by_scheme(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Returns the rows of each scheme of validation and cause, by the title of their table."""
    return {
        titled(_APPARENT if scheme == "apparent" else f"{scheme.capitalize()} cross-validation", cause): own
        for scheme, rows in frame.groupby("validation", sort=False)
        for cause, own in by_owner(rows, "cause")
    }


def _values(title: str, frame: pd.DataFrame) -> Table:
    candidates = frame.groupby("candidate", sort=False)
    shown = [name for name in _COUNTS if name != "unmeasured" or (frame[name] > 0).any()]
    counts = frame.groupby("landmark", sort=False)[shown].max()
    rows: list[Row | Heading] = []
    for measure in _MEASURES:
        rows += [Heading(measure.upper()), *((name, *map(fixed, own[measure])) for name, own in candidates)]
    rows += [Heading("Subjects"), *((_COUNTS[name], *map(count, counts[name])) for name in shown)]
    return Table(title, [*stub_columns(""), *map(Column, _landmarks(frame))], rows)


def _by_landmark(title: str, frame: pd.DataFrame, cells: Callable[[pd.DataFrame, str], Iterable[Number]]) -> Table:
    candidates = frame.groupby("candidate", sort=False)
    rows: list[Row | Heading] = []
    for measure in _MEASURES:
        rows.append(Heading(measure.upper()))
        rows += zip(_landmarks(frame), *(cells(own, measure) for _, own in candidates), strict=True)
    return Table(title, [*stub_columns(""), *(Column(name) for name, _ in candidates)], rows)


def _intervals(own: pd.DataFrame, measure: str) -> Iterable[Number]:
    return map(interval, own[f"{measure}_lower"], own[f"{measure}_upper"])


def _gains(own: pd.DataFrame, measure: str) -> Iterable[Number]:
    lowers, uppers = own[f"{measure}_lower"], own[f"{measure}_upper"]
    scale = scale_of([(uppers - lowers).dropna().median()])
    for value, lower, upper in zip(own[measure], lowers, uppers, strict=True):
        yield beside(measured(value, scale), interval(lower, upper, scale))


def _landmarks(frame: pd.DataFrame) -> list[str]:
    return [f"t={short(time)}" for time in frame["landmark"].unique()]


def study_accuracy(summary: Summary) -> Topic:
    """Returns a study's mean AUC and prediction error on its test data sets."""
    prediction = summary.config.assessment
    assert prediction is not None
    notes: list[Note] = [
        f"The mean (SD) over fresh test data sets. {TRUE_MODEL} is the true model; the candidates predict with "
        f"{_PARAMETERS[prediction.parameters]}.",
        _prediction_note(prediction, "cause" in summary["accuracy"]),
    ]
    simulation = summary.simulations[0]
    if not all(simulation.scenario(name).truth.errors.as_modelled for name in simulation.grid):
        notes.append(f"{TRUE_MODEL} has the true parameters, but takes the errors for independent and normal ones.")
    if any(config.events_of(name) for name, config in summary.folder.candidates.items()):
        notes.append(
            "A candidate that censors the other causes gives 1 - its survival as the incidence. One that pools causes "
            "predicts none of them, and is left out."
        )
    settings = by_setting(with_marks(summary["accuracy"], summary["status"]), summary.config.causes)
    tables = [_accuracy_table(title, rows) for title, rows in settings]
    return Topic("accuracy", "Dynamic prediction", tables, notes)


def _accuracy_table(title: str, frame: pd.DataFrame) -> Table:
    def rows_of(cell: pd.DataFrame) -> Iterator[Row | Heading]:
        for measure in _MEASURES:
            yield Heading(measure.upper())
            for candidate, own in cell.groupby("candidate", sort=False):
                at = own.set_index("landmark").reindex(frame["landmark"].unique())
                yield candidate, *map(with_error, at[measure], at[f"{measure}_sd"]), count_range(own["used"])

    return Table(title, [*stub_columns(""), *map(Column, (*_landmarks(frame), "Test sets"))], by_copula(frame, rows_of))


def calibration(summary: Summary) -> Topic:
    """Returns the predicted and observed risks of each group, for a real data set or a study."""
    prediction, frame = summary.config.assessment, summary["calibration"]
    assert prediction is not None
    if summary.is_study:
        settings = by_setting(with_marks(frame, summary["status"]), summary.config.causes)
        blocks = {title: by_copula(own, _calibration_rows) for title, own in settings}
    else:
        blocks = {title: _calibration_rows(own) for title, own in _by_scheme(frame).items()}
    risk, estimator = _OF_A_CAUSE if "cause" in frame else _OF_THE_EVENT
    notes: list[Note] = [
        f"The {risk} from the landmark t to t + {prediction.window:g}. Each candidate puts the subjects "
        f"in {GROUPS} groups of about equal size, from its highest risks to its lowest. Pred. is a group's mean "
        f"prediction, and Obs. its {estimator} estimate, which allows for censoring."
        + (" Both are pooled over the test data sets." if summary.is_study else ""),
        "A star (*) marks a prediction outside the 95% interval of the observed risk, as about one in 20 is by chance. "
        f"The intervals are in calibration.csv. {_next_visit_note(prediction)}",
    ]
    if prediction.method == "first-order":
        notes.append("First-order predictions tend to be too extreme even under the true model; method: exact is not.")
    tables = [Table(title, [*stub_columns(""), *_GROUP_COLUMNS], rows) for title, rows in blocks.items()]
    return Topic("calibration", "Calibration", tables, notes)


def _calibration_rows(frame: pd.DataFrame) -> list[Row | Heading]:
    rows: list[Row | Heading] = []
    for landmark, at_landmark in frame.groupby("landmark", sort=False):
        rows.append(Heading(f"t={short(landmark)}"))
        for candidate, own in at_landmark.groupby("candidate", sort=False):
            cells = [MISSING] * len(_GROUP_COLUMNS)
            for row in own.itertuples():
                predicted, observed = (fixed(100 * (1 - each), 1) for each in (row.predicted, row.observed))
                outside = row.predicted < row.lower or row.predicted > row.upper
                cells[2 * row.group - 2 : 2 * row.group] = Flagged(predicted) if outside else predicted, observed
            rows.append((candidate, *cells))
    return rows


def _prediction_note(prediction: Prediction, causes: bool) -> str:
    outcome = "a cause's cumulative incidence" if causes else "survival"
    controls = "A subject whom another cause strikes in that time is a control. " if causes else ""
    return (
        f"AUC (higher is better) and prediction error, PE (lower is better), are for {outcome} from the landmark t to "
        f"t + {prediction.window:g}. {controls}Predictions are {_METHODS[prediction.method]}. "
        f"Censored subjects are weighted by {_WEIGHTS[prediction.weights]}. {_next_visit_note(prediction)}"
    )


def _next_visit_note(prediction: Prediction) -> str:
    if isinstance(gap := prediction.next_visit, str):
        return f"The last visit's copula {_NEXT_VISITS[gap]} (next_visit: {gap})."
    return f"The last visit's copula ends at the next visit, {gap:g} later (next_visit: {gap:g})."
