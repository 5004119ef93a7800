"""Calls a user's method on one data set. Whatever goes wrong is that data set's result."""

import pickle
import random
import sys
import threading
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from copjm.config import limits
from copjm.errors import ConfigError
from copjm.estimation.fit import Failure, Fault, MethodResult, Status
from copjm.methods.fingerprints import is_users, still_counts_as
from copjm.wording import listed, quoted, show

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("parameter", "estimate", "se")
_LONGEST_MESSAGE = 500
_ONE_AT_A_TIME = threading.RLock()  # a process has one stdout, and one state of NumPy's global generator


@dataclass(frozen=True)
class Method:
    function: Callable[..., Any]
    code: str  # a fingerprint, which is stored with its results
    takes_rng: bool = False

    def apply(self, data: "pd.DataFrame", seed: np.random.SeedSequence) -> MethodResult:
        """What it prints goes to standard error, since standard output is for the tables."""
        options = {"rng": np.random.default_rng(seed)} if self.takes_rng else {}
        try:
            with _ONE_AT_A_TIME, redirect_stdout(sys.stderr), _seeded(seed):
                table = self.function(data, **options)
        except (Exception, SystemExit) as error:
            return _failed(Fault.EXCEPTION, f"The method raised {described(error)}")
        try:
            return result_of(*_columns(table))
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


def require_portable(methods: Mapping[str, Method]) -> None:
    """Raises ConfigError for one that cannot be sent to a worker."""
    from joblib import wrap_non_picklable_objects

    for name, method in methods.items():
        try:
            pickle.dumps(wrap_non_picklable_objects(method))
        except Exception as error:
            raise ConfigError(
                f"The method of {name} cannot be sent to the workers: {_shortened(str(error))}. "
                "Use jobs=1, or put it in a file and pass that as methods."
            ) from None


def result_of(names: list[str], estimates: np.ndarray, errors: np.ndarray) -> MethodResult:
    """One missing number fails the whole fit, so that all of its parameters are judged on the same replicates."""
    for what, values in (("estimate", estimates), ("se", errors)):
        if len(wrong := np.flatnonzero(~np.isfinite(values) | ((values < 0) & (what == "se")))):
            value = (
                "NaN or missing"
                if np.isnan(values[wrong[0]])
                else "infinite"
                if np.isinf(values[wrong[0]])
                else "negative"
            )
            failed = _failed(Fault.BAD_TABLE, f"The {what} of {quoted(names[wrong[0]])} is {value}.")
            return replace(failed, names=tuple(names), estimates=estimates, standard_errors=errors)
    return MethodResult(tuple(names), estimates, errors)


def is_a_name(name: object) -> bool:
    return isinstance(name, str) and bool(name.strip()) and name.isprintable() and len(name) <= limits.NAME_LENGTH


def described(error: BaseException) -> str:
    """With the last line of the user's own code that it passed through."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if is_users(each.filename)]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return (
        _shortened(traceback.format_exception_only(error)[-1] if not str(error) else f"{type(error).__name__}: {error}")
        + where
    )


def _columns(table: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """From a data frame, a mapping of columns, or a list of rows."""
    import pandas as pd

    if (
        isinstance(table, list | tuple)
        and table
        and all(isinstance(row, list | tuple) and len(row) == 3 for row in table)
    ):
        table = pd.DataFrame(table, columns=list(COLUMNS))
    elif isinstance(table, Mapping | list | tuple):
        one_row = isinstance(table, Mapping) and all(map(np.isscalar, table.values()))
        table = pd.DataFrame([table] if one_row else table)
    elif hasattr(table, "to_pandas"):  # Arrow, or polars
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"it returned {'None' if table is None else 'an object of type ' + type(table).__name__}")
    if table.index.name == "parameter" and "parameter" not in table:
        table = table.reset_index()
    if unclear := [name for name in COLUMNS if list(table.columns).count(name) != 1]:
        raise ValueError(f"it has no single column {listed(unclear)}, among: {listed(list(table.columns))}")
    if not 1 <= len(table) <= limits.PARAMETERS:
        raise ValueError(f"it has {len(table):,} rows, and not 1 to {limits.PARAMETERS:,}")
    names = table["parameter"].tolist()
    for name in (each for each in names if not is_a_name(each)):
        raise ValueError(f"{show(name)} is no name of 1 to {limits.NAME_LENGTH} printable characters")
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise ValueError(f"it lists {quoted(name)} more than once")
    numbers = table[["estimate", "se"]].apply(pd.to_numeric)
    if any(kind.kind not in "iuf" for kind in numbers.dtypes):
        raise ValueError("its estimate and se are not all real numbers")
    estimates, errors = numbers.to_numpy(dtype=float, na_value=np.nan).T.copy()
    return list(map(str, names)), estimates, errors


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
