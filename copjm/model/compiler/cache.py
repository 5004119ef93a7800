"""Compiles each function once, and keeps it on disk.

numba's own cache misses edits to a callee in another file and needs a writable install. It rewrites an index without a
lock, fails for good on a file that a crash cut short, and stops the run when the disk is full. Ours lives in a folder
named after the model's whole source, the compiler and the CPU, so unlike machines that share a home never share a file.
Loading a file runs the code in it, so only this user may be able to write there.
"""

import getpass
import hashlib
import logging
import os
import pickle
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core.ccallback import CFunc
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from copjm.filesystem import replace_file

_log = logging.getLogger(__name__)
_numba: Any = numba  # its type hints leave out its settings and some options
# Compiled functions fill their caller's arrays and allocate nothing, so reference counting is switched off.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def cached_function(function: Callable[..., None], name: str, settings: str) -> Any:
    """Returns a function of a pointer to integers as numba's `cfunc` would, from disk if it is there."""
    # Files from different processes meet in one linker, so each needs a symbol of its own.
    function.__qualname__ = f"{name.rpartition('.')[2]}_{_checksum(f'{name} {settings}'.encode())[:24].decode()}"
    compiled: Any = CFunc(function, ((numba.types.CPointer(numba.int64),), numba.void), {}, _OPTIONS)
    compiled._cache = CodeFiles(cache_folder(), name, settings)
    compiled.compile()
    return compiled


class CodeFiles:
    """This takes the place of numba's cache, with a file for each signature that any number of processes may write."""

    def __init__(self, folder: Path | None, name: str, settings: str = "") -> None:
        self.cache_path, self._name, self._settings = folder, name, settings

    def load_overload(self, signature: object, context: Any) -> Any:
        content = self.load(signature)
        return content and CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: object, result: Any) -> None:
        if _fingerprint() == _FINGERPRINT:  # after an upgrade in mid-run, late imports do not match the folder's name
            self.save(signature, dumps(result._reduce()))

    def load(self, signature: object) -> bytes | None:
        if not (folder := self.cache_path):
            return None
        try:
            with open(folder / self._file_name(signature), "rb", opener=_open_privately) as file:
                # The open file is checked, since nobody can swap that between the check and the reading.
                if fault := _exposure(os.fstat(file.fileno())) or _exposure(folder.lstat()):
                    _warn_once(f"The compiled code in {folder} is not loaded, since {fault}. It is made anew.")
                    return None
                checksum, _, content = file.read().partition(b"\n")
        except OSError:
            return None
        return content if checksum == _checksum(content) else None

    def save(self, signature: object, content: bytes) -> None:
        if not (folder := self.cache_path):
            return
        temporary = folder / f".{uuid.uuid4().hex}.tmp"
        try:
            with open(temporary, "xb", opener=_open_privately) as file:
                file.write(_checksum(content) + b"\n" + content)
            replace_file(temporary, folder / self._file_name(signature))
        except OSError as error:
            _warn_once(
                f"Cannot keep the compiled code in {folder}: {error.strerror}. "
                "Set COPJM_CACHE to a folder that has room."
            )
        finally:
            with suppress(OSError):
                temporary.unlink()

    def _file_name(self, signature: object) -> str:
        return f"{self._name}-{_checksum(f'{self._settings} {signature}'.encode())[:24].decode()}.nbc"


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o600)


def _exposure(status: os.stat_result) -> str | None:
    """Says why others could have written a file or folder, if they could. Windows reports neither owner nor access."""
    if not hasattr(os, "getuid"):
        return None
    if status.st_uid != os.getuid():
        return "another user owns it"
    return "other users can write to it" if status.st_mode & _OTHERS_WRITE else None


@cache
def _warn_once(message: str) -> None:
    _log.warning("%s", message)


@cache
def cache_folder() -> Path | None:
    """Returns the first place that this user alone can write to, or None where there is none."""
    passed_over, found = [], None
    for root, chosen in _cache_roots():
        folder = root / _FINGERPRINT
        try:
            if not (fault := _make_private(folder, chosen)):
                found = folder
                break
            passed_over.append(fault)
        except OSError as error:
            if chosen:
                passed_over.append(f"{root} (COPJM_CACHE) cannot be made or written to: {error.strerror}.")
    if passed_over or not found:
        outcome = f"is kept in {found.parent} instead" if found else "has no folder, so every run compiles again"
        advice = "Set COPJM_CACHE to a folder of your own that only you can write to."
        _warn_once(" ".join([*passed_over, f"The compiled code {outcome}.", advice]))
    return found


def _make_private(folder: Path, chosen: bool) -> str | None:
    """Makes the folder, or says why it is unsafe. Raises OSError where it cannot be made or written to."""
    root = folder.parent
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not chosen and not root.is_symlink() and _exposure(root.stat()) and root.stat().st_uid == os.getuid():
        root.chmod(0o700)  # copjm's own folder, which a umask of 002 left open to the group
    if fault := _exposure(root.stat()):
        return f"{root}{' (COPJM_CACHE)' if chosen else ''} is not used, since {fault}."
    folder.mkdir(mode=0o700, exist_ok=True)
    if fault := _exposure(folder.lstat()):
        return f"{folder} is not used, since {fault}."
    tempfile.TemporaryFile(dir=folder).close()
    return None


def _cache_roots() -> Iterator[tuple[Path, bool]]:
    """Yields the places to try, each with whether the user chose it."""
    if chosen := os.environ.get("COPJM_CACHE"):
        yield Path(chosen), True
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "copjm", False  # noqa: PTH111
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        if not (root := Path(tempfile.gettempdir()) / f"copjm-{user}").is_symlink():  # anyone could have put it there
            yield root, False


def _fingerprint() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    cpu = _numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = _numba.config.CPU_FEATURES or get_host_cpu_features()
    digest.update(
        f"{features} {numba.__version__} {sys.version_info[:2]} {__file__} {_numba.config.BOUNDSCHECK}".encode()
    )
    return f"{cpu}-{digest.hexdigest()[:16]}"


_FINGERPRINT = _fingerprint()
cache_folder()  # at once, so that a study says what is wrong with it before its workers, which keep quiet, compile
