"""On a real Slurm: the one node with two CPUs that scripts/with_slurm.sh starts."""

import re
import subprocess
import time

import pytest

from tests.study.small import PREDICTION, contents, copjm, counts, fits, grades, rows_written, write_study

pytestmark = pytest.mark.slurm

AWKWARD = """it's a "study" 100%j $HOME `id` ;#τ"""
REPLICATES = 800  # several seconds a task, so that one can be caught part-way
PATIENCE = 600  # seconds; only a hang reaches it


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def job(number, field):
    return re.search(rf"\b{field}=(\S+)", slurm("scontrol", "show", "job", number))[1]


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, slurm("squeue")
        time.sleep(0.1)


def submit(config, out, shards, *flags):
    printed = copjm("submit", config, "--out", out, "--shards", shards, *flags).stdout
    return dict(re.findall(r"Submitted the (\w+) as job (\d+)", printed))


def outcome(jobs):
    until(lambda: not slurm("squeue", "--noheader"))
    return job(jobs["summary"], "JobState")


def log(out, name):
    return (out / "slurm" / "logs" / f"{name}.log").read_text()


@pytest.fixture(autouse=True)
def empty_queue(private_cluster):
    yield
    slurm("scancel", "--partition=main")
    until(lambda: not slurm("squeue", "--noheader"))


def test_a_cancelled_task_fails_the_summary_and_submitting_again_gives_the_serial_result(tmp_path):
    home, serial = tmp_path / AWKWARD, tmp_path / "serial"
    home.mkdir()
    config, out = write_study(home / "study.yaml", {"prediction": PREDICTION}), home / AWKWARD
    copjm("run", config, "--out", serial, "--replicates", REPLICATES, "--jobs", 1, "--no-figures")
    flags = ("--replicates", REPLICATES, "--partition", "main", "--time", "20", "--memory", "1G")

    first = submit(config, out, 2, *flags, "--sbatch", "--hold --comment 'two words'")
    written = config.read_text()
    config.write_text("edited after the submission")
    assert re.search(rf"{first['array']}_\[1-2\] .* PENDING", copjm("status", out, "--queue").stdout)
    assert "no jobs in the queue" in copjm("status", serial, "--queue").stdout
    slurm("scontrol", "release", f"{first['array']}_2")
    until(lambda: any(out.glob("fits/*.parquet")))
    slurm("scancel", f"{first['array']}_2")
    slurm("scontrol", "release", f"{first['array']}_1,{first['summary']}")

    assert outcome(first) == "FAILED"
    done, failed, missing = counts(out)
    assert 0 < missing < 2 * REPLICATES  # the cancelled task kept some of its half
    assert done + failed + missing == 4 * REPLICATES
    assert "Stopped. Finished work is kept" in log(out, f"fit-{first['array']}_2")
    assert f"is unfinished: {missing:,} missing" in log(out, f"summary-{first['summary']}")

    config.write_text(written)
    assert outcome(submit(config, out, 3, *flags)) == "COMPLETED"
    assert rows_written(out) == 4 * REPLICATES
    assert (fits(out), grades(out)) == (fits(serial), grades(serial))
    assert contents(serial / "tables").items() <= contents(out / "tables").items()
    assert "no jobs in the queue" in copjm("status", config, "--out", out, "--queue").stdout

    third = submit(config, out, 5, *flags)
    assert list(third) == ["summary"]
    assert outcome(third) == "COMPLETED"


def test_a_requeued_task_carries_on_and_a_second_submission_waits_for_the_first(tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_ARRAY_INX", "7-9")
    monkeypatch.setenv("SBATCH_PARTITION", "absent")
    config, out = write_study(tmp_path / "study.yaml", {"simulation.replicates": REPLICATES}), tmp_path / "out"
    first = submit(config, out, 1, "--cpus", 2, "--partition", "main")
    second = submit(config, out, 1, "--partition", "main")
    assert f"afterany:{first['summary']}" in job(second["array"], "Dependency")

    task = f"{first['array']}_1"
    until(lambda: any(out.glob("fits/*.parquet")))
    slurm("scontrol", "requeue", task)
    until(lambda: job(task, "JobState") == "PENDING")
    # Slurm would wait two minutes. It kills a job that restarts within the second in which its credential was revoked.
    slurm("scontrol", "update", f"JobId={task}", "StartTime=now+2")

    assert [outcome(first), outcome(second)] == ["COMPLETED", "COMPLETED"]
    assert re.search(r"Stopped\..*Made ", log(out, f"fit-{task}"), re.DOTALL)
    assert "Traceback" not in log(out, f"fit-{task}")
    assert "No fit was due" in log(out, f"fit-{second['array']}_1")
    assert rows_written(out) == len(fits(out)) == 4 * REPLICATES


def test_refusals_submit_nothing_and_leave_the_folder_free(tmp_path):
    config, out = write_study(tmp_path / "study.yaml"), tmp_path / "out"
    start = ("submit", config, "--out", out, "--replicates", 50)
    assert "at most 20 tasks (MaxArraySize is 21)" in copjm(*start, "--shards", 21, status=2).stderr
    assert not out.exists()
    said = copjm(*start, "--shards", 2, "--partition", "absent", status=1).stderr
    assert "Invalid partition name specified. Nothing was submitted." in said
    assert not slurm("squeue", "--noheader")

    write_study(config, {"simulation.seed": 2})
    assert list(submit(config, out, 20, "--replicates", 50, "--sbatch", "--hold")) == ["array", "summary"]
