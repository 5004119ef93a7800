"""Validates a config and describes what it would fit, without fitting or writing."""

from typing import NamedTuple

import pandas as pd

from copjm.analysis.fitting import Analysis
from copjm.config import Config
from copjm.model.hazard.baseline import Baseline
from copjm.report.overruns import analysis_overruns, study_overruns
from copjm.study.plausibility import design_warnings, fixed_pieces
from copjm.study.running import study_of
from copjm.wording import counted


class Description(NamedTuple):
    sentences: list[str]
    table: pd.DataFrame
    warnings: list[str]
    seconds: float | None = None  # a guess at a study's fits on one core


def describe(config: Config) -> Description:
    """Raises what `copjm fit` would raise before its first fit."""
    return _of_data(config) if config.simulation is None else _of_study(config)


def _of_data(config: Config) -> Description:
    analysis = Analysis(config)
    analysis.require_feasible()
    facts = next(iter(analysis.facts.values()))
    sentences = [
        f"{facts.counts}.",
        f"Visits run from {facts.first_visit:g} to {facts.last_visit:g}, and follow-up to {facts.last_follow_up:g}.",
        *analysis.notes,
    ]
    warnings = [*analysis.warnings, *(f"{name} cannot be fitted. {why}" for name, why in analysis.obstacles().items())]
    if doubt := analysis.fitters.of(analysis.models[0]).advice.too_few_repeats():
        warnings.append(doubt)
    if config.assessment:
        late = [f"{t:g}" for t in config.assessment.landmarks if t + config.assessment.window >= facts.last_follow_up]
        if late:
            warnings.append(f"The window from landmark {', '.join(late)} reaches the end of follow-up: no AUC there.")
    warnings += analysis_overruns(config, analysis.cohort.subject, analysis.cohort.time, analysis.cohort.end)
    return Description(sentences, _baselines(analysis), warnings)


def _baselines(analysis: Analysis) -> pd.DataFrame:
    sharing: dict[Baseline, list[str]] = {}
    for model in analysis.models:
        sharing.setdefault(analysis.fitters.of(model).baseline, []).append(model.name)
    frames = []
    for baseline, names in sharing.items():
        columns = baseline.follow_up_table(
            analysis.fitters.of(analysis.models[0]).matrices.entry_times, analysis.cohort.end, analysis.cohort.event
        )
        frames.append(pd.DataFrame(({"candidates": ", ".join(names)} if len(sharing) > 1 else {}) | columns))
    return pd.concat(frames, ignore_index=True)


def _of_study(config: Config) -> Description:
    study = study_of(config)
    cells, replicates = study.cells(), study.simulation.replicates
    table = pd.DataFrame(
        {
            **cell.key._asdict(),
            "subjects": cell.generator.trial.subjects,
            "planned_visits": len(cell.generator.trial.schedule),
            "candidates": len(cell.models),
            "fits": replicates * len(cell.models),
        }
        for cell in cells
    )
    sentence = (
        f"{counted(len(cells), 'cell')} of {counted(replicates, 'replicate')}: {counted(table.fits.sum(), 'fit')}."
    )
    warnings = [*study.formula_warnings(), *design_warnings(study), *study_overruns(study)]
    return Description([sentence, *fixed_pieces(study)], table, warnings, replicates * sum(c.seconds for c in cells))
