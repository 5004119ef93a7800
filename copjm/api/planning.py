"""The search for a study's number of subjects."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from copjm.api.arguments import ConfigLike, Names, PathLike, config_in, folder_for, names_of, whole, workers_of
from copjm.api.studies import scope_of
from copjm.config import limits
from copjm.errors import ConfigError
from copjm.methods.loading import MethodsLike, methods_of
from copjm.parallel import Workers
from copjm.report.formats.printing import to_csv
from copjm.store.folder import Folder
from copjm.store.rows import TESTS
from copjm.study.design.grid import Scope
from copjm.study.power.search import FEWEST_SUBJECTS
from copjm.study.power.sizes import Question, find_sizes
from copjm.study.results import LEVEL
from copjm.wording import either


class Sizes(NamedTuple):
    table: pd.DataFrame
    folder: Path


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
    """For each cell and candidate, the subjects at which the test of a parameter or of tau(t) = 0 has this power."""
    question = question_of(parameter, test, target, cause, mcse, max_subjects)
    scope = scope_of(scenario, case, copula, vary=vary)
    return sizes_of(config, out, question, scope, candidate, workers_of(jobs), methods, redo, overwrite).table


def question_of(
    parameter: str | None, test: str | None, target: float, cause: str | None, mcse: float, max_subjects: int
) -> Question:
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
) -> Sizes:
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
    return Sizes(tables["power"], folder.path)
