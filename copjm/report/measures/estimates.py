"""estimates.parquet: every estimate of every replicate, written as it is read."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.report.measures import Columns
from copjm.report.measures.study import EstimateSink
from copjm.store.rows import FIT_GROUP, OWN_INFERENCE, converged
from copjm.store.written import WrittenFiles
from copjm.study.progress import CellCandidate
from copjm.study.reported import Reported

_ROWS_AT_ONCE = 400_000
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
        *((name, pa.float64()) for name in OWN_INFERENCE),
    ]
)


@contextmanager
def estimates_file(path: Path, with_causes: bool, factors: pd.DataFrame) -> Iterator[EstimateSink]:
    """`factors` is the study's `factor_table`. The file's `groups` tell whose each row group is."""
    schema = (
        _SCHEMA.insert(_SCHEMA.names.index("parameter"), pa.field("cause", pa.string())) if with_causes else _SCHEMA
    )
    levels = {name: pa.array(column.tolist(), from_pandas=True) for name, column in factors.items()}
    for name in factors.columns[1:]:
        schema = schema.insert(schema.names.index("replicate"), pa.field(name, levels[name].type))
    words, groups = [field.name for field in schema if field.type == pa.string() or field.name in levels], []
    with (
        WrittenFiles(path.parents[1]).replacing(path) as file,
        pq.ParquetWriter(file, schema, use_dictionary=words) as writer,
    ):

        def write(entry: CellCandidate, rows: pa.Table, labels: dict[str, list[str]]) -> None:
            size, place = max(_ROWS_AT_ONCE // len(labels["parameter"]), 1), factors.index.get_loc(entry.key.scenario)
            for start in range(0, len(rows), size):
                columns = _long(entry, rows.slice(start, size), labels)
                columns |= {name: pa.repeat(each[place], len(columns["se"])) for name, each in levels.items()}
                writer.write_table(pa.table(columns, schema=schema), row_group_size=len(columns["se"]))
                groups.append(entry.group)

        yield write
        writer.add_key_value_metadata({"groups": json.dumps(groups)})


def _long(entry: CellCandidate, rows: pa.Table, labels: dict[str, list[str]]) -> Columns:
    size = len(labels["parameter"])
    fit, parameter = np.arange(len(rows)).repeat(size), np.tile(np.arange(size), len(rows))
    columns = {key: pa.repeat(value, len(fit)) for key, value in zip(FIT_GROUP, entry.group, strict=True)}
    columns |= {name: rows[name].take(fit) for name in ("replicate", "status")}
    columns |= {name: pa.array(texts).take(parameter) for name, texts in labels.items()}
    for name, values in Reported.of(rows, labels["parameter"])._asdict().items():
        columns[name] = pa.array(values.ravel(), from_pandas=True)
    return columns | {"converged": converged(rows)[fit]}
