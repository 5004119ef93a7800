"""A whole config, and the rules that span its blocks."""

import keyword
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import (
    Field,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    field_serializer,
    field_validator,
)

from copjm.config import limits
from copjm.config.candidates import IMPORTED, TRUE_MODEL, Candidate
from copjm.config.data import DataSettings
from copjm.config.fitting import (
    DATA_ONLY_KEYS,
    STUDY_ONLY_KEYS,
    FitSettings,
    Prediction,
    PredictionBlock,
    SelectSettings,
)
from copjm.config.formulas.parsing import Formulas
from copjm.config.model import ModelSettings
from copjm.config.study.simulation import Simulation
from copjm.config.values import Block, Keys, Name, Problem
from copjm.config.yaml_files import Node
from copjm.wording import suggest


@dataclass(frozen=True)
class _Source:
    """Where a config was written. All sources are equal, since pydantic compares private attributes too."""

    tree: Node = field(default=Node(None), compare=False)


class Config(Block):
    """A simulation study, or an analysis of one data set."""

    data: DataSettings | None = Field(default=None, description="The data set to analyse, in place of simulation.")
    model: ModelSettings = Field(description="The two sub-models that the candidates share.")
    simulation: Simulation | None = Field(default=None, description="The study to draw data for, in place of data.")
    candidates: dict[Name, Candidate] = Field(
        min_length=1, max_length=limits.CANDIDATES, description="The models to fit and compare, by name."
    )
    prediction: PredictionBlock | None = Field(
        default=None, description="Dynamic predictions, and how their accuracy is measured."
    )
    fit: FitSettings = Field(default=FitSettings(), description="How every candidate is fitted.")
    select: SelectSettings = Field(default=SelectSettings(), description="What copjm select searches.")

    _source: _Source = PrivateAttr(default=_Source())

    @property
    def assessment(self) -> Prediction | None:
        """The predictions whose accuracy is to be measured."""
        return self.prediction if isinstance(self.prediction, Prediction) else None

    @property
    def causes(self) -> tuple[str, ...]:
        """Their names, where the causes of the event are told apart."""
        if self.simulation:
            return tuple(self.simulation.truth.causes or ())
        return tuple(self.data.causes or ()) if self.data else ()

    @property
    def event_kinds(self) -> tuple[str, ...]:
        """The causes, or "" for one kind of event that has no name."""
        return self.causes or ("",)

    def causes_of(self, candidate_name: str) -> tuple[str, ...]:
        """The kinds of event that a candidate models."""
        if events := self.events_of(candidate_name):
            return events if len(events) == 1 else ("",)
        return self.event_kinds

    def events_of(self, candidate_name: str) -> tuple[str, ...]:
        """The causes that a candidate takes for one kind of event, in their own order. Empty if it tells all apart."""
        listed = self.candidates[candidate_name].events or ()
        return tuple(cause for cause in self.causes if cause in listed) if len(self.causes) > 1 else ()

    def model_of(self, candidate_name: str, cause: str = "") -> ModelSettings:
        """The sub-models after the changes: the model's for the cause, the candidate's, and its own for the cause."""
        changes = self.candidates[candidate_name].for_cause(cause).given(*ModelSettings.model_fields)
        if self.candidates[candidate_name].comparator:
            changes["association"] = ("value",)
        return self.model.for_cause(cause).model_copy(update=changes)

    def formulas_of(self, candidate_name: str | None, cause: str = "") -> Formulas:
        """A candidate's three formulas, or with None those of the shared model."""
        if candidate_name is None:
            return self.formulas_in(self.model.for_cause(cause))
        formulas, kind = (
            self.formulas_in(self.model_of(candidate_name, cause)),
            self.candidates[candidate_name].comparator,
        )
        return replace(formulas, mean_in_hazard=kind.mixed and kind.cox) if kind else formulas

    def all_formulas(self, candidate_name: str) -> list[Formulas]:
        """For each of its causes."""
        return [self.formulas_of(candidate_name, cause) for cause in self.causes_of(candidate_name)]

    def formulas_in(self, model: ModelSettings) -> Formulas:
        time, with_mean = self._time, any(each.with_mean for each in model.associations)
        slope = time if time.isidentifier() and not keyword.iskeyword(time) else f"`{time}`"
        random = model.random or f"~ {slope}"
        return Formulas(model.longitudinal, model.survival, random, model.hazard.strata, with_mean, model.formula_rules)

    def has_no_slope(self, model: ModelSettings) -> bool:
        """Whether the model asks for the slope of a mean that has no time in it."""
        mean = self.formulas_in(model).parsed("longitudinal")
        return "slope" in model.association and self._time not in mean.columns

    @property
    def _time(self) -> str:
        return self.data.time if self.data else "time"

    def written_as(self, tree: Node) -> "Config":
        """Remembers the tree that the config was validated from, for `locate`, and returns the config."""
        self._source = _Source(tree)
        return self

    def locate(self, *keys: str | int) -> str:
        """Where a key was written, to start a message: `study.yaml, line 17, simulation.truth.longitudinal`."""
        return self._source.tree.locate(self._as_written(keys))

    def _as_written(self, keys: Keys) -> Keys:
        return (
            ("simulation", *self.simulation.as_written(keys[1:]))
            if self.simulation and keys[:1] == ("simulation",)
            else keys
        )

    @field_validator("fit", "select", mode="before")
    @classmethod
    def _allow_empty_block(cls, block: object) -> object:
        return {} if block is None else block

    @field_serializer("prediction", mode="wrap")
    def _omit_foreign_keys(self, prediction: PredictionBlock | None, dump: SerializerFunctionWrapHandler) -> Any:
        """Leaves out the keys of the other kind of config, which would be refused on reading the dump."""
        if prediction is None:
            return None
        return {key: value for key, value in dump(prediction).items() if key not in self._foreign_keys()}

    def _foreign_keys(self) -> tuple[str, ...]:
        return DATA_ONLY_KEYS if self.simulation else STUDY_ONLY_KEYS

    def _problems(self) -> Iterator[Problem]:
        if self.simulation and self.data:
            yield Problem(("data",), "give simulation or data, not both. To drop an inherited one, set it to null.")
            return
        if not self.simulation and not self.data:
            yield Problem((), "needs a simulation block (for a study) or a data block (for a data set).")
            return
        for key in self._foreign_keys():
            if self.prediction and key in self.prediction.model_fields_set:
                kind = "a data set, not to a study" if self.simulation else "a study, not to a data set"
                yield Problem(("prediction", key), f"applies to {kind}.")
        if self.simulation and self.prediction and not self.assessment:
            yield Problem(("prediction",), "a study needs landmarks and a window to measure predictions.")
        yield from (Problem(self._as_written(keys), text) for keys, text in self._cause_problems())
        yield from self._slope_problems()
        if self.simulation:
            yield from self._study_problems(self.simulation)
        else:
            for name, candidate in self.candidates.items():
                if candidate.cases is not None:
                    yield Problem(("candidates", name, "cases"), "applies to a study, not to a data set.")
                if candidate.method == IMPORTED:
                    yield Problem(("candidates", name, "method"), "imported applies to a study, not to a data set.")
                if candidate.events is not None:
                    fault = (
                        "applies to a study. To pool or censor causes in a data set, use data.events in another config."
                    )
                    yield Problem(("candidates", name, "events"), fault)

    def _cause_problems(self) -> Iterator[Problem]:
        for keys, causes in self._mentions_of_causes():
            if causes and not self.causes:
                where = "simulation.truth.causes" if self.simulation else "data.causes"
                yield Problem(keys, f"is for competing risks, but {where} names none.")
                continue
            for name in (name for name in causes or () if name not in self.causes):
                fault = f"is not a cause. {suggest(name, self.causes)}"
                yield Problem((*keys, name), fault) if keys[-1] == "causes" else Problem(keys, f"'{name}' {fault}")

    def _mentions_of_causes(self) -> Iterator[tuple[Keys, Iterable[str] | None]]:
        yield ("model", "causes"), self.model.causes
        yield from ((("candidates", name, "causes"), each.causes) for name, each in self.candidates.items())
        if study := self.simulation:
            yield from ((("candidates", name, "events"), each.events) for name, each in self.candidates.items())
            yield from ((("simulation", "cases", name, "causes"), each.causes) for name, each in study.cases.items())
            yield from (
                (("simulation", "copulas", name, "causes"), each.causes) for name, each in study.copulas.items()
            )
            for name, (*_, scenario) in study.grid.items():
                if scenario.truth:
                    yield ("simulation", "scenarios", name, "truth", "causes"), scenario.truth.causes

    def _slope_problems(self) -> Iterator[Problem]:
        fault = (
            f"slope needs the marker's mean to change with time, but the longitudinal formula has no '{self._time}'. "
            "Add it there, or choose another association."
        )
        if self.has_no_slope(self.model):
            yield Problem(("model", "association"), fault)
            return
        if causes := [cause for cause in self.causes if self.has_no_slope(self.model.for_cause(cause))]:
            yield Problem(("model", "causes", causes[0], "association"), fault)
            return
        for name, candidate in self.candidates.items():
            for cause in [cause for cause in self.causes_of(name) if self.has_no_slope(self.model_of(name, cause))][:1]:
                own = (candidate.causes or {}).get(cause)
                key = "association" if candidate.association else "longitudinal"
                keys = ("causes", cause, "association") if own and own.association else (key,)
                yield Problem(("candidates", name, *keys), fault)

    def _study_problems(self, simulation: Simulation) -> Iterator[Problem]:
        if TRUE_MODEL in self.candidates:
            yield Problem(("candidates", TRUE_MODEL), "in a study this name stands for the true model. Choose another.")
        for name, candidate in self.candidates.items():
            for case in candidate.cases or ():
                if case not in simulation.cases:
                    hint = suggest(case, simulation.cases)
                    yield Problem(("candidates", name, "cases"), f"'{case}' is not in simulation.cases. {hint}")
        for case in simulation.cases:
            if not any(candidate.applies_to(case) for candidate in self.candidates.values()):
                yield Problem(("simulation", "cases", case), "no candidate is fitted in this case.")
