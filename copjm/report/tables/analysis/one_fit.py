"""One fit in full, as `JointFit.summary` prints it."""

import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.analysis.fitted_method import FittedMethod
from copjm.config import Config
from copjm.report.causes import copulas_of, short_name
from copjm.report.measures import fitted as measures
from copjm.report.model_words import copula_in_words, joined_words, method_in_words, submodels_in_words, tau_in_words
from copjm.report.tables.analysis.dependence import tau_penalty_notes, tau_tables, tests_table
from copjm.report.tables.analysis.estimates import baseline_penalty_notes, estimate_tables, wald_note
from copjm.report.tables.model import Note, Topic
from copjm.report.tables.symbols import baseline_legend, shared_legend, symbols_of
from copjm.report.tables.wording import REJECTION_NOTE, hazard_ratio_notes, joint_tests_note, prior_notes
from copjm.report.warnings import weak_identification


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
