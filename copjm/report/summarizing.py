"""Computes a folder's tables, and writes them for programs to read."""

from dataclasses import replace

import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.analysis.fitted_method import stored_candidates
from copjm.analysis.validation import Validated, scheme_name
from copjm.report.causes import taus_of
from copjm.report.measures.estimates import estimates_file
from copjm.report.measures.fitted import analysis_tables
from copjm.report.measures.study import study_tables
from copjm.report.measures.test_sets import metrics_tables
from copjm.report.method_warnings import method_warnings
from copjm.report.spreadsheet import to_csv
from copjm.report.summary import Summary
from copjm.report.warnings import analysis_warnings, outdated_penalties, study_warnings
from copjm.store.folder import Folder
from copjm.store.layout import ABOUT_SUBJECTS, TABLES
from copjm.store.permissions import ANYONE
from copjm.study.factors import factor_table, with_factors


def summarize(folder: Folder) -> Summary:
    factors = factor_table(run.config for run in folder.runs)
    summary = _of_study(folder, factors) if folder.is_study else _of_analysis(folder)
    summary.attention += outdated_penalties(folder.runs)
    if len(factors.columns) > 1:
        tables = {name: with_factors(table, factors) for name, table in summary.tables.items()}
        summary = replace(summary, tables=tables, _by_cell=summary)
    for name in TABLES:
        text = to_csv(summary.tables[name]) if name in summary.tables else None
        readers = folder.readers if text and name in ABOUT_SUBJECTS else ANYONE
        folder.files.write_or_delete(folder.path / "tables" / f"{name}.csv", text, readers)
    return summary


def _of_study(folder: Folder, factors: pd.DataFrame) -> Summary:
    with estimates_file(folder.path / "tables" / "estimates.parquet", bool(folder.config.causes), factors) as sink:
        tables, parameters = study_tables(folder, sink)
    tables |= metrics_tables(folder)
    status, simulation = tables["status"], folder.config.simulation
    attention = study_warnings(tables, taus_of(folder.candidates))
    if simulation and (stored := int((status["done"] + status["failed"]).max())) > simulation.replicates:
        attention.append(f"The tables use all stored replicates, up to {stored:,}, not only {simulation.replicates:,}.")
    attention += method_warnings(folder, tables)
    return Summary(folder, tables, attention, [], int(status["missing"].sum()), parameters)


def _of_analysis(folder: Folder) -> Summary:
    config, every = folder.config, stored_candidates(folder)
    stored = {name: fitted for name, fitted in every.items() if isinstance(fitted, FittedModel)}
    missing = [name for name in config.candidates if name not in every]
    for name, fitted in stored.items():
        if config.assessment and name in config.candidates and fitted.fit.converged:
            schemes = config.assessment.validation
            waiting = (each for each in schemes if Validated.load(folder, name, config.assessment, each) is None)
            missing += [f"{name}'s {scheme_name(scheme)} predictions" for scheme in waiting]
    models = list(every.values())
    tables = analysis_tables(folder, models)
    latest = [fitted for fitted in models if fitted.name in config.candidates] or models[:1]
    notes = list(dict.fromkeys(note for fitted in latest for note in fitted.facts.notes))
    parameters = {each.name: each for fitted in models for each in fitted.parameters}
    attention = analysis_warnings(tables, models, missing, config.assessment)
    return Summary(folder, tables, attention, notes, len(missing), parameters)
