"""tau(t), and the tests of whether it is 0."""

import numpy as np
import pandas as pd

from copjm.model.copulas import Copula
from copjm.report.summary import Summary
from copjm.report.tables.model import Column, Heading, Note, Row, Table, Topic, stub_columns
from copjm.report.tables.numbers import count, fixed, interval, p_value, short
from copjm.report.tables.wording import TESTS, missing_tests_notes

_TIMES = 6


def tau(summary: Summary) -> Topic:
    notes: list[Note] = [
        "tau(t) is the rank correlation between a measurement at time t and the event time, given the random effects "
        "and survival to t. Bands are pointwise; the whole curves are in tau.csv."
    ]
    notes += tau_penalty_notes(summary["criteria"])
    return Topic("tau", "Kendall's tau over time", [tau_table(summary["tau"])], notes)


def tau_penalty_notes(criteria: pd.DataFrame) -> list[Note]:
    return [
        f"The penalised tau(t) of {row.candidate} has {row.tau_df:.2f} effective df, at a weight of {row.penalty:.3g}."
        for row in criteria.dropna(subset="penalty").itertuples()
    ]


def independence(summary: Summary) -> Topic:
    with_tau = summary["tau"]["candidate"].unique() if "tau" in summary.tables else []
    notes, tables = missing_tests_notes(summary, with_tau), []
    if "independence" in summary.tables:
        tests, configs = summary["independence"], summary._folder.candidates
        tables.append(tests_table(tests))
        notes.insert(
            0,
            "A small p is evidence that marker and event stay dependent given the random effects, which a standard "
            "joint model assumes they do not.",
        )
        notes += [
            f"Some tests of {name} are missing: the score test needs a converged fit without the copula, the Wald test "
            "one with it, and the likelihood ratio both."
            for name, own in tests.groupby("candidate", sort=False)
            if len(own) < len(TESTS) and Copula(configs[name].candidates[name].family).family.independent_at_zero
        ]
    return Topic("independence", "Tests of tau(t) = 0", tables, notes)


def tau_table(curves: pd.DataFrame) -> Table:
    columns, cells = stub_columns("Time"), []
    for name, curve in curves.groupby("candidate", sort=False):
        shown = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _TIMES).round().astype(int))]
        times = [short(time, 4) for time in shown["time"]]  # the same for every candidate
        columns += [Column("tau", name), Column("95% band", name)]
        cells += [map(fixed, shown["tau"]), map(interval, shown["lower"], shown["upper"])]
    return Table("", columns, list(zip(times, *cells, strict=True)))


def tests_table(tests: pd.DataFrame) -> Table:
    rows: list[Row | Heading] = [
        (row.candidate, TESTS[row.test], fixed(row.statistic, 2), count(row.df), p_value(row.p))
        for row in tests.itertuples()
    ]
    columns = [*stub_columns("Candidate", "Test"), *map(Column, ("Statistic", "df", "p"))]
    return Table("", columns, rows, stubs=2)
