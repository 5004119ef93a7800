"""The workers, on tasks that need no model."""

import itertools
import os
import signal
import subprocess
import sys

import pytest

from copjm import pool
from copjm.errors import CopjmError, DataError
from copjm.parallel import results_of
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
    with results_of(lambda _: os.getpid(), tasks, 2) as results:
        worker = next(results)
    assert next(tasks) <= 2 * pool._RESULTS_AHEAD + 1
    with pytest.raises(OSError):  # noqa: PT011
        os.kill(worker, 0)


def test_an_error_in_a_task_or_in_making_one_reaches_the_caller():
    def refuse(_):
        raise DataError("No events.")

    for function, tasks in ((refuse, [1]), (abs, map(refuse, [1]))):
        with pytest.raises(DataError, match="No events"), results_of(function, tasks, 2) as results:
            list(results)


def test_a_worker_that_dies_is_an_error(monkeypatch):
    monkeypatch.setattr(pool, "_SECONDS_FOR_A_SIGNAL", 0)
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
