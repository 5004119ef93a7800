"""An ordinary project: a small study, a small data set, and a user's own files beside them."""

import os
import shutil
from pathlib import Path

import pandas as pd
import yaml

from tests.study.small import changed, write_study

VISITS = Path(__file__).parents[1] / "formats/format-1/visits.csv"
ANALYSIS = {
    "data": {"file": "visits.csv"},
    "model": {"longitudinal": "y ~ time", "survival": "~ arm", "hazard": {"pieces": 1}},
    "candidates": {"RJM": {"family": "independence"}},
    "select": {"pieces": [1], "families": ["independence"]},
}
ONE_CELL = {"simulation.scenarios.late": None, "simulation.replicates": 2, "candidates.GJM": None}
QUICK = ("--jobs", 1, "--no-figures")
# They lie where copjm writes, and look like what it writes, under names that it never takes.
BYSTANDERS = (
    *("tables/table1.csv", "tables/old/performance.csv", "figures/flow.png", "figures/tau-final.png", "notes.txt"),
    *("fits/mine.parquet", "fits/model-20260101.json", "fits/.draft.tmp", "runs/notes.json", "predictions/cox.parquet"),
    *("diagnostics/qq.parquet", "data/raw/replicates-1.parquet", "data/raw.csv", "slurm/job.sh", "power/tables/n.csv"),
)


def write_analysis(path, changes=None):
    path.write_text(yaml.safe_dump(changed(ANALYSIS, changes or {}), sort_keys=False))
    return path


def make_project(home):
    home.mkdir(exist_ok=True)
    shutil.copyfile(VISITS, home / "visits.csv")
    write_analysis(home / "data.yaml")
    write_study(home / "study.yaml", ONE_CELL)
    for name in BYSTANDERS:
        put(home / name)
    rows = {"candidate": "R", "replicate": [1, 2], "parameter": "gamma", "estimate": [-0.2, -0.4], "se": 0.1}
    pd.DataFrame(rows).to_csv(home / "estimates.csv", index=False)
    return home


def put(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"A user's own {path.name}\n")
    return path


def snapshot(home):
    """Each file's bytes, and each link's target."""
    paths = (Path(place, name) for place, _, names in os.walk(home) for name in names)
    return {path: path.readlink() if path.is_symlink() else path.read_bytes() for path in paths}


def assert_kept(before, home):
    now = snapshot(home)
    assert [path for path, content in before.items() if now.get(path) != content] == []
