"""The estimates of each candidate: side by side, and in full."""

import math
from typing import Any

import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.report.summary import Summary
from copjm.report.tables.model import Column, Heading, Note, Row, Symbol, Table, Topic, stub_columns
from copjm.report.tables.numbers import MISSING, fixed, interval, measured, p_value, scale_of, short
from copjm.report.tables.symbols import shared_legend, symbols_of, term_of
from copjm.report.tables.wording import standard_errors_note

_STRAIGHT_LINE = 2  # terms in time alone; more of them make a curve, whose coefficients mean little one by one
_BLOCKS = (("long.", "Marker"), ("surv.", "Hazard"), ("", "Shared"))
_CRITERIA = {"Loglik": "loglik", "AIC": "aic", "BIC": "bic"}


def comparison(summary: Summary, models: list[FittedModel]) -> Topic:
    frame, symbols = summary["coefficients"], _symbols(summary, models)
    criteria = summary["criteria"].set_index("candidate")
    names = list(frame["candidate"].unique())
    rows: list[Row | Heading] = []
    for title, parameters in _blocks(list(symbols)):
        rows.append(Heading(title))
        for parameter in parameters:
            own = frame[frame["parameter"] == parameter].set_index("candidate").reindex(names)
            scale = scale_of(own["se"])
            values = own[["estimate", "se"]].to_numpy().ravel()
            rows.append((symbols[parameter], term_of(parameter), *(measured(value, scale) for value in values)))
    rows.append(Heading("Fit"))
    fit = {"df": [short(criteria.loc[name, "parameters"], 4) for name in names]}
    fit |= {label: [fixed(criteria.loc[name, column], 2) for name in names] for label, column in _CRITERIA.items()}
    rows += [("", label, *(cell for each in values for cell in (each, MISSING))) for label, values in fit.items()]
    columns = [*stub_columns("", ""), *(Column(label, name) for name in names for label in ("Est.", "SE"))]
    notes: list[Note] = [
        shared_legend({fitted.name: fitted.design.random.names for fitted in models}),
        "df counts the parameters (the effective ones, under a penalty). Lower AIC and BIC are better. "
        + standard_errors_note(summary._folder.config),
    ]
    if _curve_terms(models):
        notes.append("The terms of the marker's mean curve in time, mu(t), are left out.")
    if len({fitted.design.response for fitted in models}) > 1:
        notes.append("The candidates model different markers or scales, so their criteria cannot be compared.")
    return Topic("criteria", "Candidates side by side", [Table("", columns, rows, stubs=2)], notes)


def coefficients(summary: Summary, models: list[FittedModel]) -> Topic:
    symbols, curve, tables = _symbols(summary, models), _curve_terms(models), []
    for name, own in summary["coefficients"].groupby("candidate", sort=False):
        records = {row.parameter: row for row in own.itertuples()}
        shown = [parameter for parameter in (*curve, *symbols) if parameter in records]
        tables += [_estimates(name, shown, records, symbols), _hazard_ratios(name, shown, records, symbols)]
    note = (
        "Intervals and p-values are Wald ones. A variance or SD has its interval on the log scale, and no test "
        f"against 0. {standard_errors_note(summary._folder.config)} "
        "Baseline rates and tau's coefficients are in coefficients.csv."
    )
    return Topic("coefficients", "Estimates", tables, [note])


def _estimates(name: str, shown: list[str], records: dict[str, Any], symbols: dict[str, Symbol]) -> Table:
    rows: list[Row | Heading] = []
    for title, parameters in _blocks(shown):
        rows.append(Heading(title))
        for row in map(records.__getitem__, parameters):
            values = measured(row.estimate, row.se), measured(row.se, row.se), interval(row.lower, row.upper, row.se)
            rows.append((symbols.get(row.parameter, ""), term_of(row.parameter), *values, p_value(row.p)))
    return Table(name, [*stub_columns("", ""), *map(Column, ("Est.", "SE", "95% interval", "p"))], rows, stubs=2)


def _hazard_ratios(name: str, shown: list[str], records: dict[str, Any], symbols: dict[str, Symbol]) -> Table:
    rows: list[Row | Heading] = []
    for row in map(records.__getitem__, shown):
        if not math.isnan(row.hazard_ratio):
            scale = row.hazard_ratio * min(row.se, 1)
            values = measured(row.hazard_ratio, scale), interval(row.hr_lower, row.hr_upper, scale)
            rows.append((symbols[row.parameter], term_of(row.parameter), *values))
    columns = [*stub_columns("", ""), Column("Hazard ratio"), Column("95% interval")]
    return Table(f"{name}, hazard ratios", columns, rows, stubs=2)


def _symbols(summary: Summary, models: list[FittedModel]) -> dict[str, Symbol]:
    parameters: pd.Series = summary["coefficients"]["parameter"]
    return symbols_of(parameters[~parameters.isin(_curve_terms(models))])


def _curve_terms(models: list[FittedModel]) -> list[str]:
    designs = [fitted.design for fitted in models if len(fitted.design.time_terms) > _STRAIGHT_LINE]
    return list(dict.fromkeys(f"long.{design.x_names[k]}" for design in designs for k in design.time_terms))


def _blocks(parameters: list[str]) -> list[tuple[str, list[str]]]:
    blocks: dict[str, list[str]] = {}
    for parameter in parameters:
        title = next(title for prefix, title in _BLOCKS if parameter.startswith(prefix))
        blocks.setdefault(title, []).append(parameter)
    return list(blocks.items())
