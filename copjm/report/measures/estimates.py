"""estimates.parquet: every estimate of every replicate, written as it is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.report.measures.columns import Columns
from copjm.report.measures.study import EstimateSink
from copjm.store.files import replacing
from copjm.store.reader import matrix
from copjm.store.rows import FIT_GROUP, converged
from copjm.study.progress import CellCandidate

_FITS_AT_ONCE = 20_000
_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in FIT_GROUP[:-1]),
        ("replicate", pa.int32()),
        ("candidate", pa.string()),
        ("parameter", pa.string()),
        ("estimate", pa.float64()),
        ("se", pa.float64()),
        ("converged", pa.bool_()),
        ("status", pa.string()),
    ]
)


@contextmanager
def estimates_file(path: Path, with_causes: bool) -> Iterator[EstimateSink]:
    schema = (
        _SCHEMA.insert(_SCHEMA.names.index("parameter"), pa.field("cause", pa.string())) if with_causes else _SCHEMA
    )
    words = [field.name for field in schema if field.type == pa.string()]
    with replacing(path) as file, pq.ParquetWriter(file, schema, use_dictionary=words) as writer:

        def write(entry: CellCandidate, rows: pa.Table, labels: dict[str, list[str]]) -> None:
            for start in range(0, len(rows), _FITS_AT_ONCE):
                writer.write_table(pa.table(_long(entry, rows.slice(start, _FITS_AT_ONCE), labels), schema=schema))

        yield write


def _long(entry: CellCandidate, rows: pa.Table, labels: dict[str, list[str]]) -> Columns:
    size = len(labels["parameter"])
    fit, parameter = np.arange(len(rows)).repeat(size), np.tile(np.arange(size), len(rows))
    columns = {key: pa.repeat(value, len(fit)) for key, value in zip(FIT_GROUP, entry.group, strict=True)}
    columns |= {name: rows[name].take(fit) for name in ("replicate", "status")}
    columns |= {name: pa.array(texts).take(parameter) for name, texts in labels.items()}
    for name in ("estimate", "se"):
        values = np.full((len(rows), size), np.nan)
        if (present := rows[name].is_valid().to_numpy(zero_copy_only=False)).any():
            values[present] = matrix(rows[name].drop_null())
        columns[name] = pa.array(values.ravel(), from_pandas=True)
    return columns | {"converged": converged(rows)[fit]}
