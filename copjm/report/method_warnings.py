"""What a reader must know of a study's own and imported methods."""

import pandas as pd

from copjm.report.summary import CELL
from copjm.store.folder import Folder
from copjm.study.progress import entries
from copjm.wording import listed


def method_warnings(folder: Folder, tables: dict[str, pd.DataFrame]) -> list[str]:
    found, status = [], tables["status"]
    methods = {name: each for name, config in folder.candidates.items() if (each := config.candidates[name]).method}
    planned: dict[str, int] = {}
    for in_cell in entries(folder).values() if methods else ():
        for entry in (entry for entry in in_cell if entry.is_imported):
            planned[entry.candidate] = planned.get(entry.candidate, 0) + in_cell[0].study.simulation.replicates
    for name, total in planned.items():
        if (given := int(status.loc[status["candidate"] == name, ["done", "failed"]].to_numpy().sum())) < total:
            found.append(
                f"{name}: only {given:,} of the study's {total:,} data sets have been imported. If its method failed "
                "on the others, import them with NA, so that they count as failures."
            )
    if methods and "performance" in tables:
        rows = tables["performance"].merge(status[[*CELL, "candidate", "done"]])
        for name, own in rows[rows["used"] < rows["done"]].groupby("candidate", sort=False):
            found.append(
                f"{name} reports {listed(own['parameter'].unique())} in only some of its fits, or with an SE, limits "
                "or a p-value in only some. The measures of each are over the fits that have them all, and the others "
                "count as failed."
            )
    return found
