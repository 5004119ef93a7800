"""Records the files that copjm writes into a results folder, so that it replaces and deletes no others.

The record is a folder of empty files, each named after the digests of a file's path and of its content. So any number
of processes add to it with no lock, it names no path, and a file that someone has edited is no longer in it. An entry
is made before its file appears and removed after its file has gone, which leaves no moment at which a kill does harm.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO

from copjm.errors import ConfigError
from copjm.filesystem import delete_file
from copjm.store.files import (
    CHUNK,
    FORMAT_VERSION,
    MANIFEST,
    as_json_text,
    digest,
    read_json,
    replacing,
    writing,
)
from copjm.store.migrations.files import unrecorded_files, unrecorded_selection
from copjm.store.permissions import ANYONE, Readers
from copjm.wording import listed

RECORD = "copjm.written"
_DIGITS = 16


class WrittenFiles:
    """Every write and deletion in a results folder goes through here."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._record = folder, folder / RECORD

    def owns(self, path: Path) -> bool:
        """Whether the file is as copjm wrote it."""
        if path.is_symlink() or not path.is_file():
            return False
        return path in self._inherited or self._entry(path, path).exists()

    def refuse_clashes(self, paths: Iterable[Path], outcome: str = "Nothing was changed. ") -> None:
        """Raises ConfigError unless each of these files can be written without the loss of someone else's."""
        paths = set(paths)
        places = {place for path in paths for place in path.relative_to(self.folder).parents[:-1]} | {Path(RECORD)}
        taken = [path for path in paths if os.path.lexists(path) and not self.owns(path) and os.path.lexists(path)]
        taken += [path for place in places if os.path.lexists(path := self.folder / place) and not path.is_dir()]
        if taken:
            it, was = ("them", "are") if len(taken) > 1 else ("it", "is")
            raise ConfigError(
                f"{listed(sorted(map(str, taken)))} {was} in the way: copjm did not write {it}, or someone has changed "
                f"{it} since. {outcome}Move {it} away, or use another --out."
            )

    @contextmanager
    def replacing(self, path: Path, readers: Readers = ANYONE) -> Iterator[IO[bytes]]:
        """The file appears, complete and recorded, when the block ends."""
        self.refuse_clashes([path], "")
        self._adopt()

        def record(temporary: Path) -> None:
            self.refuse_clashes([path], "")  # the block may have taken hours
            self._add(path, temporary)

        with replacing(path, readers, record) as file:
            yield file

    def write_text(self, path: Path, text: str, readers: Readers = ANYONE) -> None:
        with self.replacing(path, readers) as file:
            file.write(text.encode())

    def write_json(self, path: Path, content: object) -> None:
        self.write_text(path, as_json_text(content))

    def delete(self, *paths: Path) -> None:
        """Deletes those that are copjm's, in this order, and leaves the others alone."""
        for path in paths:
            with writing(path):
                if self.owns(path):
                    self._adopt()
                    entry = self._entry(path, path)
                    delete_file(path)
                    delete_file(entry)

    @cached_property
    def _inherited(self) -> set[Path]:
        """What an earlier release wrote, until it is recorded."""
        selection = [] if self._record.exists() else unrecorded_selection(self.folder)
        return {*(unrecorded_files(self.folder) or ()), *selection}

    def _adopt(self) -> None:
        """The manifest changes last, so that an interrupted adoption begins again."""
        inherited = self._inherited
        for path in filter(self.owns, inherited):
            with writing(path):
                self._add(path, path)
        self._inherited = set()
        if (manifest := self.folder / MANIFEST) in inherited:
            self.write_json(manifest, read_json(manifest) | {"format": FORMAT_VERSION})

    def _add(self, path: Path, content: Path) -> None:
        self._record.mkdir(exist_ok=True)
        if not (entry := self._entry(path, content)).exists():
            entry.open("ab").close()

    def _entry(self, path: Path, content: Path) -> Path:
        name = digest(path.relative_to(self.folder).as_posix(), _DIGITS)
        if re.fullmatch(CHUNK, path.name):  # it grows with every save, and its random name is proof enough
            return self._record / name
        with content.open("rb") as file:
            return self._record / f"{name}.{hashlib.file_digest(file, 'sha256').hexdigest()[:_DIGITS]}"
