"""What a number means in Stata, SAS and SPSS, which tell a date from a number by its display format alone."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from copjm.data.readers.columns import date_cells, duration_cells, series_cells
from copjm.data.settings import SECONDS_IN_DAY
from copjm.data.text_column import TextColumn
from copjm.model.arrays import Floats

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


def stata_cells(numbers: Floats, display: str) -> TextColumn | None:
    """None for a plain number, as in the two functions that follow."""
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
    name = _without_width(display)
    if _SAS_SECONDS.fullmatch(name):
        return date_cells(numbers, "seconds", _EPOCH)
    if _SAS_DAYS.fullmatch(name):
        return date_cells(numbers, "days", _EPOCH)
    if _SAS_CLOCK.fullmatch(name):
        return duration_cells(numbers / SECONDS_IN_DAY, "days")
    return None if _SAS_NUMBER.fullmatch(name) else _unknown(numbers, f"the SAS format {name}")


def spss_cells(numbers: Floats, display: str) -> TextColumn | None:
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
