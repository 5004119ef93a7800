"""The paper's main table: estimates against the truth."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from copjm.report.causes import by_cause, titled
from copjm.report.summary import Summary
from copjm.report.tables.model import Column, Flagged, Heading, Note, Number, Row, Symbol, Table, Topic, stub_columns
from copjm.report.tables.numbers import MISSING, fixed, measured, scale_of, short
from copjm.report.tables.symbols import shared_legend, symbols_of, terms_legend
from copjm.report.tables.wording import standard_errors_note
from copjm.report.warnings import outside_monte_carlo_error
from copjm.study.progress import entries

_ROWS = {"True": "true", "Est.": "mean", "Bias": "bias", "SE": "se", "SD": "sd", "CP": "cp"}


def by_setting(frame: pd.DataFrame, causes: Sequence[str], shared: str = "") -> Iterator[tuple[str, pd.DataFrame]]:
    """Each scenario, case and cause has a table of its own, under this title. `shared` names the rows of no cause."""
    for (scenario, case), rows in frame.groupby(["scenario", "case"], sort=False):
        title = f"Scenario {scenario}, case {case}"
        for cause, own in by_cause(rows, causes):
            yield f"{title}, {shared}" if "cause" in frame and not cause else titled(title, cause), own


def data_heading(copula: str) -> Heading:
    return Heading(f"Data copula: {copula}", major=True)


def performance(summary: Summary) -> Topic:
    frame = summary["performance"].assign(flagged=outside_monte_carlo_error)
    by_parameter = symbols_of(summary._parameters[name] for name in frame["parameter"].unique())
    symbols = {parameter.name: symbol for parameter, symbol in by_parameter.items()}
    frame = frame[frame["parameter"].isin(symbols)]
    notes: list[Note] = [
        "Est. is the mean estimate, SE the mean standard error, SD the standard deviation of the estimates, and CP the "
        f"coverage of the 95% Wald interval. Only converged fits count. {standard_errors_note(summary._folder.config)}",
        *terms_legend(by_parameter),
        shared_legend(_random_terms(summary), by_parameter),
    ]
    if frame["flagged"].any():
        notes.append("A star (*) marks coverage outside Monte Carlo error of 95%, allowing for the number of measures.")
    if frame["true"].isna().any():
        notes.append("True, Bias and CP are empty where a candidate's parameter has no counterpart in the truth.")
    if _draws_several_copulas(summary):
        notes.append(
            "Where the data have a copula for more than one cause, the true log hazard ratios are those of the causes' "
            "latent times, and not cause-specific ones."
        )
    notes.append("The baseline hazard's parameters, tau's coefficients and Monte Carlo errors are in performance.csv.")
    tables = [
        _table(title, rows, symbols)
        for title, rows in by_setting(frame, ("", *summary._folder.config.causes), "marker")
    ]
    return Topic("performance", "Parameter estimates", tables, notes)


def _table(title: str, frame: pd.DataFrame, symbols: dict[str, Symbol]) -> Table:
    scales = {name: scale_of(rows["se"], rows["true"]) for name, rows in frame.groupby("parameter")}
    names = [name for name in symbols if name in scales]
    rows: list[Row | Heading] = []
    for copula, in_cell in frame.groupby("copula", sort=False):
        rows.append(data_heading(copula))
        for candidate, own in in_cell.groupby("candidate", sort=False):
            records = {record["parameter"]: record for record in own.to_dict("records")}
            used, failed = own["used"].iloc[0], own["failed"].iloc[0]
            rows.append(Heading(f"{candidate} ({used:,} of {used + failed:,} fits used)"))
            for label, measure in _ROWS.items() if used else ():
                rows.append((label, *(_cell(records.get(name), measure, scales[name]) for name in names)))
    return Table(title, [*stub_columns(""), *(Column(symbols[name]) for name in names)], rows)


def _cell(record: dict[str, Any] | None, measure: str, scale: float) -> Number:
    if record is None:
        return MISSING
    if measure == "cp":
        return Flagged(fixed(record["cp"])) if record["flagged"] else fixed(record["cp"])
    return short(record["true"]) if measure == "true" else measured(record[measure], scale)


def _draws_several_copulas(summary: Summary) -> bool:
    folder = summary._folder
    studies = filter(None, (run.config.simulation for run in folder.runs))
    return any(
        sum(not copula.for_cause(cause).copula().independent for cause in folder.config.causes) > 1
        for study in studies
        for copula in study.copulas.values()
    )


def _random_terms(summary: Summary) -> dict[str, tuple[str, ...]]:
    terms = {}
    for in_cell in entries(summary._folder).values():
        for entry in in_cell:
            if entry.candidate not in terms:
                terms[entry.candidate] = entry.cell.model(entry.candidate).design.random.names
    return terms
