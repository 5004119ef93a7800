"""The factors of `simulation.vary`, as columns of a study's tables.

Inside copjm a cell's scenario is its name in the grid, such as `yearly, subjects=100`. Users' tables take that apart.
"""

from collections.abc import Iterable

import pandas as pd

from copjm.config import Config
from copjm.config.simulation import VariedScenario
from copjm.config.vary import level_text


def factor_table(configs: Iterable[Config]) -> pd.DataFrame:
    """By a scenario's name in the grid: the `scenario` as written, and each factor's value where it has one."""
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
    """The factors follow the cell's other columns. Where the table has such a column already, theirs is `vary.NAME`."""
    if len(factors.columns) == 1 or "scenario" not in frame:
        return frame
    own = factors.loc[frame["scenario"]].set_axis(frame.index)
    after = list(frame.columns).index("copula") + 1
    added = own.drop(columns="scenario").rename(columns=lambda name: f"vary.{name}" if name in frame else name)
    return pd.concat([frame.iloc[:, :after].assign(scenario=own["scenario"]), added, frame.iloc[:, after:]], axis=1)
