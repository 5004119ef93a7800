"""Decides who may read a file about single subjects: nobody who may not read the data that it comes from."""

import os
import stat
from contextlib import suppress
from functools import reduce
from operator import and_
from pathlib import Path
from typing import IO, NamedTuple

_READ_AND_WRITE, _OWNER = 0o666, 0o600


class Readers(NamedTuple):
    """Holds the widest permissions that a file may have. The umask can narrow them."""

    mode: int
    group: int | None = None  # the one that the mode was meant for

    @classmethod
    def of(cls, *sources: str | os.PathLike[str] | None) -> "Readers":
        """Returns those who may read every one of these files. Only the owner may read data that come from no file."""
        paths = [Path(source) for source in sources if source is not None]
        if not paths or len(paths) < len(sources):
            return OWNER
        try:
            modes, groups = list(map(_mode_of, paths)), {path.stat().st_gid for path in paths}
        except OSError:
            return OWNER
        readers = cls(reduce(and_, modes, _READ_AND_WRITE) | _OWNER, min(groups))
        return readers if len(groups) == 1 else cls(readers.mode_in(None))

    @property
    def are_anyone(self) -> bool:
        return bool(self.mode & stat.S_IROTH)

    def mode_in(self, group: int | None) -> int:
        """Returns the mode for a file of this group. Another group gets only what the source allows to all."""
        if self.group in (None, group):
            return self.mode
        both = self.mode >> 3 & self.mode & 0o7
        return _OWNER | both << 3 | both

    def create(self, path: Path) -> IO[bytes]:
        """Opens a new file, which at no moment has wider permissions than these."""
        file = _created(path, self.mode)
        if (mode := self.mode_in(os.fstat(file.fileno()).st_gid)) == self.mode:
            return file
        file.close()
        path.unlink()  # whoever opened it just now could read on after a chmod
        return _created(path, mode)

    def restrict(self, path: Path) -> None:
        """Takes from a stored file whatever permissions it has beyond these."""
        found = path.stat()
        if (mode := stat.S_IMODE(found.st_mode)) != (allowed := mode & self.mode_in(found.st_gid)):
            path.chmod(allowed)


ANYONE, OWNER = Readers(_READ_AND_WRITE), Readers(_OWNER)


def _mode_of(source: Path) -> int:
    """Returns a file's mode, or the owner's alone if it has an access list, which the group's bits then describe."""
    with suppress(AttributeError, OSError):
        if "system.posix_acl_access" in os.listxattr(source):
            return _OWNER
    return source.stat().st_mode if source.is_file() else _OWNER


def _created(path: Path, mode: int) -> IO[bytes]:
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))
