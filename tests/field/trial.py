"""A small trial in a folder, fitted as a user would, and the changes that a message proposes."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from typer.testing import CliRunner

import copjm
from copjm.cli.main import app
from tests.study.small import changed

CASES, FILES = Path(__file__).parent / "cases", Path(__file__).parent / "files"
DATED = pd.read_csv(CASES / "typed-files/clean.csv", parse_dates=["entry", "visit", "last"])
DAYS = DATED.assign(time=(DATED.visit - DATED.entry).dt.days, end=(DATED["last"] - DATED.entry).dt.days)
YEARS = DAYS.assign(time=DAYS.time / 365.25, end=DAYS.end / 365.25)[["id", "time", "end", "status", "bili", "age"]]
BY_DATE = {"data.time": "visit", "data.end": "last", "data.origin": "entry", "data.unit": "years"}
BY_DATE |= {"model.longitudinal": "log(bili) ~ visit"}
CONFIG = {
    "data": {"file": "d.csv"},
    "model": {"longitudinal": "log(bili) ~ time", "survival": "~ age", "hazard": {"pieces": 1}},
    "candidates": {"M": {"family": "independence"}},
}
# Two runs of Newton's method on times that differ by rounding stop far closer than this to each other.
SAME = 1e-3  # standard errors


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def proposals(message):
    """Each `block.key: value` that the message spells out."""
    return [{key: yaml.safe_load(value)} for key, value in re.findall(r"`(\w+(?:\.\w+)+): ([^`]+)`", message)]


class Outcome:
    def __init__(self, result, out):
        self.status, self.said, self.out = result.exit_code, result.stderr, out
        self.warnings = [line for line in self.said.splitlines() if line.startswith("Warning")]

    def estimates(self):
        assert self.status == 0, self.said
        return copjm.load(self.out).coefficients().set_index("parameter")

    def quiet(self):
        """It converged, with no warning."""
        assert (self.status, self.warnings) == (0, []), self.said
        return self.estimates()

    def assert_same(self, other):
        ours = self.quiet()
        assert (np.abs(ours.estimate.to_numpy() - other.estimate.to_numpy()) / other.se.to_numpy()).max() < SAME


def fit_file(config, out):
    return Outcome(command("fit", config, "--out", out, "--jobs", 1, "--overwrite"), out)


def fit(folder, tables=None, changes=None, config=CONFIG):
    """`tables` is a frame for d.csv, or frames, texts and bytes by file name."""
    for name, table in ({"d.csv": tables} if isinstance(tables, pd.DataFrame) else tables or {}).items():
        if isinstance(table, pd.DataFrame):
            table = table.to_csv(index=False)
        (folder / name).write_bytes(table if isinstance(table, bytes) else table.encode())
    (folder / "c.yaml").write_text(json.dumps(changed(config, changes or {}), default=str))
    return fit_file(folder / "c.yaml", folder / "out")


def edited(frame, rows, **values):
    frame = frame.astype(dict.fromkeys(values, object))
    frame.loc[rows, list(values)] = list(values.values())
    return frame
