"""Calls a user's method on one data set. Whatever goes wrong is that data set's result.

The method runs in a child process, so that one that crashes, exits or hangs ends only that process. The child serves
call after call, so a method keeps its caches, and a call costs two messages.
"""

import gc
import multiprocessing
import os
import pickle
import random
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from copjm.errors import ConfigError
from copjm.estimation.fit import Failure, Fault, MethodResult, Status
from copjm.methods.fingerprints import is_users, still_counts_as
from copjm.methods.tables import read_result
from copjm.parallel import end_with_parent, one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_MESSAGE = 500
_ONE_AT_A_TIME = threading.RLock()  # a process has one child, one stdout, and one state of NumPy's global generator
_children: dict[str, "Child"] = {}  # by run. Only the latest is kept, since a worker is not told when a run ends.
_SECONDS_BETWEEN_LOOKS = 0.1
_HANG_IF_FORKED = ("polars", "jax", "tensorflow", "duckdb")  # they wait for threads that a fork does not copy


@dataclass(frozen=True)
class Method:
    """Holds a user's function, and calls it on the data sets of one candidate."""

    function: Callable[..., Any]
    code: str  # a fingerprint, which is stored with its results
    takes_rng: bool = False
    time_limit: float | None = None  # in seconds. With none, it runs in the caller's process.
    candidate: str = ""
    run: str = ""  # the methods of one run share a child process

    def apply(self, data: "pd.DataFrame", seed: np.random.SeedSequence) -> MethodResult:
        """Returns what the method makes of a data set. An error, a crash or a time-out makes a failed result."""
        with _ONE_AT_A_TIME:
            if self.time_limit is None:
                return self._result(data, seed)
            try:
                return self._child().call(self.candidate, (data, seed), self.time_limit)
            except Crash as how:
                return _failed(Fault.CRASH, f"The method crashed, or ended its process: {how}.")
            except TimeoutError:
                reason = (
                    f"The method was stopped after {self.time_limit:g} s. If it needs longer, raise fit.time_limit, "
                    "and fit again with --retry-failed."
                )
                return _failed(Fault.TIME_LIMIT, reason)

    def _child(self) -> "Child":
        child = _children.get(self.run)
        if not (child and child.is_alive and self.candidate in child.functions):
            while _children:
                _children.popitem()[1].end()
            child = _children[self.run] = Child({**(child.functions if child else {}), self.candidate: self._result})
        return child

    def _result(self, data: "pd.DataFrame", seed: np.random.SeedSequence) -> MethodResult:
        """Calls the function here. What it prints goes to standard error, since standard output is for the tables."""
        options = {"rng": np.random.default_rng(seed)} if self.takes_rng else {}
        try:
            with redirect_stdout(sys.stderr), _seeded(seed):
                table = self.function(data, **options)
        except (Exception, SystemExit) as error:
            return _failed(Fault.EXCEPTION, f"The method raised {described(error)}")
        try:
            return read_result(table)
        except Exception as error:  # a table of an unknown kind fails in its own way
            reason = f"The method must return a table of parameter, estimate and se, but {_shortened(str(error))}."
            return _failed(Fault.BAD_TABLE, reason)


@contextmanager
def running(methods: Iterable[Method]) -> Iterator[None]:
    """Ends the methods' child process when the block ends."""
    try:
        yield
    finally:
        for method in methods:
            still_counts_as(method.function, method.code)
            if child := _children.pop(method.run, None):
                child.end()


def require_portable(methods: Mapping[str, Method], remedy: str) -> None:
    """Raises ConfigError for a method that cannot be sent to another process."""
    from joblib import wrap_non_picklable_objects

    for name, method in methods.items():
        try:
            pickle.dumps(wrap_non_picklable_objects(method))
        except Exception as error:
            raise ConfigError(
                f"The method of {name} cannot be sent to another process: {_shortened(str(error))}. "
                f"{remedy}, or put it in a file and pass that as methods."
            ) from None


def described(error: BaseException) -> str:
    """Returns the error on one line, with the last line of the user's own code that it passed through."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if is_users(each.filename)]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    text = f"{type(error).__name__}: {error}" if str(error) else traceback.format_exception_only(error)[-1]
    return _shortened(text) + where


@contextmanager
def _seeded(seed: np.random.SeedSequence) -> Iterator[None]:
    """Seeds the global generators, for a method that draws from them. The caller's own streams go on afterwards."""
    before, (first, second) = (np.random.get_state(), random.getstate()), seed.generate_state(8).reshape(2, 4)
    np.random.seed(first)
    random.seed(second.astype("<u4").tobytes())
    try:
        yield
    finally:
        np.random.set_state(before[0])
        random.setstate(before[1])


def _failed(fault: Fault, reason: str) -> MethodResult:
    return MethodResult(failure=Failure(Status.NOT_CONVERGED, fault, reason))


def _shortened(text: str) -> str:
    """Returns the text on one line, short enough and valid enough to store."""
    text = " ".join(text.split()).encode(errors="backslashreplace").decode()
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:_LONGEST_MESSAGE]}..."


class Crash(Exception):
    """The process ended during a call. The message says how."""


def forks() -> bool:
    """Returns whether a child is forked. Any other child starts slowly, and needs a function that can be pickled."""
    return sys.platform == "linux" and sys.modules.keys().isdisjoint(_HANG_IF_FORKED)


class Child:
    """Runs a process that calls any of the given functions on request."""

    def __init__(self, functions: Mapping[Hashable, Callable[..., Any]]) -> None:
        from joblib.externals.loky.backend import get_context

        self.functions = functions
        context: Any = multiprocessing.get_context("fork") if forks() else get_context("loky")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(functions, theirs, os.getpid()))
        own = multiprocessing.current_process()
        # A daemon, such as Dask's worker, may start no process, lest it be orphaned. This one ends with its parent.
        is_daemon, own.daemon = own.daemon, False
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of a fork beside threads
                self._process.start()
        finally:
            own.daemon = is_daemon
        theirs.close()
        self.end = Finalize(self, _kill, (self._process,), exitpriority=0)  # at the latest when this process ends

    @property
    def is_alive(self) -> bool:
        return self.end.still_active() and self._process.is_alive()

    def call(self, key: Hashable, arguments: tuple[Any, ...], seconds: float) -> Any:
        """Returns the function's result. If it raises Crash or TimeoutError instead, the child has ended."""
        try:
            with suppress(EOFError, ConnectionError):
                self._pipe.send((key, arguments))
                # Counted in looks, so that the time for which a job is suspended does not count.
                while not (answered := self._pipe.poll(_SECONDS_BETWEEN_LOOKS)) and self._process.is_alive():
                    if (seconds := seconds - _SECONDS_BETWEEN_LOOKS) <= 0:
                        raise TimeoutError
                if answered:
                    if isinstance(answer := self._pipe.recv(), KeyboardInterrupt):
                        raise answer
                    return answer
        except BaseException:
            self.end()
            raise
        self.end()
        code = self._process.exitcode
        raise Crash(f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}")


def _kill(process: Any) -> None:
    """Ends the child, and the programs that it started, such as Rscript."""
    if sys.platform == "win32":
        process.terminate()
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        if process.is_alive():  # it has no group of its own yet
            os.kill(process.pid, signal.SIGKILL)
    process.join()


def _serve(functions: Mapping[Hashable, Callable[..., Any]], pipe: Connection, parent: int) -> None:
    from joblib.externals.loky import reusable_executor

    if sys.platform != "win32":
        os.setsid()
    # A scheduler signals every process of a job. The parent answers that, and it is no failure of the function.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    end_with_parent(parent)
    gc.freeze()  # a collection would copy every page that a fork shares
    reusable_executor._executor = None  # the parent's joblib workers would never answer this process
    os.dup2(2, 1)  # standard output is for the tables
    sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    with suppress(EOFError, ConnectionError):
        while True:
            key, arguments = pipe.recv()
            try:
                with one_blas_thread():
                    answer = functions[key](*arguments)
            except KeyboardInterrupt:
                answer = KeyboardInterrupt()
            sys.stderr.flush()
            pipe.send(answer)
