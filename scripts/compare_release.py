"""Installs an earlier commit beside this checkout, and compares their results and speed on the paper's cells and PBC.

It uses public commands only, so it works for any two releases. Both run on this environment's libraries. The exit
status is 1 if a drawn data set differs at all, a fit converges in one only, or an estimate or its SE moves by 0.001 SE.
A fit that fails in both has no estimates to compare. Its path can be unstable, so another status is shown, and allowed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
GRID, PBC = ROOT / "configs" / "full-grid.yaml", ROOT / "configs" / "pbc.yaml"
TOLERANCE = 0.001  # in standard errors
ROUNDS = 10  # the two take turns, a shard each, so that a drift in the machine's speed affects both
DRAWN = 20  # data sets of each cell that are compared value by value
CELL = ["scenario", "case", "copula"]
DRAW = """
import sys, copjm, pandas as pd
config, out, count = sys.argv[1:]
cells = copjm.status(out)[["scenario", "case", "copula"]].drop_duplicates().to_dict("records")
numbers = range(1, int(count) + 1)
frames = [copjm.simulate(config, k, **cell).assign(**cell, replicate=k) for cell in cells for k in numbers]
pd.concat(frames).to_parquet("drawn.parquet")
"""


class Version:
    """A copy of copjm, with a folder to work in."""

    def __init__(self, source: Path, home: Path) -> None:
        # An installed copy has its bytecode already. Unless the checkout may keep some too, it starts more slowly.
        bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(home.parent / "bytecode")}
        self.home, self.seconds, self._environment = home, 0.0, os.environ | bytecode | {"PYTHONPATH": str(source)}
        home.mkdir()
        self.python("-c", "import copjm, sys; assert copjm.__file__.startswith(sys.argv[1]), copjm.__file__", source)
        self.copjm("fit", GRID, "--out", "warm", "--replicates", 1)  # compiles

    def python(self, *arguments: object) -> float:
        started = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=self.home, env=self._environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"A command failed in {self.home.name}:\n{done.stderr}")
        return time.perf_counter() - started

    def copjm(self, *arguments: object) -> float:
        return self.python("-m", "copjm", *arguments)

    def table(self, name: str) -> pd.DataFrame:
        return (pd.read_csv if name.endswith(".csv") else pd.read_parquet)(self.home / name)


def install(commit: str, folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "source"], check=True)
    subprocess.run(["git", "-C", folder / "source", "checkout", "--quiet", commit], check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-deps"]
    subprocess.run([*pip, "--target", folder / "installed", folder / "source"], check=True)
    return folder / "installed"


def same_estimates(title: str, old: pd.DataFrame, new: pd.DataFrame, fit: list[str]) -> bool:
    both = old.merge(new, how="outer", on=[*fit, "parameter"], suffixes=("_old", "_new"), validate="1:1")
    moves = [(both[f"{name}_new"] - both[f"{name}_old"]).abs() / both["se_old"] for name in ("estimate", "se")]
    both = both.assign(move=np.fmax(*moves), changed=both["se_old"].isna() != both["se_new"].isna())
    both["restated"] = ~both["changed"] & (both["status_old"] != both["status_new"]) if "status_old" in both else False
    fits = both.groupby(fit)[["move", "changed", "restated"]].max()
    moved, changed, restated = fits[fits["move"] > TOLERANCE], fits[fits["changed"]], fits[fits["restated"]]
    print(
        f"{title}: {len(fits):,} fits. {len(changed):,} converged in one only, {len(restated):,} failed in both with "
        f"another status, and {len(moved):,} moved by over {TOLERANCE} SE. "
        f"The largest move is {fits['move'].max():.2g} SE, and the median {fits['move'].median():.2g}."
    )
    if len(listed := pd.concat([changed, moved, restated])):
        print(listed.head(20).to_string())
    return changed.empty and moved.empty


def compare(commit: str, replicates: int, folder: Path) -> bool:
    old, new = versions = Version(install(commit, folder), folder / "old"), Version(ROOT, folder / "new")
    for shard in range(1, ROUNDS + 1):
        for version in versions if shard % 2 else versions[::-1]:
            flags = ("--out", "grid", "--replicates", replicates, "--shard", f"{shard}/{ROUNDS}")
            version.seconds += version.copjm("fit", GRID, *flags)
    print(f"The study takes {new.seconds:.0f} s, and {old.seconds:.0f} s at {commit}: {new.seconds / old.seconds:.3f}.")
    for version in versions:
        version.copjm("summarize", "grid", "--no-figures")
        version.copjm("run", PBC, "--out", "pbc", "--no-figures")
        version.python("-c", DRAW, GRID, "grid", min(DRAWN, replicates))

    drawn = [version.table("drawn.parquet") for version in versions]
    sets, same = drawn[0].groupby([*CELL, "replicate"]).ngroups, drawn[0].equals(drawn[1])
    print(f"{sets:,} drawn data sets are {'the same to the last bit' if same else 'NOT the same'}.")
    for title, name, fit in (
        ("The paper's cells", "grid/tables/estimates.parquet", [*CELL, "candidate", "replicate"]),
        ("PBC", "pbc/tables/coefficients.csv", ["candidate"]),
    ):
        same &= same_estimates(title, old.table(name), new.table(name), fit)
    gaps = old.table("pbc/tables/accuracy.csv")[["auc", "pe"]] - new.table("pbc/tables/accuracy.csv")[["auc", "pe"]]
    print(f"PBC's AUC and PE move by at most {gaps.abs().max(axis=None):.2g}.")
    return same


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not compare(options.commit, options.replicates, Path(scratch).resolve()))
