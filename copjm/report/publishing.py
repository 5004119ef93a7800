"""A summary for people: printed, as documents, as figures and as a page."""

import math
import sys

import pandas as pd

from copjm.parallel import Workers
from copjm.report.page.rendering import report_page
from copjm.report.spreadsheet import to_csv
from copjm.report.summary import CELL, Summary
from copjm.report.tables.analysis import analysis_topics
from copjm.report.tables.calibration import calibration
from copjm.report.tables.formats.latex import as_latex
from copjm.report.tables.formats.markdown import as_markdown
from copjm.report.tables.formats.text import as_text
from copjm.report.tables.frames import table_of
from copjm.report.tables.model import Topic
from copjm.report.tables.study import study_topics
from copjm.report.tables.wording import with_candidate_notes
from copjm.store.layout import ABOUT_SUBJECTS, DOCUMENTS, REPORT
from copjm.store.permissions import ANYONE

_EMPTY_PERFORMANCE = (*CELL, "candidate", "parameter", "true", "mean", "bias", "se", "sd", "rmse", "cp")
_EMPTY_COEFFICIENTS = ("candidate", "parameter", "estimate", "se", "lower", "upper")


def printed(summary: Summary, style: str, width: int, common: bool = False) -> str:
    """As text, markdown or latex; or as csv, the one main table. Only text is folded to `width`.

    With `common`, a study's estimates are of the replicates that every candidate solved.
    """
    if style != "csv":
        return written(topics_of(summary, "common" if common else "performance"), style, width)
    if common and "common" in summary.tables:
        return to_csv(summary["common"])
    name, columns = ("performance", _EMPTY_PERFORMANCE) if summary.is_study else ("coefficients", _EMPTY_COEFFICIENTS)
    return to_csv(summary.tables.get(name, pd.DataFrame(columns=list(columns))))


def printed_frame(frame: pd.DataFrame, style: str) -> str:
    """Text has one line for each row, however wide."""
    return to_csv(frame) if style == "csv" else written([Topic("", "", [table_of(frame)])], style, math.inf)


def publish(summary: Summary, figures: bool, workers: Workers) -> None:
    """Writes the tables as Markdown and LaTeX, then the figures, then the report."""
    topics = topics_of(summary)
    _write_documents(summary, topics)
    drawn = []
    try:
        if figures:
            from copjm.report.figures.drawing import draw_figures  # late: Matplotlib is slow to import

            drawn = draw_figures(summary, workers)
    finally:  # an earlier report must not outlive the tables that it showed
        readers = summary._folder.readers if any(chart.kind in ABOUT_SUBJECTS for chart in drawn) else ANYONE
        summary._folder.files.write_text(summary.path / REPORT, report_page(summary._shown, topics, drawn), readers)


def _write_documents(summary: Summary, topics: list[Topic]) -> None:
    overview, by_name = topics[0], {topic.name: topic for topic in topics}
    warning = [overview] if summary.missing else []  # a table gets copied without the rest
    for name in DOCUMENTS:
        for suffix, write in ((".md", as_markdown), (".tex", as_latex)):
            text = write([*warning, by_name[name]]) if name in by_name else None
            summary._folder.files.write_or_delete(summary.path / "tables" / f"{name}{suffix}", text)


def written(topics: list[Topic], style: str, width: float) -> str:
    if style == "latex":
        return as_latex(topics)
    return as_markdown(topics, _prints_greek()) if style == "markdown" else as_text(topics, width, _prints_greek())


def _prints_greek() -> bool:
    try:
        "βγσ".encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return False
    return True


def topics_of(summary: Summary, estimates: str | None = None) -> list[Topic]:
    """The overview comes first."""
    summary = summary._shown
    topics = study_topics(summary, estimates) if summary.is_study else analysis_topics(summary)
    if "calibration" in summary.tables:
        topics.insert([topic.name for topic in topics].index("accuracy") + 1, calibration(summary))
    return [topic for topic in with_candidate_notes(topics, summary) if topic.tables or topic.notes]
