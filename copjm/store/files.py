"""File names that are safe for any text, writes that either happen or do not, and what produced a result."""

import hashlib
import json
import os
import platform
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

from copjm.errors import ResultsError
from copjm.filesystem import replace_file
from copjm.store.permissions import ANYONE, Readers
from copjm.version import __version__

FORMAT_VERSION = 2
MANIFEST = "copjm.json"
CHUNK = r"(\w[\w-]*\.){0,2}[0-9a-f]{32}\.parquet"  # the name of a file of a study's rows
DATA_SETS = r"replicates-\d+-\d+-[0-9a-f]{6}\.parquet"
SLUG = r"[A-Za-z0-9_-]+-[0-9a-f]{8}"
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "formulaic", "pandas", "pyarrow")
_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9-]*")
_LONGEST_SLUG = 60
_RESTORE = "Restore it from a copy, or fit again into another folder."


def digest(value: object, length: int = 12) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:length]


def slug(*names: str) -> str:
    """Readable, and distinct for distinct names even where the file system ignores letter case."""
    readable = "_".join("-".join(_PLAIN.findall(name)) for name in names)[:_LONGEST_SLUG].strip("_")
    return f"{readable or 'x'}-{digest(names, 8)}"


@contextmanager
def replacing(
    path: Path, readers: Readers = ANYONE, announce: Callable[[Path], None] = lambda _: None
) -> Iterator[IO[bytes]]:
    """The file appears, complete, when the block ends. Just before, `announce` gets its temporary copy.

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


def as_json_text(content: object) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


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


def matching(folder: Path, pattern: str) -> list[Path]:
    """The entries whose whole name matches this regular expression."""
    try:
        return [folder / name for name in sorted(filter(re.compile(pattern).fullmatch, os.listdir(folder)))]  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []


@cache
def software_versions() -> dict[str, str]:
    return {"copjm": __version__, "python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
