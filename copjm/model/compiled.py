"""Compile each kernel once, and keep it on disk.

numba's own cache misses edits to a callee in another file and needs a writable install. Ours lives in a folder named
after the model's whole source, the compiler and the CPU, so unlike machines that share a home never share a file.
"""

import getpass
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numba.core.serialize
import numba.extending

_log = logging.getLogger(__name__)

# numba's type hints leave out its settings and some options, and count an intrinsic's typing context as an argument.
_config: Any = numba.config
_njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

# Kernels fill their caller's arrays and allocate nothing, so reference counting is switched off.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel, callable from compiled code only."""
    return _njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that Python calls, always with the same types. It releases the interpreter lock."""
    compiled = _njit(function, nogil=True, **_OPTIONS)
    folder = cache_folder()
    if folder is not None:
        users_setting, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            _config.CACHE_DIR = users_setting
        compiled._cache._cache_file = _CodeFiles(folder, f"{function.__module__}.{function.__name__}")
    return compiled


class _CodeFiles:
    """A kernel's compiled code, in one file for each signature, which any number of processes may write at once.

    numba numbers its files through an index that it rewrites without a lock, so two processes can give one number to
    different code. It also fails for good on a file that a crash cut short, and stops the run when the disk is full.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: object) -> object:
        try:
            checksum, _, content = self._path(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != _checksum(content):
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == key else None

    def save(self, key: object, code: object) -> None:
        content, temporary = numba.core.serialize.dumps((key, code)), self._folder / f".{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(_checksum(content) + b"\n" + content)
            temporary.replace(self._path(key))
        except OSError as error:
            _log.warning(
                "Cannot keep the compiled code in %s: %s. Set COPJM_CACHE to a folder that has room.",
                self._folder,
                error.strerror,
            )
        finally:
            with suppress(OSError):
                temporary.unlink()

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._name}-{_checksum(repr(key).encode())[:16].decode()}.nbc"


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


@cache
def cache_folder() -> Path | None:
    """The first place that can be written to, or None where there is none."""
    for root in _cache_roots():
        folder = root / _fingerprint()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    _log.warning("No folder can hold the compiled code, so every run compiles again. Set COPJM_CACHE to one that can.")
    return None


def _cache_roots() -> list[Path]:
    roots = [Path(chosen)] if (chosen := os.environ.get("COPJM_CACHE")) else []
    roots.append(Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "copjm")  # noqa: PTH111
    return roots + _private_temporary_root()


def _private_temporary_root() -> list[Path]:
    """Cached code is executed, so a folder in the shared temporary directory must be this user's own."""
    try:
        owner = os.getuid() if hasattr(os, "getuid") else None
        root = Path(tempfile.gettempdir()) / f"copjm-{getpass.getuser() if owner is None else owner}"
        root.mkdir(mode=0o700, exist_ok=True)
        return [root] if owner in (None, root.lstat().st_uid) else []
    except OSError:
        return []


@cache
def _fingerprint() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    cpu = _config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = _config.CPU_FEATURES or numba.core.codegen.get_host_cpu_features()
    digest.update(f"{features} {numba.__version__} {sys.version_info[:2]} {__file__}".encode())
    return f"{cpu}-{digest.hexdigest()[:16]}"
