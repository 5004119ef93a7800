"""Validates a config and describes what it would fit, without fitting or writing."""

from typing import NamedTuple

import pandas as pd

from copjm.analysis.analysis import Analysis
from copjm.config.root import Config
from copjm.data.cohort import ROUNDING
from copjm.estimation.candidates import Model
from copjm.methods.loading import MethodsLike, methods_of, not_built_in
from copjm.model.hazard.baseline import Baseline
from copjm.study.design.grid import SECONDS_A_METHOD
from copjm.study.design.plausibility import design_warnings, fixed_pieces
from copjm.study.design.tables import factor_table, with_factors
from copjm.study.running import study_of
from copjm.wording import counted, listed


class Description(NamedTuple):
    sentences: list[str]
    table: pd.DataFrame
    warnings: list[str]
    seconds: float | None = None  # a guess at a study's fits on one core


def describe(config: Config, methods: MethodsLike = None) -> Description:
    """Raises what `copjm fit` would raise before its first fit."""
    unseen = [] if methods else [name for name, each in config.candidates.items() if each.needs_code]
    if methods:
        methods_of(config, methods)
    found = _of_data(config) if config.simulation is None else _of_study(config)
    found.warnings.extend(f"{name}: {not_built_in(str(config.candidates[name].method))}" for name in unseen)
    return found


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
    if analysis.models and (doubt := analysis.fitters.of(analysis.models[0]).advice.too_few_repeats()):
        warnings.append(doubt)
    if asked := config.assessment:
        last = facts.last_follow_up * (1 + ROUNDING)
        if late := [f"{t:g}" for t in asked.landmarks if t + asked.window > last]:
            warnings.append(f"The window from landmark {listed(late)} passes the end of follow-up: no AUC there.")
    return Description(sentences, _follow_up(analysis) if analysis.models else pd.DataFrame(), warnings)


def _follow_up(analysis: Analysis) -> pd.DataFrame:
    """Counts the follow-up between the knots of each distinct baseline hazard, by cause and stratum."""
    sharing: dict[tuple[int, Baseline, str | None], list[Model]] = {}
    for model in analysis.models:
        for k, baseline in enumerate(analysis.fitters.of(model).baselines):
            sharing.setdefault((k, baseline, model.design.causes[k].formulas.strata), []).append(model)
    frames = []
    for (k, baseline, _), models in sharing.items():
        matrices, cause = analysis.fitters.of(models[0]).matrices, models[0].request.causes[k].name
        form = analysis.config.model_of(models[0].name, cause).hazard.form
        own = matrices.causes[k]
        for stratum, them in zip(own.strata or ("",), own.in_strata(), strict=True):
            names = ", ".join(model.name for model in models)
            labels = {"candidates": names, "cause": cause, "hazard": form, "stratum": stratum}
            counts = baseline.follow_up_table(matrices.entry_times[them], matrices.end[them], own.event[them])
            frames.append(pd.DataFrame(labels | counts))
    table = pd.concat(frames, ignore_index=True)
    usual = {"candidates": table["candidates"][0], "cause": "", "hazard": "piecewise", "stratum": ""}
    return table.drop(columns=[name for name, value in usual.items() if (table[name] == value).all()])


def _of_study(config: Config) -> Description:
    study = study_of(config)
    cells, replicates = study.cells(), study.simulation.replicates
    table = pd.DataFrame(
        {
            **cell.key._asdict(),
            "subjects": cell.generator.trial.subjects,
            "planned_visits": len(cell.generator.trial.schedule),
            "candidates": len(cell.candidates),
            "fits": replicates * len(cell.to_fit),
        }
        for cell in cells
    )
    sentence = (
        f"{counted(len(cells), 'cell')} of {counted(replicates, 'replicate')}: {counted(table.fits.sum(), 'fit')}."
    )
    warnings = list(design_warnings(study))
    sentences = [sentence, *fixed_pieces(study)]
    if any(cell.own_methods for cell in cells):
        sentences.append("The time of your own methods is not known, and is not counted.")
    seconds = replicates * sum(cell.seconds - SECONDS_A_METHOD * cell.own_methods for cell in cells)
    table = with_factors(
        table.drop(columns=["subjects"] * ("subjects" in study.simulation.vary)), factor_table([config])
    )
    return Description(sentences, table, warnings, seconds)
