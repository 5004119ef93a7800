"""Takes a config through whatever its results folder still lacks: data sets, fits and predictions."""

import logging
from collections.abc import Collection, Mapping

from copjm.config import limits
from copjm.config.root import Config
from copjm.errors import ConfigError
from copjm.methods.calling import Method, running
from copjm.methods.loading import MethodsLike, methods_of
from copjm.parallel import Workers
from copjm.store.folder import Folder
from copjm.store.rows import replace_fits
from copjm.study.design.grid import Scope, Study, candidates_in
from copjm.study.running.datasets import store_data
from copjm.study.running.fits import fit_missing
from copjm.study.running.predictions import measure_missing
from copjm.study.running.progress import fit_counts, missing_fits, outdated_files, require_own

_log = logging.getLogger(__name__)


def simulate(config: Config, folder: Folder, scope: Scope, workers: Workers, overwrite: bool = False) -> int:
    """Draws and stores the data sets that the folder lacks, and returns their number."""
    return store_data(admitted_study(config, folder, scope, overwrite, {}), folder, scope, workers)


def fit(
    config: Config,
    folder: Folder,
    scope: Scope,
    workers: Workers,
    retry: bool = False,
    overwrite: bool = False,
    given: MethodsLike = None,
    redo: Collection[str] = (),
) -> int:
    """Makes the missing fits, and then the missing predictions. Returns the number of fits made."""
    methods = methods_of(config, given)
    if config.simulation is None:
        from copjm.analysis.analysis import analyse

        if scope != Scope(shard=scope.shard):
            raise ConfigError("Scenarios, cases, copulas and replicates belong to a study, and this is a data set.")
        # A data set is one replicate, and the first shard has it.
        require_own(redo, methods)
        with running(methods.values()):
            return analyse(config, folder, workers, retry, overwrite, scope.shard.number > 1, methods, redo)
    study = admitted_study(config, folder, scope, overwrite, methods, redo)
    with running(methods.values()):
        made = fit_missing(scope.work(study), folder, workers, methods, retry)
    if config.assessment and (config.assessment.parameters == "own" or scope.shard.count == 1):
        measure_missing(study, folder, scope, workers)  # a mean needs every shard's fits, so it waits for the summary
    return made


def catch_up(folder: Folder, workers: Workers) -> None:
    """Makes a study's predictions that were waiting for the last of its fits."""
    if not folder.is_study or not (folder.config.assessment or len(folder.runs) > 1):
        return
    if missing_fits(study := Study(folder.config), folder):
        return
    if len(folder.runs) > 1 and (abandoned := sum(count.missing for _, count in fit_counts(folder))):
        whose = "belong to cells or candidates that only an earlier one has"
        _log.warning("%s", f"The latest config is finished. The {abandoned:,} missing fits {whose}.")
    measure_missing(study, folder, Scope(), workers)


def study_of(config: Config) -> Study:
    """Returns the study with every cell built, so that a fault in the config shows now."""
    if config.simulation is None:
        raise ConfigError(f"{config.locate('data')}: this config analyses a data set. A study has a simulation block.")
    _require_room(study := Study(config))
    for cell in study.cells():
        if config.assessment:
            config.assessment.require_room(cell.generator.trial.subjects, len(config.event_kinds))
    for name, model in {model.name: model for cell in study.cells() for model in cell.models}.items():
        if model.blocks.size > limits.PARAMETERS:
            raise ConfigError(
                f"{config.locate('candidates', name)}: has {model.blocks.size:,} parameters; the limit is "
                f"{limits.PARAMETERS:,}. Use fewer strata, pieces, terms or causes."
            )
    return study


def _require_room(study: Study) -> None:
    """Refuses a grid whose parts are each within their limits, but whose product is not."""
    models = sum(len(candidates_in(study.config, key)) for key in study.keys)
    for product, count, limit in (
        ("cells x candidates", models, limits.MODELS),
        ("cells x candidates x replicates", models * study.simulation.replicates, limits.FITS),
    ):
        if count > limit:
            raise ConfigError(
                f"{study.config.locate('simulation')}: {product} make {count:,}; the limit is {limit:,}. "
                "Use fewer, or split the study."
            )


def admitted_study(
    config: Config,
    folder: Folder,
    scope: Scope,
    overwrite: bool,
    methods: Mapping[str, Method],
    redo: Collection[str] = (),
) -> Study:
    """Returns the study once its folder has recorded it. Nothing changes until the config has proved sound."""
    study = study_of(config)
    next(scope.work(study))
    if overwrite and scope.shard.count > 1:
        raise ConfigError("--overwrite would delete the other shards' results. Clear the folder before they start.")
    if overwrite and scope != Scope():
        raise ConfigError(
            "--overwrite deletes every result in the folder, not only the chosen cells or replicate. "
            "Use it for the whole study, or choose another --out."
        )
    require_own(redo, methods)
    if redo and scope != Scope():
        raise ConfigError(
            "--redo deletes all of a candidate's fits, not only the chosen shard, cells or replicate. "
            "Use it once for the whole study, with --replicates 1 to keep that short."
        )
    folder.prepare(config, overwrite)
    if outdated := outdated_files(folder, methods, redo):
        replace_fits(folder, [path for paths in outdated.values() for path in paths])
    folder.admit(config)
    return study
