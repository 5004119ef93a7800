"""A summary for people: printed, as documents, as figures and as a page."""

import pandas as pd

from copjm.report.spreadsheet import to_csv
from copjm.report.summary import Summary
from copjm.study.parallel import Workers


def printed(summary: Summary, style: str, width: int) -> str:
    shown = [
        name
        for name in ("performance", "coefficients", "criteria", "independence", "accuracy")
        if name in summary.tables
    ]
    return "\n".join(printed_frame(summary[name], style) for name in shown)


def printed_frame(frame: pd.DataFrame, style: str) -> str:
    return to_csv(frame) if style == "csv" else frame.to_string(index=False) + "\n"


def publish(summary: Summary, figures: bool, workers: Workers) -> None:
    pass
