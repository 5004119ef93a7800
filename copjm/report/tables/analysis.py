"""The tables of a real data set: of all its candidates, or of one fit as `JointFit.summary` prints it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from copjm.analysis.fitted import AnyFit, FittedMethod, FittedModel, stored_candidates
from copjm.config.root import Config
from copjm.report.grouping import CauseKey, by_cause, by_key, copulas_of, short_name, titled
from copjm.report.measures import fitted as measures
from copjm.report.model_words import copula_in_words, joined_words, method_in_words, submodels_in_words, tau_in_words
from copjm.report.summary import Summary
from copjm.report.tables.accuracy import validated_accuracy
from copjm.report.tables.estimates import baseline_penalty_notes, coefficients, comparison, estimate_tables, wald_note
from copjm.report.tables.notes import (
    ALL_CAUSES,
    REJECTION_NOTE,
    TESTS,
    hazard_ratio_notes,
    joint_tests_note,
    missing_tests_notes,
    overview,
    prior_notes,
)
from copjm.report.tables.symbols import baseline_legend, shared_legend, symbols_of
from copjm.report.tables.table import (
    Column,
    Heading,
    Note,
    Row,
    Table,
    Topic,
    count,
    fixed,
    interval,
    p_value,
    short,
    stub_columns,
)
from copjm.report.warnings import weak_identification

_TIMES = 6


def analysis_topics(summary: Summary) -> list[Topic]:
    models = list(stored_candidates(summary.folder).values())
    good = [fitted for fitted in models if fitted.fit.converged]
    topics = [overview(summary, "Analysis", _description(summary, models))]
    if good and "coefficients" in summary:
        topics += [comparison(summary, good), coefficients(summary, good)]
    topics += [tau(summary, [each for each in good if isinstance(each, FittedModel)])] if "tau" in summary else []
    topics += [independence(summary), *([validated_accuracy(summary)] if "accuracy" in summary else [])]
    failed = [f"{each.name}: {each.fit.status}. {each.fit.reason}" for each in models if not each.fit.converged]
    return [*topics, Topic("failures", "Failed fits", notes=[*failed])]


def _description(summary: Summary, models: list[AnyFit]) -> str:
    if not models:
        return "No candidate has been fitted yet."
    facts, data = models[0].facts, summary.config.data
    return (
        f"Data{f' from {data.file}' if data and data.file else ''}: {facts.counts}, "
        f"followed up to time {facts.last_follow_up:.4g}."
    )


def fit_topics(fitted: FittedModel, config: Config) -> list[Topic]:
    """A fit that failed has its reason, and no numbers."""
    fit, facts, configs = fitted.fit, fitted.facts, {fitted.name: config}
    words = {
        cause: submodels_in_words(config, name, facts.late_entry, cause)
        | {"Copula": copula_in_words(own), "tau(t)": tau_in_words(own.tau)}
        for (name, cause), own in copulas_of(configs).items()
    }
    about: list[Note] = [f"Data: {facts.counts}.", *(f"{part}: {text}" for part, text in joined_words(words).items())]
    notes = [*facts.notes, *facts.warnings, *fit.cautions]
    topics = [Topic("", f"Joint model: {fitted.name}", notes=about)]
    if fit.converged:
        about.append(f"Log-likelihood {fit.loglik:.2f} on {fit.df:.4g} df, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}.")
        topics.append(_estimates(fitted, config))
        if curves := [measures.tau(each) for each in fitted.causes if each.fit.spec.only.tau.size]:
            topics.append(Topic("", "Kendall's tau over time", tau_tables(pd.concat(curves), config.causes)))
        if len(tests := measures.independence(fitted)):
            topics.append(
                Topic(
                    "",
                    "Tests of tau(t) = 0",
                    [tests_table(tests, config.causes)],
                    [REJECTION_NOTE, *joint_tests_note(configs)],
                )
            )
        notes += weak_identification(fitted)
    else:
        about.append(f"There are no estimates: {fit.status}. {fit.reason}")
    return [*topics, Topic("", "Notes", notes=[*notes])] if notes else topics


def method_topics(fitted: FittedMethod, config: Config) -> list[Topic]:
    fit, facts, name = fitted.fit, fitted.facts, fitted.name
    words = joined_words(
        {cause: submodels_in_words(config, name, facts.late_entry, cause) for cause in config.causes_of(name)}
    )
    about: list[Note] = [f"{method_in_words(config.candidates[name])}.", f"Data: {facts.counts}."]
    about += [f"{part}: {text}" for part, text in words.items()]
    topics = [Topic("", f"Method: {name}", notes=about)]
    if fit.converged:
        shown = {each: "" if each.term else short_name(each) for each in symbols_of(fitted.parameters)}
        legend = [shared_legend({name: fitted.design.random.names}, shown), wald_note(config)]
        topics.append(Topic("", "Estimates", estimate_tables(fitted, measures.coefficients(fitted), shown), legend))
    else:
        about.append(f"There are no estimates: {fit.status}. {fit.reason}")
    notes = [*facts.notes, *facts.warnings, *fit.cautions]
    return [*topics, Topic("", "Notes", notes=[*notes])] if notes else topics


def _estimates(fitted: FittedModel, config: Config) -> Topic:
    name, configs = fitted.name, {fitted.name: config}
    shown = {each: "" if each.term else short_name(each) for each in fitted.fit.blocks.parameters}
    legend = [shared_legend({name: fitted.design.random.names}, shown), *hazard_ratio_notes(configs)]
    legend += [note for each in fitted.causes for note in baseline_legend(config.model_of(name, each.cause).hazard)]
    legend += [wald_note(config), *baseline_penalty_notes(fitted), *tau_penalty_notes(fitted)]
    legend += [f"{key.label}: {note}" if key.cause else note for key, note in prior_notes(configs).items()]
    tables = estimate_tables(fitted, measures.coefficients(fitted), shown)
    return Topic("", "Estimates", tables, list(dict.fromkeys(legend)))


def tau(summary: Summary, models: list[FittedModel]) -> Topic:
    event = "the cause's latent time" if summary.config.causes else "the event time"
    notes: list[Note] = [
        f"tau(t) is the rank correlation between a measurement at time t and {event}, given the random effects "
        "and survival to t. Bands are pointwise; the whole curves are in tau.csv."
    ]
    notes += [note for fitted in models for note in tau_penalty_notes(fitted)]
    return Topic("tau", "Kendall's tau over time", tau_tables(summary["tau"], summary.config.causes), notes)


def tau_penalty_notes(fitted: FittedModel) -> list[Note]:
    return [
        f"The penalised tau(t) of {CauseKey(each.name, each.cause).label} has {each.fit.tau_df:.2f} effective df, "
        f"at a weight of {each.fit.penalty:.3g}."
        for each in fitted.causes
        if each.fit.penalty is not None
    ]


def independence(summary: Summary) -> Topic:
    notes, tables = missing_tests_notes(summary, by_key(summary["tau"]) if "tau" in summary else ()), []
    if "independence" in summary:
        tests, copulas = summary["independence"], copulas_of(summary.folder.candidates)
        tables.append(tests_table(tests, summary.config.causes))
        notes[:0] = [
            REJECTION_NOTE,
            *joint_tests_note(summary.folder.candidates),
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
