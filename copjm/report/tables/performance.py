"""The paper's main table, which sets a study's estimates against the truth, and its further measures."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from copjm.report.grouping import by_owner, effect_names, titled
from copjm.report.measures.performance import few_fits
from copjm.report.summary import Summary
from copjm.report.tables import Column, Content, Flagged, Heading, Note, Number, Row, Symbol, Table, Topic, stub_columns
from copjm.report.tables.notes import standard_errors_note
from copjm.report.tables.numbers import MISSING, fixed, measured, scale_of, short, with_error
from copjm.report.tables.symbols import shared_legend, symbols_of, terms_legend
from copjm.report.warnings import outside_monte_carlo_error

_ROWS = {"True": "true", "Est.": "mean", "Bias": "bias", "SE": "se", "SD": "sd", "CP": "cp"}
_FURTHER_ROWS = {"Median": "median", "RMSE": "rmse", "Rel. bias": "relative_bias", "SE error, %": "se_error"}
_FURTHER_ROWS |= {"CP unbiased": "cp_unbiased", "Rejection": "rejection", "Precision gain, %": "precision_gain"}
_DECIMALS = {"relative_bias": 3, "se_error": 1, "cp_unbiased": 3, "rejection": 3, "precision_gain": 1}


def by_setting(frame: pd.DataFrame, causes: Sequence[str], shared: str = "") -> Iterator[tuple[str, pd.DataFrame]]:
    """Yields the title and rows of each scenario, case and cause. `shared` names the rows that belong to no cause."""
    for (scenario, case), rows in frame.groupby(["scenario", "case"], sort=False):
        title = f"Scenario {scenario}, case {case}"
        for cause, own in by_owner(rows, "cause", causes):
            yield f"{title}, {shared}" if "cause" in frame and not cause else titled(title, cause), own


def by_copula(frame: pd.DataFrame, rows_of: Callable[[pd.DataFrame], Iterable[Row | Heading]]) -> list[Row | Heading]:
    """Returns one table's rows: a block for each copula that drew data, which `rows_of` fills from that cell."""
    cells = frame.groupby("copula", sort=False)
    return [row for name, cell in cells for row in (Heading(f"Data copula: {name}", major=True), *rows_of(cell))]


def performance(summary: Summary) -> Topic:
    return _as_in_the_paper(summary, "performance", "Parameter estimates", "Only converged fits count.")


def common(summary: Summary) -> Topic:
    """Returns the main table on the replicates that all solved, which are all of them if no fit failed."""
    counted = "Only the replicates that every candidate solved count, leaving aside one that solved too few."
    counted += " Those may be the easier data sets, so read this beside the table of all fits."
    return _as_in_the_paper(summary, "common", "Parameter estimates on the replicates that all solved", counted)


def further_measures(summary: Summary) -> Topic:
    frame, symbols = _shown(summary["performance"], summary)
    notes: list[Note] = [
        "Rel. bias is the bias as a share of the truth. SE error is how far the root mean square of the SEs "
        "is above the SD. CP unbiased is the coverage of the mean estimate, which is near 0.95 where bias alone spoils "
        "CP. Rejection is of the parameter being 0, at the 5% level. Precision gain is over the cell's first "
        "candidate, on the replicates that both solved, and where both estimate the same thing. Monte Carlo errors are "
        "in parentheses."
    ]
    return Topic("measures", "Further measures", _tables(frame, summary, symbols, _FURTHER_ROWS), notes)


def _shown(frame: pd.DataFrame, summary: Summary) -> tuple[pd.DataFrame, dict[str, Content]]:
    """Returns the rows that have a symbol, and the symbols. A parameter of a user's method alone goes by its name."""
    names, known = frame["parameter"].unique(), summary.parameters
    by_parameter = symbols_of(known[name] for name in names if name in known)
    symbols: dict[str, Content] = {parameter.name: symbol for parameter, symbol in by_parameter.items()}
    symbols |= {name: name for name in names if name not in known}
    return frame[frame["parameter"].isin(symbols)], symbols


def _as_in_the_paper(summary: Summary, name: str, title: str, counted: str) -> Topic:
    frame, symbols = _shown(
        summary.tables.get(name, summary["performance"]).assign(flagged=outside_monte_carlo_error), summary
    )
    by_parameter = {summary.parameters[each]: symbol for each, symbol in symbols.items() if isinstance(symbol, Symbol)}
    notes: list[Note] = [
        "Est. is the mean estimate, SE the mean standard error, SD the standard deviation of the estimates, and CP the "
        f"coverage of the 95% interval: a method's own, or else Wald's. {counted} "
        + standard_errors_note(summary.config),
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
    file = name if name in summary else "performance"
    notes.append(
        f"The baseline's parameters, tau's coefficients, further measures and Monte Carlo errors are in {file}.csv."
    )
    return Topic(name, title, _tables(frame, summary, symbols, _ROWS), notes)


def _tables(
    frame: pd.DataFrame, summary: Summary, symbols: dict[str, Content], measures: dict[str, str]
) -> list[Table]:
    frame = frame.assign(mark=few_fits(frame, summary["status"]))
    settings = by_setting(frame, ("", *summary.config.causes), "marker")
    return [_table(title, rows, symbols, measures) for title, rows in settings]


def _table(title: str, frame: pd.DataFrame, symbols: dict[str, Content], measures: dict[str, str]) -> Table:
    scales = {name: scale_of(rows["se"], rows["true"]) for name, rows in frame.groupby("parameter")}
    names = [name for name in symbols if name in scales]

    def rows_of(cell: pd.DataFrame) -> Iterator[Row | Heading]:
        for candidate, own in cell.groupby("candidate", sort=False):
            records = {record["parameter"]: record for record in own.to_dict("records")}
            used, failed = own["used"].max(), own["failed"].min()
            counted = own["mark"].iloc[own["used"].argmax()] or f"{used:,} of {used + failed:,} fits"
            rescued = f", {count:,} of them with a prior on tau" if (count := own["with_prior"].max()) else ""
            yield Heading(f"{candidate} ({counted} used{rescued})")
            for label, measure in measures.items() if used else ():
                yield label, *(_cell(records.get(name), measure, scales[name]) for name in names)

    return Table(title, [*stub_columns(""), *(Column(symbols[name]) for name in names)], by_copula(frame, rows_of))


def _cell(record: dict[str, Any] | None, measure: str, scale: float) -> Number:
    if record is None:
        return MISSING
    if measure == "cp":
        return Flagged(fixed(record["cp"])) if record["flagged"] else fixed(record["cp"])
    if measure in _DECIMALS:
        return with_error(record[measure], record[f"{measure}_mcse"], _DECIMALS[measure])
    return short(record["true"]) if measure == "true" else measured(record[measure], scale)


def _draws_several_copulas(summary: Summary) -> bool:
    copulas = (copula for simulation in summary.simulations for copula in simulation.copulas.values())
    causes = summary.config.causes
    return any(sum(not copula.for_cause(cause).copula().independent for cause in causes) > 1 for copula in copulas)


def _random_terms(summary: Summary) -> dict[str, tuple[str, ...]]:
    cells = {entry.candidate: entry.cell for in_cell in summary.cells.values() for entry in in_cell}
    return {name: effect_names(cell.model(name).design) for name, cell in cells.items()}
