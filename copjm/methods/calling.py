"""Calls a user's method on one data set. Whatever goes wrong is that data set's result."""

import pickle
import random
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from copjm.errors import ConfigError
from copjm.estimation.fit import Failure, Fault, MethodResult, Status
from copjm.methods.fingerprints import is_users, still_counts_as
from copjm.methods.isolation import Child, Crash
from copjm.methods.tables import read_result

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_MESSAGE = 500
_ONE_AT_A_TIME = threading.RLock()  # a process has one child, one stdout, and one state of NumPy's global generator
_children: dict[str, Child] = {}  # by run. Only the latest is kept, since a worker is not told when a run ends.


@dataclass(frozen=True)
class Method:
    function: Callable[..., Any]
    code: str  # a fingerprint, which is stored with its results
    takes_rng: bool = False
    time_limit: float | None = None  # in seconds. With none, it runs in the caller's process.
    candidate: str = ""
    run: str = ""  # the methods of one run share a child process

    def apply(self, data: "pd.DataFrame", seed: np.random.SeedSequence) -> MethodResult:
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

    def _child(self) -> Child:
        child = _children.get(self.run)
        if not (child and child.is_alive and self.candidate in child.functions):
            while _children:
                _children.popitem()[1].end()
            child = _children[self.run] = Child({**(child.functions if child else {}), self.candidate: self._result})
        return child

    def _result(self, data: "pd.DataFrame", seed: np.random.SeedSequence) -> MethodResult:
        """What it prints goes to standard error, since standard output is for the tables."""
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
    try:
        yield
    finally:
        for method in methods:
            still_counts_as(method.function, method.code)
            if child := _children.pop(method.run, None):
                child.end()


def require_portable(methods: Mapping[str, Method], remedy: str) -> None:
    """Raises ConfigError for one that cannot be sent to another process."""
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
    """With the last line of the user's own code that it passed through."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if is_users(each.filename)]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return (
        _shortened(traceback.format_exception_only(error)[-1] if not str(error) else f"{type(error).__name__}: {error}")
        + where
    )


@contextmanager
def _seeded(seed: np.random.SeedSequence) -> Iterator[None]:
    """For a method that draws from the global generators. The caller's own streams go on afterwards."""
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
    """On one line, and fit to store."""
    text = " ".join(text.split()).encode(errors="backslashreplace").decode()
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:_LONGEST_MESSAGE]}..."
