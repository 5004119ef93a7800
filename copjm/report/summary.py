"""Everything that is reported about one results folder."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from copjm.analysis.fitted import AnyFit, stored_candidates
from copjm.config.formulas.parsing import term_key
from copjm.config.root import Config
from copjm.config.study.simulation import Simulation
from copjm.config.study.vary import path_of
from copjm.model.parameters import Parameter, Role
from copjm.store.folder import Folder
from copjm.study.design.grid import CellKey
from copjm.study.design.tables import with_factors
from copjm.study.running.progress import CellCandidate, entries

CELL = ["scenario", "case", "copula"]
GROUP = [*CELL, "candidate"]
_MOST_MAIN_PARAMETERS = 4
_ROLES = {"longitudinal": Role.MARKER, "survival": Role.COVARIATE, "gamma": Role.ASSOCIATION}


@dataclass
class Summary:
    """Holds the tables of a results folder, under the names of their files in `tables/`."""

    folder: Folder = field(repr=False)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)
    attention: list[str] = field(default_factory=list)  # what a reader must know before trusting the tables
    notes: list[str] = field(default_factory=list)  # what was inferred or left out of the data
    missing: int = 0  # fits and predictions that are planned but not stored
    parameters: dict[str, Parameter] = field(default_factory=dict, repr=False)  # of all candidates, by name
    _by_cell: "Summary | None" = field(default=None, repr=False)

    @cached_property
    def fits(self) -> dict[str, AnyFit]:
        """Returns the stored fits of a real data set, by candidate. A study has none here."""
        return {} if self.is_study else stored_candidates(self.folder)

    @cached_property
    def cells(self) -> dict[CellKey, list[CellCandidate]]:
        """Returns the candidates in each of a study's cells. A real data set has none."""
        return entries(self.folder) if self.is_study else {}

    def __getstate__(self) -> dict[str, object]:
        """Leaves `fits` and `cells` out of a pickle. They hold functions, and can be read again."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def by_cell(self) -> "Summary":
        """Returns this summary with the factors of `vary` inside each scenario's name, as tables for people show it."""
        return self._by_cell or self

    def with_factors(self, factors: pd.DataFrame) -> "Summary":
        """Returns this summary with a column for each factor of `vary`, as the CSV files have it."""
        tables = {name: with_factors(table, factors) for name, table in self.tables.items()}
        return replace(self, tables=tables, _by_cell=self)

    @property
    def config(self) -> Config:
        """Returns the config of the latest run."""
        return self.folder.config

    @property
    def simulations(self) -> list[Simulation]:
        """Returns the `simulation` block of each run, the latest first."""
        return [run.config.simulation for run in self.folder.runs if run.config.simulation]

    @property
    def path(self) -> Path:
        return self.folder.path

    @property
    def is_study(self) -> bool:
        return self.folder.is_study

    def __getitem__(self, table: str) -> pd.DataFrame:
        return self.tables[table]

    def __contains__(self, table: str) -> bool:
        return table in self.tables


def main_parameters(summary: Summary) -> list[str]:
    """Returns the few parameters that a study is about, for a figure or a table that has no room for all.

    They are the coefficients whose truth is varied, the associations, and those that only a user's method has.
    """
    if "performance" not in summary:
        return []
    names, known = summary["performance"]["parameter"].unique().tolist(), summary.parameters
    paths = [path_of(factor) for simulation in summary.simulations for factor in simulation.vary]
    chosen = [name for name in names if name in known and any(_is_varied(known[name], path) for path in paths)]
    chosen += [name for name in names if name in known and known[name].role is Role.ASSOCIATION]
    chosen += [name for name in names if name not in known]
    return list(dict.fromkeys(chosen or names))[:_MOST_MAIN_PARAMETERS]


def _is_varied(parameter: Parameter, path: tuple[str, ...]) -> bool:
    of_one_cause = path[1:2] == ("causes",) and len(path) > 2
    cause, rest = (path[2], path[3:]) if of_one_cause else ("", path[1:])
    part, *term = rest or ("",)
    if path[0] != "truth" or _ROLES.get(part) is not parameter.role or cause not in ("", parameter.cause):
        return False
    return parameter.role is Role.ASSOCIATION or not term or term_key(term[0]) == term_key(parameter.term)
