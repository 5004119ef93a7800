"""Rows in Parquet files that any number of processes add to at once.

Each process writes files of its own. A group, such as one candidate in one cell, has one row group in a file, so it
can be read alone. Where several rows are for one replicate, that with the highest `attempt` counts.
"""

import json
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.model.sample import Integers
from copjm.study.store.files import listed, reading, replacing
from copjm.study.store.versions import software_versions

Group = tuple[str, ...]
Row = dict[str, Any]

ROWS_A_FILE = 10_000
_SHORTEST_WAIT, _LONGEST_WAIT = 0.5, 30.0  # seconds between saves
_SHARE_AT_RISK = 0.02  # of the time that a process has run
_OPEN_FILES = 200
_DAMAGED = "Delete the file and run the same command again: only the work in it is redone."


class ChunkWriter:
    """Saves often by rewriting its current file, which keeps the files few."""

    def __init__(self, folder: Path, schema: pa.Schema, group_columns: Sequence[str]) -> None:
        self._folder, self._schema, self._group_columns = folder, schema, group_columns
        self._started = self._saved = time.monotonic()
        self._begin_file()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.save()
        except KeyboardInterrupt:
            self.save()
            raise

    def add(self, rows: Iterable[Row]) -> None:
        grouped: dict[Group, list[Row]] = defaultdict(list)
        for row in rows:
            grouped[tuple(row[column] for column in self._group_columns)].append(row)
        for group, members in grouped.items():
            self.add_table(group, pa.Table.from_pylist(members, self._schema))

    def add_table(self, group: Group, table: pa.Table) -> None:
        self._unsaved, self._size = True, self._size + len(table)
        self._tables.setdefault(group, []).append(table)
        now = time.monotonic()
        wait = min(max((now - self._started) * _SHARE_AT_RISK, _SHORTEST_WAIT), _LONGEST_WAIT)
        if self._size >= ROWS_A_FILE:
            self.save()
            self._begin_file()
        elif now - self._saved > wait:
            self.save()

    def save(self) -> None:
        if not self._unsaved:
            return
        tables = {group: pa.concat_tables(parts).combine_chunks() for group, parts in self._tables.items() if parts}
        notes = {"groups": json.dumps(list(tables)), "versions": json.dumps(software_versions())}
        schema, words = self._schema.with_metadata(notes), [f.name for f in self._schema if f.type == pa.string()]
        with (
            replacing(self._path) as file,
            pq.ParquetWriter(file, schema, use_dictionary=words, write_statistics=False) as writer,
        ):
            for table in tables.values():
                writer.write_table(table, row_group_size=len(table))
        self._tables = {group: [table] for group, table in tables.items()}
        self._unsaved, self._saved = False, time.monotonic()

    def _begin_file(self) -> None:
        self._path = self._folder / f"{uuid.uuid4().hex}.parquet"
        self._tables: dict[Group, list[pa.Table]] = {}
        self._size, self._unsaved = 0, False


class ChunkReader:
    def __init__(self, folder: Path, schema: pa.Schema) -> None:
        self._folder, self._schema = folder, schema
        self._open = lru_cache(maxsize=_OPEN_FILES)(_open)

    @property
    def groups(self) -> list[Group]:
        return list(self._files)

    def read(self, group: Group, columns: Sequence[str] | None = None) -> pa.Table:
        """One row a replicate, in order."""
        names = list(dict.fromkeys(["replicate", "attempt", *(self._schema.names if columns is None else columns)]))
        parts = [self._read(path, group, names) for path in self._files.get(group, ())]
        if not parts:
            return self._schema.empty_table().select(names)
        table = pa.concat_tables(parts)
        return table.take(_winners(table["replicate"].to_numpy(), table["attempt"].to_numpy()))

    @cached_property
    def _files(self) -> dict[Group, list[Path]]:
        files = defaultdict(list)
        for path in listed(self._folder, "*.parquet"):
            with reading(path, _DAMAGED):
                for group in self._open(path)[1]:
                    files[group].append(path)
        return dict(files)

    def _read(self, path: Path, group: Group, names: list[str]) -> pa.Table:
        with reading(path, _DAMAGED):
            try:
                file, places = self._open(path)
                table = file.read_row_group(places[group], names, use_threads=False)
            except OSError:  # on a network file system, a running process has replaced the file
                file, places = _open(path)
                table = file.read_row_group(places[group], names, use_threads=False)
            return table.select(names)


def _open(path: Path) -> tuple[pq.ParquetFile, dict[Group, int]]:
    file = pq.ParquetFile(pa.OSFile(str(path)))
    groups = json.loads(file.metadata.metadata[b"groups"])
    return file, {tuple(group): place for place, group in enumerate(groups)}


def _winners(replicate: Integers, attempt: Integers) -> Integers:
    order = np.lexsort((-attempt, replicate))
    return order[np.diff(replicate[order], prepend=0) > 0]


def matrix(column: pa.ChunkedArray) -> np.ndarray:
    """A column of lists of one length, with a row each."""
    values = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
    return values.reshape(len(column), len(values) // max(len(column), 1))
