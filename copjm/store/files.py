"""Writes files whole or not at all, and records them, so that copjm replaces and deletes no file that is not its own.

The record is a folder of empty files, each named after the digests of a file's path and of its content. So any number
of processes add to it with no lock, it names no path, and a file that someone has edited is no longer in it. An entry
is made before its file appears, and outlasts it, which leaves no moment at which a kill does harm.
"""

import hashlib
import json
import os
import platform
import re
import stat
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

from copjm.errors import ConfigError, ResultsError
from copjm.filesystem import delete_file, replace_file
from copjm.store.layout import CHUNK, MANIFEST, WRITTEN, digest, matching
from copjm.store.migrations.files import unrecorded_files, upgraded
from copjm.store.permissions import ANYONE, Readers
from copjm.version import __version__
from copjm.wording import listed

_DIGITS = 16
_ENTRY = rf"[0-9a-f]{{{_DIGITS}}}(\.[0-9a-f]{{{_DIGITS}}})?"
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "formulaic", "pandas", "pyarrow")
_RESTORE = "Restore it from a copy, or fit again into another folder."


class WrittenFiles:
    """Every write and deletion in a results folder goes through here."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._record = folder, folder / WRITTEN

    def owns(self, path: Path) -> bool:
        """Returns whether the file is as copjm wrote it."""
        for _ in range(2):  # on a network file system the first try fails if another process replaces it meanwhile
            with suppress(OSError):
                is_plain = stat.S_ISREG(path.lstat().st_mode)
                return is_plain and (path in self._inherited or self._entry(path, path).exists())
        return False

    def refuse_clashes(
        self, paths: Iterable[Path], outcome: str = "Nothing was changed. ", places: Iterable[Path] = ()
    ) -> None:
        """Raises ConfigError if someone else's file has one of these names, or the name of a subfolder they need."""
        paths = set(paths)
        above = (self.folder / place for path in paths for place in path.relative_to(self.folder).parents[:-1])
        # The second look is for a file of copjm's that another process has just deleted.
        taken = [path for path in paths if os.path.lexists(path) and not self.owns(path) and os.path.lexists(path)]
        taken += [place for place in {self._record, *places, *above} if os.path.lexists(place) and not place.is_dir()]
        if taken:
            it, was = ("them", "are") if len(taken) > 1 else ("it", "is")
            raise ConfigError(
                f"{listed(sorted(map(str, taken)))} {was} in the way: copjm did not write {it}, or someone has changed "
                f"{it} since. {outcome}Move {it} away, or use another --out."
            )

    @contextmanager
    def replacing(self, path: Path, readers: Readers = ANYONE) -> Iterator[IO[bytes]]:
        """Opens a file that appears, complete and recorded, when the block ends."""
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

    def write_json(self, path: Path, content: object, readers: Readers = ANYONE) -> None:
        self.write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n", readers)

    def write_or_delete(self, path: Path, text: str | None, readers: Readers = ANYONE) -> None:
        """Writes the text or, given None, deletes the file that an earlier config left."""
        return self.delete(path) if text is None else self.write_text(path, text, readers)

    def delete(self, *paths: Path) -> None:
        """Deletes those of the files that are copjm's, in this order, and leaves the others alone."""
        for path in filter(self.owns, paths):
            self._adopt()
            with writing(path):
                delete_file(path)

    def delete_and_forget(self, paths: Iterable[Path]) -> None:
        """Deletes the files and their entries, which is safe only while no other process writes here."""
        self._adopt()
        entries = defaultdict[str, list[Path]](list)
        for entry in matching(self._record, _ENTRY):
            entries[entry.stem].append(entry)
        for path in (path for path in paths if self._name(path) in entries):  # a user's large file is never read
            self.delete(path)
            for entry in entries.pop(self._name(path)):
                delete_file(entry)

    @cached_property
    def _inherited(self) -> set[Path]:
        """Returns the files that are copjm's by the migration's word, until they are recorded."""
        return set(unrecorded_files(self.folder))

    def _adopt(self) -> None:
        """Records and upgrades the inherited files. The manifest goes last, so an interrupted call begins again."""
        inherited = sorted(filter(self.owns, self._inherited), key=lambda path: path.name == MANIFEST)
        for path in inherited:
            with writing(path):
                self._add(path, path)
        self._inherited = set()
        for path in inherited:
            if (content := upgraded(path)) is not None:
                self.write_json(path, content)

    def _name(self, path: Path) -> str:
        return digest(path.relative_to(self.folder).as_posix(), _DIGITS)

    def _add(self, path: Path, content: Path) -> None:
        self._record.mkdir(exist_ok=True)
        if not (entry := self._entry(path, content)).exists():
            entry.open("ab").close()

    def _entry(self, path: Path, content: Path) -> Path:
        name = self._name(path)
        if re.fullmatch(CHUNK, path.name):  # it grows with every save, and its random name is proof enough
            return self._record / name
        with content.open("rb") as file:
            return self._record / f"{name}.{hashlib.file_digest(file, 'sha256').hexdigest()[:_DIGITS]}"


@contextmanager
def replacing(
    path: Path, readers: Readers = ANYONE, announce: Callable[[Path], None] = lambda _: None
) -> Iterator[IO[bytes]]:
    """Opens a file that appears, complete, when the block ends. Just before, `announce` gets its temporary copy.

    It replaces whatever has that name, so in a results folder use `Folder.files` instead.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with readers.create(temporary) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            announce(temporary)
            replace_file(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns whatever stops a change to this file into one message."""
    try:
        yield
    except OSError as error:
        denied = isinstance(error, PermissionError)
        remedy = "Close any program that has it open, or mend its permissions," if denied else "Mend that"
        raise ResultsError(
            f"Cannot write {path}: {error.strerror or error}. What was stored before is kept. "
            f"{remedy} and run the same command again, or choose another folder with --out."
        ) from None


@contextmanager
def reading(path: Path, remedy: str = _RESTORE) -> Iterator[None]:
    """Turns whatever a damaged file causes into one message."""
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, NotImplementedError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "strerror", None) or error
        first_line = str(fault).strip().partition("\n")[0].rstrip(".")
        raise ResultsError(f"Cannot read {path}: {first_line}. {remedy}") from None


def read_json(path: Path, remedy: str = _RESTORE) -> Any:
    with reading(path, remedy):
        with suppress(OSError):  # on a network file system, another process may be replacing it
            return json.loads(path.read_bytes())
        return json.loads(path.read_bytes())


@cache
def software_versions() -> dict[str, str]:
    return {"copjm": __version__, "python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
