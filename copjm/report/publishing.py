"""Summarizes a results folder, and writes its tables, figures and page."""

import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.analysis.validation import Validated, scheme_name
from copjm.parallel import Workers
from copjm.report.formats.latex import as_latex
from copjm.report.formats.markdown import as_markdown
from copjm.report.formats.printing import to_csv, written
from copjm.report.grouping import taus_of
from copjm.report.measures.accuracy import metrics_tables
from copjm.report.measures.estimates import estimates_file
from copjm.report.measures.fitted import analysis_tables
from copjm.report.measures.study import study_tables
from copjm.report.page.rendering import report_page
from copjm.report.summary import GROUP, Summary
from copjm.report.tables import Topic
from copjm.report.tables.analysis import analysis_topics
from copjm.report.tables.notes import with_candidate_notes
from copjm.report.tables.study import study_topics
from copjm.report.warnings import analysis_warnings, method_warnings, study_warnings
from copjm.store.folder import Folder
from copjm.store.layout import ABOUT_SUBJECTS, DOCUMENTS, REPORT, TABLES
from copjm.store.permissions import ANYONE
from copjm.study.design.tables import factor_table

_EMPTY_PERFORMANCE = (*GROUP, "parameter", "true", "mean", "bias", "se", "sd", "rmse", "cp")
_EMPTY_COEFFICIENTS = ("candidate", "parameter", "estimate", "se", "lower", "upper")


def summarize(folder: Folder) -> Summary:
    """Computes a folder's tables, and writes them as CSV and Parquet."""
    summary, factors = Summary(folder), factor_table(run.config for run in folder.runs)
    if folder.is_study:
        _measure_study(summary, factors)
    else:
        _measure_analysis(summary)
    summary.attention += folder.cautions
    if len(factors.columns) > 1:
        summary = summary.with_factors(factors)
    for name in TABLES:
        text = to_csv(summary.tables[name]) if name in summary else None
        readers = folder.readers if text and name in ABOUT_SUBJECTS else ANYONE
        folder.files.write_or_delete(folder.path / "tables" / f"{name}.csv", text, readers)
    return summary


def _measure_study(summary: Summary, factors: pd.DataFrame) -> None:
    folder = summary.folder
    with estimates_file(folder.path, bool(folder.config.causes), factors) as sink:
        summary.tables, summary.parameters = study_tables(folder, summary.cells.values(), sink)
    summary.tables |= metrics_tables(folder)
    status, planned = summary["status"], summary.simulations[0].replicates
    summary.missing, attention = (
        int(status["missing"].sum()),
        study_warnings(summary.tables, taus_of(folder.candidates)),
    )
    if (stored := int((status["done"] + status["failed"]).max())) > planned:
        attention.append(f"The tables use all stored replicates, up to {stored:,}, not only {planned:,}.")
    summary.attention = attention + method_warnings(summary)


def _measure_analysis(summary: Summary) -> None:
    folder, config, models = summary.folder, summary.config, list(summary.fits.values())
    latest = [fitted for fitted in models if fitted.name in config.candidates]
    missing = [name for name in config.candidates if name not in summary.fits]
    for fitted in latest:
        if (asked := config.assessment) and isinstance(fitted, FittedModel) and fitted.fit.converged:
            waiting = (each for each in asked.validation if Validated.load(folder, fitted.name, asked, each) is None)
            missing += [f"{fitted.name}'s {scheme_name(scheme)} predictions" for scheme in waiting]
    summary.tables, summary.missing = analysis_tables(folder, models), len(missing)
    summary.notes = list(dict.fromkeys(note for fitted in latest or models[:1] for note in fitted.facts.notes))
    summary.parameters = {each.name: each for fitted in models for each in fitted.parameters}
    summary.attention = analysis_warnings(summary.tables, models, missing)


def printed(summary: Summary, style: str, width: int, common: bool = False) -> str:
    """Returns the tables as text, markdown or latex, or the main table as csv. Only text is folded to `width`.

    With `common`, a study's estimates are of the replicates that every candidate solved.
    """
    if style != "csv":
        return written(topics_of(summary, "common" if common else "performance"), style, width)
    if common and "common" in summary:
        return to_csv(summary["common"])
    name, columns = ("performance", _EMPTY_PERFORMANCE) if summary.is_study else ("coefficients", _EMPTY_COEFFICIENTS)
    return to_csv(summary.tables.get(name, pd.DataFrame(columns=list(columns))))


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
        readers = summary.folder.readers if any(chart.kind in ABOUT_SUBJECTS for chart in drawn) else ANYONE
        summary.folder.files.write_text(summary.path / REPORT, report_page(summary.by_cell, topics, drawn), readers)


def _write_documents(summary: Summary, topics: list[Topic]) -> None:
    overview, by_name = topics[0], {topic.name: topic for topic in topics}
    warning = [overview] if summary.missing else []  # a table gets copied without the rest
    for name in DOCUMENTS:
        for suffix, write in ((".md", as_markdown), (".tex", as_latex)):
            text = write([*warning, by_name[name]]) if name in by_name else None
            summary.folder.files.write_or_delete(summary.path / "tables" / f"{name}{suffix}", text)


def topics_of(summary: Summary, estimates: str | None = None) -> list[Topic]:
    """Returns the tables for people with their notes, the overview first."""
    summary = summary.by_cell
    topics = study_topics(summary, estimates) if summary.is_study else analysis_topics(summary)
    return [topic for topic in with_candidate_notes(topics, summary) if topic.tables or topic.notes]
