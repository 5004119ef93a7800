"""Names the files in a results folder. A user's own files may lie among them."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from copjm.config.root import Config

FORMAT_VERSION = 2
MANIFEST, RESOLVED, REPORT, WRITTEN = "copjm.json", "resolved.yaml", "report.html", "copjm.written"
CHUNK = r"(\w[\w-]*\.){0,2}[0-9a-f]{32}\.parquet"  # the name of a file of a study's rows
DATA_SETS = r"replicates-\d+-\d+-[0-9a-f]{6}\.parquet"
SLUG = r"[A-Za-z0-9_-]+-[0-9a-f]{8}"
_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9-]*")
_LONGEST_SLUG = 60
_RUN = r"[0-9a-f]{12}\.json"
_UNFINISHED = r"\.[0-9a-f]{32}\.tmp"
_WORK = {
    "fits": CHUNK,
    "predictions": rf"{CHUNK}|{SLUG}\.[\w-]+\.[0-9a-f]{{8}}\.parquet",
    "diagnostics": rf"{SLUG}\.(subjects|visits)\.parquet",
}

# The names in tables/ and figures/, each with the summaries that can have it.
_STUDY, _DATA, _PREDICTIONS = frozenset({"study"}), frozenset({"data"}), frozenset({"predictions"})
_ALL = frozenset[str]()
TABLES = {
    **dict.fromkeys(("criteria", "tau", "independence"), _ALL),
    **dict.fromkeys(("performance", "status", "failures", "common"), _STUDY),
    **dict.fromkeys(("coefficients", "mean", "hazard", "baseline", "subjects", "residuals"), _DATA),
    **dict.fromkeys(("accuracy", "calibration"), _PREDICTIONS),
    "grades": _STUDY | _PREDICTIONS,
    "differences": _DATA | _PREDICTIONS,
}
DOCUMENTS = {
    **dict.fromkeys(("criteria", "tau", "independence", "failures"), _ALL),
    **dict.fromkeys(("performance", "measures", "common"), _STUDY),
    **dict.fromkeys(("accuracy", "calibration"), _PREDICTIONS),
    "coefficients": _DATA,
}
FIGURES = {
    **dict.fromkeys(("bias", "coverage", "zip", "densities", "loops", "power"), _STUDY),
    **dict.fromkeys(("mean", "baseline", "residuals"), _DATA),
    **dict.fromkeys(("auc", "pe"), _STUDY | _PREDICTIONS),
    "tau": _ALL,
    "calibration": _PREDICTIONS,
    "accuracy": _DATA | _PREDICTIONS,
}
ABOUT_SUBJECTS = ("subjects", "residuals")  # the tables and figures that have a row or a point for each


def digest(value: object, length: int = 12) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:length]


def slug(*names: str) -> str:
    """Returns a readable file name that differs for different names, even where the file system ignores case."""
    readable = "_".join("-".join(_PLAIN.findall(name)) for name in names)[:_LONGEST_SLUG].strip("_")
    return f"{readable or 'x'}-{digest(names, 8)}"


def matching(folder: Path, pattern: str) -> list[Path]:
    """Returns the folder's entries whose whole name matches this regular expression."""
    try:
        return [folder / name for name in sorted(filter(re.compile(pattern).fullmatch, os.listdir(folder)))]  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []


def run_files(folder: Path) -> list[Path]:
    return matching(folder / "runs", _RUN)


def work_files(folder: Path) -> list[Path]:
    """Returns the files that would be read as results, but for a data set's fits, which `fit_file` names."""
    found = [path for place, name in _WORK.items() for path in matching(folder / place, name)]
    return found + [path for cell in matching(folder / "data", SLUG) for path in matching(cell, DATA_SETS)]


def fit_file(folder: Path, candidate: str) -> Path:
    return folder / "fits" / f"{slug(candidate)}.json"


def places_of_work(folder: Path, config: Config) -> list[Path]:
    """Returns the subfolders that fitting this config writes into."""
    used = {"runs": True, "fits": True, "predictions": config.assessment, "diagnostics": config.data}
    return [folder / place for place in used if used[place]]


def places_of_results(folder: Path) -> list[Path]:
    """Returns the subfolders that hold results, with those of the summary first."""
    return [*(folder / place for place in ("tables", "figures", *_WORK)), *matching(folder / "data", SLUG)]


def unfinished_files(folder: Path) -> list[Path]:
    """Returns the temporary files that a process left when it was killed outright."""
    places = (folder, folder / "runs", *places_of_results(folder))
    return [path for place in places for path in matching(place, _UNFINISHED)]


def summary_files(folder: Path, config: Config, figures: bool) -> Iterator[Path]:
    """Yields the files that a summary of this config can write, and of the numbered figures those that exist."""
    kind = (_STUDY if config.simulation else _DATA) | (_PREDICTIONS if config.assessment else _ALL)
    tables = [f"{name}.csv" for name, needs in TABLES.items() if needs <= kind]
    tables += [f"{name}.{suffix}" for name, needs in DOCUMENTS.items() if needs <= kind for suffix in ("md", "tex")]
    yield folder / REPORT
    yield from (folder / "tables" / name for name in tables + ["estimates.parquet"] * (kind >= _STUDY))
    if figures:
        yield folder / "figures" / "tau.png"  # so that a file in the place of the folder shows too
        yield from figure_files(folder, *(name for name, needs in FIGURES.items() if needs <= kind))


def figure_files(folder: Path, *names: str) -> list[Path]:
    return matching(folder / "figures", rf"({'|'.join(map(re.escape, names))})(-[1-9]\d*)?\.(png|pdf)")


def files_about_subjects(folder: Path) -> list[Path]:
    """Returns the files of an analysis that show single subjects. The report does if it has the residuals' figure."""
    figures = figure_files(folder, *ABOUT_SUBJECTS)
    plots = matching(folder / "figures", r"subject-.*")
    tables = [folder / "tables" / f"{name}.csv" for name in ABOUT_SUBJECTS]
    return [*work_files(folder), *tables, *figures, *plots, *([folder / REPORT] if figures else [])]
