"""What one config still asks of a folder, whatever other configs have run into it."""

from typing import NamedTuple

import numpy as np

from copjm.store.folder import Folder
from copjm.store.rows import stored_fits, stored_metrics
from copjm.study.grid import Study, candidates_in
from copjm.study.prediction_metrics import replicates_in, unmeasured_sets
from copjm.study.scope import Scope, Shard


class Remaining(NamedTuple):
    fits: int
    shards: list[int]  # those that have something to fit or to predict


def remaining(study: Study, folder: Folder, shard_count: int = 1) -> Remaining:
    fits, stored, prediction = stored_fits(folder), stored_metrics(folder), study.config.prediction
    count, busy = 0, set()
    for cell, numbers, owners in Scope(shard=Shard(1, shard_count)).dealt(study):
        due = np.zeros(len(numbers), dtype=bool)
        for model in cell.models:
            missing = ~np.isin(numbers, fits.read((*cell.key, model.name), [])["replicate"].to_numpy())
            count, due = count + int(missing.sum()), due | missing
        if prediction and prediction.parameters == "own":  # the summary predicts with mean estimates
            due |= np.isin(numbers, replicates_in(unmeasured_sets(study, cell, numbers, fits, stored)))
        busy.update(np.unique(owners[due]).tolist())
    return Remaining(count, sorted(busy))


def missing_fits(study: Study, folder: Folder) -> int:
    fits, planned = stored_fits(folder), study.simulation.replicates
    return sum(
        planned - int(np.count_nonzero(fits.read((*key, name), [])["replicate"].to_numpy() <= planned))
        for key in study.keys
        for name in candidates_in(study.config, key)
    )
