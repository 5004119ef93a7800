"""A whole config, and the rules that span its blocks."""

import keyword
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from pydantic import Field, PrivateAttr, SerializerFunctionWrapHandler, field_serializer, field_validator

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
from copjm.config.formulas.parsing import CauseFormulas, Formulas, MarkerFormulas, parse_formula
from copjm.config.model import Marker, ModelSettings
from copjm.config.study.simulation import Simulation
from copjm.config.values import Block, Keys, Name, Problem, optional
from copjm.config.yaml_files import Source
from copjm.wording import as_yaml, listed, suggest


class Config(Block):
    """A simulation study, or an analysis of one data set."""

    data: DataSettings | None = optional("The data set to analyse, in place of simulation.")
    model: ModelSettings = Field(description="The two sub-models that the candidates share.")
    simulation: Simulation | None = optional("The study to draw data for, in place of data.")
    candidates: dict[Name, Candidate] = Field(
        min_length=1, max_length=limits.CANDIDATES, description="The models to fit and compare, by name."
    )
    prediction: PredictionBlock | None = optional("Dynamic predictions, and how their accuracy is measured.")
    fit: FitSettings = Field(default=FitSettings(), description="How every candidate is fitted.")
    select: SelectSettings = Field(default=SelectSettings(), description="What copjm select searches.")

    _source: Source = PrivateAttr(default_factory=Source)

    @property
    def assessment(self) -> Prediction | None:
        """Returns the predictions whose accuracy is to be measured."""
        return self.prediction if isinstance(self.prediction, Prediction) else None

    @property
    def causes(self) -> tuple[str, ...]:
        """Returns the names of the event's causes, which are none unless the config tells causes apart."""
        if self.simulation:
            return tuple(self.simulation.truth.causes or ())
        return tuple(self.data.causes or ()) if self.data else ()

    @property
    def event_kinds(self) -> tuple[str, ...]:
        """Returns the causes' names, or "" for one kind of event that has no name."""
        return self.causes or ("",)

    def causes_of(self, candidate_name: str) -> tuple[str, ...]:
        """Returns the kinds of event that a candidate models."""
        if events := self.events_of(candidate_name):
            return events if len(events) == 1 else ("",)
        return self.event_kinds

    def events_of(self, candidate_name: str) -> tuple[str, ...]:
        """Returns the causes that a candidate pools as one kind of event, or none if it tells them all apart."""
        pooled = self.candidates[candidate_name].events or ()
        return tuple(cause for cause in self.causes if cause in pooled) if len(self.causes) > 1 else ()

    def model_of(self, candidate_name: str, cause: str = "") -> ModelSettings:
        """Returns `model` after its changes for the cause, the candidate's, and the candidate's for the cause."""
        candidate = self.candidates[candidate_name].for_cause(cause)
        model = self.model.for_cause(cause).model_copy(update=candidate.given(*ModelSettings.model_fields))
        return model.with_association(("value",)) if candidate.comparator else model

    def formulas_of(self, candidate_name: str) -> Formulas:
        """Returns the formulas of a candidate's markers and causes."""
        formulas = self.formulas_in(
            {cause: self.model_of(candidate_name, cause) for cause in self.causes_of(candidate_name)}
        )
        kind = self.candidates[candidate_name].comparator
        if kind and not (kind.mixed and kind.cox):  # only the two-stage method puts a fitted mean in a hazard
            return replace(formulas, causes=tuple(replace(cause, means=()) for cause in formulas.causes))
        return formulas

    def formulas_in(self, models: Mapping[str, ModelSettings]) -> Formulas:
        """Returns the formulas of a model whose settings are given for each cause, by the cause's name."""
        causes = []
        for cause, model in models.items():
            means = tuple(each.name for each in model.markers if any(kind.with_mean for kind in each.associations))
            causes.append(CauseFormulas(cause, model.survival, model.hazard.strata, means, model.formula_rules))
        return Formulas(self.marker_formulas(next(iter(models.values()))), tuple(causes))

    def marker_formulas(self, model: ModelSettings) -> tuple[MarkerFormulas, ...]:
        """Returns the formulas of a model's markers, with the default random effects written out."""
        time = self._time if self._time.isidentifier() and not keyword.iskeyword(self._time) else f"`{self._time}`"
        return tuple(
            MarkerFormulas(each.name, each.formula, each.random or f"~ {time}", model.formula_rules)
            for each in model.markers
        )

    def has_no_slope(self, model: ModelSettings) -> bool:
        """Tells whether the model asks for the slope of a mean that has no time in it."""
        return any(map(self._lacks_slope, model.markers))

    def _lacks_slope(self, marker: Marker) -> bool:
        return "slope" in marker.association and self._time not in parse_formula(marker.formula, "longitudinal").columns

    @property
    def _time(self) -> str:
        return self.data.time if self.data else "time"

    def written_as(self, source: Source) -> "Config":
        """Remembers what the config was validated from, for `locate`, and returns the config."""
        self._source = source
        return self

    def locate(self, *keys: str | int) -> str:
        """Says where a key was written, to start a message: `study.yaml, line 17, simulation.truth.longitudinal`."""
        return self._source.locate(self._as_written(keys))

    def _as_written(self, keys: Keys) -> Keys:
        if self.simulation and keys[:1] == ("simulation",):
            return "simulation", *self.simulation.as_written(keys[1:])
        return keys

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
        models = {cause: self.model.for_cause(cause) for cause in ("", *self.causes)}
        yield from (shared := list(self._marker_problems(("model",), self.model, models)))
        for name, candidate in () if shared else self.candidates.items():  # most of them would repeat those
            models = {cause: self.model_of(name, cause) for cause in self.causes_of(name)}
            yield from self._marker_problems(("candidates", name), candidate, models)
            yield from self._link_problems(name)
        yield from self._study_problems(self.simulation) if self.simulation else self._data_problems()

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
            for key, entries in (("cases", study.cases), ("copulas", study.copulas)):
                yield from ((("simulation", key, name, "causes"), each.causes) for name, each in entries.items())
            for name, (*_, scenario) in study.grid.items():
                if scenario.truth:
                    yield ("simulation", "scenarios", name, "truth", "causes"), scenario.truth.causes

    def _marker_problems(
        self, keys: Keys, block: ModelSettings | Candidate, models: dict[str, ModelSettings]
    ) -> Iterator[Problem]:
        """Yields what is wrong with the markers of the block at `keys`, given its whole model for each cause."""
        model = next(iter(models.values()))
        named = {} if isinstance(model.longitudinal, str) else model.longitudinal
        if self.simulation and len(named) > 1:
            fault = f"a study can draw and fit only one marker, but there are {len(named)}. Keep one."
            yield Problem((*keys, "longitudinal"), fault)
        if (size := sum(each.random_effects.width for each in self.marker_formulas(model))) > limits.RANDOM_EFFECTS:
            yield Problem(
                (*keys, "longitudinal" if block.longitudinal else "random"),
                f"the markers have {size} random effects in all, and the limit is {limits.RANDOM_EFFECTS}. Give some "
                "of them `random: ~ 1`, or keep fewer markers.",
            )
        for name in named.keys() & set(self.causes):
            yield Problem((*keys, "longitudinal", name), "is also the name of a cause. Rename one of the two.")
        parts = {keys: block} | {(*keys, "causes", cause): own for cause, own in (block.causes or {}).items()}
        for (place, part), key in product(parts.items(), ("random", "association")):
            overridden = named and all(getattr(own, key) for own in named.values())
            if overridden and part is not self.model and getattr(part, key, None):
                fault = "has no effect, since every marker has its own. Remove it, or change `longitudinal`."
                yield Problem((*place, key), fault)
        flat = [(cause, each.name) for cause in models for each in models[cause].markers if self._lacks_slope(each)]
        for cause, name in flat[:1]:
            place = ("association" if block.association and not name else "longitudinal",)
            if (own := (block.causes or {}).get(cause)) and own.association:
                place = ("causes", cause, "association")
            formula = f"the formula of '{name}'" if name else "the longitudinal formula"
            fault = f"slope needs the marker's mean to change with time, but {formula} has"
            yield Problem((*keys, *place), f"{fault} no '{self._time}'. Add it there, or choose another association.")

    def _link_problems(self, name: str) -> Iterator[Problem]:
        """Yields what keeps a candidate's copula, or its method, from taking its markers."""
        candidate, markers = self.candidates[name], [each.name for each in self.model_of(name).markers]
        keys = ("candidates", name, "markers")
        if candidate.method and len(markers) > 1:
            fault = f"{candidate.method} takes one marker, but there are {len(markers)}."
            yield Problem(("candidates", name, "method"), f"{fault} Give this candidate a `longitudinal` of its own.")
        families = {candidate.for_cause(cause).family for cause in self.causes_of(name)} - {"independence"}
        if candidate.markers and not families:
            yield Problem(keys, "has no effect without a copula. Remove it. To fit fewer markers, set `longitudinal`.")
        elif unknown := [each for each in candidate.markers or () if each not in markers]:
            hint = suggest(unknown[0], markers) if any(markers) else "`longitudinal` names none."
            yield Problem(keys, f"'{unknown[0]}' is not a marker. {hint}")
        elif (others := sorted(families - {"gaussian"})) and len(linked := candidate.markers or markers) > 1:
            fault = f"only the gaussian copula can link several markers. Give the {others[0]} copula one of them"
            yield Problem(keys, f"{fault}, as in `markers: [{as_yaml(linked[0])}]`.")

    def _data_problems(self) -> Iterator[Problem]:
        for name, candidate in self.candidates.items():
            if candidate.cases is not None:
                yield Problem(("candidates", name, "cases"), "applies to a study, not to a data set.")
            if candidate.method == IMPORTED:
                yield Problem(("candidates", name, "method"), "imported applies to a study, not to a data set.")
            if candidate.events is not None:
                fault = "applies to a study. To pool or censor causes in a data set, use data.events in another config."
                yield Problem(("candidates", name, "events"), fault)
        if self.assessment and (several := [name for name in self.candidates if self.model_of(name).markers[1:]]):
            fault = f"can assess only models of one marker, unlike {listed(several)}. Remove it, or keep one marker."
            yield Problem(("prediction",), fault)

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
