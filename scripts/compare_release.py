"""Installs an earlier commit beside this checkout, and compares their speed and results on the paper's cells and PBC.

Both run through public commands, on this environment's libraries. A replicate is only as accurate as its quadrature, so
each version is judged against a fine rule: this checkout's fit of the same data as a single analysis. The exit status
is 1 if a drawn data set differs at all, more fits fail, the errors have grown, or PBC's estimates have moved.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import chain
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from copjm.config.loading import load_config
from copjm.estimation.candidates import Fitters
from copjm.study.design.grid import Cell, Study

ROOT = Path(__file__).resolve().parents[1]
GRID, PBC = "full-grid.yaml", "pbc.yaml"
TOLERANCE = 0.003  # in standard errors: the accuracy of one analysis, and so of the fine rule
GROWTH = 1.25  # in a quantile of the errors, which two samples of 2,000 fits can differ by
ROUNDS = 6  # the two take turns, a shard each, so that a drift in the machine's speed affects both
DRAWN = 20  # data sets of each cell that are compared value by value
REFITTED = 20  # and that the fine rule fits
CELL = ["scenario", "case", "copula"]
FIT = [*CELL, "candidate", "replicate"]
DRAW = """
import sys, copjm, pandas as pd
config, out, count = sys.argv[1:]
cells = copjm.status(out)[["scenario", "case", "copula"]].drop_duplicates().to_dict("records")
numbers = range(1, int(count) + 1)
frames = [copjm.simulate(config, k, **cell).assign(**cell, replicate=k) for cell in cells for k in numbers]
pd.concat(frames).to_parquet("drawn.parquet")
"""
FOUR_EFFECTS = """
import sys, time, copjm, pandas as pd
visits, seconds, curve = pd.read_csv(sys.argv[1]), [], "~ ns(time, 3)"
for _ in range(4):  # the first warms up
    started, keys = time.perf_counter(), {"end": "years", "events": ["dead", "transplant"], "hazard": {"pieces": 1}}
    copjm.fit(visits, f"log(bili) {curve} + drug + age", "~ drug + age", random=curve, jobs=1, **keys).coefficients()
    seconds.append(time.perf_counter() - started)
open("seconds", "w").write(str(sorted(seconds[1:])[1]))
"""


class Version:
    """A copy of copjm, with a folder to work in. Its own configs state what its defaults do not."""

    def __init__(self, source: Path, configs: Path, home: Path) -> None:
        self.configs = configs
        # An installed copy has its bytecode already. Unless the checkout may keep some too, it starts more slowly.
        bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(home.parent / "bytecode")}
        self.home, self.seconds, self._environment = home, 0.0, os.environ | bytecode | {"PYTHONPATH": str(source)}
        home.mkdir()
        self.python("-c", "import copjm, sys; assert copjm.__file__.startswith(sys.argv[1]), copjm.__file__", source)
        self.copjm("fit", configs / GRID, "--out", "warm", "--replicates", 1)  # compiles

    def python(self, *arguments: object) -> float:
        started = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=self.home, env=self._environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"A command failed in {self.home.name}:\n{done.stderr}")
        return time.perf_counter() - started

    def copjm(self, *arguments: object) -> float:
        return self.python("-m", "copjm", *arguments)

    def one_replicate(self) -> float:
        with tempfile.TemporaryDirectory() as out:
            return self.copjm("fit", self.configs / "demo.yaml", "--replicates", 1, "--out", out)

    def four_effects(self) -> float:
        self.python("-c", FOUR_EFFECTS, ROOT / "copjm" / "templates" / "pbc.csv")
        return float((self.home / "seconds").read_text())

    def table(self, name: str) -> pd.DataFrame:
        return (pd.read_csv if name.endswith(".csv") else pd.read_parquet)(self.home / name)


def install(commit: str, folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "source"], check=True)
    subprocess.run(["git", "-C", folder / "source", "checkout", "--quiet", commit], check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-deps"]
    subprocess.run([*pip, "--target", folder / "installed", folder / "source"], check=True)
    return folder / "installed"


def fine_fits(replicates: int) -> pd.DataFrame:
    def of_cell(cell: Cell) -> list[pd.DataFrame]:
        frames = []
        for replicate in range(1, replicates + 1):
            fitters = Fitters(cell.draw(replicate)[0], replace(cell.options, replicate=False))
            for model in cell.models:
                if (fit := fitters.of(model).fit(model.request)).converged:
                    numbers = {"parameter": fit.blocks.names, "estimate": fit.estimates, "se": fit.standard_errors}
                    keys = cell.key._asdict() | {"candidate": model.name, "replicate": replicate}
                    frames.append(pd.DataFrame(keys | numbers))
        return frames

    cells = Study(load_config(ROOT / "configs" / GRID)).cells()
    return pd.concat(chain.from_iterable(Parallel(-1)(delayed(of_cell)(cell) for cell in cells)))


def errors(found: pd.DataFrame, reference: pd.DataFrame, fit: list[str]) -> pd.DataFrame:
    """Each fit's largest, in standard errors: of an estimate, and of a standard error."""
    both = found.merge(reference, on=[*fit, "parameter"], suffixes=("", "_reference"), validate="1:1")
    moves = {name: (both[name] - both[f"{name}_reference"]).abs() / both["se_reference"] for name in ("estimate", "se")}
    return both.assign(**moves).groupby(fit)[list(moves)].max()


def as_accurate(old: pd.DataFrame, new: pd.DataFrame, fine: pd.DataFrame) -> bool:
    failed = [each[~each["converged"]].groupby(FIT).ngroups for each in (old, new)]
    print(f"Of {new.groupby(FIT).ngroups:,} fits, {failed[1]:,} fail, and {failed[0]:,} did.")
    found = [errors(each[each["converged"]], fine, FIT) for each in (old, new)]
    both = pd.concat(found, axis=1, keys=["old", "new"], join="inner")
    print(f"Quantiles of the largest error in {len(both):,} fits that both solve, in standard errors:")
    print((quantiles := both.quantile([0.5, 0.9, 0.99, 1])).round(4).to_string())
    return failed[1] <= failed[0] and bool(
        (quantiles["new"] <= (GROWTH * quantiles["old"]).clip(lower=TOLERANCE)).iloc[:-1].all(axis=None)
    )


def compare(commit: str, replicates: int, folder: Path) -> bool:
    old = Version(install(commit, folder), folder / "source" / "configs", folder / "old")
    versions = old, (new := Version(ROOT, ROOT / "configs", folder / "new"))
    for shard in range(1, ROUNDS + 1):
        for version in versions if shard % 2 else versions[::-1]:
            flags = ("--out", "grid", "--replicates", replicates, "--shard", f"{shard}/{ROUNDS}")
            version.seconds += version.copjm("fit", version.configs / GRID, *flags)
    print(f"The study takes {new.seconds:.0f} s, and {old.seconds:.0f} s at {commit}: {new.seconds / old.seconds:.3f}.")
    for title, task, turns in (("One replicate", Version.one_replicate, 11), ("Four effects", Version.four_effects, 3)):
        seconds = pd.DataFrame([list(map(task, versions)) for _ in range(turns)], columns=["old", "new"])
        (before, now), ratio = seconds.median(), (seconds["new"] / seconds["old"]).median()
        print(f"{title}: {now:.2f} s, and {before:.2f} s at {commit}: {ratio:.3f}.")
    for version in versions:
        version.copjm("summarize", "grid", "--no-figures")
        version.copjm("run", version.configs / PBC, "--out", "pbc", "--no-figures")
        version.python("-c", DRAW, version.configs / GRID, "grid", min(DRAWN, replicates))

    drawn = [version.table("drawn.parquet") for version in versions]
    sets, same = drawn[0].groupby([*CELL, "replicate"]).ngroups, drawn[0].equals(drawn[1])
    print(f"{sets:,} drawn data sets are {'the same to the last bit' if same else 'NOT the same'}.")
    estimates = (version.table("grid/tables/estimates.parquet") for version in versions)
    same &= as_accurate(*estimates, fine_fits(min(REFITTED, replicates)))
    moved = errors(*(version.table("pbc/tables/coefficients.csv") for version in (new, old)), ["candidate"]).max(
        axis=None
    )
    print(f"PBC's estimates and their errors move by at most {moved:.2g} standard errors.")
    gaps = old.table("pbc/tables/accuracy.csv")[["auc", "pe"]] - new.table("pbc/tables/accuracy.csv")[["auc", "pe"]]
    print(f"PBC's AUC and PE move by at most {gaps.abs().max(axis=None):.2g}.")
    return same and moved < TOLERANCE


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not compare(options.commit, options.replicates, Path(scratch).resolve()))
