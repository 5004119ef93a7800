"""Turns a study's cells and drawn data sets into the tables that users see.

Inside copjm a cell's scenario is its name in the grid, such as `yearly, subjects=100`. Users' tables take that apart
into the scenario and a column for each factor of `simulation.vary`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import pandas as pd

from copjm.config.root import Config
from copjm.config.study.simulation import VariedScenario
from copjm.config.study.vary import level_text
from copjm.errors import ConfigError
from copjm.study.design.grid import Cell, CellKey, Scope, Study


def factor_table(configs: Iterable[Config]) -> pd.DataFrame:
    """Returns the `scenario` as written and each factor's value, indexed by the scenario's name in the grid."""
    grid: dict[str, VariedScenario] = {}
    for simulation in filter(None, (config.simulation for config in configs)):
        grid |= {name: each for name, each in simulation.grid.items() if name not in grid}
    table = pd.DataFrame({"scenario": [each.written for each in grid.values()]}, index=list(grid))
    for factor in dict.fromkeys(factor for each in grid.values() for factor in each.levels):
        levels = [each.levels.get(factor) for each in grid.values()]
        if all(isinstance(each, int | float | None) for each in levels):
            table[factor] = pd.Series(levels, index=table.index, dtype=float if None in levels else None)
        else:
            table[factor] = ["" if each is None else level_text(each) for each in levels]
    return table


def with_factors(frame: pd.DataFrame, factors: pd.DataFrame) -> pd.DataFrame:
    """Adds the factors after the cell's other columns. One whose name the table has already becomes `vary.NAME`."""
    if len(factors.columns) == 1 or "scenario" not in frame:
        return frame
    own = factors.loc[frame["scenario"]].set_axis(frame.index)
    after = list(frame.columns).index("copula") + 1
    added = own.drop(columns="scenario").rename(columns=lambda name: f"vary.{name}" if name in frame else name)
    return pd.concat([frame.iloc[:, :after].assign(scenario=own["scenario"]), added, frame.iloc[:, after:]], axis=1)


def only_cell(study: Study, scope: Scope) -> Cell:
    """Returns the one cell of the scope. Raises ConfigError, with what is left to choose, if it has several."""
    keys, grid = scope.keys(study), study.simulation.grid
    choices = {
        "a scenario": [grid[key.scenario].written for key in keys],
        "a case": [key.case for key in keys],
        "a copula": [key.copula for key in keys],
    }
    for factor in study.simulation.vary:
        levels = [grid[key.scenario].levels[factor] for key in keys]
        choices[f"a value with --vary {factor}=VALUE,"] = list(map(level_text, levels))
    for choice, names in choices.items():
        if len(set(names)) > 1:
            raise ConfigError(f"The study has several cells. Choose {choice} from: {', '.join(dict.fromkeys(names))}.")
    return study.cell(keys[0])


def every_data_set(study: Study, scope: Scope) -> Iterator[pd.DataFrame]:
    """Yields each data set with its cell and replicate, in the columns that `copjm import` reads."""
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
