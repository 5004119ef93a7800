"""Simulates one candidate in one cell at any size, and counts its rejections."""

import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from copjm.config import Candidate
from copjm.methods.calling import Method
from copjm.parallel import Workers
from copjm.store.folder import Folder
from copjm.store.rows import converged, stored_fits
from copjm.study.by_cause import fits_of_cause
from copjm.study.fitting import fit_missing
from copjm.study.grid import POWER, Cell
from copjm.study.power.question import Question
from copjm.study.power.search import Answer, Search
from copjm.study.rejections import rejects_independence
from copjm.study.reported import Reported, reported_names
from copjm.study.truth import reported_truth, stated_values, true_r
from copjm.wording import suggest

_MANY_FAILURES = 0.01
_NEAR = 1.25  # the sizes within this ratio of the answer tell how its fits fare

_log = logging.getLogger(__name__)


class Counts(NamedTuple):
    """At one size."""

    replicates: int = 0
    rejections: int = 0
    failed: int = 0  # they have no test, so they do not reject
    contrary: int = 0  # rejections whose estimate has the other sign than the truth


class _Unanswerable(Exception):
    """Carries the reason."""


class Trials:
    def __init__(
        self,
        cell: Cell,
        candidate: Candidate,
        question: Question,
        folder: Folder,
        workers: Workers,
        methods: Mapping[str, Method],
    ) -> None:
        """The cell has the one candidate."""
        self._cell, (self._model,), self._question = replace(cell, stream=POWER), cell.candidates, question
        self._folder, self._workers, self._methods = folder, workers, methods
        self._candidate, self._true, self._a_failure = candidate, np.nan, ""
        self.counts: dict[int, Counts] = {}

    def answer(self, start: int, most: int) -> dict[str, Any]:
        try:
            if not self._model.is_users:
                self._require_an_effect()
            found = Search(self._simulate, self._question.target, self._question.mcse, most).run(start)
        except _Unanswerable as error:
            found = Answer(reason=str(error))
        size = found.subjects or max(self.counts, default=1)
        near = [each for n, each in self.counts.items() if 1 / _NEAR <= n / size <= _NEAR]
        total = Counts(*map(sum, zip(*near, strict=True)))
        if found.subjects and total.contrary > total.rejections / 2:
            found = Answer(reason="Most rejections have the other sign than the truth: they show bias, and not power.")
        return {name: value for name, value in found._asdict().items() if name != "reason"} | {
            "true": self._true,
            "failed": total.failed / total.replicates if near else np.nan,
            "replicates": sum(each.replicates for each in self.counts.values()),
            "reason": " ".join(filter(None, [found.reason, *self._cautions(total)])),
        }

    def _cautions(self, near: Counts) -> Iterator[str]:
        if near.failed > _MANY_FAILURES * near.replicates:
            share = near.failed / near.replicates
            yield f"{share:.0%} of the fits near that size failed, and count as not rejecting.{self._a_failure}"
        name = self._question.parameter or ""
        stated = stated_values(self._cell.generator).get(name, np.nan)
        if not np.isnan(stated + self._true) and not np.isclose(stated, self._true):
            yield f"Its {name} means something else than the truth's: it is {self._true:g}, where that is {stated:g}."

    def _require_an_effect(self, reported: Collection[str] = ()) -> None:
        """With none, a test can only reject by chance or by bias, and a number of subjects would mislead."""
        question, truth, model = self._question, self._cell.generator, self._model
        if question.parameter:
            self._true = reported_truth(truth, model, self._candidate, reported).get(question.parameter, np.nan)
            is_null = self._true == 0
        else:
            causes = model.events or [model.request.causes[k].cause for k in question.causes_in(model)]
            is_null = not any(true_r(truth, self._cell.times, cause).any() for cause in causes)
        if is_null:
            raise _Unanswerable(
                f"The target cannot be reached: {question.tested} is true in this cell, so a rejection is an error."
            )

    def _simulate(self, wanted: dict[int, int]) -> dict[int, int]:
        cells, name = {size: self._at(size) for size in wanted}, self._model.name
        work = [(cells[size], np.arange(1, replicates + 1)) for size, replicates in wanted.items()]
        description = f"{name}, {' and '.join(map('{:,}'.format, wanted))} subjects"
        made = fit_missing(work, self._folder, self._workers, self._methods, description=description)
        fits = stored_fits(self._folder)
        for size, replicates in wanted.items():
            rows = fits.read((*cells[size].key, name))
            self.counts[size] = self._count(rows.filter(rows["replicate"].to_numpy() <= replicates))
        if made:
            shares = (f"{self.counts[n].rejections:,} of {wanted[n]:,} reject with {n:,} subjects" for n in wanted)
            _log.info("%s in %s: %s.", name, self._cell.key, ", and ".join(shares))
        return {size: self.counts[size].rejections for size in wanted}

    def _at(self, size: int) -> Cell:
        key = self._cell.key
        return replace(self._cell.with_subjects(size), key=key._replace(scenario=f"{key.scenario}, subjects={size}"))

    def _count(self, every: pa.Table) -> Counts:
        if not (used := converged(every)).all():
            self._a_failure = f" One of them: {every['reason'][int(used.argmin())]}"
        rows, question, model = every.filter(used), self._question, self._model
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
        return Counts(len(every), int(rejects.sum()), failed, int((rejects & (fits.estimate * self._true < 0)).sum()))
