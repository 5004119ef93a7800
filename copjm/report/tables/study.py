"""A study's tables: its overview, criteria, tau(t), tests and failures."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from copjm.model.parameters import qualified
from copjm.report.grouping import CauseKey, and_owners, by_key, by_owner, copulas_of, responses_of
from copjm.report.measures.performance import with_marks
from copjm.report.summary import CELL, Summary
from copjm.report.tables import Column, Heading, Note, Row, Table, Topic, stub_columns
from copjm.report.tables.accuracy import calibration, study_accuracy
from copjm.report.tables.notes import (
    ALL_CAUSES,
    REJECTION_NOTE,
    TESTS,
    joint_tests_note,
    missing_tests_notes,
    overview,
)
from copjm.report.tables.numbers import MISSING, count, count_range, fixed, short, with_error
from copjm.report.tables.performance import by_copula, by_setting, common, further_measures, performance
from copjm.wording import counted


def study_topics(summary: Summary, estimates: str | None = None) -> list[Topic]:
    """Returns a study's tables. For a terminal, `estimates` keeps only `performance` or `common` of the parameters."""
    needs = {performance: "performance", further_measures: "performance", common: "common"}
    if estimates:
        needs = {common if estimates == "common" else performance: "performance"}
    needs |= {criteria: "criteria", tau: "tau", independence: "tau", study_accuracy: "accuracy"}
    needs |= {calibration: "calibration", _failures: "failures"}
    return [_overview(summary), *(topic(summary) for topic, table in needs.items() if table in summary)]


def _overview(summary: Summary) -> Topic:
    status = summary["status"]
    cells, candidates = len(status[CELL].drop_duplicates()), status["candidate"].nunique()
    done, failed = int(status["done"].sum()), int(status["failed"].sum())
    description = (
        f"The study has {counted(cells, 'cell')} and {counted(candidates, 'candidate')}: "
        f"{counted(done, 'fit')} converged and {failed:,} failed."
    )
    return overview(summary, "Simulation study", description)


def _failures(summary: Summary) -> Topic:
    notes: list[Note] = [
        f"{row.candidate} in {row.scenario}/{row.case}/{row.copula}, {counted(row.fits, 'fit')}: {row.status}. "
        f"{'The commonest reason, first in' if row.fits > 1 else 'In'} replicate {row.replicate}: {row.reason}"
        for row in summary["failures"].itertuples()
    ]
    return Topic("failures", "Failed fits", notes=notes)


def criteria(summary: Summary) -> Topic:
    def cells(row: Any) -> Row:
        values = (row.loglik, row.aic, row.bic, row.aic_delta, row.bic_delta)
        means = (MISSING if row.mark else fixed(value, 2) for value in values)
        return short(row.parameters, 4), *means, fixed(row.aic_wins), fixed(row.bic_wins), count(row.compared)

    columns = [Column("df"), *(Column(name, "Mean") for name in ("Loglik", "AIC", "BIC"))]
    columns += [*(Column(name, group) for group in ("Excess", "Wins") for name in ("AIC", "BIC")), Column("Fits")]
    notes: list[Note] = [
        "Excess is a candidate's mean criterion less the lowest, and Wins the share of replicates in which it has the "
        "lowest, with ties shared. Both use only the replicates, counted under Fits, in which all of these candidates "
        "converged; the means use each candidate's own. One with too few converged fits is not compared. df counts the "
        "parameters (the effective ones, under a penalty or prior)."
    ]
    models = (entry.cell.model(entry.candidate) for in_cell in summary.cells.values() for entry in in_cell)
    if len({responses_of(model.design) for model in models if not model.method}) > 1:
        notes.append("Candidates that model the marker on different scales are compared only with their like.")
    frame = summary["criteria"]
    if "events" in frame and frame["events"].any():
        notes.append(
            "A candidate that pools or censors causes has another response, so it is compared only with those under "
            "the same heading. One that is alone there has no Excess or Wins."
        )
    for key in copulas_of(summary.folder.candidates):
        if len(dfs := _of_cause(frame, key, "baseline_df").dropna()):
            notes.append(
                f"The penalised baseline hazard of {key.label} has {dfs.mean():.2f} effective df, on average over the "
                "cells."
            )
    return Topic("criteria", "AIC and BIC", _by_candidate(summary, frame, columns, cells), notes)


def _of_cause(criteria: pd.DataFrame, key: CauseKey, name: str) -> pd.Series:
    """Returns one cause's column of `criteria`, in each cell that has the candidate."""
    own = criteria[criteria["candidate"] == key.candidate].set_index(CELL)
    return own.get(qualified(key.cause, name), pd.Series())


def tau(summary: Summary) -> Topic:
    curves = summary["tau"].assign(width=lambda curves: curves["upper"] - curves["lower"])
    groups = curves.groupby(and_owners(curves, *CELL, "candidate"), sort=False)
    means = groups[["true", "tau", "rmse", "cp", "width"]].mean().reset_index().assign(tau_df=math.nan)
    for key, own in by_key(means).items():
        dfs = _of_cause(summary["criteria"], key, "tau_df")
        means.loc[own.index, "tau_df"] = dfs.reindex(pd.MultiIndex.from_frame(own[CELL])).to_numpy()
    names = {"true": "True", "tau": "Est."} if "cause" in curves else {}  # a pool of causes has little else to show
    names |= {"rmse": "RMSE", "cp": "Band coverage", "width": "Band width"}
    names |= {"tau_df": "Effective df"} if means["tau_df"].notna().any() else {}

    def cells(row: Any) -> Row:
        return tuple(fixed(getattr(row, name), 2 if name == "tau_df" else 3) for name in names)

    notes: list[Note] = [
        "The root mean squared error of tau(t), and the coverage and width of its pointwise 95% band, are each "
        "averaged over equally spaced times from the first visit to the last."
        + (" So are True, the true tau(t), and Est., its mean estimate." if "true" in names else "")
    ]
    if means["true"].isna().any():
        notes.append("Pooled causes have no true tau(t).")
    tables = _by_candidate(summary, means, list(map(Column, names.values())), cells)
    return Topic("tau", "Kendall's tau over time", tables, notes)


def independence(summary: Summary) -> Topic:
    notes, tables = missing_tests_notes(summary, by_key(summary["tau"])), []
    if "independence" in summary:
        records, keys = [], and_owners(summary["independence"], *CELL, "candidate", "df")
        for key, rows in summary["independence"].groupby(keys, sort=False):
            rates = {row.test: with_error(row.rejection, row.rejection_mcse) for row in rows.itertuples()}
            records.append((*key, (*(rates.get(test, MISSING) for test in TESTS), count_range(rows["used"]))))
        frame = pd.DataFrame(records, columns=[*keys, "rates"])
        columns = list(map(Column, ("df", *TESTS.values(), "Fits")))
        tables = _by_candidate(summary, frame, columns, lambda row: (count(row.df), *row.rates))
        notes[:0] = [
            "The share of replicates with p < 0.05, and its Monte Carlo standard error: a test's size where the true "
            "tau(t) is 0, and its power elsewhere.",
            REJECTION_NOTE,
            *joint_tests_note(summary.folder.candidates),
        ]
    return Topic("independence", "Rejection of tau(t) = 0", tables, notes)


def _by_candidate(
    summary: Summary, frame: pd.DataFrame, columns: list[Column], cells: Callable[[Any], Row]
) -> list[Table]:
    """Returns tables with a row for each candidate. Those that pool or censor causes stand under their own headings."""

    def rows_of(cell: pd.DataFrame) -> Iterator[Row | Heading]:
        for events, alike in (responses := by_owner(cell, "events", cell.get("events", ()))):
            if events or len(responses) > 1:
                yield Heading(f"One event: {events}" if events else "Each cause apart")
            yield from ((row.candidate, *cells(row)) for row in alike.itertuples())

    settings = by_setting(with_marks(frame, summary["status"]), summary.config.causes, ALL_CAUSES.lower())
    return [Table(title, [*stub_columns(""), *columns], by_copula(own, rows_of)) for title, own in settings]
