"""Reads R's data frames. A column's class says what its numbers mean, and only the columns in use are converted."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import TextColumn
from copjm.data.readers.frames import date_cells, duration_cells, factor_cells, series_cells, typed_table, with_labels
from copjm.data.readers.layout import choose_sheet, names_found
from copjm.data.readers.r_objects import NA_INTEGER, RObject, Type, unserialize
from copjm.data.readers.statistical import BY_PACKAGE
from copjm.errors import DataError
from copjm.model.arrays import Floats
from copjm.wording import counted, listed, quoted

R_SUFFIXES = (".rds", ".rda", ".rdata")

_LABELLED = {"haven_labelled", "haven_labelled_spss", "labelled", "labelled_spss"}
# These add printing or behaviour, and leave the values' meaning alone.
_PLAIN = {
    *("numeric", "double", "integer", "logical", "character", "matrix", "array", "table", "AsIs", "noquote", "ts"),
    *("vctrs_vctr", "pillar_vctr", "pillar_num", "pillar_char", "glue", "avector", "tcut", "integer64", *_LABELLED),
}
_DATES = {  # the unit and the epoch, by class
    "Date": ("days", "1970-01-01"),
    "POSIXct": ("seconds", "1970-01-01"),
    "dates": ("days", "1970-01-01"),  # of chron
    "date": ("days", "1960-01-01"),  # of the package date, which old survival data have
    "yearmon": ("years", "0000-01-01"),
    "yearqtr": ("years", "0000-01-01"),
}
_IN_SECONDS = {"ITime", "Duration", "Interval"}  # of data.table and lubridate
_UNITS = {
    **dict.fromkeys(("secs", "s", "second", "seconds"), "seconds"),
    **dict.fromkeys(("mins", "min", "minute", "minutes"), "minutes"),
    **dict.fromkeys(("h", "hr", "hour", "hours"), "hours"),
    **dict.fromkeys(("d", "day", "days"), "days"),
    **dict.fromkeys(("week", "weeks"), "weeks"),
    **dict.fromkeys(("month", "months"), "months"),
    **dict.fromkeys(("yr", "year", "years"), "years"),
}
_DIVISORS = {365.25: "years", 365.24: "years", 365.2425: "years", 365: "years", 7: "weeks"}
_DIVISORS |= {30.4375: "months", 30.44: "months", 30.4: "months", 30.42: "months", 30.5: "months", 30: "months"}
_CONVERSIONS = {"POSIXlt": "as.POSIXct()", "Period": "as.duration()"}
_DEEPEST_LIST = 4
_VECTORS = (Type.LOGICAL, Type.INTEGER, Type.DOUBLE, Type.CHARACTER)


def read_r(content: bytes, request: ReadRequest) -> SourceTable:
    try:
        frames = dict(_data_frames(unserialize(content, request.format.encoding or request.fallback.encoding)))
    except ValueError as error:
        raise DataError(
            f"{request.name} cannot be read in the format of R: {error}. Save the data frame alone, with saveRDS()."
        ) from None
    if not frames:
        raise DataError(f"{request.name} holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    if len(frames) > 1 or "" not in frames:
        headers = {name: [title for title, _ in _columns(frame)] for name, frame in frames.items()}
        outer = {name: header for name, header in headers.items() if not re.search(r"\$|\[\[", name)}
        found = {name: names_found(header, request) for name, header in headers.items()}
        if request.format.sheet is None and any(found[name] == max(found.values()) for name in outer):
            headers = outer  # a list often holds copies or parts of a data frame that stands by itself
        frames = {"": frames[choose_sheet(headers, request, "data frame")]}
    columns, rows = list(_columns(frames[""])), _row_count(frames[""])
    return typed_table((title for title, _ in columns), rows, lambda k: _cells(*columns[k], rows, request), request)


def _data_frames(stored: RObject, path: str = "", depth: int = 0) -> Iterator[tuple[str, RObject]]:
    """Yields the file's data frames, also from a workspace or a list, named as in R: `trial$visits`."""
    if _is_frame(stored):
        yield path, stored
    elif stored.type is Type.PAIRLIST and not path:
        for name, each in stored.values:
            yield from _data_frames(each, name, 1) if name else ()
    elif stored.type is Type.LIST and depth < _DEEPEST_LIST and not (path and _classes(stored)):  # not inside a fit
        for k, (each, name) in enumerate(zip_longest(stored.values, stored.attribute("names")[: len(stored.values)])):
            yield from _data_frames(each, f"{path}${name}".lstrip("$") if name else f"{path}[[{k + 1}]]", depth + 1)


def _is_frame(stored: RObject) -> bool:
    return stored.type is Type.LIST and "data.frame" in _classes(stored)


def _classes(stored: RObject) -> list[str]:
    return [name for name in stored.attribute("class") + stored.attribute(".S3Class") if isinstance(name, str)]


def _row_count(frame: RObject) -> int:
    names = frame.attributes.get("row.names", RObject(Type.NULL)).values
    if len(names) == 2 and names[0] == NA_INTEGER:  # R's short form of 1:n
        return abs(int(names[1]))
    return len(names) or (len(frame.values[0].values) if frame.values else 0)


def _columns(frame: RObject, prefix: str = "") -> Iterator[tuple[str, RObject]]:
    """Yields the named columns. A matrix or a nested data frame also offers its own, as `S.time` and `S.status`."""
    for name, column in zip(frame.attribute("names"), frame.values, strict=False):
        yield (title := f"{prefix}{name}"), column
        yield from _inner_columns(title, column)


def _inner_columns(title: str, column: RObject) -> Iterator[tuple[str, RObject]]:
    shape = column.attribute("dim")
    if _is_frame(column):
        yield from _columns(column, f"{title}.")
    elif len(shape) == 2 and shape[1] > 1 and column.type in _VECTORS:
        if "Surv" in _classes(column) and column.attribute("type")[0].lstrip("m") not in ("right", "counting"):
            return  # its status would not mean "the event happened then"
        rows, names = int(shape[0]), (column.attribute("dimnames") or [RObject(Type.NULL)])[-1].values
        for k, name in enumerate(names or range(1, shape[1] + 1)):
            inner = RObject(column.type, column.values[k * rows : (k + 1) * rows])
            if name == "status" and (states := column.attribute("states")):
                levels = RObject(Type.CHARACTER, ["censored", *states])
                attributes = {"levels": levels, "class": RObject(Type.CHARACTER, ["factor"])}
                inner = RObject(Type.DOUBLE, _numbers(inner) + 1, attributes)
            yield f"{title}.{name}", inner


def _cells(title: str, column: RObject, rows: int, request: ReadRequest) -> TextColumn:
    classes = _classes(column)
    if column.type not in _VECTORS or len(column.values) != rows or set(classes) & _CONVERSIONS.keys():
        return TextColumn.unusable(rows, _why_unusable(title, column))
    cells = _by_class(column, classes) if column.type is not Type.CHARACTER else None
    cells = cells or _plain_cells(column, classes)
    if cells.matching("(?s).*\ufffd.*").any() or any("\ufffd" in label for label in cells.labels.values()):
        advice = f"Set {request.key('encoding')} to the file's encoding, such as cp1252."
        return TextColumn.unusable(rows, f"has text that is not UTF-8. {advice}")
    return cells


def _why_unusable(title: str, column: RObject) -> str:
    classes = _classes(column)
    what = f"the R class {quoted(classes[0])}" if classes else f"the R type {column.type.name.lower()}"
    if inner := [name for name, _ in _inner_columns(title, column)]:
        return f"has {what}, with several values a row. Name one of its columns: {listed(inner, quoted)}."
    conversion = next((_CONVERSIONS[name] for name in classes if name in _CONVERSIONS), None)
    advice = f"convert it with {conversion}" if conversion else "make it a column of numbers, texts or dates"
    return f"has {what}, which copjm cannot read. In R, {advice}."


def _by_class(column: RObject, classes: list[str]) -> TextColumn | None:
    """Returns the factor, dates or lengths of time that the class makes of the numbers, or else None."""
    if "factor" in classes:
        levels, codes = [level or "" for level in column.attribute("levels")], _numbers(column)
        return factor_cells(np.where((codes >= 1) & (codes <= len(levels)), codes - 1, -1).astype(np.int64), levels)
    if dated := next((name for name in classes if name in _DATES), None):
        zone = next(iter(column.attribute("tzone")), None) or ""  # the empty name means that none is recorded
        return date_cells(_numbers(column), *_DATES[dated], zone=zone if dated == "POSIXct" else None)
    if set(classes) & _IN_SECONDS:
        return duration_cells(_numbers(column), "seconds")
    if "difftime" in classes and (unit := _UNITS.get(next(iter(column.attribute("units")), ""))):
        return _difftime_cells(_numbers(column), unit)
    if "units" in classes:
        above, below = (list(part.values) for part in column.attribute("units"))
        unit = _UNITS.get(above[0]) if len(above) == 1 and not below else None
        return duration_cells(_numbers(column), unit) if unit else series_cells(pd.Series(_numbers(column)))
    return None


def _difftime_cells(lengths: Floats, unit: str) -> TextColumn:
    """Returns lengths of time in their true unit: R goes on calling (stop - start) / 365.25 days."""

    def whole(factor: float) -> bool:
        return bool((np.abs(known * factor - np.round(known * factor)) < 1e-6).all())

    known = np.unique(lengths[np.isfinite(lengths)])
    if unit == "days" and not (whole(24) or whole(10_000)):  # hours and rounded values are days indeed
        for divisor, meant in _DIVISORS.items():
            if whole(divisor):
                remark = f"R's unit is days, but the values are whole days divided by {divisor}, so they are {meant}."
                return replace(duration_cells(lengths, meant), remark=remark)
    return duration_cells(lengths, unit)


def _plain_cells(column: RObject, classes: list[str]) -> TextColumn:
    """Returns the cells of a plain vector, with haven's value labels and missing-value codes applied."""
    values = _series(column, classes)
    coded = values.isin(column.attribute("na_values"))
    if len(bounds := column.attribute("na_range")) == 2:
        coded |= values.between(*bounds).fillna(False)
    remark = None
    if coded.any():
        codes = listed([str(code).removesuffix(".0") for code in sorted(values[coded].unique())])
        remark = f"the file's missing-value codes were read as missing: {codes} ({counted(coded.sum(), 'cell')})."
    values = values.mask(coded.astype(bool))
    cells = _by_display_format(column, values) or series_cells(values)
    if set(classes) & _LABELLED and "labels" in column.attributes:
        labels = column.attributes["labels"]
        pairs = zip(_series(labels, []).tolist(), labels.attribute("names"), strict=False)
        cells = with_labels(cells, {code: label for code, label in pairs if pd.notna(code)})
    unknown = next((f"the R class {quoted(name)}" for name in classes if name not in _PLAIN), None)
    if not cells.labels:  # with labels, a format of the user's own is known after all
        unknown = unknown or cells.unknown
    return replace(cells, unknown=unknown, remark=remark)


def _by_display_format(column: RObject, values: pd.Series) -> TextColumn | None:
    """Returns the dates that haven left as numbers with a display format, or else None."""
    for package, cells_of in BY_PACKAGE.items():
        display = column.attribute(f"format.{package.lower()}")
        if display and column.type in (Type.INTEGER, Type.DOUBLE):
            return cells_of(values.to_numpy(float, na_value=np.nan), str(display[0]))
    return None


def _series(column: RObject, classes: list[str]) -> pd.Series:
    if column.type is Type.CHARACTER:
        return pd.Series(column.values, dtype=object)
    if "integer64" in classes:  # its doubles hold the bits of integers
        integers = np.asarray(column.values, dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    numbers = pd.Series(_numbers(column))
    return (numbers != 0).astype("boolean").mask(numbers.isna()) if column.type is Type.LOGICAL else numbers


def _numbers(column: RObject) -> Floats:
    numbers = np.asarray(column.values, dtype=float)
    missing = np.isnan(numbers) if column.type is Type.DOUBLE else numbers == NA_INTEGER
    return np.where(missing, np.nan, numbers)  # R's NA is a signalling NaN, at which NumPy would warn
