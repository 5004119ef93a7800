"""Finds the function of each candidate whose method is a user's."""

import inspect
import logging
import os
import sys
import tokenize
import types
import uuid
from collections.abc import Callable, Collection, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from copjm.config.candidates import COMPARATORS, IMPORTED
from copjm.config.root import Config
from copjm.errors import ConfigError
from copjm.methods.calling import Method, described, forks, require_portable
from copjm.methods.fingerprints import fingerprint_in_file, fingerprint_of
from copjm.store.layout import digest
from copjm.wording import listed, nearest, show, suggest

MethodsLike = Mapping[str, Callable[..., Any]] | str | os.PathLike[str] | None

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _InFile:
    """Calls a function in a user's file. Workers get the file's text, so an edit during a run misses them."""

    path: Path
    source: str
    name: str

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return getattr(_module(self.path, self.source), self.name)(*arguments, **options)


def methods_of(config: Config, given: MethodsLike, only: Collection[str] = ()) -> dict[str, Method]:
    """Returns the user's method of each candidate, or of `only` these. Only `given` can say where the code is."""
    wanted = {name: str(each.method) for name, each in config.candidates.items() if each.needs_code}
    if isinstance(given, str | os.PathLike):
        path, source = Path(given).resolve(), _source(Path(given))
        functions, where = _functions_in(path, source), os.fspath(given)
    elif given is None or isinstance(given, Mapping):
        functions, where = dict(given or {}), "methods"
    else:
        raise ConfigError(f"methods must be a file, or a mapping of names to functions, not {show(given)}.")
    for name in {each.method for each in config.candidates.values()} & functions.keys() & {*COMPARATORS, IMPORTED}:
        raise ConfigError(f"{where} has a method called {name}, and so does copjm. Give yours another name.")
    if given and not wanted:
        _log.warning("%s is not used. Add a candidate such as `Mine: {method: NAME}` to the config.", where)
    found, run, seconds = {}, uuid.uuid4().hex, None if config.fit.time_limit == "none" else config.fit.time_limit
    for candidate, name in (each for each in wanted.items() if not only or each[0] in only):
        key = name if name in functions else name.replace("-", "_")
        if key not in functions:
            raise ConfigError(f"{config.locate('candidates', candidate, 'method')}: {_unknown(name, functions, where)}")
        takes_rng = _takes_rng(function := functions[key], f"{key} in {where}")
        if isinstance(given, str | os.PathLike):
            function, code = _InFile(path, source, key), fingerprint_in_file(path, source, key)
        else:
            code = fingerprint_of(function)
        found[candidate] = Method(function, code, takes_rng, seconds, candidate, run)
    if found and seconds and not forks():
        require_portable(found, "Set fit.time_limit to none and use jobs=1")
    return found


def not_built_in(name: str) -> str:
    meant = f" Did you mean '{match}'?" if (match := nearest(name, COMPARATORS)) else ""
    return (
        f"'{name}' is not a built-in method ({listed(COMPARATORS)}).{meant} For one of your own, pass "
        f"--methods FILE.py, or methods= in Python."
    )


def _unknown(name: str, functions: Mapping[str, Any], where: str) -> str:
    if not functions and where == "methods":
        return not_built_in(name)
    return f"{where} has no function '{name}'. {suggest(name, [*map(str, functions), *COMPARATORS])}"


def _takes_rng(function: Any, label: str) -> bool:
    if not callable(function):
        raise ConfigError(f"{label} must be a function, not {show(function)}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function may have none
        return False
    try:
        signature.bind(None, **({"rng": None} if "rng" in signature.parameters else {}))
    except TypeError as error:
        raise ConfigError(f"{label} must take one data set, and optionally rng, but: {error}.") from None
    return "rng" in signature.parameters


def _source(path: Path) -> str:
    try:
        with tokenize.open(path) as file:
            return file.read()
    except (OSError, SyntaxError, UnicodeError) as error:
        fault = getattr(error, "strerror", None) or "it is not Python source in UTF-8"
        raise ConfigError(f"The methods in {path} cannot be read: {fault}.") from None


def _functions_in(path: Path, source: str) -> dict[str, Any]:
    try:
        return {name: each for name, each in vars(_module(path, source)).items() if callable(each)}
    except (Exception, SystemExit) as error:
        raise ConfigError(f"{path.name} cannot be loaded: {described(error)}") from None


@cache
def _module(path: Path, source: str) -> types.ModuleType:
    """Runs the file once in each process. It can import the files beside it, as a script can."""
    module = types.ModuleType(f"copjm_methods_{digest([str(path), source])}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    with redirect_stdout(sys.stderr):
        exec(compile(source, path, "exec"), vars(module))
    return module
