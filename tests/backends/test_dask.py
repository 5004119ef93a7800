"""A study on a local Dask cluster. `make test-dask` installs Dask for it, outside the environment."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from joblib import parallel_config

import copjm
from tests.docs.pages import ROOT, blocks, read
from tests.study.small import copjm as command
from tests.study.small import fits, frame_of_fits, study, write_study

pytestmark = pytest.mark.dask


@pytest.mark.parametrize("threads", [1, 2])
def test_the_tables_are_those_of_a_serial_run(tmp_path, monkeypatch, threads):
    from distributed import Client, get_task_stream

    config = study() | {"prediction": {"landmarks": [1, 2], "window": 1, "replicates": 12}}
    serial = copjm.run(config, tmp_path / "serial", replicates=60, jobs=1, figures=False)
    monkeypatch.setattr("copjm.study.running.fits.Fitters", None)  # so this process cannot be the one that fits
    local = {"n_workers": 2, "threads_per_worker": threads, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**local), parallel_config(backend="dask"), get_task_stream() as tasks:
        shared = copjm.run(config, tmp_path / "dask", replicates=60)
    assert len({task["worker"] for task in tasks.data}) == 2
    assert list(shared.tables) == list(serial.tables)
    for name, table in serial.tables.items():
        pd.testing.assert_frame_equal(shared[name], table, check_exact=True)
    assert list((tmp_path / "dask" / "figures").glob("*.png"))


def test_workers_that_see_no_stored_data_and_a_method_that_ends_its_process(tmp_path, monkeypatch):
    """The results folder has a relative path, and the workers another directory."""
    from distributed import Client

    def mine(data):
        return os._exit(1) if len(data) % 2 else [("x", data["y"].mean(), 1)]

    config = write_study(tmp_path / "study.yaml", {"candidates.Mine": {"method": "mine"}})
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    command("simulate", config, "--out", "dask", "--jobs", 1)
    copjm.run(config, "serial", methods={"mine": mine}, jobs=1, figures=False)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**local) as client, parallel_config(backend="dask"):
        client.run(os.chdir, tmp_path / "elsewhere")
        copjm.run(config, "dask", methods={"mine": mine}, figures=False)
    assert fits("dask") == fits("serial")
    assert set(frame_of_fits("dask").query("candidate == 'Mine'")["cause"].fillna("")) == {"crash", ""}
    assert not list((tmp_path / "elsewhere").iterdir())


def test_the_manuals_script_runs(tmp_path):
    (script,) = (block.text for block in blocks(read(ROOT / "docs/cluster.md")) if block.language == "python")
    (tmp_path / "script.py").write_text(script)
    for arguments in (["-m", "copjm", "init", "study"], ["script.py"]):
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, check=True)
    counts = copjm.status(tmp_path / "results/study")
    assert (counts["done"] + counts["failed"] == 20).all()
