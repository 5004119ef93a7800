"""A results folder, and the configs that have run into it."""

import logging
import os
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from pathlib import Path

from copjm.config import IMPORTED, Candidate, Config, dump_config
from copjm.errors import ConfigError, ResultsError
from copjm.filesystem import delete_file
from copjm.store.compatibility import design_differences
from copjm.store.files import (
    FORMAT_VERSION,
    MANIFEST,
    digest,
    listed,
    matching,
    read_json,
    reading,
    software_versions,
)
from copjm.store.migrations import config_under, migrated_run
from copjm.store.written import WrittenFiles

RESOLVED = "resolved.yaml"
OTHER_DESIGN = "Nothing was changed. Use another --out, or --overwrite to delete those results."
_EARLIER_DEFAULTS = (
    "These results were begun by an earlier copjm, and keep its defaults for the keys that a config leaves out. "
    "For today's defaults, fit again with --overwrite or another --out."
)
_MOST_DIFFERENCES = 5
_RUN = r"[0-9a-f]{12}\.json"
_WORK = (
    "fits/*.parquet",
    "fits/*.json",
    "predictions/*.parquet",
    "diagnostics/*.parquet",
    "data/*/replicates-*.parquet",
)
_DERIVED = ("tables/*", "figures/*", "report.html", RESOLVED)
_UNFINISHED = ("fits/.*.tmp", "predictions/.*.tmp", "data/*/.*.tmp")  # what a process killed outright leaves

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    config: Config
    started: str  # in ISO 8601, when this config last became the latest
    versions: dict[str, str]
    defaults: int  # the format under whose defaults the folder was begun

    @property
    def content(self) -> dict[str, object]:
        """It states every key, so that no later change of a default changes what it means."""
        config = self.config.model_dump(mode="json")
        return {"format": FORMAT_VERSION, "defaults": self.defaults, "versions": self.versions, "config": config}

    @property
    def is_import(self) -> bool:
        return all(each.method == IMPORTED for each in self.config.candidates.values())

    @cached_property
    def name(self) -> str:
        return digest(self.content)


class Folder:
    def __init__(self, path: str | os.PathLike[str], defaults: int = FORMAT_VERSION) -> None:
        """A folder that has no run yet is begun under the `defaults` of this format."""
        self.path, self._defaults_if_new = Path(path), defaults
        self.files = WrittenFiles(self.path)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Folder":
        folder = cls(path)
        folder._refuse_work_of_unknown_design()
        if not folder.runs:
            raise ResultsError(f"{path} holds no copjm results. Run `copjm fit` first, or name the folder it wrote.")
        folder._note_defaults()
        return folder

    @cached_property
    def runs(self) -> list[Run]:
        """The latest first."""
        manifest = self.path / MANIFEST
        if not os.path.isfile(manifest):  # noqa: PTH113 (it never raises)
            return []
        with reading(manifest):
            if (found := read_json(manifest)["format"]) > FORMAT_VERSION:
                raise ResultsError(
                    f"{self.path} has format {found}, and this copjm reads format {FORMAT_VERSION}. Upgrade copjm."
                )
        runs = sorted(map(_read_run, matching(self.path / "runs", _RUN)), key=lambda run: run.started, reverse=True)
        return [run for place, run in enumerate(runs) if all(run.name != later.name for later in runs[:place])]

    @property
    def defaults(self) -> int:
        """The format under whose defaults it was begun."""
        return min((run.defaults for run in self.runs), default=self._defaults_if_new)

    def interpret(self, config: Config) -> Config:
        """A user's config as it is meant here, where an unset key keeps the default that the folder was begun with."""
        self._note_defaults()
        return config_under(self.defaults, config)

    def dump(self, config: Config) -> str:
        """YAML that means this config here."""
        return dump_config(config, reading=partial(config_under, self.defaults))

    def _note_defaults(self) -> None:
        if self.defaults != FORMAT_VERSION:
            _log.info(_EARLIER_DEFAULTS)

    @property
    def config(self) -> Config:
        """The one that ran last."""
        return self.runs[0].config

    @property
    def candidates(self) -> dict[str, Config]:
        """Of every config that has run here, in the order of the latest, each with the latest config that has it."""
        configs: dict[str, Config] = {}
        for run in self.runs:
            for name in run.config.candidates:
                configs.setdefault(name, run.config)
        return configs

    @property
    def is_study(self) -> bool:
        return self.config.simulation is not None

    def check(self, config: Config, own_run: str | None = None) -> None:
        """Refuses a config whose results could not be told apart from those of the other runs here."""
        self._refuse_work_of_unknown_design()
        others = [run for run in self.runs if own_run is None or run.name != own_run]
        found = {str(difference) for run in others for difference in design_differences(run.config, config)}
        if found:
            listing = "; ".join(sorted(found)[:_MOST_DIFFERENCES])
            raise ConfigError(f"{self.path} holds results of a different design: {listing}. {OTHER_DESIGN}")

    def admit(self, config: Config) -> None:
        """Records the config as the latest, making the folder if need be."""
        self.check(config)
        started = datetime.now(UTC)
        if self.runs:  # another machine's clock may be ahead
            started = max(started, datetime.fromisoformat(self.runs[0].started) + timedelta(microseconds=1))
        run = Run(
            _without_paths(config), started.isoformat(timespec="microseconds"), software_versions(), self.defaults
        )
        if self.runs and self.runs[0].name == run.name and (self.path / RESOLVED).exists():
            return  # so the tasks of a job array only read
        self.add_run(run)

    def declare_imported(self, run: Run, candidates: list[str]) -> None:
        """Records them for the cells of this run, as an earlier one: the latest config stays the latest."""
        imported = dict.fromkeys(candidates, Candidate.model_validate({"method": IMPORTED}))
        config = run.config.model_copy(update={"candidates": imported, "prediction": None})
        started = datetime.fromisoformat(self.runs[-1].started) - timedelta(microseconds=1)
        self.add_run(Run(config, started.isoformat(timespec="microseconds"), self.runs[0].versions, self.defaults))

    def add_run(self, run: Run) -> None:
        if not self.runs:
            self.files.write_json(self.path / MANIFEST, {"format": FORMAT_VERSION, "versions": software_versions()})
        elif changes := _changed_versions(self.runs[0].versions, run.versions):
            _log.warning("%s has results from other software (%s). New ones may differ slightly.", self.path, changes)
        path = self.path / "runs" / f"{run.name}.json"
        known = path.exists()
        self.files.write_json(path, {"started": run.started, **run.content})
        del self.runs
        try:
            self.check(run.config, path.stem)  # two designs that start at once each see the other now
        except ConfigError:
            if not known:
                delete_file(path)
            raise
        self.files.write_text(self.path / RESOLVED, self.dump(self.config))

    def clear(self) -> None:
        """Deletes copjm's own results, and leaves other files alone."""
        if (self.path / MANIFEST).is_file():
            # The runs go last, so that what is left is never without its design.
            for pattern in (*_DERIVED, *_WORK, *_UNFINISHED, "runs/*.json"):
                for path in filter(Path.is_file, self.path.glob(pattern)):
                    delete_file(path)
            delete_file(self.path / MANIFEST)
        self.__dict__.pop("runs", None)
        self.files = WrittenFiles(self.path)

    def _refuse_work_of_unknown_design(self) -> None:
        if self.runs or not any(listed(self.path, pattern) for pattern in _WORK):
            return
        del self.runs  # another process may have begun the folder just now
        if not self.runs:
            raise ResultsError(
                f"{self.path} holds results, but has lost {MANIFEST} or runs/, which tell their design. "
                "Restore them from a copy, or use another --out."
            )


def _changed_versions(stored: dict[str, str], new: dict[str, str]) -> str:
    return ", ".join(f"{name} {old}, now {new[name]}" for name, old in stored.items() if new.get(name, old) != old)


def _read_run(path: Path) -> Run:
    with reading(path):
        content = migrated_run(read_json(path))
        started = datetime.fromisoformat(content["started"]).astimezone(UTC).isoformat(timespec="microseconds")
        return Run(
            Config.model_validate(content["config"]), started, dict(content["versions"]), int(content["defaults"])
        )


def _without_paths(config: Config) -> Config:
    """A folder gets passed around, and need not say where its data were kept."""
    if config.data is None:
        return config
    names = {key: Path(path).name for key in ("file", "subjects") if (path := getattr(config.data, key))}
    return config.model_copy(update={"data": config.data.model_copy(update=names)})
