"""A full disk, and files that are not as they were written."""

import errno
import json
import shutil

import pyarrow.parquet as pq
import pytest

from copjm.store.folder import Folder
from copjm.store.layout import slug
from copjm.store.rows import stored_fits
from tests.study.small import FITS, contents, copjm, counts, fits, rows_written, write_study


def flip_a_bit(path, column):
    """In the last value of a column, where the file would still parse."""
    group = pq.read_metadata(path).row_group(0)
    chunk = next(group.column(k) for k in range(group.num_columns) if group.column(k).path_in_schema == column)
    content = bytearray(path.read_bytes())
    content[(chunk.dictionary_page_offset or chunk.data_page_offset) + chunk.total_compressed_size - 3] ^= 1
    path.write_bytes(content)


def test_a_disk_that_fills_during_a_run(small, serial, tmp_path, monkeypatch):
    resource, out = pytest.importorskip("resource"), tmp_path / "out"
    monkeypatch.setattr("copjm.store.chunks._LONGEST_WAIT", -1)  # saves after every batch
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (next(serial.glob("fits/*")).stat().st_size - 100, usual[1]))
    try:
        said = copjm("fit", small, "--out", out, "--jobs", 1, status=1).stderr
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert said.startswith(f"Error: Cannot write {out / 'fits'}")
    assert said.count("\n") == 1
    done, _, missing = counts(out)
    assert 0 < done == FITS - missing < FITS
    assert not list(out.rglob("*.tmp"))
    copjm("fit", small, "--out", out)
    assert fits(out) == fits(serial)
    assert rows_written(out) == FITS


@pytest.mark.parametrize("writes", range(5))
def test_a_disk_that_fills_at_any_write(small, serial, tmp_path, monkeypatch, writes):
    room, out = iter(range(writes)), tmp_path / "out"

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fsync)
        assert "No space left on device" in copjm("simulate", small, "--out", out, status=1).stderr
    copjm("fit", small, "--out", out)
    assert fits(out) == fits(serial)
    assert (out / "resolved.yaml").read_text() == (serial / "resolved.yaml").read_text()


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-50]),
        lambda path: pq.write_table(pq.read_table(path).replace_schema_metadata(), path),
        lambda path: flip_a_bit(path, "loglik"),
    ],
    ids=["empty", "cut short", "foreign", "one bit"],
)
def test_a_damaged_file_of_fits_is_named_and_its_work_can_be_redone(small, finished, serial, damage):
    path = next(finished.glob("fits/*"))
    damage(path)
    said = copjm("summarize", finished, "--no-figures", status=1).stderr
    assert f"Cannot read {path}" in said
    assert "Delete the file" in said
    path.unlink()
    copjm("fit", small, "--out", finished)
    assert fits(finished) == fits(serial)


def test_damaged_data_are_not_fitted(small, tmp_path):
    out = tmp_path / "out"
    copjm("simulate", small, "--out", out, "--scenario", "yearly")
    flip_a_bit(path := next(out.glob("data/*/*")), "y")
    assert f"Cannot read {path}" in copjm("fit", small, "--out", out, status=1).stderr
    assert path.parent.name not in {slug(*group[:-1]) for group in stored_fits(Folder(out)).groups}


@pytest.mark.parametrize("pattern", ["copjm.json", "runs/*.json"])
@pytest.mark.parametrize("text", ["", "[]", "{}", '{"started": 1, "config": {}, "versions": {}}'])
def test_a_damaged_record_is_named(finished, pattern, text):
    (path,) = finished.glob(pattern)
    path.write_text(text)
    assert f"Cannot read {path}" in copjm("status", finished, status=1).stderr


@pytest.mark.parametrize("pattern", ["copjm.json", "runs/*.json"])
def test_results_whose_design_is_lost_are_not_mixed_with_another(finished, tmp_path, pattern):
    next(finished.glob(pattern)).unlink()
    before, other = contents(finished), write_study(tmp_path / "other.yaml", {"simulation.seed": 2})
    assert "has lost" in copjm("fit", other, "--out", finished, status=1).stderr
    assert contents(finished) == before


def test_a_later_format_is_refused(finished):
    (finished / "copjm.json").write_text(json.dumps({"format": 99}))
    assert "Upgrade copjm" in copjm("status", finished, status=1).stderr


def test_leftovers_and_copies_do_not_change_the_count(finished):
    path = next(finished.glob("fits/*"))
    shutil.copy(path, path.with_name("copy.parquet"))
    for name in (".half-written.tmp", f"._{path.name}"):
        path.with_name(name).write_bytes(b"PAR1")
    assert counts(finished) == (FITS, 0, 0)


def test_a_file_damaged_in_transit_stops_a_merge_before_it_begins(serial, finished, tmp_path):
    flip_a_bit(path := next(finished.glob("fits/*")), "loglik")
    assert f"Cannot read {path}" in copjm("merge", tmp_path / "out", serial, finished, status=1).stderr
    assert not (tmp_path / "out").exists()
    copjm("merge", finished, serial)  # a sound copy mends it
    assert contents(finished) == contents(serial)
