"""Runs in processes of their own, which are really killed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest
import typer

from copjm.cli.console import reporting_errors
from tests.study.small import FITS, copjm, counts, fits, frame_of_fits, heed_signals, rows_written

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs process groups")

ENDLESS = 200_000  # replicates, which would take hours
PATIENCE = 120  # seconds; only a hang reaches it


@pytest.fixture
def start(small, serial):  # `serial` has compiled the likelihood
    started = []

    def run(out, *flags):
        command = [sys.executable, "-m", "copjm", "fit", small, "--out", out, *map(str, flags)]
        started.append(
            subprocess.Popen(
                command, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=heed_signals
            )
        )
        return started[-1]

    yield run
    for process in started:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def await_fits(out, process):
    deadline = time.monotonic() + PATIENCE
    while not any(out.glob("fits/*.parquet")):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


def last_words(process):
    """Workers share the pipe, so it closes only when none of them is left."""
    return process.communicate(timeout=PATIENCE)[1]


@pytest.mark.parametrize(("name", "jobs"), [("SIGINT", 2), ("SIGTERM", 1), ("SIGKILL", 2)])
def test_a_stopped_run_leaves_no_worker_counts_truly_and_carries_on(start, small, serial, tmp_path, name, jobs):
    out = tmp_path / "out"
    process = start(out, "--replicates", ENDLESS, "--jobs", jobs)
    await_fits(out, process)
    saved = fits(out)
    os.killpg(process.pid, getattr(signal, name))
    said = last_words(process)
    assert "Traceback" not in said
    if name != "SIGKILL":
        assert said == "Stopped. Finished work is kept: run the same command again to carry on.\n"
        assert process.returncode == 1

    kept = fits(out)
    done, failed, missing = counts(out)
    assert set(saved) <= set(kept)
    assert (done + failed, missing) == (len(kept), 4 * ENDLESS - len(kept))
    due = FITS - (frame_of_fits(out)["replicate"] <= 4).sum()
    assert f"Made {due} fits" in copjm("fit", small, "--out", out).stderr
    assert set(fits(serial)) <= set(fits(out))
    assert rows_written(out) == len(kept) + due


def test_shards_and_a_duplicate_at_once_into_a_new_folder(start, serial, tmp_path):
    processes = [start(tmp_path / "out", "--shard", shard) for shard in ("1/2", "2/2", "2/2")]
    assert [(last_words(each).count("\n"), each.returncode) for each in processes] == [(1, 0)] * 3
    assert fits(tmp_path / "out") == fits(serial)
    assert counts(tmp_path / "out") == (FITS, 0, 0)


def test_what_was_finished_since_the_last_save_is_kept(small, tmp_path, monkeypatch):
    from copjm.study.running import fits as fitting

    usual, made = fitting.fit_batch, []

    def until_the_signal(batch):
        if made:
            signal.raise_signal(signal.SIGTERM)
        made.extend(usual(batch))
        return made

    monkeypatch.setattr(fitting, "fit_batch", until_the_signal)
    monkeypatch.setattr("copjm.store.chunks._SHORTEST_WAIT", PATIENCE)
    monkeypatch.setattr("copjm.store.chunks._LONGEST_WAIT", PATIENCE)
    assert "Stopped" in copjm("fit", small, "--out", tmp_path / "out", "--jobs", 1, status=1).stderr
    assert rows_written(tmp_path / "out") == len(made) > 0


class SignalsWhenDeleted:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


def signal_in_a_destructor():
    SignalsWhenDeleted()
    for _ in range(PATIENCE * 100):
        time.sleep(0.01)


def signal_in_an_import():
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


@pytest.mark.parametrize("command", [signal_in_a_destructor, signal_in_an_import])
def test_a_signal_stops_a_command_wherever_it_lands(command, capsys):
    with pytest.raises(typer.Exit):
        reporting_errors(command)()
    assert capsys.readouterr().err.startswith("Stopped.")
