"""A small study, and ways to run it and to compare what it stored."""

import copy
import signal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from typer.testing import CliRunner

from copjm.cli.main import app
from copjm.store.folder import Folder
from copjm.store.rows import stored_fits, stored_metrics
from copjm.study.running.progress import fit_counts

STUDY = yaml.safe_load("""
model:
  longitudinal: y ~ time + arm
  survival: ~ arm + age
  hazard: {pieces: 1}
simulation:
  seed: 1
  replicates: 4
  subjects: 80
  covariates:
    arm: {categorical: {placebo: 0.5, drug: 0.5}}
    age: {normal: [0, 1]}
  truth:
    longitudinal: {Intercept: 10, time: -0.5, "arm[T.drug]": 1}
    survival: {"arm[T.drug]": -0.7, age: 0.4}
    D: [[2, -0.1], [-0.1, 0.3]]
    sigma: 1
    gamma: -0.3
    hazard: 0.15
  censoring: {rate: 0.02, end: 6}
  scenarios:
    yearly: {visits: {every: 1, until: 5, jitter: 0.2}}
    late: {visits: {at: [1, 2, 3, 4, 5]}}  # some subjects die before their first visit
  cases:
    constant: {tau: 0.4}
  copulas:
    gaussian: {family: gaussian}
candidates:
  GJM: {family: gaussian, tau: {basis: 1}}
  RJM: {family: independence}
""")
FITS = 16
PREDICTION = {"landmarks": [1.5, 3], "window": 2, "replicates": 3, "method": "first-order", "next_visit": "never"}
CAUSES = {
    "model.causes": {"transplant": {"survival": "~ age", "association": "value"}},
    "simulation.truth.causes": {"death": {}, "transplant": {"survival": {"age": -0.2}, "gamma": 0.1, "hazard": 0.04}},
    "simulation.cases.constant.causes": {"transplant": {"tau": -0.3}},
    "simulation.copulas.gaussian.causes": {"transplant": {"family": "frank"}},
    "simulation.scenarios.late": None,
    "candidates.GJM.causes": {"transplant": {"family": "frank"}},
}


def study(changes=None):
    return changed(STUDY, changes or {})


def changed(config, changes):
    """`changes` has dotted keys. None removes a key."""
    config = copy.deepcopy(config)
    for dotted, value in changes.items():
        *parents, last = dotted.split(".")
        block = config
        for key in parents:
            block = block.setdefault(key, {})
        block[last] = copy.deepcopy(value)
        if value is None:
            del block[last]
    return config


def write_study(path, changes=None):
    path.write_text(yaml.safe_dump(study(changes), sort_keys=False))
    return path


def copjm(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def heed_signals():
    """For a child process. Tests that run in the background, or under nohup, would pass on their deafness."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def fits(out):
    """The rows that count. As Python's floats, they are equal only if every bit is."""
    return _rows(stored_fits(Folder(out)))


def grades(out):
    return _rows(stored_metrics(Folder(out)))


def _rows(reader):
    return [repr(row) for group in reader.groups for row in reader.read(group).to_pylist()]


def rows_written(out):
    """Work done twice counts twice."""
    return sum(pq.read_metadata(path).num_rows for path in out.glob("fits/*.parquet"))


def frame_of_fits(out):
    reader = stored_fits(Folder(out))
    return pa.concat_tables(map(reader.read, reader.groups)).to_pandas()


def counts(out):
    """Done, failed and missing."""
    return tuple(map(sum, zip(*(count for _, count in fit_counts(Folder.open(out))), strict=True)))


def table(out, name):
    return pd.read_csv(out / "tables" / f"{name}.csv")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
