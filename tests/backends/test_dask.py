"""A study on a local Dask cluster. `make test-dask` installs Dask for it, outside the environment."""

import subprocess
import sys

import pandas as pd
import pytest
from joblib import parallel_config

import copjm
from tests.docs.pages import ROOT, blocks, read
from tests.study.small import study

pytestmark = pytest.mark.dask


@pytest.mark.parametrize("threads", [1, 2])
def test_the_tables_are_those_of_a_serial_run(tmp_path, monkeypatch, threads):
    from distributed import Client, get_task_stream

    config = study() | {"prediction": {"landmarks": [1, 2], "window": 1, "replicates": 12}}
    serial = copjm.run(config, tmp_path / "serial", replicates=60, jobs=1, figures=False)
    monkeypatch.setattr("copjm.study.fitting.Fitters", None)  # so this process cannot be the one that fits
    local = {"n_workers": 2, "threads_per_worker": threads, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**local), parallel_config(backend="dask"), get_task_stream() as tasks:
        shared = copjm.run(config, tmp_path / "dask", replicates=60)
    assert len({task["worker"] for task in tasks.data}) == 2
    assert list(shared.tables) == list(serial.tables)
    for name, table in serial.tables.items():
        pd.testing.assert_frame_equal(shared[name], table, check_exact=True)
    assert list((tmp_path / "dask" / "figures").glob("*.png"))


def test_the_manuals_script_runs(tmp_path):
    (script,) = (block.text for block in blocks(read(ROOT / "docs/cluster.md")) if block.language == "python")
    (tmp_path / "script.py").write_text(script)
    for arguments in (["-m", "copjm", "init", "study"], ["script.py"]):
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, check=True)
    fits = copjm.status(tmp_path / "results/study")
    assert (fits["done"] + fits["failed"] == 20).all()
