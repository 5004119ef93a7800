"""Finds the table that has a covariate, and reads it as the formulas, the config or the fit say."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from copjm.data.covariates import factor_field, infer_covariate, number_field
from copjm.data.fields import Field
from copjm.data.needs import Needs
from copjm.data.sources import Rows
from copjm.data.subjects import Subjects
from copjm.data.text_column import name_key
from copjm.model.arrays import Flags, Floats
from copjm.wording import counted

Levels = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class CovariateReader:
    subjects: Subjects
    needs: Needs
    fitted: Levels | None  # the levels of a fit's factors, when the subjects are new ones

    def read(self, name: str) -> Field:
        sources = self.subjects.sources
        from_visits = name in self.needs.time_varying and (sources.intervals or sources.visits) is sources.visits
        home = sources.home(name, name in self.needs.hazard and not from_visits, "the model")
        return self._read_in(name, home) if home else Field.absent(name, sources.visits)

    def from_subject_table(self, field: Field, wanting: Flags) -> tuple[Field, Floats]:
        """A column of the visit table, with any further levels, and the other table's values for these subjects."""
        subjects, home = self.subjects, self.subjects.sources.subjects
        none = np.full(subjects.size, np.nan)
        if home is None or home is field.home or not home.table.has(field.name) or not wanting.any():
            return field, none
        other = self._read_in(field.name, home)
        if (other.levels is None) != (field.levels is None):
            home.table.request.problem(
                f"'{field.name}' has numbers in one table and categories in the other. Write it alike in both."
            )
            return field, none
        if field.levels and other.levels:
            levels = tuple(dict.fromkeys((*field.levels, *other.levels)))
            codes = np.array([*map(levels.index, other.levels), np.nan])
            other = replace(other, values=codes[np.nan_to_num(other.values, nan=-1).astype(int)], levels=levels)
            field = replace(field, levels=levels)
        advice = "These subjects have no value among the visits, so this table must give them one."
        values = subjects.constant(other.in_rows(wanting[home.subject]), advice)
        if count := np.sum(~np.isnan(values)):
            home.table.request.note(
                f"'{field.name}' was taken from here for {counted(count, 'subject')} with no visit."
            )
        return field, values

    def _read_in(self, name: str, home: Rows) -> Field:
        needs, fitted, settings = self.needs, self.fitted, self.subjects.settings
        limits, stated = settings.detection_limit, settings.levels
        if fitted is not None and name in fitted:
            return factor_field(name, home, fitted[name], "the fit knows")
        if fitted is not None and name not in needs.only_strata:
            return number_field(name, home, detection_limit=limits)
        levels = stated.get(name) or next((stated[key] for key in stated if name_key(key) == name_key(name)), None)
        if name in needs.numeric:
            if levels:
                self.subjects.problems.add(
                    f"`data.levels` makes a factor of '{name}', but a formula does arithmetic on it."
                )
            return number_field(name, home, detection_limit=limits)
        if levels:
            return factor_field(name, home, levels, "`data.levels` lists")
        return infer_covariate(name, home, name in needs.categorical | needs.only_strata, limits)
