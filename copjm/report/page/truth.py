"""A scenario's true hazard, entry and errors, in words."""

from copjm.config.errors import TrueErrors
from copjm.config.followup import Entry
from copjm.config.true_hazard import StratumHazard, TrueHazard
from copjm.report.model_words import numbers_in_words
from copjm.simulation.generator import DataGenerator


def association_in_words(truth: DataGenerator) -> str:
    pairs = zip(truth.spec.only.associations, truth.parameters.gamma, strict=True)
    return ", ".join(f"{association.name} = {value:g}" for association, value in pairs)


def hazard_in_words(hazard: TrueHazard) -> str:
    if hazard.levels:
        return "; ".join(f"{hazard.strata} = {level}: {_form(own)}" for level, own in hazard.levels.items())
    return _form(hazard)


def entry_in_words(entry: Entry | None) -> str:
    if entry is None:
        return ""
    earliest, latest = entry.uniform
    times = f"uniform from {earliest:g} to {latest:g}" if earliest < latest else f"at time {latest:g}"
    return times if entry.late == 1 else f"{times} for {100 * entry.late:g}%, and at 0 for the others"


def errors_in_words(errors: TrueErrors) -> str:
    """Empty for the model's own."""
    parts = {"t with {:g} df": errors.t, "skewness {:g}": errors.skew, "correlation {:g} at a gap of 1": errors.serial}
    return ", ".join(text.format(value) for text, value in parts.items() if value)


def _form(hazard: StratumHazard) -> str:
    if hazard.shape:
        return f"Weibull with rate {hazard.rate:g} and shape {hazard.shape:g}"
    if hazard.spline:
        knots = f", knots at {numbers_in_words(hazard.knots)}" if hazard.knots else ""
        return f"B-splines for its log on 0 to {hazard.end:g}{knots}, coefficients {numbers_in_words(hazard.spline)}"
    rates = numbers_in_words(hazard.rates or ())
    return f"rates {rates}, changing at {numbers_in_words(hazard.cuts)}" if hazard.cuts else f"constant at {rates}"
