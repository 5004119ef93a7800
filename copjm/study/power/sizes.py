"""Finds the number of subjects for each cell and candidate, in a results folder of its own."""

import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.config import limits
from copjm.config.candidates import Candidate
from copjm.config.root import Config
from copjm.config.study.simulation import Simulation
from copjm.errors import ConfigError
from copjm.estimation.candidates import Model
from copjm.methods.calling import Method, running
from copjm.parallel import Workers
from copjm.store.folder import Folder
from copjm.store.rows import FIT_GROUP, converged, stored_fits
from copjm.study.design.grid import POWER, Cell, Scope, Study
from copjm.study.design.tables import factor_table, with_factors
from copjm.study.power.search import Answer, Search
from copjm.study.results import Reported, fits_of_cause, rejects_independence, reported_names
from copjm.study.running import admitted_study, study_of
from copjm.study.running.fits import fit_missing
from copjm.study.true_values import reported_truth, stated_values, true_r
from copjm.wording import listed, suggest

_MANY_FAILURES = 0.01
_NEAR = 1.25  # the sizes within this ratio of the answer tell how its fits fare

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Question:
    """Asks for the size at which the test of a parameter, or else of tau(t) = 0, has a target power."""

    target: float
    parameter: str | None
    test: str | None
    cause: str | None  # whose tau is tested; by default, all at once
    mcse: float
    most_subjects: int

    @property
    def tested(self) -> str:
        if self.parameter:
            return f"{self.parameter} = 0"
        return f"tau(t) = 0{f' for {self.cause}' if self.cause else ''} ({self.test})"

    def causes_in(self, model: Model) -> list[int]:
        """Returns the positions of the model's causes whose tau is tested."""
        return [k for k, each in enumerate(model.request.causes) if each.tau and self.cause in (None, each.name)]

    def suits(self, model: Model) -> bool:
        """Returns whether the model has the test. A user's method may have, since only its results can tell."""
        if self.parameter:
            return model.is_users or any(each.name == self.parameter for each in model.parameters)
        tested = [model.request.causes[k] for k in self.causes_in(model)]
        nested = self.test == "wald" or all(each.copula.family.independent_at_zero for each in tested)
        return bool(tested) and nested and all(each.penalty is None for each in tested)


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
    """Returns two tables: `power` has each cell's and candidate's answer, and `sizes` the counts at each size."""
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
            trials = _Trials(cell, config.candidates[keys[-1]], question, folder, workers, methods)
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
    """Returns the config with one subject and replicate. The search sets both, so its fits outlive a change to them."""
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
    able = [replace(cell, candidates=(model,), stream=POWER) for cell, model in pairs if question.suits(model)]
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


class Counts(NamedTuple):
    """Counts what became of the replicates of one size."""

    replicates: int = 0
    rejections: int = 0
    failed: int = 0  # they have no test, so they do not reject
    contrary: int = 0  # rejections whose estimate has the other sign than the truth


class _Unanswerable(Exception):
    """The search cannot answer for this cell and candidate. The message says why."""


@dataclass
class _Trials:
    """Simulates a cell that has one candidate at any size, and counts the rejections."""

    cell: Cell
    candidate: Candidate
    question: Question
    folder: Folder
    workers: Workers
    methods: Mapping[str, Method]
    counts: dict[int, Counts] = field(default_factory=dict)  # by size
    true: float = np.nan  # the value of the tested parameter
    a_failure: str = ""  # a sentence that gives the reason of one failed fit

    def answer(self, start: int, most: int) -> dict[str, Any]:
        """Searches from `start` up to `most` subjects, and returns a row of the table `power`."""
        try:
            if not self.cell.candidates[0].is_users:
                self._require_an_effect()
            found = Search(self._simulate, self.question.target, self.question.mcse, most).run(start)
        except _Unanswerable as error:
            found = Answer(reason=str(error))
        size = found.subjects or max(self.counts, default=1)
        near = [each for n, each in self.counts.items() if 1 / _NEAR <= n / size <= _NEAR]
        total = Counts(*map(sum, zip(*near, strict=True)))
        if found.subjects and total.contrary > total.rejections / 2:
            found = Answer(reason="Most rejections have the other sign than the truth: they show bias, and not power.")
        return {name: value for name, value in found._asdict().items() if name != "reason"} | {
            "true": self.true,
            "failed": total.failed / total.replicates if near else np.nan,
            "replicates": sum(each.replicates for each in self.counts.values()),
            "reason": " ".join(filter(None, [found.reason, *self._cautions(total)])),
        }

    def _cautions(self, near: Counts) -> Iterator[str]:
        if near.failed > _MANY_FAILURES * near.replicates:
            share = near.failed / near.replicates
            yield f"{share:.0%} of the fits near that size failed, and count as not rejecting.{self.a_failure}"
        name = self.question.parameter or ""
        stated = stated_values(self.cell.generator).get(name, np.nan)
        if not np.isnan(stated + self.true) and not np.isclose(stated, self.true):
            yield f"Its {name} means something else than the truth's: it is {self.true:g}, where that is {stated:g}."

    def _require_an_effect(self, reported: Collection[str] = ()) -> None:
        """Stops the search if the null hypothesis is true, where a test rejects only by chance or by bias."""
        question, truth, model = self.question, self.cell.generator, self.cell.candidates[0]
        if question.parameter:
            self.true = reported_truth(truth, model, self.candidate, reported).get(question.parameter, np.nan)
            is_null = self.true == 0
        else:
            causes = model.events or [model.request.causes[k].name for k in question.causes_in(model)]
            is_null = not any(true_r(truth, self.cell.times, cause).any() for cause in causes)
        if is_null:
            raise _Unanswerable(
                f"The target cannot be reached: {question.tested} is true in this cell, so a rejection is an error."
            )

    def _simulate(self, wanted: dict[int, int]) -> dict[int, int]:
        cells, name = {size: self._at(size) for size in wanted}, self.cell.candidates[0].name
        work = [(cells[size], np.arange(1, replicates + 1)) for size, replicates in wanted.items()]
        description = f"{name}, {' and '.join(map('{:,}'.format, wanted))} subjects"
        made = fit_missing(work, self.folder, self.workers, self.methods, description=description)
        fits = stored_fits(self.folder)
        for size, replicates in wanted.items():
            rows = fits.read((*cells[size].key, name))
            self.counts[size] = self._count(rows.filter(rows["replicate"].to_numpy() <= replicates))
        if made:
            shares = (f"{self.counts[n].rejections:,} of {wanted[n]:,} reject with {n:,} subjects" for n in wanted)
            _log.info("%s in %s: %s.", name, self.cell.key, ", and ".join(shares))
        return {size: self.counts[size].rejections for size in wanted}

    def _at(self, size: int) -> Cell:
        key = self.cell.key
        return replace(self.cell.with_subjects(size), key=key._replace(scenario=f"{key.scenario}, subjects={size}"))

    def _count(self, every: pa.Table) -> Counts:
        if not (used := converged(every)).all():
            self.a_failure = f" One of them: {every['reason'][int(used.argmin())]}"
        rows, question, model = every.filter(used), self.question, self.cell.candidates[0]
        if len(rows) == 0:
            return Counts(len(every), failed=len(every))
        if question.test:
            places = question.causes_in(model)
            df = sum(tau.size for k in places if (tau := model.request.causes[k].tau))
            own = fits_of_cause(rows, model, places[0]) if question.cause else rows
            rejects = rejects_independence(own, question.test, df)
            return Counts(len(every), int(rejects.sum()), len(every) - len(rejects))
        if question.parameter not in (names := reported_names(rows, model)):
            hint = suggest(question.parameter, names)
            raise _Unanswerable(f"Its method does not report {question.parameter}. {hint}")
        self._require_an_effect(names)
        fits = Reported.of(rows, names).complete().at(np.s_[:, names.index(question.parameter)])
        rejects, failed = fits.rejects(), len(every) - int(np.isfinite(fits.estimate).sum())
        return Counts(len(every), int(rejects.sum()), failed, int((rejects & (fits.estimate * self.true < 0)).sum()))
