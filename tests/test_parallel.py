"""The workers, on tasks that need no model."""

import itertools
import os
import signal
import subprocess
import sys
import time

import pytest
from joblib import parallel_config

from copjm.errors import CopjmError, DataError
from copjm.parallel import Workers, default_jobs, results_of, usable_cpus
from tests.study.small import heed_signals

PATIENCE = 120  # seconds; only a hang reaches it

# Messages are larger than a pipe holds, so a signal finds the workers halfway through one.
CHATTER = """
import itertools, os
import typer
from copjm.cli.console import reporting_errors
from copjm.parallel import results_of

def command(workers_up: int):
    with results_of(lambda task: (os.getpid(), task), itertools.repeat(bytes(1_000_000)), 2) as results:
        workers = set()
        while len(workers) < workers_up:
            workers.add(next(results)[0])
        print(*workers, flush=True)
        for _ in results:
            pass

typer.run(reporting_errors(command))
"""


def test_every_task_is_done_once_whatever_it_prints():
    with results_of(lambda k: print(k, flush=True) or (k, os.getpid()), range(50), 2) as results:
        numbers, workers = zip(*results, strict=True)
    assert sorted(numbers) == list(range(50))
    assert os.getpid() not in workers


def test_tasks_are_taken_only_as_needed_and_leaving_stops_the_workers():
    tasks = itertools.count()
    with results_of(lambda task: time.sleep(PATIENCE * (task > 1)) or os.getpid(), tasks, 2) as results:
        worker = next(results)
    assert next(tasks) <= 20  # two wait for each worker, and each that ends makes room for one more
    with pytest.raises(OSError):  # noqa: PT011
        os.kill(worker, 0)


def test_an_error_in_a_task_or_in_making_one_reaches_the_caller():
    def refuse(_):
        raise DataError("No events.")

    for function, tasks in ((refuse, [1]), (abs, map(refuse, [1]))):
        with pytest.raises(DataError, match="No events"), results_of(function, tasks, 2) as results:
            list(results)


def test_a_worker_that_dies_is_an_error():
    with pytest.raises(CopjmError, match="worker process was killed"), results_of(os._exit, [9], 2) as results:
        list(results)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize(
    ("name", "workers_up", "workers_too"),
    [("SIGTERM", 2, True), ("SIGHUP", 2, False), ("SIGINT", 0, False), ("SIGKILL", 0, False), ("SIGKILL", 2, False)],
)
def test_a_signal_at_an_awkward_moment_ends_every_process(name, workers_up, workers_too):
    command, number = [sys.executable, "-c", CHATTER, str(workers_up)], getattr(signal, name)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    stopped = "Stopped. Finished work is kept: run the same command again to carry on.\n"
    process = subprocess.Popen(command, start_new_session=True, preexec_fn=heed_signals, **pipes)
    try:
        workers = process.stdout.readline().split()
        for worker in workers if workers_too else ():  # as Slurm does
            os.kill(int(worker), number)
        os.killpg(process.pid, number)
        said = process.communicate(timeout=PATIENCE)[1]  # the workers hold this pipe too
    finally:
        process.kill()
    assert said == ("" if name == "SIGKILL" else stopped)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("workers_up", [0, 2])
def test_no_worker_outlives_a_parent_that_alone_is_killed(workers_up):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CHATTER, str(workers_up)], **pipes) as process:
        process.stdout.readline()
        process.kill()
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]  # the workers hold this pipe too


def test_workers_that_are_kept_follow_a_change_of_directory(tmp_path, monkeypatch):
    for name in "ab":
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        with results_of(os.path.abspath, ["x", "x"], 2) as results:
            assert set(results) == {str(tmp_path.resolve() / name / "x")}


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])  # the second cannot stream, as Ray's cannot
def test_a_chosen_back_end_does_every_task_however_small(backend):
    with parallel_config(backend):
        assert Workers(2).processes(100, seconds=0.01) == 2
        with results_of(abs, range(0, -100, -1), 2) as results:
            assert sorted(results) == list(range(100))
    assert Workers(2).processes(100, seconds=0.01) == 1


def test_the_default_number_of_jobs_follows_joblibs_config():
    assert default_jobs() == usable_cpus()
    with parallel_config(n_jobs=3):
        assert default_jobs() == 3
    with parallel_config("sequential"):
        assert default_jobs() == 1


def test_workers_that_start_early_import_a_module_that_this_process_never_does():
    with Workers(2).starting("tabnanny", seconds=100):
        pass
    with results_of(eval, ["'tabnanny' in __import__('sys').modules"] * 8, 2) as imported:
        assert any(list(imported))
    assert "tabnanny" not in sys.modules
