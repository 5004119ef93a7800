"""Reads the files that `ChunkWriter` wrote, a group at a time, while others may still be writing."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.store.files import listed, reading

Group = tuple[str, ...]
Found = TypeVar("Found")

_WIDE_ROWS_A_BLOCK, _NARROW_ROWS_A_BLOCK = 120_000, 1_000_000  # about 120 MB and 25 MB
_BLOCKS_KEPT = 3
_OPTIONAL = ("cause", "calibration", "names")  # how the columns start that earlier releases did not write
_DAMAGED = "Delete the file and run the same command again: only the work in it is redone."


class ChunkReader:
    """Reads neighbouring groups together, since opening a file costs more than reading one group of it."""

    def __init__(self, folder: Path, schema: pa.Schema, only: list[Path] | None = None) -> None:
        self._folder, self._schema, self._only = folder, schema, only
        self._blocks: dict[tuple[tuple[Group, ...], tuple[str, ...]], dict[Group, list[pa.Table]]] = {}

    @property
    def groups(self) -> list[Group]:
        return list(self._sizes)

    def __contains__(self, group: Group) -> bool:
        return group in self._sizes

    def read(self, group: Group, columns: Sequence[str] | None = None) -> pa.Table:
        """One row a replicate, in order."""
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
    def _contents(self) -> dict[Path, dict[Group, int]]:
        """The number of rows that each file has for each group."""
        contents, shared = {}, dict[Group, Group]()
        for path in listed(self._folder, "*.parquet") if self._only is None else self._only:
            sizes = _from_file(path, _sizes_in)
            contents[path] = {shared.setdefault(group, group): size for group, size in sizes.items()}
        return contents

    @cached_property
    def _sizes(self) -> dict[Group, int]:
        sizes: Counter[Group] = Counter()
        for in_file in self._contents.values():
            sizes.update(in_file)
        return dict(sorted(sizes.items()))

    def _rows(self, group: Group, names: tuple[str, ...]) -> pa.Table:
        wide = any(pa.types.is_list(self._schema.field(name).type) for name in names)
        key = self._neighbours(group, _WIDE_ROWS_A_BLOCK if wide else _NARROW_ROWS_A_BLOCK), names
        block = self._blocks.pop(key, None)
        while len(self._blocks) >= _BLOCKS_KEPT:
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
        for path, in_file in self._contents.items():
            if wanted := [group for group in groups if group in in_file]:
                for group, table in _from_file(path, partial(_tables_in, wanted, names, self._schema)).items():
                    block[group].append(table)
        return block


def open_parquet(path: Path) -> pq.ParquetFile:
    """A damaged page is then an error, not a wrong number."""
    return pq.ParquetFile(pa.OSFile(str(path)), page_checksum_verification=True, pre_buffer=False)


def matrix(column: pa.ChunkedArray) -> np.ndarray:
    """A column of lists of one length, with a row each."""
    values = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
    return values.reshape(len(column), len(values) // max(len(column), 1))


def _from_file(path: Path, read: Callable[[pq.ParquetFile], Found]) -> Found:
    with reading(path, _DAMAGED):
        # On a network file system the first try fails if a running process replaces the file meanwhile.
        with suppress(OSError), open_parquet(path) as file:
            return read(file)
        with open_parquet(path) as file:
            return read(file)


def _sizes_in(file: pq.ParquetFile) -> dict[Group, int]:
    metadata = file.metadata
    groups = json.loads(metadata.metadata[b"groups"])
    return {tuple(group): metadata.row_group(place).num_rows for place, group in enumerate(groups)}


def _tables_in(
    groups: list[Group], names: tuple[str, ...], schema: pa.Schema, file: pq.ParquetFile
) -> dict[Group, pa.Table]:
    sizes = _sizes_in(file)
    places = {group: place for place, group in enumerate(sizes)}
    table = file.read_row_groups([places[group] for group in groups], list(names), use_threads=False)
    for name in (name for name in names if name.startswith(_OPTIONAL) and name not in table.schema.names):
        table = table.append_column(name, pa.nulls(len(table), schema.field(name).type))
    table = table.select(names)
    starts = accumulate((sizes[group] for group in groups), initial=0)
    return {group: table.slice(start, sizes[group]) for group, start in zip(groups, starts, strict=False)}


def _fingerprints(table: pa.Table) -> np.ndarray:
    """For each row, the sum of the bit patterns of its numbers."""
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
