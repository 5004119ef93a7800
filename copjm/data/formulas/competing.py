"""The designs of competing causes, which share the marker's formulas and have their own for the hazard."""

from collections.abc import Mapping
from typing import Any

from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.model.causes import SeveralCauses
from copjm.model.matrices import CompetingMatrices


class CompetingDesign(SeveralCauses):
    def __init__(self, causes: Mapping[str, Design]) -> None:
        self.names, self.causes = tuple(causes), tuple(causes.values())
        first = self.causes[0]
        self.time, self.response, self.random = first.time, first.response, first.random
        self.x_names, self.time_terms = first.x_names, first.time_terms
        self.fixed, self.fixed_columns = first.fixed, first.fixed_columns

    def matrices(self, cohort: Cohort) -> CompetingMatrices:
        pairs = zip(self.names, self.causes, strict=True)
        return CompetingMatrices([design.matrices(cohort.counting(name)) for name, design in pairs])

    def to_json(self) -> dict[str, Any]:
        return {"causes": {name: design.to_json() for name, design in zip(self.names, self.causes, strict=True)}}


AnyDesign = Design | CompetingDesign


def joined_design(causes: Mapping[str, Design]) -> AnyDesign:
    return next(iter(causes.values())) if len(causes) == 1 else CompetingDesign(causes)


def design_from_json(stored: dict[str, Any]) -> AnyDesign:
    return joined_design({name: Design.from_json(each) for name, each in stored.get("causes", {"": stored}).items()})
