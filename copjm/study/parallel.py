"""Runs tasks in worker processes, each with one BLAS thread."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

from copjm.errors import CopjmError

Task = TypeVar("Task")
Result = TypeVar("Result")

# Given a description and a total, shows progress for the length of a block, which reports each amount done.
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]

_WORTH_WORKERS = 3.0  # seconds of work; a worker takes about one to start


def no_progress(_description: str, _total: int) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda _amount: None)


def usable_cpus() -> int:
    """Allows for CPU affinity, a container's quota, and a Slurm that binds no task to its CPUs."""
    import joblib

    given = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    return min(joblib.cpu_count(), int(given)) if given.isdecimal() and int(given) else joblib.cpu_count()


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    progress: Progress = no_progress

    def processes(self, tasks: int, seconds: float) -> int:
        """How many are worth starting for about this much work."""
        return 1 if seconds < _WORTH_WORKERS else max(min(self.jobs, tasks), 1)


@contextmanager
def results_of(function: Callable[[Task], Result], tasks: Iterable[Task], processes: int) -> Iterator[Iterator[Result]]:
    """Results as they finish. Tasks are taken only as needed, and leaving the block early stops the workers."""
    if processes == 1:
        with one_blas_thread():
            yield map(function, tasks)
        return
    from joblib import Parallel, delayed, parallel_config

    calls = (delayed(_in_worker)(os.getpid(), function, task) for task in tasks)
    with parallel_config("loky", inner_max_num_threads=1), _deaf_to_ctrl_c():
        results = Parallel(processes, return_as="generator_unordered", batch_size=1, max_nbytes=None)(calls)
    try:
        yield results
    except BrokenExecutor:
        raise CopjmError(
            "A worker process was killed, perhaps for lack of memory. Finished work is kept. "
            "Run the same command again, with fewer --jobs if it recurs."
        ) from None
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib warns of the tasks that it cancels
            results.close()


def one_blas_thread() -> AbstractContextManager[object]:
    """The matrices are small, and more threads could change the last digits."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Workers that start in this block inherit it. The parent alone answers Ctrl-C, and stops them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _in_worker(parent: int, function: Callable[[Task], Result], task: Task) -> Result:
    _exit_with(parent)
    return function(task)


@cache
def _exit_with(parent: int) -> None:
    """A parent that is killed outright cannot stop its workers."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix" and os.getpid() != parent:  # joblib may run the tasks in the parent itself
        threading.Thread(target=watch, daemon=True).start()
