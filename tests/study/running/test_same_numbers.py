"""However the work is divided, the numbers are the same, bit for bit."""

import io

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from copjm import parallel
from copjm.config.loading import parse_config
from copjm.study.design.grid import Cell, Scope, Shard, Study
from tests.study.small import FITS, contents, copjm, counts, fits, rows_written, study, write_study


def test_the_small_study_converges(serial):
    assert counts(serial) == (FITS, 0, 0)
    assert len(set(fits(serial))) == FITS


def test_two_workers(small, serial, tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_WORKERS", 0)
    monkeypatch.setattr("copjm.study.running.fits.Fitters", None)  # so this process cannot be the one that fits
    copjm("fit", small, "--out", tmp_path / "out", "--jobs", 2)
    assert fits(tmp_path / "out") == fits(serial)


def test_threads_within_a_large_fit(tmp_path):
    config = write_study(tmp_path / "large.yaml", {"simulation.subjects": 3000})
    for jobs in (1, 3):
        copjm("fit", config, "--out", tmp_path / str(jobs), "--jobs", jobs, "--replicate", 2, "--scenario", "yearly")
    assert fits(tmp_path / "1") == fits(tmp_path / "3")
    assert counts(tmp_path / "1")[0] == 2


def test_shards_even_when_their_number_changes(small, serial, tmp_path):
    for shard in ("2/3", "2/3", "1/2", "2/2"):
        copjm("fit", small, "--out", tmp_path / "out", "--shard", shard)
    assert fits(tmp_path / "out") == fits(serial)
    assert rows_written(tmp_path / "out") == FITS


def test_one_replicate_of_one_candidate_alone(serial, tmp_path):
    config = write_study(tmp_path / "one.yaml", {"candidates.RJM": None, "simulation.scenarios.yearly": None})
    copjm("fit", config, "--out", tmp_path / "out", "--replicate", 3)
    (row,) = fits(tmp_path / "out")
    assert row in fits(serial)
    assert "'replicate': 3" in row


def test_candidates_in_another_order(serial, tmp_path):
    candidates = {"T": {"family": "t", "df": 4, "tau": {"basis": 2}}} | dict(reversed(study()["candidates"].items()))
    copjm("fit", write_study(tmp_path / "other.yaml", {"candidates": candidates}), "--out", tmp_path / "out")
    assert set(fits(serial)) < set(fits(tmp_path / "out"))


def test_stored_data_with_subjects_who_have_no_visit(small, serial, tmp_path, monkeypatch):
    out = tmp_path / "out"
    copjm("simulate", small, "--out", out, "--replicates", 1)
    assert "Drew 6 data sets" in copjm("simulate", small, "--out", out).stderr
    assert "already" in copjm("simulate", small, "--out", out).stderr
    assert sum(pq.read_table(path)["time"].null_count for path in out.glob("data/late*/*.parquet")) > 0
    monkeypatch.setattr(Cell, "draw", None)
    copjm("fit", small, "--out", out, "--jobs", 1)
    assert fits(out) == fits(serial)


def test_export_prints_the_data_set_that_is_fitted(small, tmp_path):
    copjm("simulate", small, "--out", tmp_path / "out", "--scenario", "late", "--replicate", 3)
    stored = pd.read_parquet(next(tmp_path.glob("out/data/*/*.parquet"))).drop(columns="replicate")
    printed = copjm("export", small, "--scenario", "late", "--replicate", 3).stdout
    exported = pyarrow.csv.read_csv(io.BytesIO(printed.encode())).to_pandas()  # which rounds correctly
    pd.testing.assert_frame_equal(exported, stored, check_dtype=False, check_exact=True, check_like=True)
    assert "Choose a scenario from: yearly, late" in copjm("export", small, status=2).stderr


def test_tables_do_not_depend_on_how_the_files_are_cut_or_named(small, finished, tmp_path):
    out = tmp_path / "out"
    for shard in (1, 2, 3):
        copjm("fit", small, "--out", out, "--shard", f"{shard}/3")
    for k, path in enumerate(sorted(out.glob("fits/*"), reverse=True)):
        path.rename(path.with_name(f"{k}.parquet"))
    for folder in (out, finished):
        copjm("run", small, "--out", folder, "--no-figures")
    assert contents(out / "tables") == contents(finished / "tables")


def test_every_cell_replicate_and_stream_has_its_own_data():
    twins = study({"simulation.copulas.twin": {"family": "gaussian"}})
    cells = Study(parse_config(twins)).cells()
    ends = [cell.draw(replicate, stream)[0].end for cell in cells for replicate in (1, 2) for stream in (0, 1)]
    assert len({end.tobytes() for end in ends}) == 16


@pytest.fixture(scope="module")
def uneven():
    changes = {f"simulation.scenarios.n{n}": {"visits": {"every": 1, "until": 5}, "subjects": n} for n in (900, 20_000)}
    return Study(parse_config(study(changes | {"simulation.replicates": 50})))


@pytest.mark.parametrize("count", [1, 2, 7, 50, 64, 333])
def test_shards_share_all_the_work_evenly(uneven, count):
    shares = [list(Scope(shard=Shard(number, count)).work(uneven)) for number in range(1, count + 1)]
    dealt = [(cell.key, replicate) for share in shares for cell, replicates in share for replicate in replicates]
    assert len(dealt) == len(set(dealt)) == 4 * 50
    costs = [sum(cell.seconds * len(replicates) for cell, replicates in share) for share in shares]
    assert np.ptp(costs) <= max(cell.seconds for cell in uneven.cells()) * (1 + 1e-9)  # one replicate, and rounding


def test_what_one_shard_left_is_spread_over_all_of_another_split():
    positions = np.arange(10_000)
    left = positions[Shard(1, 10).owners(positions) == 3]
    assert np.bincount(Shard(1, 20).owners(left))[1:].min() >= 25  # half of an even share


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shard", "0/3"], "I from 1 to N"),
        (["--shard", "4/3"], "I from 1 to N"),
        (["--replicate", 5], "from 1 to 4"),
        (["--scenario", "yarly"], "yearly"),
    ],
)
def test_a_bad_scope_is_refused_before_anything_is_written(small, tmp_path, flags, message):
    assert message in copjm("fit", small, "--out", tmp_path / "out", *flags, status=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 64),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8"}, 4),
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"SLURM_CPUS_ON_NODE": "128"}, 64),
    ],
)
def test_a_task_uses_the_cpus_that_slurm_gave_it(monkeypatch, variables, expected):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        monkeypatch.setenv(name, variables.get(name, ""))
    assert parallel.usable_cpus() == expected
