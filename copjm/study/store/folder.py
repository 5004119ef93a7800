"""A results folder, and the configs that have run into it."""

import os
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from copjm.config import Config, dump_config
from copjm.errors import ConfigError, ResultsError
from copjm.study.store.compatibility import design_differences
from copjm.study.store.files import digest, listed, read_json, reading, write_json, write_text
from copjm.study.store.versions import FORMAT_VERSION, software_versions

MANIFEST = "copjm.json"
OTHER_DESIGN = "Nothing was changed. Use another --out, or --overwrite to delete those results."
_MOST_DIFFERENCES = 5
_RESULTS = (
    "runs/*.json",
    "fits/*.parquet",
    "fits/*.json",
    "predictions/*.parquet",
    "diagnostics/*.parquet",
    "data/*/replicates-*.parquet",
    "tables/*",
    "figures/*",
    "report.html",
    "resolved.yaml",
)


@dataclass(frozen=True)
class Run:
    config: Config
    started: str  # in ISO 8601, the last time that this config ran
    versions: dict[str, str]


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Folder":
        folder = cls(path)
        if not folder.runs:
            raise ResultsError(f"{path} holds no copjm results. Run `copjm fit` first, or name the folder it wrote.")
        return folder

    @cached_property
    def runs(self) -> list[Run]:
        """The latest first."""
        manifest = self.path / MANIFEST
        if not os.path.isfile(manifest):  # noqa: PTH113 (it never raises)
            return []
        with reading(manifest):
            if (found := read_json(manifest)["format"]) != FORMAT_VERSION:
                raise ResultsError(
                    f"{self.path} has format {found}, and this copjm reads format {FORMAT_VERSION}. Upgrade copjm."
                )
        return sorted(map(_read_run, listed(self.path / "runs", "*.json")), key=lambda run: run.started, reverse=True)

    @property
    def config(self) -> Config:
        """The one that ran last."""
        return self.runs[0].config

    @property
    def is_study(self) -> bool:
        return self.config.simulation is not None

    def check(self, config: Config) -> None:
        """Refuses a config whose results could not be told apart from those that are here."""
        found = {str(difference) for run in self.runs for difference in design_differences(run.config, config)}
        if found:
            listing = "; ".join(sorted(found)[:_MOST_DIFFERENCES])
            raise ConfigError(f"{self.path} holds results of a different design: {listing}. {OTHER_DESIGN}")

    def admit(self, config: Config) -> None:
        """Records the config, making the folder if need be."""
        self.check(config)
        self.add_run(Run(_without_paths(config), datetime.now(UTC).isoformat(), software_versions()))

    def add_run(self, run: Run) -> None:
        if not self.runs:
            write_json(self.path / MANIFEST, {"format": FORMAT_VERSION, "versions": software_versions()})
        content = {"versions": run.versions, "config": run.config.model_dump(mode="json", exclude_defaults=True)}
        path = self.path / "runs" / f"{digest(content)}.json"
        known = path.exists()
        write_json(path, {"started": run.started, **content})
        del self.runs
        try:
            self.check(run.config)  # two designs that start at once each see the other now
        except ConfigError:
            if not known:
                path.unlink(missing_ok=True)
            raise
        write_text(self.path / "resolved.yaml", dump_config(self.config))

    def clear(self) -> None:
        """Deletes copjm's own results, and leaves other files alone."""
        if (self.path / MANIFEST).is_file():
            for pattern in reversed(_RESULTS):  # the runs go last, so that what is left is never without its design
                for path in filter(Path.is_file, self.path.glob(pattern)):
                    path.unlink()
            (self.path / MANIFEST).unlink()
        self.__dict__.pop("runs", None)


def _read_run(path: Path) -> Run:
    with reading(path):
        content = read_json(path)
        return Run(Config.model_validate(content["config"]), str(content["started"]), dict(content["versions"]))


def _without_paths(config: Config) -> Config:
    """A folder gets passed around, and need not say where its data were kept."""
    if config.data is None:
        return config
    names = {key: Path(path).name for key in ("file", "subjects") if (path := getattr(config.data, key))}
    return config.model_copy(update={"data": config.data.model_copy(update=names)})
