"""What was simulated and fitted, in words and small tables."""

import math
from collections.abc import Iterable, Iterator
from itertools import product

import pandas as pd

from copjm.config.study.hazard import StratumHazard, TrueHazard
from copjm.config.study.simulation import ResolvedScenario, Simulation
from copjm.config.study.subjects import Entry, Visits
from copjm.config.study.truth import TrueErrors, TrueTau
from copjm.config.study.vary import level_text
from copjm.report.grouping import copulas_of
from copjm.report.model_words import (
    copula_in_words,
    events_in_words,
    joined_words,
    links_in_words,
    method_in_words,
    numbers_in_words,
    submodels_in_words,
    tau_in_words,
)
from copjm.report.summary import CELL, Summary, main_parameters
from copjm.report.tables import Column, Heading, Row, Table, Topic, stub_columns
from copjm.report.tables.numbers import MISSING, count, short
from copjm.wording import counted, listed

_MOST_NAMED = 12
_ROUND = (5, 2, 1)
_WANTED = 3  # errors for each measure
_SHARES = {"Coverage, if it is 95%": 0.95, "A rejection rate, at worst": 0.5}


def ademp(summary: Summary) -> dict[str, str]:
    """Describes a study under the headings of Morris, White and Crowther (2019)."""
    simulation, names = summary.simulations[0], summary.folder.candidates
    usual = f"To {'compare' if len(names) > 1 else 'judge'} {listed(names, most=_MOST_NAMED)} where the truth is known."
    return {
        "Aims": simulation.aims or usual,
        "Data-generating mechanisms": _mechanisms(summary, simulation),
        "Estimands": _estimands(summary),
        "Methods": _methods(summary),
        "Performance measures": _measures(summary),
    }


def replicates_needed(summary: Summary) -> Table:
    """Returns the replicates that smaller Monte Carlo errors need: (SD / error)^2 / the share that converge."""
    status = summary["status"].query("done > 0")
    solved = status["done"] / (status["done"] + status["failed"])
    fewest, share = (status["done"].min(), solved.min()) if len(status) else (0, 1.0)
    rows: list[Row | Heading] = [_needed(name, math.sqrt(p * (1 - p)), fewest, share) for name, p in _SHARES.items()]
    for name in main_parameters(summary):
        own = summary["performance"].query("parameter == @name and used > 1 and 0 < sd < inf")
        if len(own):
            worst = own.loc[(own["sd"] ** 2 / own["used"]).idxmax()]
            converged = worst["used"] / (worst["used"] + worst["failed"])
            rows.append(_needed(f"Bias of {name}", worst["sd"], worst["used"], converged))
    pairs = [Column(name, f"Choice {k + 1}") for k in range(_WANTED) for name in ("Error", "Replicates")]
    return Table("", [*stub_columns("Measure"), Column("Error now"), *pairs], rows)


def _needed(measure: str, sd: float, used: int, solved: float) -> Row:
    now = sd / math.sqrt(used or 100)
    wanted = [each for each in _round_numbers(now) if each < now * (1 - 1e-9)][:_WANTED]
    cells = (cell for each in wanted for cell in (short(each), count(math.ceil(round((sd / each) ** 2 / solved, 6)))))
    return (measure, short(now, 2) if used else MISSING, *cells)


def _round_numbers(near: float) -> Iterator[float]:
    top = math.floor(math.log10(near))
    return (digit * 10.0**power for power in range(top, top - _WANTED, -1) for digit in _ROUND)


def _mechanisms(summary: Summary, simulation: Simulation) -> str:
    factors = {"scenario": list(simulation.scenarios)}
    factors |= {factor: list(map(level_text, levels)) for factor, levels in simulation.vary.items()}
    factors |= {"tau case": list(simulation.cases), "copula": list(simulation.copulas)}
    crossed = " × ".join(f"{name} ({listed(levels)})" for name, levels in factors.items())
    cells = len(simulation.grid) * len(simulation.cases) * len(simulation.copulas)
    earlier = len(summary["status"][CELL].drop_duplicates()) - cells
    return (
        f"A joint model draws {counted(simulation.replicates, 'data set')} in each of {counted(cells, 'cell')}, from "
        f"the seed {simulation.seed}: {crossed}.{f' Earlier configs add {earlier:,}.' * (earlier > 0)} "
        "The section Design has the details."
    )


def _estimands(summary: Summary) -> str:
    frame = summary.tables.get("performance", pd.DataFrame({"parameter": [], "true": []}))
    with_truth = frame["true"].notna().groupby(frame["parameter"], sort=False).any()
    parts = [f"The parameters {listed(with_truth.index[with_truth], most=_MOST_NAMED)}."] if with_truth.any() else []
    parts += ["Kendall's tau over time, and the hypothesis that it is 0."] * ("tau" in summary)
    parts += ["Each subject's risk over a window."] * ("accuracy" in summary)
    if not with_truth.all():
        parts.append(f"Reported with no true value: {listed(with_truth.index[~with_truth])}.")
    return " ".join(parts) or "There are no estimates yet."


def _methods(summary: Summary) -> str:
    kinds: dict[str, list[str]] = {}
    for name, config in summary.folder.candidates.items():
        candidate = config.candidates[name]
        copulas = [candidate.for_cause(cause).copula() for cause in config.causes_of(name)]
        joint = "A regular joint model" if all(each.independent for each in copulas) else "A copula joint model"
        kinds.setdefault(method_in_words(candidate) or joint, []).append(name)
    each = " ".join(f"{listed(names, most=_MOST_NAMED)}: {kind}." for kind, names in kinds.items())
    return f"{each} All candidates of a cell get the same data sets."


def _measures(summary: Summary) -> str:
    measures = ["bias, the empirical and model standard errors, coverage, rejection rates and precision"]
    measures += ["AIC and BIC"] * ("criteria" in summary)
    measures += ["AUC, prediction error and calibration"] * ("accuracy" in summary)
    return f"The share of fits that converge, and among those: {'; '.join(measures)}."


def design_of(summary: Summary) -> Topic:
    """Returns the tables of the sub-models, the candidates and a study's grid."""
    config, configs, candidates = summary.config, summary.folder.candidates, []
    late = any(fitted.facts.late_entry for fitted in summary.fits.values())
    late |= any(each.scenario(name).entry for each in summary.simulations for name in each.grid)
    shared = {cause: submodels_in_words(config, None, late, cause) for cause in config.event_kinds}
    for (name, cause), candidate in copulas_of(configs).items():
        own, usual = submodels_in_words(configs[name], name, late, cause), submodels_in_words(config, None, late, cause)
        changes = [*filter(None, [method_in_words(candidate), events_in_words(configs[name], name)])]
        changes += [f"{part}: {text or 'none'}" for part, text in own.items() if text != usual.get(part)]
        changes += [f"Only in {', '.join(candidate.cases)}"] if candidate.cases else []
        copula = "" if candidate.method else links_in_words(configs[name], name, candidate)
        candidates.append((name, cause, copula, tau_in_words(candidate.tau), "; ".join(changes)))
    tables = [
        _table("Sub-models", ("Part", "Form"), joined_words(shared).items()),
        _table("Candidates", ("Name", "Cause", "Copula", "tau(t)", "Particulars"), candidates),
    ]
    return Topic("design", "Design", tables + _grid(summary), list(summary.notes))


def _truths(summary: Summary) -> Iterable[Row]:
    """Returns each true hazard. Its association comes from the generator, since a config may leave the name out."""
    rows: dict[tuple[str, str], Row] = {}
    for entry, *_ in summary.cells.values():
        truth, scenario = entry.cell.generator, entry.cell.key.scenario
        for cause, values in zip(truth.spec.causes, truth.parameters.causes, strict=True):
            if (key := (scenario, cause.name)) not in rows:
                pairs = zip(cause.associations, values.gamma, strict=True)
                hazard = entry.study.simulation.scenario(scenario).truth.for_cause(cause.name).hazard
                rows[key] = *key, ", ".join(f"{each.name} = {gamma:g}" for each, gamma in pairs), _hazard(hazard)
    return rows.values()


def _grid(summary: Summary) -> list[Table]:
    scenarios: dict[str, Row] = {}
    cases, copulas = dict[tuple[str, str], str](), dict[tuple[str, str], str]()
    for simulation in summary.simulations:
        for name in simulation.grid:
            scenarios.setdefault(name, (name, f"{simulation.replicates:,}", *_scenario(simulation.scenario(name))))
        causes = simulation.truth.causes or ("",)
        for (name, case), cause in product(simulation.cases.items(), causes):
            cases[name, cause] = _true_tau(case.for_cause(cause))
        for (name, copula), cause in product(simulation.copulas.items(), causes):
            copulas[name, cause] = copula_in_words(copula.for_cause(cause))
    if not scenarios:
        return []
    of_a_scenario = "Name", "Replicates", "Subjects", "Entry", "Visits", "Censoring", "Errors"
    return [
        _table("Scenarios", of_a_scenario, scenarios.values()),
        _table("True hazards", ("Scenario", "Cause", "Association", "Baseline hazard"), _truths(summary)),
        _table("Cases", ("Name", "Cause", "True tau(t)"), ((*key, text) for key, text in cases.items())),
        _table("Data copulas", ("Name", "Cause", "Copula"), ((*key, text) for key, text in copulas.items())),
    ]


def _table(title: str, names: tuple[str, ...], rows: Iterable[Row]) -> Table:
    """Returns a table without its empty columns."""
    columns = {name: cells for name, cells in zip(names, zip(*rows, strict=True), strict=True) if any(cells)}
    return Table(title, stub_columns(*columns), list(zip(*columns.values(), strict=True)))


def _true_tau(case: TrueTau) -> str:
    if case.eta is None or case.range is None:
        return f"{case.tau:g} throughout"
    return f"B-splines on {case.range[0]:g} to {case.range[1]:g}, with eta = {numbers_in_words(case.eta)}"


def _scenario(scenario: ResolvedScenario) -> tuple[str, ...]:
    rate, end = scenario.censoring.rate, f"at time {scenario.censoring.end:g}"
    censoring = f"at rate {rate:g}, and {end}" if rate else end
    subjects, errors = f"{scenario.subjects:,}", _errors(scenario.truth.errors)
    return subjects, _entry(scenario.entry), _visits(scenario.visits), censoring, errors


def _visits(visits: Visits) -> str:
    times = f"at {numbers_in_words(visits.at)}" if visits.at else f"every {visits.every:g} until {visits.until:g}"
    parts = [counted(visits.count(), "visit"), times]
    if visits.jitter:
        parts.append(f"jitter {visits.jitter:g}")
    if visits.missed:
        parts.append(f"{100 * visits.missed:g}% missed")
    if recall := visits.recall:
        bad = " or ".join(f"{side} {limit:g}" for side, limit in recall.given("above", "below").items())
        parts.append(f"and another {recall.after:g} after a measurement {bad}")
    return ", ".join(parts)


def _hazard(hazard: TrueHazard) -> str:
    if hazard.levels:
        return "; ".join(f"{hazard.strata} = {level}: {_form(own)}" for level, own in hazard.levels.items())
    return _form(hazard)


def _entry(entry: Entry | None) -> str:
    if entry is None:
        return ""
    earliest, latest = entry.uniform
    times = f"uniform from {earliest:g} to {latest:g}" if earliest < latest else f"at time {latest:g}"
    return times if entry.late == 1 else f"{times} for {100 * entry.late:g}%, and at 0 for the others"


def _errors(errors: TrueErrors) -> str:
    """Describes the true errors, or returns "" if they are as modelled."""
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
