"""Calls functions in a child process, so that one that crashes, exits or hangs ends only that process.

The child serves call after call, so a function keeps its caches, and a call costs two messages.
"""

import gc
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from typing import Any

from copjm.parallel import end_with_parent, one_blas_thread

_SECONDS_BETWEEN_LOOKS = 0.1
_HANG_IF_FORKED = ("polars", "jax", "tensorflow", "duckdb")  # they wait for threads that a fork does not copy


class Crash(Exception):
    """The process ended during a call. The message says how."""


def forks() -> bool:
    """A fork starts at once, and has the function as it is. Any other child needs a function that can be pickled."""
    return sys.platform == "linux" and sys.modules.keys().isdisjoint(_HANG_IF_FORKED)


class Child:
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
        """Raises Crash or TimeoutError, and the child has then ended."""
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
    """With the programs that it started, such as Rscript."""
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
