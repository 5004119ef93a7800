"""The candidates of a study that have too few converged fits in a cell, which tables and figures mark."""

import pandas as pd

from copjm.report.measures.performance import too_few
from copjm.report.summary import CELL

GROUP = [*CELL, "candidate"]


def few_fits(table: pd.DataFrame, status: pd.DataFrame) -> pd.Series:
    """For each row of the table, a mark such as "only 1 of 20 fits", or "" where there are enough, or none."""
    most = (status["done"] + status["failed"]).groupby([status[name] for name in CELL]).transform("max")
    by_group = status.assign(used=status["done"], most=most).set_index(GROUP)[["used", "failed", "most"]]
    counts = table[GROUP].join(by_group, on=GROUP)
    if "parameter" in table:  # a user's method may report one in only some of its fits
        counts = counts.assign(used=table["used"], failed=table["failed"])
    rows = counts[too_few(counts["used"], counts["failed"], counts["most"]) & (counts["used"] > 0)]
    marks = [f"only {used:,.0f} of {most:,.0f} fits" for used, most in rows[["used", "most"]].to_numpy()]
    return pd.Series(marks, index=rows.index, dtype=object).reindex(table.index, fill_value="")


def with_marks(table: pd.DataFrame, status: pd.DataFrame) -> pd.DataFrame:
    """The table with a column `mark`, which also stands beside the candidate's name."""
    pairs = zip(table["candidate"], marks := few_fits(table, status), strict=True)
    return table.assign(candidate=[f"{name} ({mark})" if mark else name for name, mark in pairs], mark=marks)
