"""Opens a results folder, and records the configs that run into it."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from pathlib import Path

from copjm.config.candidates import IMPORTED, Candidate
from copjm.config.root import Config
from copjm.config.writing import dump_config
from copjm.data.columns.text import name_key
from copjm.errors import ConfigError, ResultsError
from copjm.filesystem import delete_file
from copjm.store import layout
from copjm.store.compatibility import OTHER_DESIGN, design_differences
from copjm.store.files import WrittenFiles, read_json, reading, software_versions, writing
from copjm.store.layout import FORMAT_VERSION, MANIFEST, REPORT, RESOLVED, SLUG, digest, matching, slug
from copjm.store.migrations.configs import EARLIER_DEFAULTS, config_under, migrated_run
from copjm.store.migrations.results import flattened_taus
from copjm.store.permissions import ANYONE, Readers

_MOST_DIFFERENCES = 5

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """Holds a config that has run into a folder, as its file in runs/ does."""

    config: Config
    started: datetime  # when this config last became the latest
    versions: dict[str, str]
    defaults: int  # the format under whose defaults the folder was begun

    @property
    def content(self) -> dict[str, object]:
        """Returns what is stored. It states every key, so that no later change of a default changes its meaning."""
        config = self.config.model_dump(mode="json")
        return {"format": FORMAT_VERSION, "defaults": self.defaults, "versions": self.versions, "config": config}

    @property
    def is_import(self) -> bool:
        return all(each.method == IMPORTED for each in self.config.candidates.values())

    @cached_property
    def name(self) -> str:
        return digest(self.content)


class Folder:
    """Stands for a results folder, which admits only configs whose results fit beside those that it holds."""

    def __init__(self, path: str | os.PathLike[str], defaults: int = FORMAT_VERSION) -> None:
        """Points at a results folder. If it has no run yet, `defaults` is the format whose defaults it will take."""
        self.path, self._defaults_if_new = Path(path), defaults
        self.files, self._noted = WrittenFiles(self.path), False

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Folder":
        """Opens a folder that must hold results already."""
        folder = cls(path)
        folder._refuse_work_of_unknown_design()
        if not folder.runs:
            raise ResultsError(f"{path} holds no copjm results. Run `copjm fit` first, or name the folder it wrote.")
        folder._note_defaults()
        return folder

    @cached_property
    def runs(self) -> list[Run]:
        """Returns the distinct runs, with the latest first."""
        manifest = self.path / MANIFEST
        if not os.path.isfile(manifest) or not (layout.run_files(self.path) or self.files.owns(manifest)):  # noqa: PTH113
            return []
        with reading(manifest):
            if (found := read_json(manifest)["format"]) > FORMAT_VERSION:
                raise ResultsError(
                    f"{self.path} has format {found}, and this copjm reads format {FORMAT_VERSION}. Upgrade copjm."
                )
        runs = sorted(map(_read_run, layout.run_files(self.path)), key=lambda run: run.started, reverse=True)
        return [run for place, run in enumerate(runs) if all(run.name != later.name for later in runs[:place])]

    @property
    def defaults(self) -> int:
        """Returns the format under whose defaults the folder was begun."""
        return min((run.defaults for run in self.runs), default=self._defaults_if_new)

    def interpret(self, config: Config) -> Config:
        """Returns a user's config with each unset key at the default that the folder was begun with."""
        self._note_defaults()
        return config_under(self.defaults, config)

    def dump(self, config: Config) -> str:
        """Returns YAML that `interpret` turns back into this config."""
        return dump_config(config, reading=partial(config_under, self.defaults))

    def _note_defaults(self) -> None:
        if self.defaults != FORMAT_VERSION and not self._noted:
            self._noted = True
            _log.info(EARLIER_DEFAULTS)

    @property
    def config(self) -> Config:
        """Returns the config that ran last."""
        return self.runs[0].config

    @property
    def candidates(self) -> dict[str, Config]:
        """Returns the latest config that has each candidate, for all that have run here, with the latest first."""
        configs: dict[str, Config] = {}
        for run in self.runs:
            for name in run.config.candidates:
                configs.setdefault(name, run.config)
        return configs

    @property
    def cautions(self) -> list[str]:
        """Returns warnings about stored results that the release which made them got wrong."""
        return flattened_taus(self.runs)

    @property
    def is_study(self) -> bool:
        return self.config.simulation is not None

    @cached_property
    def readers(self) -> Readers:
        """Returns who may read the files about single subjects. `prepare` replaces that by the data's own readers."""
        return Readers.of(*layout.work_files(self.path))

    def prepare(self, config: Config, overwrite: bool = False) -> None:
        """Refuses before anything changes if the config cannot run here. Then `overwrite` deletes the results."""
        self._refuse_results_as_data(Path(source) for source in _sources_of(config) if source)
        self.files.refuse_clashes([self.path / RESOLVED], places=layout.places_of_work(self.path, config))
        if overwrite or not self.runs:  # what is not copjm's would be left, and then pass for results
            found = [*layout.run_files(self.path), *(self._work(config) if overwrite else ())]
            self.files.refuse_clashes([self.path / MANIFEST, *found])
        elif config.data:
            new = config.candidates.keys() - self.candidates
            self.files.refuse_clashes(layout.fit_file(self.path, name) for name in new)
        if overwrite:
            self._clear()
        self.check(config)
        self.readers = readers_of_data(config)

    def restrict_to_readers(self) -> None:
        """Closes the files about single subjects that are more open than their data have since become."""
        for path in filter(self.files.owns, layout.files_about_subjects(self.path)):
            with writing(path):
                self.readers.restrict(path)

    def refuse_clashes_of_summary(self, config: Config, figures: bool = True) -> None:
        self.files.refuse_clashes(layout.summary_files(self.path, config, figures))

    def check(self, config: Config, own_run: str | None = None) -> None:
        """Refuses a config whose results could not be told apart from those of the other runs here."""
        self._refuse_work_of_unknown_design(config)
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
            started = max(started, self.runs[0].started + timedelta(microseconds=1))
        run = Run(_without_paths(config), started, software_versions(), self.defaults)
        if self.runs and self.runs[0].name == run.name and (self.path / RESOLVED).exists():
            return  # so the tasks of a job array only read
        self.add_run(run)

    def declare_imported(self, run: Run, candidates: list[str]) -> None:
        """Records imported candidates for the cells of this run, as the oldest run, so the latest stays the latest."""
        imported = dict.fromkeys(candidates, Candidate.model_validate({"method": IMPORTED}))
        config = run.config.model_copy(update={"candidates": imported, "prediction": None})
        started = self.runs[-1].started - timedelta(microseconds=1)
        self.add_run(Run(config, started, self.runs[0].versions, self.defaults))

    def add_run(self, run: Run) -> None:
        """Stores a run, and takes it back if it clashes with one that another process stored meanwhile."""
        path = self.path / "runs" / f"{run.name}.json"
        self.files.refuse_clashes([path, self.path / RESOLVED])
        if not self.runs:
            self.files.write_json(self.path / MANIFEST, {"format": FORMAT_VERSION, "versions": software_versions()})
        elif changes := _changed_versions(self.runs[0].versions, run.versions):
            _log.warning("%s has results from other software (%s). New ones may differ slightly.", self.path, changes)
        known, readers = path.exists(), self.readers if picks_subjects_by_id(run.config) else ANYONE
        self.files.write_json(path, {"started": run.started.isoformat(timespec="microseconds"), **run.content}, readers)
        del self.runs
        try:
            self.check(run.config, run.name)  # two designs that start at once each see the other now
        except ConfigError:
            if not known:
                self.files.delete(path)
            raise
        self.files.write_text(self.path / RESOLVED, self.dump(self.config), readers)

    def _clear(self) -> None:
        """Deletes every result. The runs go last, so that what is left is never without its design."""
        for path in layout.unfinished_files(self.path):
            delete_file(path)
        within = (path for place in layout.places_of_results(self.path) for path in matching(place, ".*"))
        design = (self.path / RESOLVED, *layout.run_files(self.path), self.path / MANIFEST)
        self.files.delete_and_forget([self.path / REPORT, *within, *design])
        self.__dict__.pop("runs", None)

    def _work(self, config: Config | None) -> list[Path]:
        """Returns the files that pass for stored results, which a user's `model-20260101.json` does not."""
        wanted = set(map(slug, config.candidates if config else ()))
        fits = matching(self.path / "fits", rf"{SLUG}\.json")
        return layout.work_files(self.path) + [path for path in fits if path.stem in wanted or self.files.owns(path)]

    def _refuse_results_as_data(self, sources: Iterable[Path]) -> None:
        for source in sources:
            for place in (place for place in layout.places_of_results(self.path) if place.is_dir()):
                if place.samefile((real := source.resolve()).parent) and self.files.owns(place / real.name):
                    raise ConfigError(
                        f"The data in {source} are among the results in {self.path}, which this run would replace. "
                        "Nothing was changed. Copy the file elsewhere, or use another --out."
                    )

    def _refuse_work_of_unknown_design(self, config: Config | None = None) -> None:
        if self.runs or not (work := self._work(config)):
            return
        del self.runs  # another process may have begun the folder just now
        if not self.runs:
            raise ResultsError(
                f"{self.path} holds results, such as {work[0]}, but has lost {MANIFEST} or runs/, which tell their "
                "design. Restore them from a copy, or use another --out."
            )


def readers_of_data(config: Config) -> Readers:
    return Readers.of(*_sources_of(config))


def picks_subjects_by_id(config: Config) -> bool:
    """Returns whether the config names subjects, which makes a file that holds it a file about single subjects."""
    data = config.data
    return data is not None and name_key(data.id) in map(name_key, (*(data.where or ()), *(data.subjects_where or ())))


def _sources_of(config: Config) -> list[str | None]:
    """Returns the paths of the config's data, with None for a data frame."""
    return [config.data.file, *filter(None, [config.data.subjects])] if config.data else []


def _changed_versions(stored: dict[str, str], new: dict[str, str]) -> str:
    return ", ".join(f"{name} {old}, now {new[name]}" for name, old in stored.items() if new.get(name, old) != old)


def _read_run(path: Path) -> Run:
    with reading(path, "If a later copjm wrote it, upgrade copjm. Or restore it from a copy."):
        content = migrated_run(read_json(path))
        started = datetime.fromisoformat(content["started"]).astimezone(UTC)
        config = Config.model_validate(content["config"])
        return Run(config, started, dict(content["versions"]), int(content["defaults"]))


def _without_paths(config: Config) -> Config:
    """Keeps only the names of the data files: a folder gets passed around, and need not say where they were kept."""
    if config.data is None:
        return config
    names = {key: Path(path).name for key in ("file", "subjects") if (path := getattr(config.data, key))}
    return config.model_copy(update={"data": config.data.model_copy(update=names)})
