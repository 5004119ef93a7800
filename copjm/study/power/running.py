"""Runs the search for each cell and candidate, in a results folder of its own."""

import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from copjm.config import Config, limits
from copjm.config.models import Model
from copjm.errors import ConfigError
from copjm.methods.calling import Method, running
from copjm.model.spec import with_copula
from copjm.parallel import Workers
from copjm.store.folder import Folder
from copjm.store.rows import converged, stored_fits
from copjm.study.by_cause import fits_of_cause
from copjm.study.fitting import fit_missing
from copjm.study.grid import POWER, Cell, Study
from copjm.study.own_methods import delete_outdated, require_own
from copjm.study.power.search import Answer, Search
from copjm.study.rejections import rejects_independence, rejects_zero
from copjm.study.reported import aligned, reported_names
from copjm.study.running import study_of
from copjm.study.scope import Scope
from copjm.study.truth import true_r, true_values
from copjm.wording import listed, suggest

_MANY_FAILURES = 0.01
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Question:
    """It has a parameter, or else a test of tau(t) = 0."""

    target: float
    parameter: str | None
    test: str | None
    cause: str | None  # whose tau is tested; by default, all at once
    mcse: float
    most_subjects: int

    @property
    def tested(self) -> str:
        return (
            f"{self.parameter} = 0"
            if self.parameter
            else f"tau(t) = 0{f' for {self.cause}' * bool(self.cause)} ({self.test})"
        )


class Counts(NamedTuple):
    """At one size."""

    replicates: int
    rejections: int
    failed: int  # they have no test, so they do not reject
    contrary: int  # rejections whose estimate has the other sign than the truth


class Unanswerable(Exception):
    """Carries the reason."""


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
) -> Iterator[tuple[dict[str, Any], list[dict[str, Any]]]]:
    """For each cell and candidate, its row of the answers, and its rows for the sizes that were simulated."""
    starts = (
        {
            name: (scenario.subjects or config.simulation.subjects)
            for name, scenario in config.simulation.scenarios.items()
        }
        if config.simulation
        else {}
    )
    study = study_of(without_sizes(config))
    for name in (name for name in candidates if name not in config.candidates):
        raise ConfigError(f"The study has no candidate '{name}'. {suggest(name, config.candidates)}")
    pairs = [
        (cell, model)
        for cell in map(study.cell, scope.keys(study))
        for model in cell.to_fit
        if not candidates or model.name in candidates
    ]
    pairs = _able_to_test(pairs, question, study)
    require_own(redo, methods)
    if overwrite:
        folder.clear()
    folder.check(study.config)
    delete_outdated(folder, methods, redo)
    folder.admit(study.config)
    with running(methods.values()):
        for cell, model in pairs:
            trials = _Trials(cell, model, question, folder, workers, methods)
            scenario = study.simulation.scenario(cell.key.scenario)
            most = min(question.most_subjects, limits.MEASUREMENTS // scenario.visits.most(scenario.censoring.end))
            answer = trials.answer(starts[study.simulation.grid[cell.key.scenario].written], most)
            keys = {**cell.key._asdict(), "candidate": model.name}
            yield keys | answer, [keys | {"subjects": n} | each._asdict() for n, each in sorted(trials.counts.items())]


def without_sizes(config: Config) -> Config:
    """The search sets the subjects and the replicates, so its stored fits outlive a change to those."""
    if config.simulation is None:
        return config
    keys: dict[str, Any] = config.simulation.model_dump(mode="json", exclude_defaults=True) | {
        "subjects": 1,
        "replicates": 1,
    }
    for block in (keys.get("vary", {}), *keys["scenarios"].values()):
        block.pop("subjects", None)
    return config.model_copy(update={"simulation": type(config.simulation).model_validate(keys), "prediction": None})


def _able_to_test(pairs: list[tuple[Cell, Model]], question: Question, study: Study) -> list[tuple[Cell, Model]]:
    if question.cause is not None and question.cause not in study.config.causes:
        hint = suggest(question.cause, study.config.causes) if study.config.causes else "It names no causes."
        raise ConfigError(f"The study has no cause '{question.cause}'. {hint}")
    able = [(cell, model) for cell, model in pairs if _can_test(model, question)]
    names = list(dict.fromkeys(each.name for _, model in pairs for each in model.parameters))
    if not able and question.parameter:
        raise ConfigError(
            f"No candidate has the parameter '{question.parameter}'. {suggest(question.parameter, names)}"
        )
    if not able:
        raise ConfigError(
            f"No candidate has the {question.test} test of tau(t) = 0. It needs a copula with no penalty on tau, and "
            "a t copula has only the wald test."
        )
    if others := dict.fromkeys(model.name for _, model in pairs if not _can_test(model, question)):
        _log.info("Left out, with no test of %s: %s.", question.tested, listed(others))
    return able


def _can_test(model: Model, question: Question) -> bool:
    if question.parameter:
        is_own = model.method and not model.comparator  # only its results tell what it reports
        return bool(is_own) or any(each.name == question.parameter for each in model.parameters)
    tested = [each for each in model.request.causes if each.tau and question.cause in (None, each.cause)]
    nested = question.test == "wald" or all(each.copula.family.independent_at_zero for each in tested)
    return bool(tested) and nested and all(each.penalty is None for each in tested)


class _Trials:
    """Simulates one candidate in one cell, at any size."""

    def __init__(
        self,
        cell: Cell,
        model: Model,
        question: Question,
        folder: Folder,
        workers: Workers,
        methods: Mapping[str, Method],
    ) -> None:
        self._cell, self._model, self._question = replace(cell, candidates=(model,), stream=POWER), model, question
        self._folder, self._workers, self._methods = folder, workers, methods
        self._label = f"{model.name} in {cell.key}"
        self.counts: dict[int, Counts] = {}
        self._truth, self._last_reason = np.nan, ""

    def answer(self, start: int, most: int) -> dict[str, Any]:
        question = self._question
        try:
            if not self._model.method or self._model.comparator:
                self._require_an_effect(self._model)
            found = Search(self._simulate, question.target, question.mcse, most).run(start)
        except Unanswerable as error:
            found = Answer(reason=str(error))
        size = found.subjects or max(self.counts, default=0)
        nearest = sorted(self.counts, key=lambda each: abs(np.log(each / size)))[: 4 if found.subjects else 1]
        replicates, rejections, failed, contrary = np.sum(
            [self.counts[each] for each in nearest] or [Counts(0, 0, 0, 0)], axis=0
        )
        reasons = [found.reason]
        if failed > _MANY_FAILURES * replicates:
            reasons.append(
                f"{failed / replicates:.0%} of the fits there failed, and count as not rejecting. {self._last_reason}"
            )
        if found.subjects and contrary > rejections / 2:
            reasons.append("Most rejections have the other sign than the truth, so they show bias and not power.")
        totals = {
            "failed": failed / replicates if replicates else np.nan,
            "replicates": sum(each.replicates for each in self.counts.values()),
        }
        return (
            {key: value for key, value in found._asdict().items() if key != "reason"}
            | totals
            | {"reason": " ".join(filter(None, reasons))}
        )

    def _require_an_effect(self, model: Model) -> None:
        """With none, a test can only reject by chance or by bias, and a number of subjects would mislead."""
        question, truth = self._question, self._cell.generator
        if question.parameter:
            self._truth = true_values(truth, model).get(question.parameter, np.nan)
            is_null = self._truth == 0
        else:
            tested = [each.cause for each in model.request.causes if each.tau and question.cause in (None, each.cause)]
            causes = [cause for each in tested for cause in (model.events or (each,))]
            is_null = not any(true_r(truth, self._cell.times, cause).any() for cause in causes)
        if is_null:
            raise Unanswerable(
                f"The target cannot be reached: {question.tested} is true in this cell, so a rejection is an error."
            )

    def _simulate(self, wanted: dict[int, int]) -> dict[int, int]:
        cells = {size: self._at(size) for size in wanted}
        work = [(cells[size], np.arange(1, replicates + 1)) for size, replicates in wanted.items()]
        description = f"{self._model.name}, {' and '.join(map('{:,}'.format, wanted))} subjects"
        made = fit_missing(work, self._folder, self._workers, self._methods, description=description)
        fits = stored_fits(self._folder)
        for size, replicates in wanted.items():
            rows = fits.read(
                (*cells[size].key, self._model.name),
                None if self._question.test else ["status", "reason", "estimate", "se", "names"],
            )
            self.counts[size] = self._count(rows.filter(rows["replicate"].to_numpy() <= replicates))
        if made:
            shares = (
                f"{self.counts[n].rejections / wanted[n]:.3f} at {n:,} subjects ({wanted[n]:,} replicates)"
                for n in wanted
            )
            _log.info("%s: power %s.", self._label, " and ".join(shares))
        return {size: self.counts[size].rejections for size in wanted}

    def _at(self, size: int) -> Cell:
        key = self._cell.key
        return replace(self._cell.with_subjects(size), key=key._replace(scenario=f"{key.scenario}, subjects={size}"))

    def _count(self, every: pa.Table) -> Counts:
        if not (used := converged(every)).all():
            self._last_reason = f"One of them: {every['reason'][int(used.argmin())]}"
        rows, question, model = every.filter(used), self._question, self._model
        if len(rows) == 0:
            return Counts(len(every), 0, len(every), 0)
        if question.test:
            requests = model.request.causes
            places = [k for k in with_copula(model.request.spec()) if question.cause in (None, requests[k].cause)]
            own = fits_of_cause(rows, model, places[0]) if question.cause else rows
            rejects = rejects_independence(
                own, question.test, sum(tau.size for k in places if (tau := requests[k].tau))
            )
            return Counts(len(every), int(rejects.sum()), len(every) - len(rejects), 0)
        names = reported_names(rows, model)
        if question.parameter not in names:
            raise Unanswerable(f"Its method does not report {question.parameter}. {suggest(question.parameter, names)}")
        self._require_an_effect(model.reporting(names))
        estimate, se = (each[:, names.index(question.parameter)] for each in aligned(rows, names))
        rejects = rejects_zero(estimate, se)
        return Counts(
            len(every),
            int(rejects.sum()),
            len(every) - int(np.isfinite(estimate).sum()),
            int((rejects & (estimate * self._truth < 0)).sum()),
        )
