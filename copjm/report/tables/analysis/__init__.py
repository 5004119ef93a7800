"""A real data set's tables."""

from copjm.analysis.fitted import FittedModel
from copjm.analysis.fitted_method import AnyFit, stored_candidates
from copjm.report.summary import Summary
from copjm.report.tables.analysis.dependence import independence, tau
from copjm.report.tables.analysis.estimates import coefficients, comparison
from copjm.report.tables.analysis.validation import accuracy
from copjm.report.tables.model import Topic
from copjm.report.tables.wording import overview


def analysis_topics(summary: Summary) -> list[Topic]:
    models = list(stored_candidates(summary._folder).values())
    good = [fitted for fitted in models if fitted.fit.converged]
    topics = [overview(summary, "Analysis", _description(summary, models))]
    if good and "coefficients" in summary.tables:
        topics += [comparison(summary, good), coefficients(summary, good)]
    topics += (
        [tau(summary, [each for each in good if isinstance(each, FittedModel)])] if "tau" in summary.tables else []
    )
    topics += [independence(summary), *([accuracy(summary)] if "accuracy" in summary.tables else [])]
    failed = [f"{each.name}: {each.fit.status}. {each.fit.reason}" for each in models if not each.fit.converged]
    return [*topics, Topic("failures", "Failed fits", notes=[*failed])]


def _description(summary: Summary, models: list[AnyFit]) -> str:
    if not models:
        return "No candidate has been fitted yet."
    facts, data = models[0].facts, summary._folder.config.data
    return (
        f"Data{f' from {data.file}' if data and data.file else ''}: {facts.counts}, "
        f"followed up to time {facts.last_follow_up:.4g}."
    )
