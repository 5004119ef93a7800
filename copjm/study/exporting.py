"""A study's data sets as tables, drawn from the seed."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from copjm.config.vary import level_text
from copjm.errors import ConfigError
from copjm.study.factors import factor_table, with_factors
from copjm.study.grid import Cell, CellKey, Study
from copjm.study.scope import Scope


def only_cell(study: Study, scope: Scope) -> Cell:
    """Raises ConfigError, with what is left to choose, where the scope has several."""
    keys, grid = scope.keys(study), study.simulation.grid
    choices = {
        "a scenario": [grid[key.scenario].written for key in keys],
        "a case": [key.case for key in keys],
        "a copula": [key.copula for key in keys],
    }
    for factor in study.simulation.vary:
        choices[f"a value with --vary {factor}=VALUE,"] = [
            level_text(grid[key.scenario].levels[factor]) for key in keys
        ]
    for choice, names in choices.items():
        if len(set(names)) > 1:
            raise ConfigError(f"The study has several cells. Choose {choice} from: {', '.join(dict.fromkeys(names))}.")
    return study.cell(keys[0])


def every_data_set(study: Study, scope: Scope) -> Iterator[pd.DataFrame]:
    """Each with its cell and replicate, in the columns that `copjm import` reads."""
    factors = factor_table([study.config])
    for name in {*CellKey._fields, "replicate", *factors}.intersection(study.simulation.covariates):
        where = study.config.locate("simulation", "covariates", name)
        raise ConfigError(f"{where}: --all needs the name '{name}' for a column of its own. Rename the covariate.")
    late = any(study.cell(key).generator.trial.entry for key in scope.keys(study))
    for cell, replicates in scope.work(study):
        for replicate in replicates.tolist():
            cohort = cell.draw(replicate)[0]
            frame = replace(cohort, entry=cohort.entry_times if late else None).frame()
            labels = pd.DataFrame(cell.key._asdict() | {"replicate": replicate}, index=frame.index)
            yield pd.concat([with_factors(labels, factors), frame], axis=1)
