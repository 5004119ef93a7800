"""Checks the table of estimates that a user's method returns, or that an imported file holds for one fit."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from copjm.config import limits
from copjm.estimation.fit import Failure, Fault, MethodResult, Status
from copjm.model.arrays import Flags, Floats
from copjm.store.rows import OWN_INFERENCE
from copjm.wording import listed, named, quoted, show

NUMBERS = ("estimate", "se", *OWN_INFERENCE, "df")
_IN_A_BARE_ROW = ("parameter", "estimate", "se")


def read_result(table: Any) -> MethodResult:
    """Reads a data frame, a mapping of columns or a list of rows. Raises an error that says what is wrong with it."""
    import pandas as pd

    rows = table if isinstance(table, list | tuple) else ()
    if rows and all(isinstance(row, list | tuple) and len(row) == len(_IN_A_BARE_ROW) for row in rows):
        table = pd.DataFrame(table, columns=list(_IN_A_BARE_ROW))
    elif isinstance(table, Mapping | list | tuple):
        one_row = isinstance(table, Mapping) and all(each is None or np.isscalar(each) for each in table.values())
        table = pd.DataFrame([table] if one_row else table)
    elif hasattr(table, "to_pandas"):  # Arrow, or polars
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"it returned {'None' if table is None else 'an object of type ' + type(table).__name__}")
    if table.index.name == "parameter" and "parameter" not in table:
        table = table.reset_index()
    header = list(table.columns)
    given = [name for name in NUMBERS if name in header or name == "estimate"]
    if unclear := [name for name in ("parameter", *given) if header.count(name) != 1]:
        raise ValueError(f"it has no single column {listed(unclear)}, among: {listed(header)}")
    if fault := lacking(given):
        raise ValueError(f"it {fault}")
    if not 1 <= len(table) <= limits.PARAMETERS:
        raise ValueError(f"it has {len(table):,} rows, and not 1 to {limits.PARAMETERS:,}")
    names = table["parameter"].tolist()
    for name in (each for each in names if not is_a_name(each)):
        raise ValueError(f"{show(name)} is no name of 1 to {limits.NAME_LENGTH} printable characters")
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise ValueError(f"it lists {quoted(name)} more than once")
    numbers = {name: pd.to_numeric(table[name]) for name in given}
    if unreal := [name for name, column in numbers.items() if column.dtype.kind not in "iuf"]:
        raise ValueError(f"not all of its {listed(unreal)} are real numbers")
    floats = {name: column.to_numpy(dtype=float, na_value=np.nan, copy=True) for name, column in numbers.items()}
    others = [str(name) for name in header if name not in ("parameter", *given)]
    return replace(result_of(list(map(str, names)), floats), cautions=(unused_note(others),) if others else ())


def result_of(names: list[str], numbers: Mapping[str, Floats]) -> MethodResult:
    """Returns the result that a table's numbers make.

    One unusable number fails the whole fit, so that all of its parameters are judged on the same replicates.
    """
    estimate, se, lower, upper, p, df = (numbers.get(name, np.full(len(names), np.nan)) for name in NUMBERS)
    first_given = next(name for name in ("se", "lower", "p") if name in numbers)
    faults = [
        *impossible(numbers),
        ("estimate", "NaN or missing", np.isnan(estimate)),
        ("estimate", "infinite", np.isinf(estimate)),
        ("se", "infinite", np.isinf(se)),
        ("lower", "NaN or missing", np.isnan(lower) & ~np.isnan(upper)),
        ("upper", "NaN or missing", np.isnan(upper) & ~np.isnan(lower)),
        (first_given, "NaN or missing", np.isnan(se) & np.isnan(lower) & np.isnan(p)),
    ]
    reasons = (f"The {name} of {quoted(names[at.argmax()])} is {fault}." for name, fault, at in faults if at.any())
    failure = next((Failure(Status.NOT_CONVERGED, Fault.BAD_TABLE, reason) for reason in reasons), None)
    if "df" in numbers:  # Student's t gives what the table does not
        with np.errstate(all="ignore"):
            reach, unset = stdtrit(df, 0.975) * se, np.isnan(lower)
            lower, upper = np.where(unset, estimate - reach, lower), np.where(unset, estimate + reach, upper)
            p = np.where(np.isnan(p) & unset, 2 * stdtr(df, -np.abs(estimate / se)), p)
    own = dict(zip(OWN_INFERENCE, (lower, upper, p), strict=True))
    return MethodResult(tuple(names), estimate, se, failure, own_inference=own)


def lacking(columns: Collection[str]) -> str | None:
    """Returns what is wrong with a table that has these of `NUMBERS`, if anything is."""
    if ("lower" in columns) != ("upper" in columns):
        return "has only one of the columns lower and upper. For a one-sided interval, give the other as infinite"
    if not {"se", "lower", "p"}.intersection(columns):
        return "has no column se, and neither lower and upper nor p in its place"
    return None


def impossible(numbers: Mapping[str, Floats]) -> Iterator[tuple[str, str, Flags]]:
    """Yields each column that has values which no fit could give, with their fault and their rows."""
    se, lower, upper, p, df = (numbers.get(name, np.array(np.nan)) for name in NUMBERS[1:])
    for name, fault, rows in (
        ("se", "negative", se < 0),
        ("lower", "above the upper limit", lower > upper),
        ("p", "outside 0 to 1", (p < 0) | (p > 1)),
        ("df", "0 or less", df <= 0),
    ):
        if rows.any():
            yield name, fault, rows


def unused_note(columns: list[str]) -> str:
    return f"copjm has no use for {named('column', columns, quoted)}. It reads the numbers in {listed(NUMBERS)}."


def is_a_name(name: object) -> bool:
    return isinstance(name, str) and bool(name.strip()) and name.isprintable() and len(name) <= limits.NAME_LENGTH
