"""log f(T | b, y): how likely each subject's follow-up is, given the random effects and the measurements."""

from dataclasses import replace

import numpy as np
import pandas as pd

from copjm.config import TRUE_MODEL
from copjm.model.arrays import Floats
from copjm.model.copulas.family import LOG_ZERO
from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.study.progress import CellCandidate
from copjm.study.truth import true_r

_LARGEST_TAU = 1 - 1e-9  # a mean that rounds to 1 has no r


def cell_densities(candidates: list[CellCandidate], curves: pd.DataFrame) -> dict[str, Floats]:
    """For the subjects of one cell's first data set, under the true model and each candidate's copula.

    As in the paper, the random effects and both sub-models are the true ones throughout. `curves` is the cell's part
    of the table `tau`: the mean fitted tau(t) of each candidate that has one.
    """
    cell = candidates[0].cell
    truth, (cohort, effects) = cell.generator, cell.draw(1)
    matrices = truth.design.matrices(cohort)
    links = {TRUE_MODEL: (truth.spec.copula, true_r(truth, matrices.time))}
    for entry in candidates:
        copula = entry.cell.model(entry.candidate).request.only.copula
        if copula.independent:
            links[entry.candidate] = copula, np.zeros(len(matrices.time))
        elif len(curve := curves[curves["candidate"] == entry.candidate]):
            links[entry.candidate] = copula, _r_at(matrices.time, curve["time"].to_numpy(), curve["tau"].to_numpy())
    return {
        name: log_densities(matrices, effects, replace(truth.spec, copula=copula), truth.parameters, r)
        for name, (copula, r) in links.items()
    }


def log_densities(
    matrices: ModelMatrices, effects: Floats, spec: ModelSpec, parameters: Parameters, r: Floats
) -> Floats:
    """With r at each visit. A censored subject has the log survival, and one whom the copula rules out has -inf."""
    log = ConditionalLikelihood(matrices, spec, spec.draws(parameters), r[:, None]).log(effects.T[:, :, None])[:, 0]
    return np.where(log <= LOG_ZERO / 2, -np.inf, log)


def _r_at(times: Floats, grid: Floats, tau: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    r = 2 * np.arctanh(np.clip(tau, -_LARGEST_TAU, _LARGEST_TAU))
    return CubicSpline(grid, r)(np.clip(times, grid[0], grid[-1])) if len(grid) > 1 else np.full(len(times), r[0])
