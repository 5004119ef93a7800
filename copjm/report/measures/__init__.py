"""The numbers of a summary, as tidy tables."""

from typing import Any

import pandas as pd

Columns = dict[str, Any]


def stacked(parts: list[Columns]) -> pd.DataFrame:
    """Joins the parts of a table. In each part, a single value is repeated down the columns that have several."""
    frames = [frame for frame in map(pd.DataFrame, parts) if len(frame)]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
