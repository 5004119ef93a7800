"""Compile each kernel once, and keep it on disk.

numba's own cache misses edits to a callee in another file and needs a writable install. Ours lives in a folder named
after the model's whole source, the compiler and the CPU, so unlike machines that share a home never share a file.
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
import numba.extending

from copjm.filesystem import replace_file

_log = logging.getLogger(__name__)

# numba's type hints leave out its settings and some options, and count an intrinsic's typing context as an argument.
_config: Any = numba.config
_njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

# Kernels fill their caller's arrays and allocate nothing, so reference counting is switched off.
_PRIVATE_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel, callable from compiled code only."""
    return _njit(function, forceinline=True, **_options(no_cpython_wrapper=True))


def step_returning_lanes(function: Callable[..., Any]) -> Any:
    """Python cannot take an array of lanes. So where numba insists on a way to call it from Python, it is pasted in."""
    if _options(no_cpython_wrapper=True).get("no_cpython_wrapper"):
        return step(function)
    return _njit(function, inline="always", **_options())


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that Python calls, always with the same types. It releases the interpreter lock."""
    try:
        if folder := cache_folder():
            return _with_cache(_njit(function, nogil=True, **_options()), folder)
    except (AttributeError, ImportError, TypeError):
        _warn_once(
            f"numba {numba.__version__} lacks parts that copjm needs to keep compiled code, so every run compiles "
            "again. Installing copjm again with pip brings a numba that has them."
        )
    return _njit(function, nogil=True, **_options())


def versions_kept(compiled: Any) -> int:
    """For how many kinds of arguments a kernel is on disk."""
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    return len(files.paths()) if isinstance(files, _CodeFiles) else 0


class Unchecked:
    """A kernel whose later calls must have the types of the first. Finding the types takes longer than a small pass."""

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self._entry: Any = None

    def __call__(self, *arguments: Any) -> None:
        if self._entry is None:
            self._entry = self._compiled.compile(tuple(map(self._compiled.typeof_pyval, arguments)))
        self._entry(*arguments)


def _options(**more: bool) -> dict[str, Any]:
    """The private options only save time, so those that this numba lacks are left out."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    private = {name: value for name, value in (_PRIVATE_OPTIONS | more).items() if hasattr(known, name)}
    return {"error_model": "numpy", **private}


def _with_cache(compiled: Any, folder: Path) -> Any:
    from numba.core.serialize import dumps

    users_setting, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
    try:
        compiled.enable_caching()
    finally:
        _config.CACHE_DIR = users_setting
    # Setting an attribute that numba no longer reads would leave its own, unchecked cache at work.
    if not all(hasattr(compiled._cache._cache_file, method) for method in ("load", "save", "flush")):
        raise AttributeError("_cache_file")
    # numba would first import all that it needs to compile, which takes longer than the loading.
    compiled._cache.load_overload = compiled._cache._load_overload
    compiled._cache._cache_file = _CodeFiles(folder, f"{compiled.__module__}.{compiled.__name__}", dumps)
    return compiled


class _CodeFiles:
    """A kernel's compiled code, in one file for each signature, which any number of processes may write at once.

    numba numbers its files through an index that it rewrites without a lock, so two processes can give one number to
    different code. It also fails for good on a file that a crash cut short, and stops the run when the disk is full.
    """

    def __init__(self, folder: Path, name: str, dumps: Callable[[object], bytes] = pickle.dumps) -> None:
        self._folder, self._name, self._dumps = folder, name, dumps

    def load(self, key: object) -> object:
        try:
            with open(self._path(key), "rb", opener=_open_privately) as file:
                # Of the open file, which nobody can swap between the check and the reading.
                if fault := _exposure(os.fstat(file.fileno())) or _exposure(self._folder.lstat()):
                    _warn_once(f"The compiled code in {self._folder} is not loaded, since {fault}. It is made anew.")
                    return None
                checksum, _, content = file.read().partition(b"\n")
        except OSError:
            return None
        if checksum != _checksum(content):
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == key else None

    def save(self, key: object, code: object) -> None:
        content, temporary = self._dumps((key, code)), self._folder / f".{uuid.uuid4().hex}.tmp"
        try:
            with open(temporary, "xb", opener=_open_privately) as file:
                file.write(_checksum(content) + b"\n" + content)
            replace_file(temporary, self._path(key))
        except OSError as error:
            _warn_once(
                f"Cannot keep the compiled code in {self._folder}: {error.strerror}. Set COPJM_CACHE to a folder that "
                "has room."
            )
        finally:
            with suppress(OSError):
                temporary.unlink()

    def flush(self) -> None:
        for path in self.paths():
            path.unlink(missing_ok=True)

    def paths(self) -> list[Path]:
        return list(self._folder.glob(f"{self._name}-*.nbc"))

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._name}-{_checksum(repr(key).encode())[:16].decode()}.nbc"


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o600)


def _exposure(status: os.stat_result) -> str | None:
    """Why others could have written a file or folder, if they could. Windows reports neither owner nor access."""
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
    """The first place that this user alone can write to, or None where there is none."""
    passed_over, found = [], None
    for root, chosen in _cache_roots():
        folder = root / _fingerprint()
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
    """Each with whether the user chose it."""
    if chosen := os.environ.get("COPJM_CACHE"):
        yield Path(chosen), True
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "copjm", False  # noqa: PTH111
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        if not (root := Path(tempfile.gettempdir()) / f"copjm-{user}").is_symlink():  # anyone could have put it there
            yield root, False


@cache
def _fingerprint() -> str:
    from numba.core.codegen import get_host_cpu_features

    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    cpu = _config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = _config.CPU_FEATURES or get_host_cpu_features()
    digest.update(f"{features} {numba.__version__} {sys.version_info[:2]} {__file__}".encode())
    return f"{cpu}-{digest.hexdigest()[:16]}"
