"""The files of rows."""

import itertools
import subprocess
import sys
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from copjm.store import chunks
from copjm.store.chunks import ChunkReader, ChunkWriter
from copjm.store.files import WrittenFiles
from copjm.store.layout import slug
from copjm.store.rows import FIT_SCHEMA
from copjm.study.running import fits as fitting
from tests.estimation.designs import CONFIGS
from tests.study.small import copjm, rows_written

SCHEMA = pa.schema({"cell": pa.string(), "replicate": pa.int32(), "attempt": pa.int32(), "x": pa.list_(pa.float64())})


def write(folder, *rows):
    with ChunkWriter(WrittenFiles(folder), "", SCHEMA, ["cell"]) as writer:
        for row in rows:
            writer.add([dict(zip(SCHEMA.names, row, strict=True))])


def values(folder, cell):
    return ChunkReader(folder, SCHEMA).read((cell,))["x"].to_pylist()


def test_the_highest_attempt_counts_and_replicates_come_in_order(tmp_path):
    write(tmp_path, ("a", 2, 2, [1.0]), ("b", 1, 1, [2.0]))
    write(tmp_path, ("a", 2, 1, [3.0]), ("a", 1, 1, None))
    assert [values(tmp_path, cell) for cell in "abc"] == [[None, [1.0]], [[2.0]], []]


def test_between_duplicates_that_differ_the_order_of_the_files_does_not_decide(tmp_path):
    for x in (1.0, np.nextafter(1.0, 2), np.nextafter(1.0, 0)):
        write(tmp_path, ("a", 1, 1, [0.5, x]), ("a", 2, 1, None))
    paths, found = sorted(tmp_path.glob("*.parquet")), []
    for turn, order in enumerate(itertools.permutations(range(3))):
        paths = [path.rename(tmp_path / f"{turn:016x}{k:016x}.parquet") for path, k in zip(paths, order, strict=True)]
        found.append(values(tmp_path, "a"))
    assert found == [found[0]] * 6
    assert len(found[0]) == 2


@pytest.mark.parametrize(("files", "order"), [(1, ""), (3, "5x09"), (100, "")])
@pytest.mark.parametrize("rows_a_block", [1, 7, 20, 1000])
def test_groups_come_back_whole_from_any_blocks_in_any_order(tmp_path, monkeypatch, rows_a_block, files, order):
    monkeypatch.setattr(chunks, "ROWS_A_FILE", 9)
    monkeypatch.setattr(chunks, "_WIDE_ROWS_A_BLOCK", rows_a_block)
    monkeypatch.setattr(chunks, "_FILES_AT_ONCE", files)
    monkeypatch.setattr(chunks, "_FILES_A_BLOCK", files)
    rows = [(str(cell), k, 1, [cell + k / 100]) for cell in range(10) for k in range(1, cell + 2)]
    write(tmp_path, *(rows[k] for k in np.random.default_rng(1).permutation(len(rows))))
    assert len(list(tmp_path.glob("*.parquet"))) == 7  # 55 rows
    stored = ChunkReader(tmp_path, SCHEMA, order=[(cell,) for cell in order])
    for cell in "90817263549":
        assert stored.read((cell,))["x"].to_pylist() == [row[3] for row in rows if row[0] == cell]


def test_a_file_may_grow_while_it_is_read(tmp_path):
    with ChunkWriter(WrittenFiles(tmp_path), "", SCHEMA, ["cell"]) as writer:
        writer.add([{"cell": cell, "replicate": 1, "attempt": 1, "x": [ord(cell)]} for cell in "ab"])
        writer.save()
        stored = ChunkReader(tmp_path, SCHEMA)
        assert stored.groups == [("a",), ("b",)]
        writer.add([{"cell": cell, "replicate": 2, "attempt": 1, "x": [0]} for cell in "ca"])
    assert stored.read(("b",))["x"].to_pylist() == [[ord("b")]]
    assert len(list(tmp_path.glob("*.parquet"))) == 1


def test_a_run_holds_no_rows_beyond_its_current_file(small, serial, tmp_path, monkeypatch):
    """Fits are replaced by rows of 8 kB, so that keeping them would show."""
    held = []

    def cheap(batch):
        held.append(tracemalloc.get_traced_memory()[0] + pa.total_allocated_bytes())
        keys = {**batch.cell.key._asdict(), "candidate": "GJM", "attempt": 1}
        return [keys | {"replicate": k, "estimate": np.ones(1000)} for k in batch.replicates.tolist()]

    monkeypatch.setattr(fitting, "fit_batch", cheap)
    monkeypatch.setattr(chunks, "ROWS_A_FILE", 100)
    tracemalloc.start()
    try:
        copjm("fit", small, "--out", tmp_path / "out", "--replicates", 2000, "--jobs", 1)
    finally:
        tracemalloc.stop()
    assert rows_written(tmp_path / "out") == 4000
    assert max(held) - held[0] < 4000 * 8000 / 8


def test_any_name_makes_a_safe_file_name_of_its_own():
    slugs = [slug(name) for name in ("a", "A", "../a", "a/", "..", "τ", "a" * 300, "a" * 301)]
    assert len({each.lower() for each in slugs}) == len(slugs)
    assert all(len(each) < 80 and each.replace("-", "").isalnum() and each.isascii() for each in slugs)


def test_a_missing_value_is_null_and_nan_is_a_number():
    rows = [{"candidate": "A", "loglik": np.nan, "se": np.array([1, np.nan])}, {"candidate": "A"}]
    table = chunks.by_group(rows, FIT_SCHEMA, ["candidate"])["A",]
    assert repr(table.select(["loglik", "se"]).to_pydict()) == "{'loglik': [nan, None], 'se': [[1.0, nan], None]}"


def test_a_new_study_is_fitted_without_the_slowest_imports(tmp_path):
    """Arrow imports pandas when it is first given Python's values, which only the process that stores rows does."""
    code = (
        "import atexit, sys; from copjm.cli.main import main; from copjm.store import rows; plain = rows.by_group\n"
        "rows.by_group = lambda *given: print('pandas' in sys.modules) or plain(*given)\n"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    command = [sys.executable, "-c", code, "fit", CONFIGS / "demo.yaml", "--replicates", "1", "--out", tmp_path]
    pandas_at_first_fit, *imported = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert pandas_at_first_fit == "False"
    assert {"numba", "formulaic", "scipy.interpolate", "joblib"} & set(imported) == {"numba"}
