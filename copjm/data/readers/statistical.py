"""SAS, Stata, SPSS and R files, through the optional extra `formats`."""

import importlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from copjm.data.readers.frames import from_frame
from copjm.data.readers.layout import choose_sheet
from copjm.data.table import Request, Table
from copjm.errors import DataError

READSTAT = {
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
}
R_SUFFIXES = (".rds", ".rda", ".rdata")


def read_readstat(path: Path, request: Request) -> Table:
    package, function = READSTAT[path.suffix.lower()]
    read = getattr(_optional("pyreadstat", package, request), function)
    try:
        frame, about = read(str(path), encoding=request.format.encoding)
    except Exception as error:  # a damaged file raises errors of many types
        raise _unreadable(package, error, request) from None
    return from_frame(frame, request, about.variable_value_labels)


def read_r(path: Path, request: Request) -> Table:
    rdata = _optional("rdata", "R", request)
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates("D"), "POSIXct": _dates("s")}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes such as tibble, which read well as their base class
            read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
            stored = read(path, constructor_dict=classes, default_encoding=request.format.encoding or "utf-8")
    except Exception as error:  # as above
        raise _unreadable("R", error, request) from None
    if isinstance(stored, pd.DataFrame):
        return from_frame(stored, request)
    objects = stored if isinstance(stored, dict) else {}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    headers = {name: list(map(str, frame.columns)) for name, frame in frames.items()}
    return from_frame(frames[choose_sheet(headers, request, "data frame")], request)


def _dates(unit: str) -> Any:
    def convert(numbers: Any, attributes: Any) -> Any:
        return pd.to_datetime(np.ma.filled(np.ma.asarray(numbers, dtype=float), np.nan), unit=unit).to_numpy()

    return convert


def _optional(module: str, package: str, request: Request) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{request.name}: reading {package} files needs the package {module}, from copjm's extra `formats`. "
            f"Install it with `pip install {module}`, or save the table as CSV."
        ) from None


def _unreadable(package: str, error: Exception, request: Request) -> DataError:
    advice = f" Set {request.key('encoding')}." if isinstance(error, UnicodeError) or "encoding" in str(error) else ""
    return DataError(f"{request.name} cannot be read in the format of {package}: {str(error).rstrip('.')}.{advice}")
