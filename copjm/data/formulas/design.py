"""A model's design: its markers' and causes' formulas, which turn any cohort into the same columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, get_args

from copjm.config.formulas.expressions import COMPARISONS, Call, columns_of, is_call
from copjm.config.formulas.parsing import KINDS, CauseFormulas, Formulas, Rules, parse_formula
from copjm.data.cohort import Cohort
from copjm.data.formulas.submodels import CauseDesign, LearntFormula, MarkerDesign
from copjm.errors import ConfigError, CopjmError, ResultsError
from copjm.model.matrices import ModelMatrices

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Design:
    """Turns any cohort into a model's matrices. `learn` makes one from data, and `from_json` from a stored fit."""

    markers: tuple[MarkerDesign, ...]
    causes: tuple[CauseDesign, ...]

    @classmethod
    def learn(cls, formulas: Formulas, cohort: Cohort, time: str) -> "Design":
        check_use_of_time(formulas, time)
        causes = tuple(CauseDesign.learn(each, cohort) for each in formulas.causes)
        return cls(tuple(MarkerDesign.learn(each, cohort, time) for each in formulas.markers), causes)

    def matrices(self, cohort: Cohort) -> ModelMatrices:
        means = {name for cause in self.causes for name in cause.formulas.means}
        markers = tuple(each.matrices(cohort, with_mean=each.name in means) for each in self.markers)
        causes = tuple(each.matrices(cohort, self.markers) for each in self.causes)
        return ModelMatrices(markers, causes, cohort.end, cohort.entry)

    def for_cause(self, position: int) -> "Design":
        """Returns the design of one cause with all the markers. It takes the other causes' events for censoring."""
        return Design(self.markers, (self.causes[position],))

    @property
    def time(self) -> str:
        """Returns the name of the column with the visits' times."""
        return self.markers[0].time

    @cached_property
    def formulas(self) -> Formulas:
        return Formulas(tuple(each.formulas for each in self.markers), tuple(each.formulas for each in self.causes))

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Returns the levels of each categorical covariate."""
        return {name: levels for each in self._learnt() for name, levels in each.levels.items()}

    @property
    def code_levels(self) -> dict[str, tuple[str, ...]]:
        """Returns the levels of each numeric covariate that factor() makes categories of."""
        coded = (pair for each in self._learnt() for pair in each.code_levels.items())
        return {name: levels for name, levels in coded if name != self.time}

    def _learnt(self) -> Iterator[LearntFormula]:
        yield from (each.fixed_effects for each in self.markers)
        yield from (each.covariates for each in self.causes)

    def in_a_study(self) -> "Design":
        """Returns the design with the same columns, named as a study names them, and its knots written out."""
        marker, *others = self.markers
        if others:
            raise ConfigError(f"A study can draw only one marker, but the fit has {len(self.markers)}.")
        columns = {name for each in self.formulas.parsed for name in each.columns}
        for name in {"y", "time"} & (columns | {each.formulas.strata for each in self.causes}) - {self.time}:
            raise ConfigError(f"A study keeps the name '{name}' for itself; rename that covariate and fit again.")
        written_out = partial(LearntFormula.in_a_study, time=self.time, levels=self.levels | self.code_levels)
        effects = written_out(marker.fixed_effects), written_out(marker.random_effects)
        causes = []
        for each in self.causes:
            covariates = written_out(each.covariates)
            causes.append(
                CauseDesign(replace(each.formulas, survival=covariates.formula.text), covariates, each.strata)
            )
        return Design((MarkerDesign(marker.name, "time", *effects, marker.visit_range),), tuple(causes))

    def to_json(self) -> dict[str, Any]:
        """Returns a record for each marker and cause. An unnamed marker and a lone cause add no level of names."""
        markers = {}
        for marker in self.markers:
            causes = {cause.name: _record(marker, cause) for cause in self.causes}
            markers[marker.name] = {"causes": causes} if len(causes) > 1 else causes[self.causes[0].name]
        return markers.get("") or {"markers": markers}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Design":
        """Restores what `to_json` gave. Everything passes the same checks as a config's formulas."""
        try:
            records = {
                name: each.get("causes", {"": each}) for name, each in stored.get("markers", {"": stored}).items()
            }
            markers, causes = {}, {}
            for marker, by_cause in records.items():
                for cause, record in by_cause.items():
                    means = tuple(name for name, each in records.items() if "mean_in_hazard" in each[cause])
                    markers[marker], causes[cause] = _restored(record, marker, cause, means)
            design = cls(tuple(markers.values()), tuple(causes.values()))
            check_use_of_time(design.formulas, design.time)
        except KeyError as error:
            raise ResultsError(f"The stored model cannot be read: {error} is missing.") from None
        except (TypeError, ValueError, AttributeError, OverflowError, IndexError, CopjmError) as error:
            raise ResultsError(f"The stored model cannot be read: {error}") from None
        return design


def _record(marker: MarkerDesign, cause: CauseDesign) -> dict[str, Any]:
    learnt = dict(zip(KINDS, (marker.fixed_effects, cause.covariates, marker.random_effects), strict=True))
    return {
        "version": FORMAT_VERSION,
        "time": marker.time,
        "formulas": {kind: each.formula.text for kind, each in learnt.items()},
        "rules": marker.formulas.rules,
        "logical": sorted({name for each in learnt.values() for name in each.logical}),
        "levels": {name: list(levels) for each in learnt.values() for name, levels in each.levels.items()},
        "learnt": {kind: each.texts() for kind, each in learnt.items()},
        "visit_range": list(marker.visit_range),
        "x_names": list(marker.x_names),
        "w_names": list(cause.w_names),
        **({"strata": {"column": cause.formulas.strata, "levels": list(cause.strata)}} if cause.strata else {}),
        **({"mean_in_hazard": True} if marker.name in cause.formulas.means else {}),
    }


def _restored(
    record: dict[str, Any], marker: str, cause: str, means: tuple[str, ...]
) -> tuple[MarkerDesign, CauseDesign]:
    if record["version"] != FORMAT_VERSION:
        raise ValueError(f"it has version {record['version']}, and this copjm reads {FORMAT_VERSION}")
    if (rules := record["rules"]) not in get_args(Rules):
        raise ValueError(f"it has the rules '{rules}', which this copjm does not know")
    levels = {name: tuple(map(str, values)) for name, values in record["levels"].items()}
    fixed, covariates, random = (
        LearntFormula.from_texts(
            parse_formula(record["formulas"][kind], kind, rules),
            record["learnt"][kind],
            levels,
            frozenset(record["logical"]),
        )
        for kind in KINDS
    )
    if [list(fixed.matrix.names), list(covariates.matrix.names)] != [record["x_names"], record["w_names"]]:
        raise ValueError("its formulas do not give the columns that it lists")
    first, last = map(float, record["visit_range"])
    strata = record.get("strata", {"column": None, "levels": ()})
    formulas = CauseFormulas(cause, covariates.formula.text, strata["column"], means, rules)
    return (
        MarkerDesign(marker, str(record["time"]), fixed, random, (first, last)),
        CauseDesign(formulas, covariates, tuple(map(str, strata["levels"]))),
    )


def check_use_of_time(formulas: Formulas, time: str) -> None:
    """Raises ConfigError where a formula has the time column, or another one, in a place that cannot take it."""
    for name in {name for each in formulas.markers for name in each.random_effects.columns} - {time}:
        raise ConfigError(f"The random formula may use only the time column, '{time}', but it uses '{name}'.")
    if any(time in each.covariates.columns for each in formulas.causes):
        raise ConfigError(f"The survival formula takes covariates only, not the time column '{time}'.")
    for variable in (variable for each in formulas.markers_in_hazard for variable in each.fixed_effects.used):
        match variable.tree:
            case Call("C", (coded,)) if time in columns_of(coded) and not is_call(coded, *COMPARISONS):
                raise ConfigError(
                    f"{variable.label} has no value between the visits, where the hazard needs the marker's mean. "
                    f"Write {time} itself or a spline of it, or use association: random."
                )
