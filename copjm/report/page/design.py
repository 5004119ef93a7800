"""What was simulated and fitted, in words and small tables."""

from collections.abc import Iterable
from itertools import product

from copjm.analysis.fitted_method import stored_candidates
from copjm.config import ResolvedScenario, Visits
from copjm.config.tau import TrueTau
from copjm.report.causes import copulas_of
from copjm.report.model_words import (
    copula_in_words,
    events_in_words,
    joined_words,
    method_in_words,
    numbers_in_words,
    submodels_in_words,
    tau_in_words,
)
from copjm.report.page.truth import association_in_words, entry_in_words, errors_in_words, hazard_in_words
from copjm.report.summary import Summary
from copjm.report.tables.model import Row, Table, Topic, stub_columns
from copjm.store.folder import Folder
from copjm.study.progress import entries
from copjm.wording import counted


def design_of(summary: Summary) -> Topic:
    folder, late = summary._folder, _has_late_entry(summary._folder)
    shared = {cause: submodels_in_words(folder.config, None, late, cause) for cause in folder.config.event_kinds}
    configs, candidates = folder.candidates, []
    for (name, cause), candidate in copulas_of(configs).items():
        own, usual = (
            submodels_in_words(configs[name], name, late, cause),
            submodels_in_words(folder.config, None, late, cause),
        )
        changes = [*filter(None, [method_in_words(candidate), events_in_words(configs[name], name)])]
        changes += [f"{part}: {text or 'none'}" for part, text in own.items() if text != usual[part]]
        changes += [f"Only in {', '.join(candidate.cases)}"] if candidate.cases else []
        candidates.append(
            (
                name,
                cause,
                "" if candidate.method else copula_in_words(candidate),
                tau_in_words(candidate.tau),
                "; ".join(changes),
            )
        )
    tables = [
        _table("Sub-models", ("Part", "Form"), joined_words(shared).items()),
        _table("Candidates", ("Name", "Cause", "Copula", "tau(t)", "Particulars"), candidates),
    ]
    return Topic("design", "Design", tables + _grid(summary), list(summary.notes))


def _has_late_entry(folder: Folder) -> bool:
    if not folder.is_study:
        return any(fitted.facts.late_entry for fitted in stored_candidates(folder).values())
    simulations = filter(None, (run.config.simulation for run in folder.runs))
    return any(simulation.scenario(name).entry for simulation in simulations for name in simulation.grid)


def _truths(folder: Folder) -> Iterable[Row]:
    """The association is taken from what draws the data, since a config may leave its name out."""
    rows: dict[tuple[str, str], Row] = {}
    for entry, *_ in entries(folder).values():
        for truth in entry.cell.generator.causes:
            if (key := (entry.cell.key.scenario, truth.spec.only.cause)) not in rows:
                hazard = entry.study.simulation.scenario(key[0]).truth.for_cause(key[1]).hazard
                rows[key] = *key, association_in_words(truth), hazard_in_words(hazard)
    return rows.values()


def _grid(summary: Summary) -> list[Table]:
    scenarios: dict[str, Row] = {}
    cases, copulas = dict[tuple[str, str], str](), dict[tuple[str, str], str]()
    for simulation in filter(None, (run.config.simulation for run in summary._folder.runs)):
        for name in simulation.grid:
            scenarios.setdefault(name, (name, f"{simulation.replicates:,}", *_scenario(simulation.scenario(name))))
        causes = simulation.truth.causes or ("",)
        for (name, case), cause in product(simulation.cases.items(), causes):
            cases[name, cause] = _true_tau(case.for_cause(cause))
        for (name, copula), cause in product(simulation.copulas.items(), causes):
            copulas[name, cause] = copula_in_words(copula.for_cause(cause))
    if not scenarios:
        return []
    return [
        _table(
            "Scenarios",
            ("Name", "Replicates", "Subjects", "Entry", "Visits", "Censoring", "Errors"),
            scenarios.values(),
        ),
        _table("True hazards", ("Scenario", "Cause", "Association", "Baseline hazard"), _truths(summary._folder)),
        _table("Cases", ("Name", "Cause", "True tau(t)"), ((*key, text) for key, text in cases.items())),
        _table("Data copulas", ("Name", "Cause", "Copula"), ((*key, text) for key, text in copulas.items())),
    ]


def _table(title: str, names: tuple[str, ...], rows: Iterable[Row]) -> Table:
    """Without the columns that say nothing."""
    columns = {name: cells for name, cells in zip(names, zip(*rows, strict=True), strict=True) if any(cells)}
    return Table(title, stub_columns(*columns), list(zip(*columns.values(), strict=True)))


def _true_tau(case: TrueTau) -> str:
    if case.eta is None or case.range is None:
        return f"{case.tau:g} throughout"
    return f"B-splines on {case.range[0]:g} to {case.range[1]:g}, with eta = {numbers_in_words(case.eta)}"


def _scenario(scenario: ResolvedScenario) -> tuple[str, ...]:
    rate, end = scenario.censoring.rate, f"at time {scenario.censoring.end:g}"
    censoring = f"at rate {rate:g}, and {end}" if rate else end
    return (
        f"{scenario.subjects:,}",
        entry_in_words(scenario.entry),
        _visits(scenario.visits),
        censoring,
        errors_in_words(scenario.truth.errors),
    )


def _visits(visits: Visits) -> str:
    times = f"at {numbers_in_words(visits.at)}" if visits.at else f"every {visits.every:g} until {visits.until:g}"
    parts = [counted(visits.count(), "visit"), times]
    if visits.jitter:
        parts.append(f"jitter {visits.jitter:g}")
    if visits.missed:
        parts.append(f"{100 * visits.missed:g}% missed")
    if recall := visits.recall:
        bad = " or ".join(f"{side} {limit:g}" for side, limit in recall._given("above", "below").items())
        parts.append(f"and another {recall.after:g} after a measurement {bad}")
    return ", ".join(parts)
