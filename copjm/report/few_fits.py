"""The candidates of a study whose fits mostly failed in a cell, which tables and figures mark."""

import pandas as pd

from copjm.report.measures.performance import too_few
from copjm.report.summary import CELL

GROUP = [*CELL, "candidate"]


def few_fits(table: pd.DataFrame, status: pd.DataFrame) -> pd.Series:
    """For each row of the table, a mark such as "only 1 of 20 fits", or "" where at least half converged."""
    counts = table if {"used", "failed", "parameter"} <= set(table) else table[GROUP].join(_counts(status), on=GROUP)
    rows = counts[too_few(counts["used"], counts["failed"]) & (counts["used"] > 0)]
    marks = [f"only {used:,.0f} of {used + failed:,.0f} fits" for used, failed in rows[["used", "failed"]].to_numpy()]
    return pd.Series(marks, index=rows.index, dtype=object).reindex(table.index, fill_value="")


def with_marks(table: pd.DataFrame, status: pd.DataFrame) -> pd.DataFrame:
    """The table with each mark beside its candidate's name."""
    pairs = zip(table["candidate"], few_fits(table, status), strict=True)
    return table.assign(candidate=[f"{name} ({mark})" if mark else name for name, mark in pairs])


def _counts(status: pd.DataFrame) -> pd.DataFrame:
    return status.set_index(GROUP)[["done", "failed"]].rename(columns={"done": "used"})
