"""Users' tables to a validated cohort."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from copjm.data.cohort import Cohort, Column, Factor
from copjm.data.design import Design
from copjm.data.formulas import KINDS, Formulas
from copjm.data.settings import DataSettings

if TYPE_CHECKING:
    import pandas as pd


def load_cohort(
    settings: DataSettings,
    formulas: Sequence[Formulas],
    frame: "pd.DataFrame | None" = None,
    subjects: "pd.DataFrame | None" = None,
) -> Cohort:
    import pandas as pd

    return _cohort(settings, formulas, pd.read_csv(settings.file) if frame is None else frame, settings.levels)


def load_new_subjects(
    settings: DataSettings,
    designs: Sequence[Design],
    source: "Path | pd.DataFrame",
    subjects: "Path | pd.DataFrame | None" = None,
) -> Cohort:
    import pandas as pd

    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    if settings.end not in frame:
        frame = frame.assign(**{settings.end: np.inf, settings.status: 0})
    levels = {name: values for design in designs for name, values in design.levels.items()}
    return _cohort(settings, [design.formulas for design in designs], frame, levels)


def _cohort(
    settings: DataSettings, formulas: Sequence[Formulas], frame: "pd.DataFrame", levels: dict[str, tuple[str, ...]]
) -> Cohort:
    import pandas as pd

    frame = frame.sort_values([settings.id, settings.time])
    ids, first, subject = np.unique(frame[settings.id].to_numpy(), return_index=True, return_inverse=True)
    time = frame[settings.time].to_numpy(float)
    responses = {name for each in formulas for name in each.parsed("longitudinal").response_columns}
    covariates = {name for each in formulas for kind in KINDS for name in each.parsed(kind).columns}
    visits: dict[str, Column] = {settings.time: time}
    baseline: dict[str, Column] = {}
    for name in sorted((responses | covariates) - {settings.time}):
        cells = frame[name]
        column: Column
        if name in levels or not pd.api.types.is_numeric_dtype(cells):
            order = levels.get(name) or tuple(sorted(cells.astype(str).unique()))
            column = Factor(pd.Index(order).get_indexer(cells.astype(str)), order)
        else:
            column = cells.to_numpy(float)
        if name in responses or (cells.to_numpy() != cells.to_numpy()[first][subject]).any():
            visits[name] = column
        else:
            baseline[name] = column[first]
    event = frame[settings.status].astype(str).isin(settings.events or ("1", "True")).to_numpy()[first]
    return Cohort(ids.astype(str), subject, time, frame[settings.end].to_numpy(float)[first], event, visits, baseline)
