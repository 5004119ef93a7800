"""Windows refuses to replace or delete a file that is open. Here a stand-in refuses as it does."""

from pathlib import Path

import pytest

from copjm import ResultsError, filesystem
from copjm.store.files import replacing


def write_text(path, text):
    with replacing(path) as file:
        file.write(text.encode())


def refusing(monkeypatch, method, times):
    usual, pauses = getattr(Path, method), []

    def change(*arguments, **options):
        if len(pauses) < times:
            raise PermissionError(13, "Access is denied")
        return usual(*arguments, **options)

    monkeypatch.setattr(Path, method, change)
    monkeypatch.setattr(filesystem.time, "sleep", pauses.append)
    return pauses


def test_a_file_that_is_open_for_a_moment_is_replaced_and_deleted(tmp_path, monkeypatch):
    refusing(monkeypatch, "replace", 3)
    write_text(tmp_path / "a.csv", "new")
    assert (tmp_path / "a.csv").read_text() == "new"
    refusing(monkeypatch, "unlink", 3)
    filesystem.delete_file(tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())


def test_a_file_that_stays_open_is_named_and_kept(tmp_path, monkeypatch):
    write_text(path := tmp_path / "a.csv", "old")
    pauses = refusing(monkeypatch, "replace", 100)
    with pytest.raises(ResultsError, match=r"a.csv: Access is denied.*Close any program"):
        write_text(path, "new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
    assert sum(pauses) < 2
