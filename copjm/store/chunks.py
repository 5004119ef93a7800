"""Rows in Parquet files that any number of processes add to at once.

Each process writes files of its own. A group, such as one candidate in one cell, has one row group in a file, so it
can be read alone. Where several rows are for one replicate, that with the highest `attempt` counts. A file may name
others that it replaces, which stop counting as soon as it appears.
"""

import json
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate, chain
from pathlib import Path
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

from copjm.store.columns import column_of
from copjm.store.files import software_versions
from copjm.store.reader import Group
from copjm.store.record import Record
from copjm.store.written import WrittenFiles

ROWS_A_FILE = 10_000
_SHORTEST_WAIT, _LONGEST_WAIT = 0.5, 30.0  # seconds between saves
_SHARE_AT_RISK = 0.02  # of the time that a process has run
_SHARE_SAVING = 0.01  # of its time


class ChunkWriter:
    """Saves often by rewriting its current file, which keeps the files few."""

    _tables: dict[Group, list[pa.Table]]
    _size: int
    _unsaved: bool

    def __init__(
        self, files: WrittenFiles, folder: str, schema: pa.Schema, group_columns: Sequence[str], prefix: str = ""
    ) -> None:
        self._files, self._folder, self._prefix = files, files.folder / folder, prefix
        self._schema, self._group_columns = schema, group_columns
        self._started = self._saved = time.monotonic()
        self._cost = 0.0  # of the last save, in seconds of CPU
        self._begin_file()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.save()
        except KeyboardInterrupt:
            self.save()
            raise

    def add(self, rows: Iterable[Record]) -> None:
        for group, table in by_group(rows, self._schema, self._group_columns).items():
            self.add_table(group, table)

    def add_table(self, group: Group, table: pa.Table) -> None:
        self._unsaved, self._size = True, self._size + len(table)
        self._tables.setdefault(group, []).append(table.select(self._schema.names))
        now = time.monotonic()
        wait = min(
            max((now - self._started) * _SHARE_AT_RISK, self._cost / _SHARE_SAVING, _SHORTEST_WAIT), _LONGEST_WAIT
        )
        if self._size >= ROWS_A_FILE:
            self.save()
            self._begin_file()
        elif now - self._saved > wait:
            self.save()

    def save(self) -> None:
        if not self._unsaved:
            return
        before = time.thread_time()
        tables = {group: pa.concat_tables(parts).combine_chunks() for group, parts in self._tables.items() if parts}
        write_chunk(self._files, self._path, self._schema, tables)
        self._tables = {group: [table] for group, table in tables.items()}
        self._unsaved, self._saved, self._cost = False, time.monotonic(), time.thread_time() - before

    def _begin_file(self) -> None:
        self._path = new_chunk(self._folder, self._prefix)
        self._tables, self._size, self._unsaved = {}, 0, False


def by_group(rows: Iterable[Record], schema: pa.Schema, group_columns: Sequence[str]) -> dict[Group, pa.Table]:
    grouped: dict[Group, list[Record]] = defaultdict(list)
    for row in rows:
        grouped[tuple(row[column] for column in group_columns)].append(row)
    ordered, ends = list(chain.from_iterable(grouped.values())), accumulate(map(len, grouped.values()))
    table = pa.Table.from_arrays(
        [column_of([row.get(f.name) for row in ordered], f.type) for f in schema], schema=schema
    )
    return {group: table[end - len(grouped[group]) : end] for group, end in zip(grouped, ends, strict=True)}


def new_chunk(folder: Path, prefix: str) -> Path:
    return folder / f"{prefix}{uuid.uuid4().hex}.parquet"


def write_chunk(
    files: WrittenFiles, path: Path, schema: pa.Schema, tables: dict[Group, pa.Table], replaces: Sequence[str] = ()
) -> None:
    content = {"groups": list(tables), "versions": software_versions(), "replaces": replaces}
    notes = {name: json.dumps(value) for name, value in content.items()}
    schema, words = schema.with_metadata(notes), [field.name for field in schema if field.type == pa.string()]
    with (
        files.replacing(path) as file,
        pq.ParquetWriter(
            file, schema, use_dictionary=words, write_statistics=False, write_page_checksum=True
        ) as writer,
    ):
        for table in tables.values():
            writer.write_table(table, row_group_size=len(table))
