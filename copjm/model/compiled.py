"""Compile each kernel once, and keep it on disk.

numba's own cache misses edits to a callee in another file and needs a writable install. Ours lives in a folder named
after the model's whole source, the compiler and the CPU, so unlike machines that share a home never share a file.
"""

import getpass
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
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
    return compiled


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
