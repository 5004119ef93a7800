"""The JSON file of a candidate's fit to a data set."""

from pathlib import Path
from typing import Any

from copjm.store.files import FORMAT_VERSION, read_json
from copjm.store.folder import Folder
from copjm.store.layout import fit_file
from copjm.store.migrations.fits import migrated_fit

DAMAGED = "Delete the file and fit again."


def fit_path(folder: Folder, name: str) -> Path:
    return fit_file(folder.path, name)


def read_fit(folder: Folder, name: str) -> dict[str, Any]:
    """In today's format, whichever it was written in."""
    return migrated_fit(read_json(fit_path(folder, name), DAMAGED))


def write_fit(folder: Folder, name: str, content: dict[str, Any]) -> None:
    folder.files.write_json(fit_path(folder, name), content | {"format": FORMAT_VERSION})
