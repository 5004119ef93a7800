"""One fit in full, as `JointFit.summary` prints it."""

from copjm.analysis.fitted import FittedModel
from copjm.config import Config
from copjm.report.measures import fitted as measures
from copjm.report.model_words import copula_in_words, submodels_in_words, tau_in_words
from copjm.report.tables.analysis.dependence import tau_penalty_notes, tau_table, tests_table
from copjm.report.tables.analysis.estimates import baseline_penalty_note, estimate_tables, wald_note
from copjm.report.tables.model import Note, Topic
from copjm.report.tables.symbols import baseline_legend, shared_legend
from copjm.report.tables.wording import prior_note
from copjm.report.warnings import doubly_restrained, weak_identification


def fit_topics(fitted: FittedModel, config: Config) -> list[Topic]:
    """A fit that failed has its reason, and no numbers."""
    fit, facts, candidate = fitted.fit, fitted.facts, config.candidates[fitted.name]
    model = submodels_in_words(config, fitted.name, facts.late_entry)
    model |= {"Copula": copula_in_words(candidate), "tau(t)": tau_in_words(candidate.tau)}
    about: list[Note] = [f"Data: {facts.counts}.", *(f"{part}: {text}" for part, text in model.items() if text)]
    notes = [*facts.notes, *facts.warnings, *fit.cautions]
    topics = [Topic("", f"Joint model: {fitted.name}", notes=about)]
    if fit.converged:
        about.append(f"Log-likelihood {fit.loglik:.2f} on {fit.df:.4g} df, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}.")
        shown = {each: "" if each.term else each.name for each in fit.blocks.parameters}
        legend = [shared_legend({fitted.name: fitted.design.random.names}, shown)]
        legend += [*baseline_legend(config.model_of(fitted.name).hazard), wald_note(config)]
        legend += baseline_penalty_note(fitted) + tau_penalty_notes(measures.criteria(fitted))
        legend += [prior_note(candidate.tau)] if candidate.tau and candidate.tau.prior_sd else []
        tables = estimate_tables(fitted.name, measures.coefficients(fitted), shown)
        topics.append(Topic("", "Estimates", tables, legend))
        if fit.spec.only.tau.size:
            topics.append(Topic("", "Kendall's tau over time", [tau_table(measures.tau(fitted))]))
        if fit.tests:
            topics.append(Topic("", "Tests of tau(t) = 0", [tests_table(measures.independence(fitted))]))
        notes += weak_identification(fitted) + doubly_restrained({fitted.name: candidate.tau} if candidate.tau else {})
    else:
        about.append(f"There are no estimates: {fit.status}. {fit.reason}")
    return [*topics, Topic("", "Notes", notes=[*notes])] if notes else topics
