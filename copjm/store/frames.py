"""Tables with a row for each subject or visit, in Parquet."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.store.files import reading
from copjm.store.folder import Folder


def write_frame(path: Path, frame: pd.DataFrame, folder: Folder) -> None:
    """Writes it with its `attrs`, for those who may read the folder's data."""
    table = pa.table({name: pa.array(frame[name].to_numpy()) for name in frame.columns})
    with folder.files.replacing(path, folder.readers) as file:
        pq.write_table(table.replace_schema_metadata({"copjm": json.dumps(frame.attrs)}), file)


def read_frame(path: Path) -> pd.DataFrame | None:
    if not path.exists():
        return None
    with reading(path, "Delete the file and fit again."), pq.ParquetFile(str(path)) as file:
        frame = file.read().to_pandas()
        frame.attrs = json.loads(file.metadata.metadata[b"copjm"])
        return frame
