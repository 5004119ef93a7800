"""Runs configs and reads their results folders. pandas is imported late, since fitting a study does without it."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from copjm.api.arguments import (
    ConfigLike,
    Names,
    PathLike,
    config_in,
    config_of,
    folder_for,
    names_of,
    stored_folder,
    whole,
    workers_of,
)
from copjm.config import limits
from copjm.config.study.vary import read_level
from copjm.config.yaml_files import from_python
from copjm.errors import ConfigError
from copjm.methods.loading import MethodsLike, methods_of
from copjm.parallel import Progress, Workers, no_progress
from copjm.store.folder import Folder
from copjm.store.rows import FIT_GROUP, TESTS
from copjm.study import running
from copjm.study.design.grid import Scope, Shard, Study
from copjm.study.running.progress import FitCounts, fit_counts
from copjm.wording import either

if TYPE_CHECKING:
    import pandas as pd

    from copjm.report.summary import Summary
    from copjm.study.power.sizes import Question
    from copjm.study.running.imports import Imported

_log = logging.getLogger(__name__)


def simulate(
    config: ConfigLike,
    replicate: int = 1,
    *,
    scenario: str | None = None,
    case: str | None = None,
    copula: str | None = None,
    vary: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Draws one of a study's data sets, with a row a visit. Name the cell where the study has several."""
    return data_set(running.study_of(config_of(config)), scope_of(scenario, case, copula, vary=vary), replicate)


def data_set(study: Study, scope: Scope, replicate: int) -> pd.DataFrame:
    from copjm.study.design.tables import only_cell

    return only_cell(study, scope).draw(whole(replicate, "The replicate", 1, limits.REPLICATES))[0].frame()


def import_estimates(out: PathLike, estimates: pd.DataFrame | PathLike, *, replace: bool = False) -> int:
    """Adds estimates made elsewhere to a study's results folder, and returns the number of fits."""
    return imported(out, estimates, replace).fits


def imported(out: PathLike, estimates: pd.DataFrame | PathLike, replace: bool) -> Imported:
    from copjm.data.loading import source_of  # late, with the readers of files
    from copjm.study.running import imports

    done = imports.import_estimates(stored_folder(out)[0], source_of(estimates), replace)
    for note in done.notes:
        _log.warning("%s", note)
    return done


def run(
    config: ConfigLike,
    out: PathLike | None = None,
    *,
    replicates: int | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    figures: bool = True,
    methods: MethodsLike = None,
    redo: Names = None,
) -> Summary:
    """Fits whatever `out` still lacks, and summarizes it. `config` is a YAML file, or a mapping with the same keys.

    `methods` has the functions that candidates name as their `method`: a mapping, or a Python file.
    """
    folder = folder_for(config, out)
    loaded = config_in(folder, config, replicates, overwrite)
    folder.refuse_clashes_of_summary(loaded, figures)
    running.fit(loaded, folder, Scope(), workers_of(jobs), False, overwrite, methods, names_of(redo))
    summary = _tables_in(folder, workers_of(jobs))
    write_report(summary, figures, jobs)
    return summary


def summarize(out: PathLike, *, jobs: int | None = None, figures: bool = True) -> Summary:
    """Writes a results folder's tables, figures and report, and returns the tables."""
    summary = tables_of(out, jobs=jobs, figures=figures)
    write_report(summary, figures, jobs)
    return summary


def status(out: PathLike) -> pd.DataFrame:
    """Counts the fits that are done, failed and missing, for each candidate in each cell."""
    return status_of(stored_folder(out)[0])


def status_of(folder: Folder) -> pd.DataFrame:
    import pandas as pd

    from copjm.study.design.tables import factor_table, with_factors

    if folder.is_study:
        rows = [(*entry.group, *n) for entry, n in fit_counts(folder)]
        counts = pd.DataFrame(rows, columns=[*FIT_GROUP, *FitCounts._fields])
        return with_factors(counts, factor_table(run.config for run in folder.runs))
    from copjm.analysis.fitted import stored_candidates

    converged = {name: fitted.fit.converged for name, fitted in stored_candidates(folder).items()}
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
    vary: Mapping[str, Any] | Iterable[str] | None = None,
) -> Scope:
    part = Shard() if shard is None else Shard.parse(shard)
    return Scope(names_of(scenarios), names_of(cases), names_of(copulas), replicate, part, tuple(_levels(vary)))


def _levels(vary: Mapping[str, Any] | Iterable[str] | None) -> Iterator[tuple[str, str]]:
    """Reads the levels of `vary` from a mapping, or from flags such as subjects=100."""
    if isinstance(vary, Mapping):
        vary = [
            f"{factor}={value if isinstance(value, str) else json.dumps(value)}"
            for factor, value in from_python(vary).items()
        ]
    for text in names_of(vary):
        factor, equals, value = text.rpartition("=")
        if not equals:
            raise ConfigError(f"--vary takes a key and its value, such as subjects=100, not '{text}'.")
        yield factor.strip(), read_level(value)


def tables_of(
    source: PathLike,
    out: PathLike | None = None,
    jobs: int | None = None,
    progress: Progress = no_progress,
    figures: bool = True,
) -> Summary:
    """Writes the CSV tables alone. It refuses first if the report or a figure would replace a user's file."""
    folder, config = stored_folder(source, out)
    if config and (
        config.assessment != folder.config.assessment or set(config.candidates) - set(folder.config.candidates)
    ):
        _log.warning("%s has changed since it last ran. `copjm run` adds what is new.", source)
    folder.refuse_clashes_of_summary(folder.config, figures)
    return _tables_in(folder, workers_of(jobs, progress))


def _tables_in(folder: Folder, workers: Workers) -> Summary:
    from copjm.report.publishing import summarize

    running.catch_up(folder, workers)
    return summarize(folder)


def write_report(summary: Summary, figures: bool, jobs: int | None) -> None:
    from copjm.report.publishing import publish

    publish(summary, figures, workers_of(jobs))


def power(
    config: ConfigLike,
    out: PathLike | None = None,
    *,
    parameter: str | None = None,
    test: str | None = None,
    target: float = 0.8,
    cause: str | None = None,
    mcse: float = 0.007,
    max_subjects: int = 10_000,
    candidate: Names = None,
    scenario: Names = None,
    case: Names = None,
    copula: Names = None,
    vary: Mapping[str, Any] | None = None,
    methods: MethodsLike = None,
    redo: Names = None,
    jobs: int | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Finds, for each cell and candidate, the subjects that give a test of a parameter or of tau this power."""
    question = question_of(parameter, test, target, cause, mcse, max_subjects)
    scope = scope_of(scenario, case, copula, vary=vary)
    return sizes_of(config, out, question, scope, candidate, workers_of(jobs), methods, redo, overwrite)[0]


def question_of(
    parameter: str | None, test: str | None, target: float, cause: str | None, mcse: float, max_subjects: int
) -> Question:
    from copjm.study.power.search import FEWEST_SUBJECTS
    from copjm.study.power.sizes import Question
    from copjm.study.results import LEVEL

    if (parameter is None) == (test is None):
        raise ConfigError("Say what to test: either --parameter, such as surv.treated, or --test lr for tau(t) = 0.")
    if test is not None and test not in TESTS:
        raise ConfigError(f"--test must be {either(TESTS)}, not {test!r}.")
    if cause is not None and test is None:
        raise ConfigError(f"--cause goes with --test. A parameter's name has its cause in it: {cause}.{parameter}.")
    for name, value, low, high in (("--target", target, 2 * LEVEL, 0.99), ("--mcse", mcse, 0.0005, 0.05)):
        if not isinstance(value, Real) or not low <= value <= high:
            raise ConfigError(f"{name} must be a share from {low:g} to {high:g}, not {value!r}.")
    most = whole(max_subjects, "--max-subjects", 2 * FEWEST_SUBJECTS, limits.SUBJECTS)
    return Question(float(target), parameter, test, cause, float(mcse), most)


def sizes_of(
    source: ConfigLike,
    out: PathLike | None,
    question: Question,
    scope: Scope,
    candidates: Names,
    workers: Workers,
    given: MethodsLike,
    redo: Names,
    overwrite: bool,
) -> tuple[pd.DataFrame, Path]:
    """Runs the search, and returns its table and the folder that holds it."""
    from copjm.report.formats.printing import to_csv
    from copjm.study.power.sizes import find_sizes

    study = folder_for(source, out)
    folder = Folder(study.path / "power") if overwrite else Folder(study.path / "power", study.defaults)
    config = config_in(folder, source, overwrite=overwrite)
    if any(factor == "subjects" for factor, _ in scope.levels):
        raise ConfigError("The search chooses the number of subjects, so --vary cannot.")
    methods = methods_of(config, given, names_of(candidates))
    folder.files.refuse_clashes(folder.path / "tables" / name for name in ("power.csv", "sizes.csv"))
    tables = find_sizes(
        config, folder, question, scope, names_of(candidates), workers, methods, names_of(redo), overwrite
    )
    for name, table in tables.items():
        folder.files.write_text(folder.path / "tables" / f"{name}.csv", to_csv(table))
    return tables["power"], folder.path
