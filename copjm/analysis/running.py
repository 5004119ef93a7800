"""Takes the analysis of a data set through whatever its results folder still lacks."""

import logging
from collections.abc import Collection, Mapping

from copjm.analysis.fitting import Analysis, fit_missing
from copjm.analysis.validation import validate_missing
from copjm.config import Config
from copjm.methods.calling import Method
from copjm.parallel import Workers
from copjm.store.folder import Folder

_log = logging.getLogger(__name__)


def analyse(
    config: Config,
    folder: Folder,
    workers: Workers,
    retry: bool,
    overwrite: bool,
    check_only: bool,
    methods: Mapping[str, Method],
    redo: Collection[str],
) -> int:
    """Returns the number of fits made."""
    analysis = Analysis(config, workers.jobs)
    for note in analysis.notes:
        _log.info("%s", note)
    for warning in analysis.warnings:
        _log.warning("%s", warning)
    analysis.require_feasible()
    if check_only:
        return 0
    folder.prepare(analysis.config, overwrite)
    analysis.check_against(folder)
    folder.admit(analysis.config)
    folder.restrict_to_readers()
    made = fit_missing(analysis, folder, workers, retry, methods, redo)
    validate_missing(analysis, folder, workers)
    return made
