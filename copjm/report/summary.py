"""Everything that is reported about a results folder."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from copjm.model.parameters import Parameter
from copjm.store.folder import Folder

CELL = ["scenario", "case", "copula"]


@dataclass
class Summary:
    """The tables of a results folder, under the names of their files in `tables/`."""

    _folder: Folder = field(repr=False)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)
    attention: list[str] = field(default_factory=list)  # what a reader must know before trusting the tables
    notes: list[str] = field(default_factory=list)  # what was inferred or left out of the data
    missing: int = 0  # fits and predictions that are planned but not stored
    _parameters: dict[str, Parameter] = field(default_factory=dict, repr=False)  # of all candidates, by name
    # With `vary`: the same, with a cell's factors inside its scenario's name, as printed tables and figures take them.
    _by_cell: "Summary | None" = field(default=None, repr=False)

    @property
    def _shown(self) -> "Summary":
        return self._by_cell or self

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def is_study(self) -> bool:
        return self._folder.is_study

    def __getitem__(self, table: str) -> pd.DataFrame:
        return self.tables[table]
