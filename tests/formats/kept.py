"""What is recorded of a kept folder. `python -m tests.formats.kept FOLDER` records a new format's, once."""

import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from typer.testing import CliRunner

from copjm.cli.main import app

KINDS = ("study", "data")
_MOST_ROWS = 60  # of a table; a longer one is thinned evenly, to keep the record small


def copjm(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def printed(*arguments):
    return pd.read_csv(io.StringIO(copjm(*arguments, "--format", "csv").stdout))


def summary_of(out):
    copjm("summarize", out, "--no-figures", "--require-complete", "--jobs", 1)
    tables = {path.stem: pd.read_csv(path) for path in sorted((out / "tables").glob("*.csv"))}
    return tables | {path.stem: pd.read_parquet(path) for path in (out / "tables").glob("*.parquet")}


def predictions_of(kept):
    choices = ("--id", 1, "--id", 2, "--id", 3, "--landmark", "0.5,1", "--window", 2, "--draws", 0)
    return printed("predict", kept / "data", "--data", kept / "visits.csv", *choices)


def thinned(table):
    return table.iloc[:: -(-len(table) // _MOST_ROWS)].reset_index(drop=True)


def expected(kept, name):
    return pd.read_csv(kept / "expected" / f"{name}.csv")


def record(kept):
    with tempfile.TemporaryDirectory() as home:
        copy = shutil.copytree(kept, Path(home) / "copy")
        kinds = [kind for kind in KINDS if (copy / kind).exists()]
        tables = {f"{kind}.{name}": table for kind in kinds for name, table in summary_of(copy / kind).items()}
        if "study" in kinds:  # several markers have neither a study nor predictions
            tables["predict"] = predictions_of(copy)
    (kept / "expected").mkdir()
    (kept / "expected/rows.json").write_text(json.dumps({name: len(t) for name, t in tables.items()}, indent=1) + "\n")
    for name, table in tables.items():
        thinned(table).to_csv(kept / "expected" / f"{name}.csv", index=False, float_format="%.12g")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
