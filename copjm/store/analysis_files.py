"""Reads and writes an analysis's files: each candidate's fit as JSON, and tables about subjects as Parquet."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.store.files import read_json, reading
from copjm.store.folder import Folder
from copjm.store.layout import FORMAT_VERSION, fit_file
from copjm.store.migrations.results import migrated_fit

DAMAGED = "Delete the file and fit again."


def fit_path(folder: Folder, name: str) -> Path:
    return fit_file(folder.path, name)


def read_fit(folder: Folder, name: str) -> dict[str, Any]:
    """Returns the content of a candidate's file in today's format, whichever it was written in."""
    return migrated_fit(read_json(path := fit_path(folder, name), DAMAGED), path)


def write_fit(folder: Folder, name: str, content: dict[str, Any]) -> None:
    folder.files.write_json(fit_path(folder, name), content | {"format": FORMAT_VERSION})


def write_frame(path: Path, frame: pd.DataFrame, folder: Folder) -> None:
    """Writes a table and its `attrs`, readable only by those who may read the folder's data."""
    table = pa.table({name: pa.array(frame[name].to_numpy()) for name in frame.columns})
    with folder.files.replacing(path, folder.readers) as file:
        pq.write_table(table.replace_schema_metadata({"copjm": json.dumps(frame.attrs)}), file)


def read_frame(path: Path) -> pd.DataFrame | None:
    if not path.exists():
        return None
    with reading(path, DAMAGED), pq.ParquetFile(str(path)) as file:
        frame = file.read().to_pandas()
        frame.attrs = json.loads(file.metadata.metadata[b"copjm"])
        return frame
