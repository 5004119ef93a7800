"""tables/estimates.parquet, which holds every estimate of every replicate of a study."""

import json
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.report.measures import Columns
from copjm.store.chunks import Group
from copjm.store.files import WrittenFiles, reading
from copjm.store.rows import FIT_GROUP, OWN_INFERENCE, converged
from copjm.study.results import Reported

# Takes one candidate's group and stored rows in one cell, with the columns that name its parameters.
EstimateSink = Callable[[Group, pa.Table, dict[str, list[str]]], None]

_FILE = Path("tables", "estimates.parquet")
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
def estimates_file(folder: Path, with_causes: bool, factors: pd.DataFrame) -> Iterator[EstimateSink]:
    """Opens the file, and gives a function that adds to it. Its metadata's `groups` say whose each row group is."""
    schema = (
        _SCHEMA.insert(_SCHEMA.names.index("parameter"), pa.field("cause", pa.string())) if with_causes else _SCHEMA
    )
    levels = {name: pa.array(column.tolist(), from_pandas=True) for name, column in factors.items()}
    for name in factors.columns[1:]:
        schema = schema.insert(schema.names.index("replicate"), pa.field(name, levels[name].type))
    words, groups = [field.name for field in schema if field.type == pa.string() or field.name in levels], []
    with (
        WrittenFiles(folder).replacing(folder / _FILE) as file,
        pq.ParquetWriter(file, schema, use_dictionary=words) as writer,
    ):

        def write(group: Group, rows: pa.Table, labels: dict[str, list[str]]) -> None:
            size, place = max(_ROWS_AT_ONCE // len(labels["parameter"]), 1), factors.index.get_loc(group[0])
            for start in range(0, len(rows), size):
                columns = _long(group, rows.slice(start, size), labels)
                columns |= {name: pa.repeat(each[place], len(columns["se"])) for name, each in levels.items()}
                writer.write_table(pa.table(columns, schema=schema), row_group_size=len(columns["se"]))
                groups.append(group)

        yield write
        writer.add_key_value_metadata({"groups": json.dumps(groups)})


def _long(group: Group, rows: pa.Table, labels: dict[str, list[str]]) -> Columns:
    """Returns these fits' estimates with a row for each fit and parameter."""
    size = len(labels["parameter"])
    fit, parameter = np.arange(len(rows)).repeat(size), np.tile(np.arange(size), len(rows))
    columns = {key: pa.repeat(value, len(fit)) for key, value in zip(FIT_GROUP, group, strict=True)}
    columns |= {name: rows[name].take(fit) for name in ("replicate", "status")}
    columns |= {name: pa.array(texts).take(parameter) for name, texts in labels.items()}
    for name, values in Reported.of(rows, labels["parameter"])._asdict().items():
        columns[name] = pa.array(values.ravel(), from_pandas=True)
    return columns | {"converged": converged(rows)[fit]}


def read_estimates(folder: Path, parameter: str, groups: Container[Group]) -> Iterator[tuple[Group, Reported]]:
    """Yields one parameter's estimates from the converged fits of each group. The whole file may not fit in memory."""
    import pyarrow.dataset as ds  # late: only a figure needs it

    wanted = (ds.field("parameter") == parameter) & ds.field("converged") & ds.field("estimate").is_valid()
    with reading(folder / _FILE, "Run `copjm summarize` again."):
        (file,) = ds.dataset(folder / _FILE).get_fragments()
        owners = map(tuple, json.loads(file.metadata.metadata[b"groups"]))
        for group, parts in groupby(zip(owners, file.split_by_row_group(), strict=True), key=lambda pair: pair[0]):
            if group in groups:
                options = {"columns": list(Reported._fields), "filter": wanted, "use_threads": False}
                rows = pa.concat_tables(part.to_table(**options) for _, part in parts)
                yield group, Reported(*(column.to_numpy() for column in rows.columns)).complete()
