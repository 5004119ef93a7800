"""File names that are safe for any text, writes that either happen or do not, and what produced a result."""

import hashlib
import json
import os
import platform
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

from copjm.errors import ResultsError
from copjm.filesystem import replace_file
from copjm.version import __version__

FORMAT_VERSION = 1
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
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """The file appears, complete, when the block ends."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(temporary, path)
    except OSError as error:
        denied = isinstance(error, PermissionError)
        remedy = "Close any program that has it open, or mend its permissions," if denied else "Mend that"
        raise ResultsError(
            f"Cannot write {path}: {error.strerror or error}. What was stored before is kept. "
            f"{remedy} and run the same command again, or choose another folder with --out."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_or_remove(path: Path, text: str | None) -> None:
    """With no text, the file is left over from an earlier config."""
    if text is not None:
        return write_text(path, text)
    with suppress(OSError):
        path.unlink()


def write_json(path: Path, content: object) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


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


def listed(folder: Path, pattern: str) -> list[Path]:
    """Without the hidden files that some systems leave beside those they copy."""
    return sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))


@cache
def software_versions() -> dict[str, str]:
    return {"copjm": __version__, "python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
