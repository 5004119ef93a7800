"""Runs the search for each cell and candidate, in a results folder of its own."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from copjm.config import Config, Simulation, limits
from copjm.errors import ConfigError
from copjm.methods.calling import Method, running
from copjm.parallel import Workers
from copjm.store.folder import Folder
from copjm.store.rows import FIT_GROUP
from copjm.study.factors import factor_table, with_factors
from copjm.study.grid import Cell, Study
from copjm.study.power.question import Question
from copjm.study.power.trials import Trials
from copjm.study.running import admitted_study, study_of
from copjm.study.scope import Scope
from copjm.wording import listed, suggest

_log = logging.getLogger(__name__)


def find_sizes(
    config: Config,
    folder: Folder,
    question: Question,
    scope: Scope,
    candidates: Collection[str],
    workers: Workers,
    methods: Mapping[str, Method],
    redo: Collection[str],
    overwrite: bool,
) -> dict[str, pd.DataFrame]:
    """`power` has the answer for each cell and candidate, and `sizes` the counts at each size that was simulated."""
    study, written = study_of(_without_sizes(config)), config.simulation
    assert written is not None
    cells = _one_candidate_each(study, scope, candidates, question)
    admitted_study(study.config, folder, Scope(), overwrite, methods, redo)
    answers, tried = [], []
    with running(methods.values()):
        for cell in cells:
            scenario = study.simulation.scenario(cell.key.scenario)
            name = study.simulation.grid[cell.key.scenario].written
            most = min(question.most_subjects, limits.MEASUREMENTS // scenario.visits.most(scenario.censoring.end))
            keys = (*cell.key, cell.candidates[0].name)
            trials = Trials(cell, config.candidates[keys[-1]], question, folder, workers, methods)
            answer = trials.answer(written.scenarios[name].subjects or written.subjects, most)
            answers.append(dict(zip(FIT_GROUP, keys, strict=True)) | answer)
            tried += [(*keys, size, *counts[:3]) for size, counts in sorted(trials.counts.items())]
    whole = dict.fromkeys(("subjects", "lower", "upper"), "Int64")
    tables = {
        "power": pd.DataFrame(answers).astype(whole).assign(tested=question.tested, target=question.target),
        "sizes": pd.DataFrame(tried, columns=[*FIT_GROUP, "subjects", "replicates", "rejections", "failed"]),
    }
    factors = factor_table([study.config])
    return {name: with_factors(table, factors) for name, table in tables.items()}


def _without_sizes(config: Config) -> Config:
    """The search sets the subjects and the replicates, so its stored fits outlive a change to those."""
    if config.simulation is None:
        return config
    keys: dict[str, Any] = config.simulation.model_dump(mode="json", exclude_defaults=True)
    for block in (keys.get("vary", {}), *keys["scenarios"].values()):
        block.pop("subjects", None)
    simulation = Simulation.model_validate(keys | {"subjects": 1, "replicates": 1})
    return config.model_copy(update={"simulation": simulation, "prediction": None})


def _one_candidate_each(study: Study, scope: Scope, candidates: Collection[str], question: Question) -> list[Cell]:
    config = study.config
    for name in (name for name in candidates if name not in config.candidates):
        raise ConfigError(f"The study has no candidate '{name}'. {suggest(name, config.candidates)}")
    if question.cause is not None and question.cause not in config.causes:
        hint = suggest(question.cause, config.causes) if config.causes else "It names no causes."
        raise ConfigError(f"The study has no cause '{question.cause}'. {hint}")
    cells = map(study.cell, scope.keys(study))
    pairs = [(cell, model) for cell in cells for model in cell.to_fit if not candidates or model.name in candidates]
    if not pairs:
        raise ConfigError("No chosen candidate is fitted in those cells. copjm cannot simulate an imported one.")
    able = [replace(cell, candidates=(model,)) for cell, model in pairs if question.suits(model)]
    if not able and question.parameter:
        hint = suggest(question.parameter, dict.fromkeys(each.name for _, model in pairs for each in model.parameters))
        raise ConfigError(f"No candidate has the parameter '{question.parameter}'. {hint}")
    if not able:
        raise ConfigError(
            f"No candidate has the {question.test} test of tau(t) = 0. It needs a copula with no penalty on tau, and "
            "a t copula has only the wald test."
        )
    if others := dict.fromkeys(model.name for _, model in pairs if not question.suits(model)):
        _log.info("Left out, with no test of %s: %s.", question.tested, listed(others))
    return able
