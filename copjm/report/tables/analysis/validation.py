"""AUC and prediction error on a real data set, under each validation scheme."""

from collections.abc import Callable, Iterable

import pandas as pd

from copjm.report.causes import by_cause, titled
from copjm.report.summary import Summary
from copjm.report.tables.model import Column, Heading, Note, Number, Row, Table, Topic, stub_columns
from copjm.report.tables.numbers import beside, count, fixed, interval, measured, scale_of, short
from copjm.report.tables.wording import prediction_note, scheme_title

_MEASURES = ("auc", "pe")
_COUNTS = {"at_risk": "At risk", "events": "Events", "unmeasured": "No measurement yet"}


def accuracy(summary: Summary) -> Topic:
    prediction = summary._folder.config.assessment
    assert prediction is not None
    frame, tables = summary["accuracy"], []
    pairs = by_scheme(summary["differences"]) if "differences" in summary.tables else {}
    for title, rows in by_scheme(frame).items():
        tables.append(_values(title, rows))
        if rows[["auc_lower", "pe_lower"]].notna().any(axis=None):
            tables.append(_by_landmark(f"{title}: 95% intervals", rows, _intervals))
        if rows["candidate"].nunique() > 1:
            first = rows["candidate"].iloc[0]
            gains = pairs[title][pairs[title]["reference"] == first]
            tables.append(_by_landmark(f"{title}: each candidate minus {first}", gains, _gains))
    notes: list[Note] = [prediction_note(prediction, "cause" in frame)]
    if "apparent" in set(frame["validation"]):
        notes.append("Apparent measures judge a fit on the subjects that it was fitted to, so they tend to flatter it.")
    if prediction.bootstrap:
        notes.append(
            f"The 95% intervals, in parentheses, are percentiles of {prediction.bootstrap:,} bootstrap resamples of "
            "the subjects, with the predictions held fixed."
            + (" Every pair of candidates is in differences.csv." if frame["candidate"].nunique() > 2 else "")
        )
    for cause, own in by_cause(frame[frame["reason"] != ""]):
        for reason, rows in own.groupby("reason", sort=False):
            notes.append(f"{titled('Empty at ' + ', '.join(_landmarks(rows)), cause)}: {reason}")
    if (frame["unmeasured"] > 0).any():
        notes.append("Subjects at risk with no measurement yet are assessed too, on their covariates alone.")
    return Topic("accuracy", "Dynamic prediction", tables, notes)


def by_scheme(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each scheme of validation and each cause has tables of its own, under this title."""
    return {
        titled(scheme_title(scheme), cause): own
        for scheme, rows in frame.groupby("validation", sort=False)
        for cause, own in by_cause(rows)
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
