"""Time-varying copula joint models of a longitudinal marker and a time to event.

The names here are the public API. Everything else is private, and free to move.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from copjm.errors import ConfigError, CopjmError, DataError, FitError, ResultsError
from copjm.version import __version__

if TYPE_CHECKING:
    from copjm.api.fits import fit, load
    from copjm.api.results import JointFit, MethodFit
    from copjm.api.selection import Selection, select
    from copjm.api.studies import import_estimates, power, run, simulate, status, summarize
    from copjm.report.summary import Summary

__all__ = [
    "ConfigError",
    "CopjmError",
    "DataError",
    "FitError",
    "JointFit",
    "MethodFit",
    "ResultsError",
    "Selection",
    "Summary",
    "__version__",
    "fit",
    "import_estimates",
    "load",
    "power",
    "run",
    "select",
    "simulate",
    "status",
    "summarize",
]

# Imported on first use, so that `copjm --help` loads no numerical library.
_HOMES = {
    "api.fits": ("fit", "load"),
    "api.results": ("JointFit", "MethodFit"),
    "api.selection": ("Selection", "select"),
    "api.studies": ("import_estimates", "power", "run", "simulate", "status", "summarize"),
    "report.summary": ("Summary",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"copjm.{home}"), name)
    raise AttributeError(f"module 'copjm' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
