"""log f(T | b, y): how likely each subject's follow-up is, given the random effects and the measurements."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from copjm.config.candidates import TRUE_MODEL
from copjm.model.arrays import Floats
from copjm.model.copulas.family import LOG_ZERO
from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.report.grouping import CauseKey, by_key
from copjm.study.running.progress import CellCandidate

_LARGEST_TAU = 1 - 1e-9  # a mean that rounds to 1 has no r


def cell_densities(candidates: list[CellCandidate], curves: pd.DataFrame) -> dict[str, Floats]:
    """Returns log f(T | b, y) in a cell's first data set, under the true copulas and under each candidate's.

    As in the paper, the random effects and both sub-models are the true ones throughout. `curves` is the cell's part
    of the table `tau`: the mean fitted tau(t) of each candidate and cause that has one. No candidate may pool or censor
    causes.
    """
    cell, fitted = candidates[0].cell, by_key(curves)
    truth, (cohort, effects) = cell.generator, cell.draw(1)
    matrices = truth.design.matrices(cohort)
    found = {TRUE_MODEL: log_densities(matrices, effects, truth.spec, truth.parameters)}
    for entry in candidates:
        requests = entry.cell.model(entry.candidate).request.causes
        own = [fitted.get(CauseKey(entry.candidate, each.name)) for each in requests]
        if all(each.copula.independent or curve is not None for each, curve in zip(requests, own, strict=True)):
            causes = [replace(true, copula=each.copula) for true, each in zip(truth.spec.causes, requests, strict=True)]
            r = [_r_at(matrices.visits(each.linked).time, curve) for each, curve in zip(causes, own, strict=True)]
            spec = replace(truth.spec, causes=tuple(causes))
            found[entry.candidate] = log_densities(matrices, effects, spec, truth.parameters, r)
    return found


def log_densities(
    matrices: ModelMatrices, effects: Floats, spec: ModelSpec, parameters: Parameters, r: Sequence[Floats] = ()
) -> Floats:
    """Returns each subject's log density, or log survival if censored, or -inf if a copula rules the subject out.

    `r` may give each cause's r(t) at the visits of its one linked marker, in place of the model's own.
    """
    likelihood = ConditionalLikelihood(matrices, spec, spec.draws(parameters), [each[None, :, None] for each in r])
    log = likelihood.log(effects.T[:, :, None])[:, 0]
    return np.where(log <= LOG_ZERO / 2, -np.inf, log)


def _r_at(times: Floats, curve: pd.DataFrame | None) -> Floats:
    from scipy.interpolate import CubicSpline

    if curve is None:
        return np.zeros(len(times))
    grid, tau = curve["time"].to_numpy(), curve["tau"].to_numpy()
    r = 2 * np.arctanh(np.clip(tau, -_LARGEST_TAU, _LARGEST_TAU))
    return CubicSpline(grid, r)(np.clip(times, grid[0], grid[-1])) if len(grid) > 1 else np.full(len(times), r[0])
