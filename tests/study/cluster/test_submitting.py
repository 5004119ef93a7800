"""What needs no Slurm. tests/slurm has the rest."""

import re
import shlex
from pathlib import Path

import pytest

import copjm as package
from copjm.config.loading import load_config
from copjm.study.cluster import slurm
from tests.study.small import PREDICTION, contents, copjm, write_study


@pytest.fixture(autouse=True)
def no_slurm(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))


def preview(config, out, shards, *flags):
    """The words of each sbatch command."""
    printed = copjm("submit", config, "--out", out, "--shards", shards, "--dry-run", *flags).stdout
    return [shlex.split(line) for line in re.findall(r"^# (sbatch .*)", printed, re.MULTILINE)]


def test_a_dry_run_prints_both_jobs_and_writes_nothing(small, tmp_path):
    flags = ["--partition", "p", "--account", "a", "--time", "10", "--memory", "2G", "--cpus", 4]
    array, summary = preview(small, tmp_path / "out", 3, *flags, "--sbatch", "--qos long --comment='a $b'")
    asked = {"--partition=p", "--account=a", "--time=10", "--mem=2G", "--cpus-per-task=4", "long", "--comment=a $b"}
    assert asked | {"--array=1-3"} <= set(array)
    assert asked | {"--dependency=afterany:ARRAY_JOB"} <= set(summary)
    assert not (tmp_path / "out").exists()


def test_only_shards_with_work_are_submitted(small, finished, tmp_path):
    for shard in ("3/6", "5/6"):
        copjm("fit", small, "--out", tmp_path / "out", "--shard", shard)
    assert "--array=1-2,4,6" in preview(small, tmp_path / "out", 6)[0]
    (summary,) = preview(small, finished, 6)
    assert not [word for word in summary if word.startswith(("--array", "--dependency"))]


@pytest.mark.parametrize(("parameters", "jobs"), [("own", 2), ("mean", 1)])
def test_missing_predictions_are_work_too(finished, tmp_path, parameters, jobs):
    config = write_study(tmp_path / "study.yaml", {"prediction": PREDICTION | {"parameters": parameters}})
    assert len(preview(config, finished, 2)) == jobs
    copjm("fit", config, "--out", finished)
    assert len(preview(config, finished, 2)) == 1


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({"simulation.seed": 2}, [], "simulation.seed is 1 there"),
        ({"simulation.truth.survival.age": None}, [], "needs a value for age"),
        ({}, ["--shards", 0], "--shards must be"),
        ({}, ["--cpus", 0], "--cpus must be"),
        ({}, ["--sbatch", "--comment='open"], "no closing quotation"),
        ({}, ["--sbatch", "--nice --array=1-9"], "cannot take --array"),
        ({}, ["--sbatch", "-Jmine"], "cannot take -J"),
        ({}, ["--sbatch", "--qos=long script.sh"], "'script.sh' is not one"),
        ({}, ["--out", "back\\slash"], "backslash"),
    ],
)
def test_everything_is_checked_first(finished, serial, tmp_path, changes, flags, message):
    config = write_study(tmp_path / "study.yaml", changes)
    assert message in copjm("submit", config, "--out", finished, "--shards", 2, *flags, status=2).stderr
    assert contents(finished) == contents(serial)


def test_one_data_set_has_no_shards():
    config = Path(package.__file__).parent / "templates" / "pbc.yaml"
    assert "one data set" in copjm("submit", config, "--shards", 2, status=2).stderr


def test_without_slurm(small, serial, tmp_path):
    said = copjm("submit", small, "--out", tmp_path / "out", "--shards", 2, status=1).stderr
    assert "sbatch is not on the PATH" in said
    assert not (tmp_path / "out").exists()
    assert "squeue is not on the PATH" in copjm("status", serial, "--queue").stdout
    as_csv = ("status", serial, "--format", "csv")
    assert copjm(*as_csv, "--queue").stdout == copjm(*as_csv).stdout


def test_a_refused_summary_leaves_the_array_to_run_with_its_frozen_config(small, tmp_path, monkeypatch):
    def one_job_only(command, *arguments):
        if any(word.startswith("--dependency=afterany:41") for word in arguments):
            raise slurm.SlurmError("sbatch refused: QOSMaxSubmitJobPerUserLimit.")
        return "Welcome to the cluster\n41;north\n" if command == "sbatch" else ""

    monkeypatch.setattr(slurm, "is_installed", lambda _: True)
    monkeypatch.setattr(slurm, "_call", one_job_only)
    said = copjm("submit", small, "--out", tmp_path / "out", "--shards", 2, "--replicates", 9, status=1).stderr
    assert "QOSMaxSubmitJobPerUserLimit. The array, job 41 on north, is queued" in said
    (frozen,) = tmp_path.glob("out/slurm/config-*.yaml")
    assert load_config(frozen) == load_config(write_study(small, {"simulation.replicates": 9}))


def test_folders_with_one_name_have_different_jobs(tmp_path):
    names = [name for parent in "ab" for name in slurm.job_names(tmp_path / parent / "it's, 100% τ")]
    assert len(set(names)) == 4
    assert all(re.fullmatch(r"[\w-]+", name, re.ASCII) for name in names)
