"""Brings together the folders of machines that share no disk."""

import itertools
import shutil
from collections.abc import Sequence
from pathlib import Path

from copjm.errors import ConfigError, ResultsError
from copjm.store.chunks import open_parquet
from copjm.store.compatibility import design_differences
from copjm.store.files import reading
from copjm.store.folder import Folder
from copjm.store.layout import work_files
from copjm.store.permissions import Readers
from copjm.store.rows import pooled_fits
from copjm.study.running.progress import require_one_source

_DAMAGED = "Nothing was merged. Copy the file again, or delete it: only the work in it is then missing."


def merge(out: Folder, sources: Sequence[Folder]) -> int:
    """Copies the sources' results into `out`, and returns the number of files. It first checks every folder."""
    _require_one_study([out, *sources])
    require_one_source([out, *sources])
    out.prepare(sources[0].config)
    replaced = pooled_fits([out, *sources]).replaced
    wanted = {name: path for name, path in _files_to_copy(out, sources).items() if path.name not in replaced}
    out.files.refuse_clashes(out.path / name for name in wanted)
    for run in sorted((run for source in sources for run in source.runs), key=lambda run: run.started):
        if not any(known.name == run.name and known.started >= run.started for known in out.runs):
            out.add_run(run)  # before the results, which must never be without their design
    for name, path in wanted.items():
        with path.open("rb") as original, out.files.replacing(out.path / name, Readers.of(path)) as copy:
            shutil.copyfileobj(original, copy)
    out.files.delete(*(path for path in work_files(out.path) if path.name in replaced))
    return len(wanted)


def _require_one_study(folders: list[Folder]) -> None:
    designs = {run.name: (folder, run.config) for folder in reversed(folders) for run in folder.runs}
    for folder, config in designs.values():
        if config.simulation is None:
            raise ConfigError(f"{folder.path} holds the analysis of a data set. Only a study's folders can be merged.")
    for (first, one), (second, other) in itertools.combinations(reversed(designs.values()), 2):
        if differences := design_differences(one, other):
            raise ConfigError(
                f"{first.path} and {second.path} hold different designs: "
                f"{differences[0].between(first.path, second.path)}. Nothing was merged. Leave one of them out."
            )


def _files_to_copy(out: Folder, sources: Sequence[Folder]) -> dict[Path, Path]:
    """Returns the source of each file to copy. A file only gains rows, so the longest of its copies has them all."""
    wanted, rows = {}, {}
    for source in sources:
        for path in work_files(source.path):
            name = path.relative_to(source.path)
            if name not in rows:
                rows[name] = _sound_rows(out.path / name)
            if (found := _rows(path)) > rows[name]:
                wanted[name], rows[name] = path, found
    return dict(sorted(wanted.items(), key=lambda each: rows[each[0]] > 0))  # what --redo withdrew goes first


def _rows(path: Path) -> int:
    """Returns a file's number of rows. It reads every page, so that damage in transit shows now."""
    with reading(path, _DAMAGED), open_parquet(path) as file:
        return sum(map(len, file.iter_batches(use_threads=False))) if file.num_row_groups else 0


def _sound_rows(path: Path) -> int:
    try:
        return _rows(path)
    except ResultsError:  # absent, or damaged and worth replacing
        return -1
