"""Runs tasks in worker processes, each with one BLAS thread."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

from copjm.pool import Pool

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
    with closing(Pool(function, tasks)) as pool:
        pool.start(processes)
        yield pool.results()


def one_blas_thread() -> AbstractContextManager[object]:
    """The matrices are small, and more threads could change the last digits."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
