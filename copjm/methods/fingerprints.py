"""Takes fingerprints of users' code, which tell whether stored results are from the code that is given now.

They cover what a method uses of the user's own code, and neither installed libraries nor files that it reads.
"""

import ast
import sysconfig
import types
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from copjm.store.layout import digest

_LENGTH = 10
_LIBRARIES = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1])
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_before_running: dict[str, str] = {}  # the fingerprints that functions had, by those that a run left them with


def is_users(file: str | None) -> bool:
    """Returns whether a source file is the user's own, and not Python's, copjm's or an installed library's."""
    if not file or file.startswith("<frozen") or file.endswith(".pyx"):
        return False
    path = Path(file)
    return {"site-packages", "dist-packages"}.isdisjoint(path.parts) and not any(map(path.is_relative_to, _LIBRARIES))


def fingerprint_in_file(path: Path, source: str, name: str) -> str:
    """Returns a digest of the statements that the function depends on, and of the local files that they import.

    So comments, layout and the file's other methods may change.
    """
    statements, needed, used = _statements(source), {name}, set[int]()
    while more := {k for k, each in enumerate(statements) if k not in used and _is_needed(each, needed)}:
        used |= more
        needed |= {node.id for k in more for node in ast.walk(statements[k]) if isinstance(node, ast.Name)}
    kept = [statements[k] for k in sorted(used)]
    texts, pending, seen = list(map(ast.unparse, kept)), list(_imported_files(kept, path.parent)), {path}
    while pending:
        if (file := pending.pop()) not in seen:
            seen.add(file)
            with suppress(OSError, SyntaxError, ValueError):  # importing it says what is wrong
                texts += map(ast.unparse, theirs := _statements(file.read_bytes()))
                pending += _imported_files(theirs, path.parent)
    return digest([name, *texts], _LENGTH)


def fingerprint_of(function: Any) -> str:
    """Returns a digest of a function's compiled code, and of the values and the user's functions that it refers to."""
    found = digest(list(_parts(function, {})), _LENGTH)
    return _before_running.get(found, found)


def still_counts_as(function: Any, fingerprint: str) -> None:
    """Keeps a function's fingerprint after a run, since a cache or counter that it changed is no change of code."""
    _before_running.setdefault(fingerprint_of(function), fingerprint)


def _statements(source: str | bytes) -> list[ast.stmt]:
    """Returns a file's statements, without its docstrings and without what runs only in a script."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, (ast.Module, *_DEFINITIONS)) and ast.get_docstring(node) is not None:
            del node.body[0]
    return [s for s in tree.body if not (isinstance(s, ast.If) and ast.unparse(s.test) == "__name__ == '__main__'")]


def _is_needed(statement: ast.stmt, names: set[str]) -> bool:
    """Returns whether the statement may affect these names, as any but a plain definition may."""
    if isinstance(statement, _DEFINITIONS):
        return statement.name in names
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return any((each.asname or each.name).partition(".")[0] in {*names, "*"} for each in statement.names)
    if isinstance(statement, ast.Assign) and all(isinstance(each, ast.Name) for each in statement.targets):
        return not names.isdisjoint(map(ast.unparse, statement.targets))
    return True


def _imported_files(statements: list[ast.stmt], folder: Path) -> Iterator[Path]:
    for node in (node for statement in statements for node in ast.walk(statement)):
        modules = [each.name for each in node.names] if isinstance(node, ast.Import) else []
        modules += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
        for top in (each.partition(".")[0] for each in modules):
            files = [*folder.glob(f"{top}.py"), *sorted(folder.glob(f"{top}/**/*.py"))]
            yield from (each for each in files if is_users(str(each)))


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if value is None or isinstance(value, str | bytes | int | float):
        yield repr(value)
        return
    if id(value) in seen:
        return
    seen[id(value)] = value  # and kept, so that its id is not used again
    yield getattr(type(value), "__name__", "")
    if (members := _members(value)) is not None:
        for member in members:
            yield from _parts(member, seen)
    elif isinstance(value, types.ModuleType) or (callable(value) and hasattr(value, "__name__")):  # a library's
        yield str(value.__name__)
    else:
        import joblib

        with suppress(Exception):  # such as an open file
            yield str(joblib.hash(value))
    if not callable(value):  # equal data count alike, whether or not they are one object
        del seen[id(value)]


def _members(value: Any) -> list[Any] | None:
    """Returns what a value is made of, or None if it cannot hold the user's code."""
    if isinstance(value, list | tuple | dict):
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        if not is_users(value.__code__.co_filename):
            return [value.__qualname__, closure]
        names = dict.fromkeys(_names_in(value.__code__))
        spaces = [value.__globals__]
        spaces += [vars(each) for name in names if _is_users_module(each := value.__globals__.get(name))]
        referred = [space[name] for space in spaces for name in names if name in space]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, closure, referred]
    if hasattr(value, "__wrapped__") and not isinstance(value, type):  # such as a cached function
        return [value.__wrapped__]
    kinds = (value if isinstance(value, type) else type(value)).__mro__
    functions = [each for kind in kinds for each in vars(kind).values() if isinstance(each, types.FunctionType)]
    own = [each for each in functions if is_users(each.__code__.co_filename)]
    return [own, None if isinstance(value, type) else getattr(value, "__dict__", None)] if own else None


def _is_users_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and is_users(getattr(value, "__file__", None))


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in (each for each in code.co_consts if isinstance(each, types.CodeType)):
        yield from _names_in(inner)
