"""A study's tables."""

from copjm.report.summary import CELL, Summary
from copjm.report.tables.model import Note, Topic
from copjm.report.tables.study.comparisons import accuracy, criteria, independence, tau
from copjm.report.tables.study.performance import common, further_measures, performance
from copjm.report.tables.wording import overview
from copjm.wording import counted


def study_topics(summary: Summary, estimates: str | None = None) -> list[Topic]:
    """`estimates` keeps one of the topics on the parameters, for a terminal: `performance` or `common`."""
    needs = {performance: "performance", further_measures: "performance", common: "common"}
    if estimates:
        needs = {common if estimates == "common" else performance: "performance"}
    needs |= {criteria: "criteria", tau: "tau", independence: "tau", accuracy: "accuracy", _failures: "failures"}
    return [_overview(summary), *(topic(summary) for topic, table in needs.items() if table in summary.tables)]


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
