"""log f(T | b, y): how likely each subject's follow-up is, given the random effects and the measurements."""

import numpy as np
import pandas as pd

from copjm.config import TRUE_MODEL
from copjm.model.copulas import Copula
from copjm.model.copulas.family import LOG_ZERO
from copjm.model.hazard import CumulativeHazard, piece_of
from copjm.model.intervals import Intervals
from copjm.model.likelihood.terms import TERM, log_terms
from copjm.model.matrices import Floats, ModelMatrices
from copjm.model.parameters import Parameters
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
        copula = entry.cell.model(entry.candidate).request.copula
        if copula.independent:
            links[entry.candidate] = copula, np.zeros(len(matrices.time))
        elif len(curve := curves[curves["candidate"] == entry.candidate]):
            links[entry.candidate] = copula, _r_at(matrices.time, curve["time"].to_numpy(), curve["tau"].to_numpy())
    return {
        name: log_densities(matrices, effects, truth.parameters, truth.spec.cuts, copula, r)
        for name, (copula, r) in links.items()
    }


def log_densities(
    matrices: ModelMatrices, effects: Floats, parameters: Parameters, cuts: tuple[float, ...], copula: Copula, r: Floats
) -> Floats:
    """With r at each visit. A censored subject has the log survival, and one whom the copula rules out has -inf."""
    n, subject, random, intervals = matrices.subjects, matrices.subject, matrices.random, Intervals.of(matrices)
    log_rates, tilt, shift = np.log(parameters.rates), parameters.gamma * effects, matrices.w @ parameters.beta2
    log_h = CumulativeHazard(matrices.time, intervals.stop, cuts, random).log(log_rates, tilt[subject]) + shift[subject]
    fitted = matrices.x @ parameters.beta1 + (random.at(matrices.time) * effects[subject]).sum(axis=1)
    residual = (matrices.y - fitted) / parameters.sigma

    total = -np.exp(CumulativeHazard(np.zeros(n), intervals.uncovered, cuts, random).log(log_rates, tilt) + shift)
    for event in (False, True):
        rows = (intervals.stop > matrices.time) & (intervals.ends_in_event == event)
        terms = log_terms(copula, log_h[rows], residual[rows], r[rows], event=event)[TERM]
        total += np.bincount(subject[rows], np.where(terms <= LOG_ZERO / 2, -np.inf, terms), n)
    log_rate = log_rates[piece_of(cuts, matrices.end)] + shift + (random.at(matrices.end) * tilt).sum(axis=1)
    return total + np.where(matrices.event, log_rate, 0)


def _r_at(times: Floats, grid: Floats, tau: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    r = 2 * np.arctanh(np.clip(tau, -_LARGEST_TAU, _LARGEST_TAU))
    return CubicSpline(grid, r)(np.clip(times, grid[0], grid[-1])) if len(grid) > 1 else np.full(len(times), r[0])
