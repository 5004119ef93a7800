"""A study's smaller tables: criteria, tau(t), tests and predictions."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from copjm.config import TRUE_MODEL
from copjm.report.causes import by_key
from copjm.report.summary import CELL, Summary
from copjm.report.tables.model import Column, Heading, Note, Number, Row, Table, Topic, stub_columns
from copjm.report.tables.numbers import MISSING, count, fixed, short, with_error
from copjm.report.tables.study.performance import by_setting, data_heading
from copjm.report.tables.wording import TESTS, missing_tests_notes, prediction_note

_PARAMETERS = {"own": "each replicate's own estimates", "mean": "the mean of each candidate's estimates"}


def criteria(summary: Summary) -> Topic:
    def cells(row: Any) -> Row:
        means = (fixed(value, 2) for value in (row.loglik, row.aic, row.bic, row.aic_delta, row.bic_delta))
        return short(row.parameters, 4), *means, fixed(row.aic_wins), fixed(row.bic_wins), count(row.compared)

    columns = [Column("df"), *(Column(name, "Mean") for name in ("Loglik", "AIC", "BIC"))]
    columns += [*(Column(name, group) for group in ("Excess", "Wins") for name in ("AIC", "BIC")), Column("Fits")]
    notes: list[Note] = [
        "Excess is a candidate's mean criterion less the lowest, and Wins the share of replicates in which it has the "
        "lowest. Both use only the replicates, counted under Fits, in which all of these candidates converged; the "
        "means use each candidate's own. df counts the parameters (the effective ones, under a penalty or prior)."
    ]
    configs = summary._folder.candidates.items()
    responses = [config.formulas_of(name).parsed("longitudinal").response for name, config in configs]
    if len({response and response.label for response in responses}) > 1:
        notes.append("The candidates model the marker on different scales, so their criteria cannot be compared.")
    penalised = summary["criteria"].dropna(subset="baseline_df").groupby("candidate", sort=False)["baseline_df"]
    notes += [
        f"The penalised baseline hazard of {name} has {df:.2f} effective df, on average over the cells."
        for name, df in penalised.mean().items()
    ]
    return Topic("criteria", "AIC and BIC", _by_candidate(summary["criteria"], columns, cells), notes)


def tau(summary: Summary) -> Topic:
    keys, curves = [*CELL, "candidate"], summary["tau"]
    curves = curves.assign(width=curves["upper"] - curves["lower"])
    means = curves.groupby(keys, sort=False)[["rmse", "cp", "width"]].mean().reset_index()
    means = means.merge(summary["criteria"][[*keys, "tau_df"]], on=keys)
    names = ["RMSE", "Band coverage", "Band width", *(["Effective df"] if means["tau_df"].notna().any() else [])]

    def cells(row: Any) -> Row:
        return (fixed(row.rmse), fixed(row.cp), fixed(row.width), fixed(row.tau_df, 2))[: len(names)]

    note = (
        "The root mean squared error of tau(t), and the coverage and width of its pointwise 95% band, are each "
        "averaged over equally spaced times from the first visit to the last."
    )
    return Topic("tau", "Kendall's tau over time", _by_candidate(means, list(map(Column, names)), cells), [note])


def independence(summary: Summary) -> Topic:
    notes, tables = missing_tests_notes(summary, by_key(summary["tau"])), []
    if "independence" in summary.tables:
        records = []
        for key, rows in summary["independence"].groupby([*CELL, "candidate", "df"], sort=False):
            rates = {row.test: with_error(row.rejection, row.rejection_mcse) for row in rows.itertuples()}
            records.append((*key, (*(rates.get(test, MISSING) for test in TESTS), _range(rows["used"]))))
        frame = pd.DataFrame(records, columns=[*CELL, "candidate", "df", "rates"])
        columns = list(map(Column, ("df", *TESTS.values(), "Fits")))
        tables = _by_candidate(frame, columns, lambda row: (count(row.df), *row.rates))
        notes.insert(
            0,
            "The share of replicates with p < 0.05, and its Monte Carlo standard error: a test's size where the true "
            "tau(t) is 0, and its power elsewhere.",
        )
    return Topic("independence", "Rejection of tau(t) = 0", tables, notes)


def accuracy(summary: Summary) -> Topic:
    prediction = summary._folder.config.assessment
    assert prediction is not None
    notes: list[Note] = [
        f"The mean (SD) over fresh test data sets. {TRUE_MODEL} is the true model; the candidates predict with "
        f"{_PARAMETERS[prediction.parameters]}.",
        prediction_note(prediction, "cause" in summary["accuracy"]),
    ]
    tables = [_accuracy_table(title, rows) for title, rows in by_setting(summary["accuracy"])]
    return Topic("accuracy", "Dynamic prediction", tables, notes)


def _accuracy_table(title: str, frame: pd.DataFrame) -> Table:
    landmarks = list(frame["landmark"].unique())
    rows: list[Row | Heading] = []
    for copula, in_cell in frame.groupby("copula", sort=False):
        rows.append(data_heading(copula))
        for measure in ("auc", "pe"):
            rows.append(Heading(measure.upper()))
            for candidate, own in in_cell.groupby("candidate", sort=False):
                at = own.set_index("landmark").reindex(landmarks, fill_value=math.nan)
                rows.append((candidate, *map(with_error, at[measure], at[f"{measure}_sd"]), _range(own["used"])))
    columns = [*stub_columns(""), *(Column(f"t={short(time)}") for time in landmarks), Column("Test sets")]
    return Table(title, columns, rows)


def _by_candidate(frame: pd.DataFrame, columns: list[Column], cells: Callable[[Any], Row]) -> list[Table]:
    tables = []
    for title, in_setting in by_setting(frame):
        rows: list[Row | Heading] = []
        for copula, in_cell in in_setting.groupby("copula", sort=False):
            rows += [data_heading(copula), *((row.candidate, *cells(row)) for row in in_cell.itertuples())]
        tables.append(Table(title, [*stub_columns(""), *columns], rows))
    return tables


def _range(counts: pd.Series) -> Number:
    return Number(" to ".join(dict.fromkeys((count(counts.min()), count(counts.max())))))
