"""Writes and reads rows in Parquet files that any number of processes add to at once.

Each process writes files of its own. A group, such as one candidate in one cell, has one row group in a file, so it
can be read alone. Where several rows are for one replicate, that with the highest `attempt` counts. A file may name
others that it replaces, which stop counting as soon as it appears.
"""

import json
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.store.files import WrittenFiles, reading, software_versions
from copjm.store.layout import CHUNK, matching
from copjm.store.migrations.results import migrated_rows

ROWS_A_FILE = 10_000
_SHORTEST_WAIT, _LONGEST_WAIT = 0.5, 30.0  # seconds between saves
_SHARE_AT_RISK = 0.02  # of the time that a process has run
_SHARE_SAVING = 0.01  # of its time
Group = tuple[str, ...]
Found = TypeVar("Found")

_WIDE_ROWS_A_BLOCK, _NARROW_ROWS_A_BLOCK = 120_000, 1_000_000  # about 120 MB and 25 MB
_BLOCKS_KEPT, _FILES_A_BLOCK = 3, 200
_THREADS, _FILES_AT_ONCE = 2, 25
_DAMAGED = "Delete the file and run the same command again: only the work in it is redone."


class ChunkWriter:
    """Adds rows to a folder of Parquet files. It saves often by rewriting its current file, which keeps them few."""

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

    def add(self, rows: Iterable[dict[str, Any]]) -> None:
        for group, table in by_group(rows, self._schema, self._group_columns).items():
            self.add_table(group, table)

    def add_table(self, group: Group, table: pa.Table) -> None:
        self._unsaved, self._size = True, self._size + len(table)
        self._tables.setdefault(group, []).append(table.select(self._schema.names))
        now = time.monotonic()
        wait = max((now - self._started) * _SHARE_AT_RISK, self._cost / _SHARE_SAVING, _SHORTEST_WAIT)
        if self._size >= ROWS_A_FILE:
            self.save()
            self._begin_file()
        elif now - self._saved > min(wait, _LONGEST_WAIT):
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


def by_group(rows: Iterable[dict[str, Any]], schema: pa.Schema, group_columns: Sequence[str]) -> dict[Group, pa.Table]:
    """Returns the rows as a table for each group. A key that a row lacks becomes null, and NaN stays a number."""
    grouped: dict[Group, list[dict[str, Any]]] = defaultdict(list)
    for row in rows:
        grouped[tuple(row[column] for column in group_columns)].append(row)
    ordered, ends = list(chain.from_iterable(grouped.values())), accumulate(map(len, grouped.values()))
    table = pa.Table.from_pylist(ordered, schema)
    return {group: table[end - len(grouped[group]) : end] for group, end in zip(grouped, ends, strict=True)}


def new_chunk(folder: Path, prefix: str) -> Path:
    return folder / f"{prefix}{uuid.uuid4().hex}.parquet"


def write_chunk(
    files: WrittenFiles, path: Path, schema: pa.Schema, tables: dict[Group, pa.Table], replaces: Sequence[str] = ()
) -> None:
    """Writes one file with a row group for each table. `replaces` names the files that stop counting."""
    content = {"groups": list(tables), "versions": software_versions(), "replaces": replaces}
    notes = {name: json.dumps(value) for name, value in content.items()}
    schema, words = schema.with_metadata(notes), [field.name for field in schema if field.type == pa.string()]
    options = {"use_dictionary": words, "write_statistics": False, "write_page_checksum": True}
    with files.replacing(path) as file, pq.ParquetWriter(file, schema, **options) as writer:
        for table in tables.values():
            writer.write_table(table, row_group_size=len(table))


class ChunkReader:
    """Reads a group's rows from a folder of such files, while others may still be writing.

    It reads neighbouring groups together, since opening a file costs more than reading one group of it. Groups are
    neighbours in the `order` in which they will be asked for, or else by name.
    """

    def __init__(
        self, folder: Path, schema: pa.Schema, only: list[Path] | None = None, order: Sequence[Group] = ()
    ) -> None:
        self._folder, self._schema, self._only, self._order = folder, schema, only, order
        self._blocks: dict[tuple[tuple[Group, ...], tuple[str, ...]], dict[Group, list[pa.Table]]] = {}

    @property
    def groups(self) -> list[Group]:
        return list(self._sizes)

    @cached_property
    def replaced(self) -> set[str]:
        """Returns the names of the files whose place another has taken. One that is still here does not count."""
        return {name for _, names in self._footers.values() for name in names}

    def __contains__(self, group: Group) -> bool:
        return group in self._sizes

    def read(self, group: Group, columns: Sequence[str] | None = None) -> pa.Table:
        """Returns the group's latest row for each replicate, in the order of the replicates."""
        names = tuple(dict.fromkeys(["replicate", "attempt", *(self._schema.names if columns is None else columns)]))
        if group not in self:
            return self._schema.empty_table().select(names)
        table = self._rows(group, names)
        replicate, attempt = table["replicate"].to_numpy(), table["attempt"].to_numpy()
        order = np.lexsort((-attempt, replicate))
        if ((np.diff(replicate[order]) == 0) & (np.diff(attempt[order]) == 0)).any():
            # Work done twice, on unlike CPUs, may differ in its last digits. The content decides, not the files' order.
            table = self._rows(group, tuple(dict.fromkeys([*names[:2], *self._schema.names])))
            replicate, attempt = table["replicate"].to_numpy(), table["attempt"].to_numpy()
            order = np.lexsort((_fingerprints(table), -attempt, replicate))
        return table.select(names).take(order[np.diff(replicate[order], prepend=0) > 0])

    @cached_property
    def _footers(self) -> dict[Path, tuple[dict[Group, int], list[str]]]:
        paths, shared = matching(self._folder, CHUNK) if self._only is None else self._only, dict[Group, Group]()
        found = zip(paths, _in_threads(partial(_from_file, read=_footer_of), paths), strict=True)
        return {
            path: ({shared.setdefault(group, group): size for group, size in sizes.items()}, replaces)
            for path, (sizes, replaces) in found
        }

    @cached_property
    def files(self) -> dict[Path, dict[Group, int]]:
        """Returns the files that count, each with its number of rows for each group."""
        return {path: sizes for path, (sizes, _) in self._footers.items() if path.name not in self.replaced}

    @cached_property
    def _sizes(self) -> dict[Group, int]:
        sizes: Counter[Group] = Counter()
        for in_file in self.files.values():
            sizes.update(in_file)
        return {group: sizes[group] for group in (*self._order, *sorted(sizes)) if group in sizes}

    def _rows(self, group: Group, names: tuple[str, ...]) -> pa.Table:
        wide = any(pa.types.is_list(self._schema.field(name).type) for name in names)
        # The more files, the dearer it is to go through them again, and the more memory that is worth.
        room = min(max(len(self.files) // _FILES_A_BLOCK, 1), _BLOCKS_KEPT) if wide else 1
        key = self._neighbours(group, room * _WIDE_ROWS_A_BLOCK if wide else _NARROW_ROWS_A_BLOCK), names
        block = self._blocks.pop(key, None)
        while self._blocks and len(self._blocks) >= _BLOCKS_KEPT // room:
            del self._blocks[next(iter(self._blocks))]
        block = block or self._load(*key)
        if len(key[0]) > 1:  # a group that is alone in its block may be of any size
            self._blocks[key] = block
        return pa.concat_tables(block[group])

    def _neighbours(self, wanted: Group, most_rows: int) -> tuple[Group, ...]:
        block: list[Group] = []
        rows, found = 0, False
        for group, size in self._sizes.items():
            if rows + size > most_rows:
                if found:
                    break
                block, rows = [], 0
            block.append(group)
            rows, found = rows + size, found or group == wanted
        return tuple(block)

    def _load(self, groups: tuple[Group, ...], names: tuple[str, ...]) -> dict[Group, list[pa.Table]]:
        block: dict[Group, list[pa.Table]] = {group: [] for group in groups}
        paths = [path for path, in_file in self.files.items() if not block.keys().isdisjoint(in_file)]
        batches = [paths[start : start + _FILES_AT_ONCE] for start in range(0, len(paths), _FILES_AT_ONCE)]
        for tables in _in_threads(partial(_regrouped, groups, names, self._schema), batches):
            for group, table in tables.items():
                block[group].append(table)
        return block


def _in_threads(function: Callable[[Any], Found], items: Sequence[Any]) -> Iterator[Found]:
    """Maps the function over the items in threads, which pays since Arrow reads without the interpreter's lock."""
    with ThreadPoolExecutor(_THREADS) as pool:
        yield from pool.map(function, items)


def _regrouped(
    groups: tuple[Group, ...], names: tuple[str, ...], schema: pa.Schema, paths: list[Path]
) -> dict[Group, pa.Table]:
    """Returns one table for each group in these files. One for each file too would take more memory than the rows."""
    tables, owners = zip(*(_from_file(path, partial(_rows_in, groups, names, schema)) for path in paths), strict=True)
    table, owner = pa.concat_tables(tables), np.concatenate(owners)
    table = table.take(np.argsort(owner, kind="stable")) if len(paths) > 1 else table
    sizes = np.bincount(owner).tolist()
    starts = accumulate(sizes, initial=0)
    return {group: table.slice(start, size) for group, start, size in zip(groups, starts, sizes, strict=False) if size}


def open_parquet(path: Path) -> pq.ParquetFile:
    """Opens a file with its checksums on, so that a damaged page is an error, and not a wrong number."""
    return pq.ParquetFile(pa.OSFile(str(path)), page_checksum_verification=True, pre_buffer=False)


def matrix(column: pa.ChunkedArray) -> np.ndarray:
    """Returns a column of equally long lists as a matrix with a row for each list."""
    values = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
    return values.reshape(len(column), len(values) // max(len(column), 1))


def _from_file(path: Path, read: Callable[[pq.ParquetFile], Found]) -> Found:
    with reading(path, _DAMAGED):
        # On a network file system the first try fails if a running process replaces the file meanwhile.
        with suppress(OSError), open_parquet(path) as file:
            return read(file)
        with open_parquet(path) as file:
            return read(file)


def _footer_of(file: pq.ParquetFile) -> tuple[dict[Group, int], list[str]]:
    return _sizes_in(file), json.loads(file.metadata.metadata.get(b"replaces", "[]"))


def _sizes_in(file: pq.ParquetFile) -> dict[Group, int]:
    metadata = file.metadata
    groups = json.loads(metadata.metadata[b"groups"])
    return {tuple(group): metadata.row_group(place).num_rows for place, group in enumerate(groups)}


def _rows_in(
    groups: tuple[Group, ...], names: tuple[str, ...], schema: pa.Schema, file: pq.ParquetFile
) -> tuple[pa.Table, np.ndarray]:
    """Returns the file's rows of these groups in that order, and the position of each row's group."""
    sizes = _sizes_in(file)
    places = {group: place for place, group in enumerate(sizes)}
    table = file.read_row_groups([places[group] for group in groups if group in places], list(names), use_threads=False)
    owners = np.arange(len(groups)).repeat([sizes.get(group, 0) for group in groups])
    return migrated_rows(table, map(schema.field, names)).select(names), owners


def _fingerprints(table: pa.Table) -> np.ndarray:
    """Returns the sum of the bit patterns of each row's numbers."""
    import pyarrow.compute as pc  # late: a new study does without it

    total = np.zeros(len(table), dtype=np.uint64)
    for column in table.columns:
        if pa.types.is_list(column.type):
            values, rows = pc.list_flatten(column), pc.list_parent_indices(column).to_numpy()
        else:
            values, rows = column, np.arange(len(table))
        if values.type != pa.string():
            np.add.at(total, rows, values.to_numpy().astype(float).view(np.uint64))
    return total
