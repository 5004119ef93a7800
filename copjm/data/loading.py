"""Loads users' tables as a validated cohort. pandas and Arrow are imported only when a table is read."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from copjm.config.data import DataSettings
from copjm.config.formulas.parsing import Formulas
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.errors import ConfigError, DataError

if TYPE_CHECKING:
    import pandas as pd


def load_cohort(
    settings: DataSettings,
    formulas: Sequence[Formulas],
    frame: "pd.DataFrame | None" = None,
    subjects: "pd.DataFrame | None" = None,
    normal: bool = True,
) -> Cohort:
    """Returns the rows that all these formulas can be fitted to. A frame takes the place of the settings' file.

    `normal` is false where no candidate takes the markers as normal. Raises DataError with every problem found.
    """
    from copjm.data.assembly import assemble

    if frame is None and settings.file is None:
        raise ConfigError("There is no data: set `data.file`, or pass a data frame.")
    visits = source_of(settings.file if frame is None else frame)
    others = settings.subjects if subjects is None else subjects
    return assemble(settings, formulas, visits, None if others is None else source_of(others), normal=normal)


def load_new_subjects(
    settings: DataSettings,
    designs: Sequence[Design],
    source: "str | os.PathLike[str] | pd.DataFrame",
    subjects: "str | os.PathLike[str] | pd.DataFrame | None" = None,
) -> Cohort:
    """Returns subjects to predict for. With no follow-up, `end` is infinite, `event` is false and `cause` is 0."""
    from copjm.data.assembly import assemble

    formulas = [design.formulas for design in designs]
    levels = {name: values for design in designs for name, values in design.levels.items()}
    return assemble(settings, formulas, source_of(source), None if subjects is None else source_of(subjects), levels)


def source_of(given: Any) -> "Path | pd.DataFrame":
    """Returns a user's table as a path or a data frame, and refuses anything else."""
    import pandas as pd

    if isinstance(given, str | os.PathLike):
        return Path(given)
    if not isinstance(given, pd.DataFrame):
        raise DataError(f"A table must be a pandas DataFrame or a path, not {type(given).__name__}.")
    return given
