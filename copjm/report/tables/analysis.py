"""The tables of a real data set: of all its candidates, or of one fit as `JointFit.summary` prints it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from copjm.analysis.fitted import AnyFit, FittedMethod, FittedModel
from copjm.config.root import Config
from copjm.model.parameters import Parameter
from copjm.report.grouping import CauseKey, and_owners, by_key, by_owner, copulas_of, effect_names, short_name, titled
from copjm.report.measures import fitted as measures
from copjm.report.model_words import (
    method_in_words,
    model_in_words,
)
from copjm.report.summary import Summary
from copjm.report.tables import Column, Heading, Note, Row, Table, Topic, stub_columns
from copjm.report.tables.accuracy import calibration, validated_accuracy
from copjm.report.tables.estimates import baseline_penalty_notes, coefficients, comparison, estimate_tables, wald_note
from copjm.report.tables.notes import (
    ALL_CAUSES,
    REJECTION_NOTE,
    TESTS,
    hazard_ratio_notes,
    joint_tests_note,
    missing_tests_notes,
    overview,
    partial_tau_note,
    prior_notes,
)
from copjm.report.tables.numbers import count, fixed, interval, p_value, short
from copjm.report.tables.symbols import baseline_legend, shared_legend, symbols_of
from copjm.report.warnings import weak_identification

_TIMES = 6


def analysis_topics(summary: Summary) -> list[Topic]:
    """Returns the tables of all candidates that were fitted to a real data set."""
    models = list(summary.fits.values())
    good = [fitted for fitted in models if fitted.fit.converged]
    topics = [overview(summary, "Analysis", _description(summary, models))]
    topics += [comparison(summary, good), coefficients(summary, good)] if "coefficients" in summary else []
    needs = {tau: "tau", independence: "criteria", validated_accuracy: "accuracy", calibration: "calibration"}
    topics += [topic(summary) for topic, table in needs.items() if table in summary]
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


def fit_topics(fitted: AnyFit, config: Config) -> list[Topic]:
    """Returns one fit in full. One that failed has its reason, and no numbers."""
    fit, facts, name = fitted.fit, fitted.facts, fitted.name
    about: list[Note] = [f"Data: {facts.counts}."]
    about += [f"{part}: {text}" for part, text in model_in_words(config, name, facts.late_entry).items()]
    notes: list[Note] = [*facts.notes, *facts.warnings, *fit.cautions]
    topics = [Topic("", f"Joint model: {name}", notes=about)]
    if isinstance(fitted, FittedMethod):
        about.insert(0, f"{method_in_words(config.candidates[name])}.")
        topics = [Topic("", f"Method: {name}", notes=about)]
    if not fit.converged:
        about.append(f"There are no estimates: {fit.status}. {fit.reason}")
    elif isinstance(fitted, FittedMethod):
        topics.append(_estimates(fitted, symbols_of(fitted.parameters), [wald_note(config)]))
    else:
        own = fitted.fit
        about.append(f"Log-likelihood {own.loglik:.2f} on {own.df:.4g} df, AIC {own.aic:.2f}, BIC {own.bic:.2f}.")
        topics += _joint_model_topics(fitted, config)
        notes += weak_identification(fitted)
    return [*topics, Topic("", "Notes", notes=notes)] if notes else topics


def _joint_model_topics(fitted: FittedModel, config: Config) -> Iterator[Topic]:
    name, configs = fitted.name, {fitted.name: config}
    notes = hazard_ratio_notes(configs)
    notes += [note for cause in config.causes_of(name) for note in baseline_legend(config.model_of(name, cause).hazard)]
    notes += [wald_note(config), *baseline_penalty_notes(fitted), *_tau_penalty_notes(fitted)]
    notes += [f"{key.label}: {note}" if key.cause else note for key, note in prior_notes(configs).items()]
    yield _estimates(fitted, fitted.parameters, notes)
    if len(curves := measures.fitted_tau(fitted)):
        yield Topic("", "Kendall's tau over time", _tau_tables(curves, config.causes), partial_tau_note(configs))
    if len(tests := measures.independence(fitted)):
        notes = [REJECTION_NOTE, *joint_tests_note(configs)]
        yield Topic("", "Tests of tau(t) = 0", [_tests_table(tests, config.causes)], notes)


def _estimates(fitted: AnyFit, parameters: Iterable[Parameter], notes: list[Note]) -> Topic:
    shown = {each: "" if each.term else short_name(each) for each in parameters}
    legend = [shared_legend({fitted.name: effect_names(fitted.design)}, shown), *dict.fromkeys(notes)]
    return Topic("", "Estimates", estimate_tables(fitted, measures.coefficients(fitted), shown), legend)


def tau(summary: Summary) -> Topic:
    event = "the cause's latent time" if summary.config.causes else "the event time"
    notes: list[Note] = [
        f"tau(t) is the rank correlation between a measurement at time t and {event}, given the random effects "
        "and survival to t. Bands are pointwise; the whole curves are in tau.csv."
    ]
    notes += partial_tau_note(summary.folder.candidates)
    models = [each for each in summary.fits.values() if isinstance(each, FittedModel) and each.fit.converged]
    notes += [note for fitted in models for note in _tau_penalty_notes(fitted)]
    return Topic("tau", "Kendall's tau over time", _tau_tables(summary["tau"], summary.config.causes), notes)


def _tau_penalty_notes(fitted: FittedModel) -> list[Note]:
    return [
        f"The penalised tau(t) of {CauseKey(fitted.name, each.name).label} has {each.details.tau_df:.2f} effective df"
        f"{' over all its markers' * (len(each.spec.linked) > 1)}, at a weight of {each.details.penalty:.3g}."
        for each in fitted.fit.causes
        if each.details.penalty is not None
    ]


def independence(summary: Summary) -> Topic:
    notes, tables = missing_tests_notes(summary, by_key(summary["tau"]) if "tau" in summary else ()), []
    if "independence" in summary:
        tests, copulas = summary["independence"], copulas_of(summary.folder.candidates)
        tables.append(_tests_table(tests, summary.config.causes))
        notes[:0] = [REJECTION_NOTE, *joint_tests_note(summary.folder.candidates)]
        notes += [
            f"Some tests of {key.label} are missing: the score test needs a converged fit without the copula, the Wald "
            "test one with it, and the likelihood ratio both."
            for key, own in by_key(tests).items()
            if key in copulas and copulas[key].copula().family.independent_at_zero
            if own.value_counts(and_owners(own, "candidate")).min() < len(TESTS)
        ]
    return Topic("independence", "Tests of tau(t) = 0", tables, notes)


def _tau_tables(curves: pd.DataFrame, causes: Sequence[str]) -> list[Table]:
    return [
        _tau_table(titled("", cause, marker), own)
        for cause, rows in by_owner(curves, "cause", causes)
        for marker, own in by_owner(rows, "marker")
    ]


def _tau_table(title: str, curves: pd.DataFrame) -> Table:
    """Shows each candidate at a few times. Those with other markers may have other times."""
    shown = {
        name: curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _TIMES).round().astype(int))].set_index("time")
        for name, curve in curves.groupby("candidate", sort=False)
    }
    times, columns, cells = pd.concat(shown.values()).index.unique().sort_values(), stub_columns("Time"), []
    for name, curve in shown.items():
        curve = curve.reindex(times)
        columns += [Column("tau", name), Column("95% band", name)]
        cells += [map(fixed, curve["tau"]), map(interval, curve["lower"], curve["upper"])]
    return Table(title, columns, list(zip((short(time, 4) for time in times), *cells, strict=True)))


def _tests_table(tests: pd.DataFrame, causes: Sequence[str]) -> Table:
    rows: list[Row | Heading] = []
    stubs = stub_columns("Candidate", *["Marker"] * ("marker" in tests), "Test")
    with_markers = set(tests.loc[tests["marker"] != "", "candidate"]) if "marker" in tests else set()
    for cause, own in by_owner(tests, "cause", causes):
        rows += [Heading(titled("", cause) or ALL_CAUSES, major=True)] if causes else []
        for row in own.itertuples():
            unnamed = "All" if row.candidate in with_markers else ""  # a lone marker has no name either
            names = row.candidate, *([row.marker or unnamed] if "marker" in tests else []), TESTS[row.test]
            rows.append((*names, fixed(row.statistic, 2), count(row.df), p_value(row.p)))
    return Table("", [*stubs, *map(Column, ("Statistic", "df", "p"))], rows, stubs=len(stubs))
