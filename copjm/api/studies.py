"""Configs and their results folders."""

import logging
from typing import TYPE_CHECKING

import pandas as pd

from copjm.api.arguments import (
    ConfigLike,
    Names,
    PathLike,
    config_of,
    folder_for,
    names_of,
    stored_folder,
    whole,
    workers_of,
)
from copjm.config import limits
from copjm.errors import ConfigError
from copjm.parallel import Progress
from copjm.store.folder import Folder
from copjm.store.rows import FIT_GROUP
from copjm.study import running
from copjm.study.progress import FitCounts, fit_counts
from copjm.study.scope import Scope, Shard

if TYPE_CHECKING:
    from copjm.report.summary import Summary

_log = logging.getLogger(__name__)


def simulate(
    config: ConfigLike,
    replicate: int = 1,
    *,
    scenario: str | None = None,
    case: str | None = None,
    copula: str | None = None,
) -> pd.DataFrame:
    """One of a study's data sets, with a row a visit. Name the scenario, case or copula where it has several."""
    study = running.study_of(config_of(config))
    keys = scope_of(scenario, case, copula).keys(study.keys)
    for place, kind in enumerate(keys[0]._fields):
        if len(names := dict.fromkeys(key[place] for key in keys)) > 1:
            raise ConfigError(f"The study has several cells. Choose a {kind} from: {', '.join(names)}.")
    return study.cell(keys[0]).draw(whole(replicate, "The replicate", 1, limits.REPLICATES))[0].frame()


def run(
    config: ConfigLike,
    out: PathLike | None = None,
    *,
    replicates: int | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    figures: bool = True,
) -> "Summary":
    """Fits whatever `out` still lacks, and summarizes it. `config` is a YAML file, or a mapping with the same keys."""
    folder = folder_for(config, out)
    running.fit(config_of(config, replicates), folder, Scope(), workers_of(jobs), overwrite=overwrite)
    return summarize(folder.path, jobs=jobs, figures=figures)


def summarize(out: PathLike, *, jobs: int | None = None, figures: bool = True) -> "Summary":
    """Writes a results folder's tables, figures and report, and returns the tables."""
    summary = tables_of(out, jobs=jobs)
    write_report(summary, figures, jobs)
    return summary


def status(out: PathLike) -> pd.DataFrame:
    """How many fits are done, failed and missing, for each candidate in each cell."""
    return status_of(stored_folder(out)[0])


def status_of(folder: Folder) -> pd.DataFrame:
    if folder.is_study:
        return pd.DataFrame(
            [(*entry.group, *n) for entry, n in fit_counts(folder)], columns=[*FIT_GROUP, *FitCounts._fields]
        )
    from copjm.analysis.fitted import stored_models

    converged = {name: fitted.fit.converged for name, fitted in stored_models(folder).items()}
    rows = [
        (name, *(int(converged.get(name) is state) for state in (True, False, None)))
        for name in folder.config.candidates | converged
    ]
    return pd.DataFrame(rows, columns=["candidate", *FitCounts._fields])


def scope_of(
    scenarios: Names = None,
    cases: Names = None,
    copulas: Names = None,
    replicate: int | None = None,
    shard: str | None = None,
) -> Scope:
    part = Shard() if shard is None else Shard.parse(shard)
    return Scope(names_of(scenarios), names_of(cases), names_of(copulas), replicate, part)


def tables_of(
    source: PathLike, out: PathLike | None = None, jobs: int | None = None, progress: Progress | None = None
) -> "Summary":
    """The quick half of a summary."""
    from copjm.report.summarizing import summarize

    folder, config = stored_folder(source, out)
    if config and (
        config.assessment != folder.config.assessment or set(config.candidates) - set(folder.config.candidates)
    ):
        _log.warning("%s has changed since it last ran. `copjm run` adds what is new.", source)
    running.catch_up(folder, workers_of(jobs, progress))
    return summarize(folder)


def write_report(summary: "Summary", figures: bool, jobs: int | None) -> None:
    from copjm.report.publishing import publish

    publish(summary, figures, workers_of(jobs))
