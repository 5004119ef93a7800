"""A study's tables."""

from copjm.report.summary import CELL, Summary
from copjm.report.tables.model import Topic
from copjm.report.tables.study.comparisons import accuracy, criteria, independence, tau
from copjm.report.tables.study.performance import performance
from copjm.report.tables.wording import overview
from copjm.wording import counted


def study_topics(summary: Summary) -> list[Topic | None]:
    measures = (performance, criteria, tau, independence, accuracy)
    return [_overview(summary), *(measure(summary) for measure in measures), _failures(summary)]


def _overview(summary: Summary) -> Topic:
    status = summary["status"]
    cells, candidates = len(status[CELL].drop_duplicates()), status["candidate"].nunique()
    done, failed = int(status["done"].sum()), int(status["failed"].sum())
    description = (
        f"The study has {counted(cells, 'cell')} and {counted(candidates, 'candidate')}: "
        f"{counted(done, 'fit')} converged and {failed:,} failed."
    )
    return overview(summary, "Simulation study", description)


def _failures(summary: Summary) -> Topic | None:
    if "failures" not in summary.tables:
        return None
    return Topic(
        "failures",
        "Failed fits",
        notes=[
            f"{row.candidate} in {row.scenario}/{row.case}/{row.copula}, {counted(row.fits, 'fit')}: {row.status}. "
            f"{'The commonest reason, first in' if row.fits > 1 else 'In'} replicate {row.replicate}: {row.reason}"
            for row in summary["failures"].itertuples()
        ],
    )
