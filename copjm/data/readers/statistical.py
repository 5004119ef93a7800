"""Reads SAS, Stata and SPSS files, through the optional extra `formats`.

These programs tell a date from a number by its display format alone, so the formats are listed here.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from copjm.config.data import SECONDS_IN_DAY
from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import TextColumn
from copjm.data.readers.frames import date_cells, duration_cells, series_cells, typed_table, with_labels
from copjm.data.readers.limits import check_expansion, check_shape
from copjm.errors import DataError
from copjm.model.arrays import Floats

READSTAT = {
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
}

_EPOCH, _SPSS_EPOCH = "1960-01-01", "1582-10-14"

_STATA_TIME = re.compile(r"%[-~]?[0-9]*(?:t(.)|(d))")  # %d is the old spelling of %td
_STATA_UNITS = {"d": "days", "w": "weeks", "m": "months", "q": "quarters", "h": "half-years"}
# The months that a leap second came just before. %tC counts those seconds, and %tc does not.
_AFTER_LEAP_SECONDS = (
    *(f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)),
    *(f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)),
)

_ISO = "(B|E|IS|ND)8601"
_SAS_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEKDAY|(YY)?WEEK[UVW]"
    r"|(WEEK|WORD)DAT[EX]|X?(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(MMYY|YYMM|YYQR?)[CDNPSZ]?"
    rf"|{_ISO}DA|NLDATE\w*|[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|J?NENGO|JDATE(?!TIM)\w*|H(EB)?DATE"
)
_SAS_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)"
    rf"|{_ISO}(D[NTXZ]|LX)|NLDATM\w*|[A-Z]{{3}}DFDT|JDATETIM\w*|JNENGOTW?"
)
_SAS_CLOCK = re.compile(rf"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|{_ISO}(T[MXZ]|LZ)|NLTIM(E|AP)|JTIME\w*")
_SAS_NUMBER = re.compile(  # older releases of pyreadstat give NULL for no format
    r"|NULL|[DEFZ]|BEST\w*|(COMMA|DOLLAR|EURO)X?|NUMX|PERCENTN?|NEGPAREN|PVALUE|ODDSR|FRACT|ROMAN|WORD[FS]|SSN|YEN"
    r"|HEX|BINARY|OCTAL|FLOAT|IEEE|P?IBR?|P[DK]|RB|ZD|S370F\w*|NL(BEST|MN|NUM|PCT|PVALUE)\w*"
)

_SPSS_DATE = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")  # WKDAY and MONTH show plain numbers
_SPSS_CLOCK = re.compile(r"[DM]?TIME")


def read_readstat(path: Path, request: ReadRequest) -> SourceTable:
    package, function = READSTAT[path.suffix.lower()]
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"{request.name}: reading {package} files needs the package pyreadstat, from copjm's extra `formats`. "
            "Install it with `pip install pyreadstat`, or save the table as CSV."
        ) from None
    try:  # pyreadstat knows only some of the date formats, and gives the others as numbers
        read = getattr(pyreadstat, function)
        about = read(str(path), encoding=request.format.encoding, metadataonly=True)[1]
        check_shape(about.number_rows or 0, about.number_columns, request)
        check_expansion(8 * (about.number_rows or 0) * about.number_columns, path.stat().st_size, request)
        frame, about = read(str(path), encoding=request.format.encoding, disable_datetime_conversion=True)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged file raises errors of many types
        reason = str(error).rstrip(".") or "it is damaged"
        garbled = isinstance(error, UnicodeError) or "encoding" in reason
        advice = f"Set {request.key('encoding')}." if garbled else "Save it again, or as CSV."
        raise DataError(f"{request.name} cannot be read in the format of {package}: {reason}. {advice}") from None

    def cells(position: int) -> TextColumn:
        name, column = frame.columns[position], frame.iloc[:, position]
        display, formatted = about.original_variable_types.get(name), None
        if display and about.readstat_variable_types[name] != "string":
            formatted = BY_PACKAGE[package](pd.to_numeric(column).to_numpy(float, na_value=np.nan), display)
        return formatted or with_labels(series_cells(column), about.variable_value_labels.get(name, {}))

    return typed_table(frame.columns, len(frame), cells, request)


def stata_cells(numbers: Floats, display: str) -> TextColumn | None:
    """Returns the cells that a Stata display format makes of these numbers, or None if they are plain numbers."""
    found = _STATA_TIME.match(display)
    kind = (found[1] or found[2]) if found else "g"
    if kind in _STATA_UNITS:
        return date_cells(numbers, _STATA_UNITS[kind], _EPOCH)
    if kind in "cC":
        return date_cells(_without_leap_seconds(numbers / 1000) if kind == "C" else numbers / 1000, "seconds", _EPOCH)
    if kind == "y":
        return date_cells(numbers, "years", "0000-01-01")
    if kind == "b":
        return TextColumn.unusable(
            len(numbers),
            f"counts the days of a business calendar ({display}), which is not in the file. In Stata, convert it "
            "with dofb().",
        )
    return None if kind == "g" else _unknown(numbers, f"the Stata format {display}")


def sas_cells(numbers: Floats, display: str) -> TextColumn | None:
    """Returns the cells that a SAS format makes of these numbers, or None if they are plain numbers."""
    name = _without_width(display)
    if _SAS_SECONDS.fullmatch(name):
        return date_cells(numbers, "seconds", _EPOCH)
    if _SAS_DAYS.fullmatch(name):
        return date_cells(numbers, "days", _EPOCH)
    if _SAS_CLOCK.fullmatch(name):
        return duration_cells(numbers / SECONDS_IN_DAY, "days")
    return None if _SAS_NUMBER.fullmatch(name) else _unknown(numbers, f"the SAS format {name}")


def spss_cells(numbers: Floats, display: str) -> TextColumn | None:
    """Returns the cells that an SPSS format makes of these numbers, or None if they are plain numbers."""
    name = _without_width(display)
    if _SPSS_DATE.fullmatch(name):
        return date_cells(numbers, "seconds", _SPSS_EPOCH)
    return duration_cells(numbers / SECONDS_IN_DAY, "days") if _SPSS_CLOCK.fullmatch(name) else None


BY_PACKAGE: dict[str, Callable[[Floats, str], TextColumn | None]] = {
    "Stata": stata_cells,
    "SAS": sas_cells,
    "SPSS": spss_cells,
}


def _without_width(display: str) -> str:
    return display.strip().upper().rstrip("0123456789.")


def _unknown(numbers: Floats, what: str) -> TextColumn:
    return replace(series_cells(pd.Series(numbers)), unknown=what)


def _without_leap_seconds(seconds: Floats) -> Floats:
    months = np.sort(np.array(_AFTER_LEAP_SECONDS, dtype="datetime64[s]"))
    starts = (months - np.datetime64(_EPOCH, "s")).astype(float) + np.arange(1, len(months) + 1)
    return seconds - np.searchsorted(starts, seconds, side="right")
