import json
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import copjm
from copjm.cli.main import app


@pytest.fixture(scope="session")
def pbc():
    return pd.read_csv(Path(copjm.__file__).parent / "templates" / "pbc.csv", dtype={"id": str})


@pytest.fixture(scope="session")
def analyse():
    """Writes a table and its config into a folder, and runs `copjm fit` into `out` there."""

    def fit(folder, frame, *arguments, data=None, model=None, **blocks):
        folder.mkdir(exist_ok=True)
        frame.to_csv(folder / "visits.csv", index=False)
        config = {
            "data": {"file": "visits.csv", "end": "years", "events": ["dead", "transplant"]} | (data or {}),
            "model": {"longitudinal": "log(bili) ~ time + sex + age", "survival": "~ sex + age"} | (model or {}),
            "candidates": {"G": {"family": "gaussian", "tau": {"basis": 2}}},
        }
        (folder / "c.yaml").write_text(json.dumps(config | blocks))
        command = ["fit", str(folder / "c.yaml"), "--out", str(folder / "out"), "--jobs", "1", *arguments]
        return CliRunner().invoke(app, command, catch_exceptions=False)

    return fit
