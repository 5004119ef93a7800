"""SAS, Stata and SPSS files, through the optional extra `formats`."""

from pathlib import Path

import numpy as np
import pandas as pd

from copjm.data.readers.columns import series_cells, with_labels
from copjm.data.readers.display_formats import BY_PACKAGE
from copjm.data.readers.frames import typed_table
from copjm.data.readers.limits import check_expansion, check_shape
from copjm.data.table import ReadRequest, SourceTable
from copjm.data.text_column import TextColumn
from copjm.errors import DataError

READSTAT = {
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
}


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
