"""tau(t), and the tests of whether it is 0."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.report.causes import CauseKey, by_cause, by_key, copulas_of, titled
from copjm.report.summary import Summary
from copjm.report.tables.model import Column, Heading, Note, Row, Table, Topic, stub_columns
from copjm.report.tables.numbers import count, fixed, interval, p_value, short
from copjm.report.tables.wording import ALL_CAUSES, REJECTION_NOTE, TESTS, joint_tests_note, missing_tests_notes

_TIMES = 6


def tau(summary: Summary, models: list[FittedModel]) -> Topic:
    event = "the cause's latent time" if summary._folder.config.causes else "the event time"
    notes: list[Note] = [
        f"tau(t) is the rank correlation between a measurement at time t and {event}, given the random effects "
        "and survival to t. Bands are pointwise; the whole curves are in tau.csv."
    ]
    notes += [note for fitted in models for note in tau_penalty_notes(fitted)]
    return Topic("tau", "Kendall's tau over time", tau_tables(summary["tau"], summary._folder.config.causes), notes)


def tau_penalty_notes(fitted: FittedModel) -> list[Note]:
    return [
        f"The penalised tau(t) of {CauseKey(each.name, each.cause).label} has {each.fit.tau_df:.2f} effective df, "
        f"at a weight of {each.fit.penalty:.3g}."
        for each in fitted.causes
        if each.fit.penalty is not None
    ]


def independence(summary: Summary) -> Topic:
    notes, tables = missing_tests_notes(summary, by_key(summary["tau"]) if "tau" in summary.tables else ()), []
    if "independence" in summary.tables:
        tests, copulas = summary["independence"], copulas_of(summary._folder.candidates)
        tables.append(tests_table(tests, summary._folder.config.causes))
        notes[:0] = [
            REJECTION_NOTE,
            *joint_tests_note(summary._folder.candidates),
        ]
        notes += [
            f"Some tests of {key.label} are missing: the score test needs a converged fit without the copula, the Wald "
            "test one with it, and the likelihood ratio both."
            for key, own in by_key(tests).items()
            if key in copulas and len(own) < len(TESTS) and copulas[key].copula().family.independent_at_zero
        ]
    return Topic("independence", "Tests of tau(t) = 0", tables, notes)


def tau_tables(curves: pd.DataFrame, causes: Sequence[str]) -> list[Table]:
    return [_tau_table(titled("", cause), own) for cause, own in by_cause(curves, causes)]


def _tau_table(title: str, curves: pd.DataFrame) -> Table:
    columns, cells = stub_columns("Time"), []
    for name, curve in curves.groupby("candidate", sort=False):
        shown = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _TIMES).round().astype(int))]
        times = [short(time, 4) for time in shown["time"]]  # the same for every candidate
        columns += [Column("tau", name), Column("95% band", name)]
        cells += [map(fixed, shown["tau"]), map(interval, shown["lower"], shown["upper"])]
    return Table(title, columns, list(zip(times, *cells, strict=True)))


def tests_table(tests: pd.DataFrame, causes: Sequence[str]) -> Table:
    rows: list[Row | Heading] = []
    for cause, own in by_cause(tests, causes):
        rows += [Heading(titled("", cause) or ALL_CAUSES, major=True)] if causes else []
        rows += [
            (row.candidate, TESTS[row.test], fixed(row.statistic, 2), count(row.df), p_value(row.p))
            for row in own.itertuples()
        ]
    columns = [*stub_columns("Candidate", "Test"), *map(Column, ("Statistic", "df", "p"))]
    return Table("", columns, rows, stubs=2)
