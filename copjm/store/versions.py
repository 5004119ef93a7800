"""What produced a result."""

import platform
from functools import cache
from importlib.metadata import version

from copjm.version import __version__

FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "formulaic", "pandas", "pyarrow")


@cache
def software_versions() -> dict[str, str]:
    return {"copjm": __version__, "python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
