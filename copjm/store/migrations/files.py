"""Finds, by their exact names, the files that copjm wrote into a folder before it kept a record of them."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from copjm.store.layout import DATA_SETS, FORMAT_VERSION, MANIFEST, SLUG, WRITTEN, matching, run_files, slug
from copjm.store.migrations import FIRST_FORMAT

_CHUNK = rf"({SLUG}\.\w+\.)?[0-9a-f]{{32}}\.parquet"
_FIGURE = r"(-[1-9]\d*)?\.(png|pdf)"
_OF_BOTH = r"(criteria|tau|independence|accuracy|calibration)\.(csv|md|tex)|failures\.(md|tex)"
_OF_STUDY = {
    "fits": _CHUNK,
    "predictions": _CHUNK,
    "tables": rf"{_OF_BOTH}|(performance|common)\.(csv|md|tex)|measures\.(md|tex)|(status|grades|failures)\.csv"
    r"|estimates\.parquet",
    "figures": rf"(bias|coverage|zip|tau|densities|auc|pe|calibration|loops|power){_FIGURE}",
    "slurm": r"config-[0-9a-f]{8}\.yaml|(fit|summary)-[0-9a-f]{8}\.sh|clusters\.json",
}
_OF_POWER = {"fits": _CHUNK, "tables": r"(power|sizes)\.csv"}
_OF_DATA = {
    "tables": rf"{_OF_BOTH}|coefficients\.(csv|md|tex)|(mean|hazard|baseline|subjects|residuals|differences)\.csv",
    "figures": rf"(mean|baseline|tau|accuracy|calibration|residuals){_FIGURE}|subject-{SLUG}\.(png|pdf)",
}
_SELECTED = b"`copjm select` replaces this file"


def unrecorded_files(folder: Path) -> list[Path]:
    """Returns the files that an earlier release wrote here. There are none in a folder of today's format."""
    return _results(folder) + ([] if (folder / WRITTEN).exists() else _selection(folder))


def _results(folder: Path) -> list[Path]:
    if _json(folder / MANIFEST).get("format") != FIRST_FORMAT:
        return []
    configs = {path: _json(path).get("config") for path in run_files(folder)}
    runs = {path: config for path, config in configs.items() if isinstance(config, dict) and "candidates" in config}
    found = [folder / MANIFEST, *runs]
    if not runs:
        return found
    if not (simulation := next(iter(runs.values())).get("simulation")):
        ours = "|".join(slug(name) for each in runs.values() for name in each["candidates"])
        names = _OF_DATA | {
            "fits": rf"({ours})\.json",
            "diagnostics": rf"({ours})\.(subjects|visits)\.parquet",
            "predictions": rf"({ours})\.(apparent|leave-one-out|\d+-fold)\.[0-9a-f]{{8}}\.parquet",
        }
    elif simulation.get("subjects") == 1:  # the search for a number of subjects stores this
        names = _OF_POWER
    else:
        cells = (f"data/{path.name}" for path in matching(folder / "data", SLUG))
        names = _OF_STUDY | dict.fromkeys(cells, DATA_SETS)
    names = names | {".": r"resolved\.yaml|report\.html"}
    inputs = {(each.get("data") or {}).get(key) for each in runs.values() for key in ("file", "subjects")}
    named = (path for place, name in names.items() for path in matching(folder / place, name))
    return found + [path for path in named if path.name not in inputs]


def upgraded(path: Path) -> dict[str, Any] | None:
    """Returns the new content of an unrecorded file, if it gets any. A fit loses the ids that its notes had."""
    from copjm.store.migrations.results import migrated_fit  # late: `copjm init` writes files, and loads no model

    if path.name == MANIFEST:
        return _json(path) | {"format": FORMAT_VERSION}
    if path.parent.name == "fits" and path.suffix == ".json":
        with suppress(KeyError, TypeError):  # the damage is reported when the fit is read
            return migrated_fit(content, path) | {"format": FORMAT_VERSION} if (content := _json(path)) else None
    return None


def _selection(folder: Path) -> list[Path]:
    """Returns the two files of `copjm select`. It left no manifest, so they are known by the winner's heading."""
    with suppress(OSError), (folder / "selected.yaml").open("rb") as winner:
        if _SELECTED in re.sub(rb"\n#", b"", winner.read(1000)):
            return [folder / "selected.yaml", folder / "selection.csv"]
    return []


def _json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}
