"""Runs tasks on joblib: in local worker processes, or on the back end that `joblib.parallel_config` has chosen.

joblib is imported late, since a short command does without it.
"""

import gc
import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from importlib import import_module
from itertools import islice
from multiprocessing import parent_process, resource_tracker
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from copjm.errors import CopjmError

Task = TypeVar("Task")
Result = TypeVar("Result")

# Given a description and a total, shows progress for the length of a block, which reports each amount done.
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]

_WORTH_WORKERS = 3.0  # seconds of work; a worker takes about one to start
_TASKS_A_ROUND = 16  # for each worker of a back end that cannot hand results over as they finish
_SECONDS_BETWEEN_LOOKS = 0.2
_freeze_once = cache(gc.freeze)  # joblib collects garbage every second, which would search all the libraries


def no_progress(_description: str, _total: int) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda _amount: None)


def usable_cpus() -> int:
    """Returns the number of CPUs, allowing for affinity, a container's quota, and a Slurm that binds no task."""
    from joblib import cpu_count

    given = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    return min(cpu_count(), int(given)) if given.isdecimal() and int(given) else cpu_count()


def default_jobs() -> int:
    """Returns the `n_jobs` of `joblib.parallel_config`, or else its back end's workers, or else the usable CPUs."""
    from joblib.parallel import effective_n_jobs, get_active_backend

    if (jobs := get_active_backend()[1]) or _chosen_backend():
        return max(effective_n_jobs(jobs or -1), 1)
    return usable_cpus()


@dataclass(frozen=True)
class Workers:
    """Says how many processes a command may use, and where it shows its progress."""

    asked: int | None = 1  # None is for the usable CPUs
    progress: Progress = no_progress

    @classmethod
    def by_default(cls, progress: Progress) -> "Workers":
        return cls(default_jobs() if "joblib" in sys.modules else None, progress)

    @cached_property
    def jobs(self) -> int:
        return self.asked or usable_cpus()

    def processes(self, tasks: int, seconds: float) -> int:
        """Returns how many processes are worth starting for this much work. Those of a chosen back end run already."""
        return 1 if seconds < _WORTH_WORKERS and not _chosen_backend() else max(min(self.jobs, tasks), 1)

    @contextmanager
    def starting(self, module: str, seconds: float) -> Iterator[None]:
        """Starts any workers that this much work will need, and has them import its module while the block runs."""
        processes = 1 if _chosen_backend() else self.processes(self.jobs, seconds)
        with results_of(_import, [module] * processes, processes) as imported:
            yield
            list(imported)


def _import(module: str) -> None:
    import_module(module)


@contextmanager
def results_of(function: Callable[[Task], Result], tasks: Iterable[Task], processes: int) -> Iterator[Iterator[Result]]:
    """Gives the results as they finish. Workers take tasks as they come free, and stop if the block is left early."""
    if processes == 1:
        with one_blas_thread():
            yield map(function, tasks)
        return
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="joblib")  # that a loop was left early, or a worker was replaced
        if _chosen_backend():
            stack.enter_context(one_blas_thread())  # its workers may be threads of this process
            results = stack.enter_context(closing(_on_chosen_backend(function, tasks, processes)))
        else:
            stack.enter_context(_quiet_when_left_early())
            # joblib keeps its workers for the next loop with the same arguments, so the directory is among them.
            start = {"initializer": _start_worker, "initargs": (os.getpid(), Path.cwd())}
            with parallel_config("loky", inner_max_num_threads=1), _signals_held():
                parallel = Parallel(processes, batch_size=1, max_nbytes=None, return_as="generator_unordered", **start)
                results = stack.enter_context(closing(parallel(delayed(_in_worker)(function, task) for task in tasks)))
        try:
            yield results
        except TerminatedWorkerError:
            raise CopjmError(
                "A worker process was killed, perhaps for lack of memory. Finished work is kept. "
                "Run the same command again, with fewer --jobs if it recurs."
            ) from None


def one_blas_thread() -> AbstractContextManager[object]:
    """Limits BLAS to one thread, since the matrices are small and more threads could change the last digits."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(_modules: int) -> ThreadpoolController:
    """Finds the libraries' thread pools. That takes milliseconds, so it is done again only after an import."""
    return ThreadpoolController()


def _chosen_backend() -> Any:
    if "joblib" not in sys.modules:
        return None
    from joblib.parallel import LokyBackend, get_active_backend

    backend = get_active_backend()[0]
    return None if isinstance(backend, LokyBackend) else backend


def _on_chosen_backend(function: Callable[[Task], Result], tasks: Iterable[Task], jobs: int) -> Any:
    from joblib import Parallel, delayed

    calls = (delayed(_with_one_blas_thread)(function, task) for task in tasks)
    if _chosen_backend().supports_return_generator:
        yield from Parallel(jobs, batch_size=1, return_as="generator_unordered")(calls)
        return
    with Parallel(jobs, batch_size=1) as parallel:
        while some := list(islice(calls, _TASKS_A_ROUND * jobs)):
            yield from parallel(some)


def _with_one_blas_thread(function: Callable[[Task], Result], task: Task) -> Result:
    with one_blas_thread():
        return function(task)


@contextmanager
def _quiet_when_left_early() -> Iterator[None]:
    """Silences loky's thread, which may look up a task after loky has dropped the tasks and killed its workers."""
    usual = threading.excepthook

    def hook(dropped: threading.ExceptHookArgs) -> None:
        if not (dropped.exc_type is KeyError and dropped.thread and dropped.thread.name == "ExecutorManagerThread"):
            usual(dropped)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = usual


@contextmanager
def _signals_held() -> Iterator[None]:
    """Blocks signals. Workers inherit that, so none is ended while it starts, or halfway through sending a result."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from joblib.externals.loky.backend import resource_tracker as loky_tracker

    held = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    before = signal.pthread_sigmask(signal.SIG_BLOCK, held)
    try:
        for tracker in (resource_tracker, loky_tracker):  # helpers of the workers, whose start can lift the mask
            tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, held)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def end_with_parent(parent: int) -> None:
    """Starts a watchdog that ends this process, and any group that it leads, when the parent is killed outright."""

    def watch() -> None:
        if os.name == "nt" and (process := parent_process()):  # there an orphan keeps its parent's id
            process.join()
        while os.name != "nt" and os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        if os.name != "nt" and os.getpgrp() == os.getpid():
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def _start_worker(parent: int, _directory: Path) -> None:
    """Prepares a worker process, which ends with its parent and leaves Ctrl-C to it."""
    end_with_parent(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(100_000)
    logging.getLogger("copjm.model.compiler.cache").disabled = True  # the parent has said what is wrong with the cache


def _in_worker(function: Callable[[Task], Result], task: Task) -> Result:
    result = function(task)
    _freeze_once()
    return result
