"""The warning that, with `next_visit: never`, a copula runs on past the visit at which it ends."""

from collections.abc import Collection

import numpy as np

from copjm.config import TRUE_MODEL, Config
from copjm.model.arrays import Floats, Integers
from copjm.model.spec import with_copula
from copjm.prediction.next_visit import VisitGaps, windows_pass_a_visit
from copjm.report.causes import taus_of
from copjm.study.grid import Study
from copjm.wording import listed


def past_a_visit(candidates: Collection[str], remedy: str = "prediction.next_visit: expected") -> str:
    return (
        f"{listed(candidates)}: with next_visit: never, the last visit's copula runs on past a likely next visit, "
        f"where it ends. Risks can then be far too low or too high. Use {remedy}, or give the planned gap."
    )


def analysis_overruns(config: Config, subject: Integers, time: Floats, end: Floats) -> list[str]:
    asked, taus = config.assessment, taus_of(dict.fromkeys(config.candidates, config))
    if asked is None or asked.next_visit != "never" or not taus:
        return []
    gaps = VisitGaps.of(subject, time, end)
    passes = windows_pass_a_visit(gaps, subject, time, end, np.array(asked.landmarks), asked.window)
    return [past_a_visit(dict.fromkeys(key.candidate for key in taus))] if passes else []


def study_overruns(study: Study) -> list[str]:
    if (asked := study.config.assessment) is None or asked.next_visit != "never":
        return []
    passes: dict[str, bool] = {}  # by scenario
    names: list[str] = []
    for cell in study.cells():
        if cell.key.scenario not in passes:
            pilot, landmarks = cell.generator.trial.pilot(), np.array(asked.landmarks)
            passes[cell.key.scenario] = windows_pass_a_visit(
                cell.schedule(), pilot.subject, pilot.time, pilot.end, landmarks, asked.window
            )
        if passes[cell.key.scenario]:
            names += [TRUE_MODEL] if with_copula(cell.generator.spec) else []
            predicting = (model for model in cell.models if len(model.events) < 2)  # a pool of causes predicts none
            names += [model.name for model in predicting if any(each.tau for each in model.request.causes)]
    return [past_a_visit(dict.fromkeys(names))] if names else []
