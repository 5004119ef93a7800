"""The posterior of the random effects given a history.

It is written in standard coordinates u, with b = mean + root u, in which f(b | y) is N(0, I). What remains is the
probability of having survived. `root` is upper triangular, so a random slope varies along the last axis only.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copjm.errors import FitError
from copjm.model.likelihood.terms import D_E, D_EE, D_H, D_HE, D_HH, TERM, log_terms
from copjm.model.matrices import Floats, Integers
from copjm.model.parameters import Parameters
from copjm.model.special import LARGEST_LOG_HAZARD
from copjm.prediction.history import History
from copjm.prediction.ragged import sum_by

_LOG_ZERO = -1e5  # of a rate or a hazard: finite, and small enough in size that a copula's terms keep their digits


class Draws(NamedTuple):
    """One or several values of the parameters, along the last axis."""

    beta1: Floats
    beta2: Floats
    precision: Floats  # the inverse of D
    sigma: Floats
    gamma: Floats
    log_rates: Floats
    eta: Floats

    @classmethod
    def of(cls, values: Sequence[Parameters]) -> "Draws":
        fields = [(v.beta1, v.beta2, v.D, v.sigma, v.gamma, v.rates, v.eta) for v in values]
        stacks = [np.array(field, dtype=float) for field in zip(*fields, strict=True)]
        if not all(np.isfinite(stack).all() for stack in stacks):
            raise FitError("The parameters are not all finite, so nothing can be predicted from them.")
        beta1, beta2, D, sigma, gamma, rates, eta = stacks
        log_rates = np.log(rates, where=rates != 0, out=np.full_like(rates, _LOG_ZERO))
        return cls(beta1.T, beta2.T, np.linalg.inv(D).T, sigma, gamma, log_rates.T, eta.T)


class Posterior:
    """Clouds of u or b have shape (q, m, n). With several draws, point k of a cloud goes with draw k."""

    def __init__(self, history: History, draws: Draws) -> None:
        self.history, self.draws = history, draws
        m, z, pair = len(history), history.z, history.pair
        self.offset = history.w @ draws.beta2
        self.r = history.basis @ draws.eta
        self._marginal = history.y[:, None] - history.x @ draws.beta1
        zz = sum_by(pair, z[:, :, None] * z[:, None], m).transpose(1, 2, 0)
        zy = np.stack([sum_by(pair, column[:, None] * self._marginal, m) for column in z.T]) / draws.sigma**2
        self._root = _inverse_root(zz[..., None] / draws.sigma**2 + draws.precision[:, :, None])
        self._mean = np.einsum("ijmn,jmn->imn", self._root, np.einsum("kjmn,kmn->jmn", self._root, zy))

    def take(self, pairs: Integers) -> "Posterior":
        """`pairs` are in rising order."""
        return self if len(pairs) == len(self.history) else Posterior(self.history.take(pairs), self.draws)

    def effects(self, u: Floats) -> Floats:
        q = len(u)
        return np.stack([self._mean[i] + sum(self._root[i, j] * u[j] for j in range(i, q)) for i in range(q)])

    def residuals(self, visit: Integers, b: Floats) -> Floats:
        """Standardised, for effects of shape (q, visits, n)."""
        fitted = sum(self.history.z[visit, k, None] * b[k] for k in range(len(b)))
        return (self._marginal[visit] - fitted) / self.draws.sigma

    def log_survival(self, log_h: Floats, residual: Floats, r: Floats) -> Floats:
        """The copula's log P(U > u | v), in the shape of `log_h`."""
        residual, r = (np.broadcast_to(values, log_h.shape).ravel() for values in (residual, r))
        cells = log_terms(self.history.spec.copula, np.maximum(log_h, _LOG_ZERO).ravel(), residual, r)
        return cells[TERM].reshape(log_h.shape)

    def log_density(self, u: Floats) -> Floats:
        """(m, n), up to a constant for each pair and draw."""
        total, effects = -np.square(u).sum(axis=0) / 2, self.effects(u)
        for pair, visit, exposure in self.history.stretches:
            b = effects[:, pair]
            log_h = exposure.log(self.draws.log_rates, self.draws.gamma * b) + self.offset[pair]
            if visit is None:
                terms = -hazard_of(log_h)
            else:
                terms = self.log_survival(log_h, self.residuals(visit, b), self.r[visit])
            total = total + sum_by(pair, terms, len(self.history))
        return total

    def expansion(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """For one draw and u of shape (m, q): the log density, its gradient, and minus its Hessian."""
        (m, q), (gamma,), (sigma,) = u.shape, self.draws.gamma, self.draws.sigma
        effects = self.effects(u.T[:, :, None])
        value, gradient, hessian = -np.square(u).sum(axis=1) / 2, np.zeros((m, q)), np.zeros((m, q, q))
        for pair, visit, exposure in self.history.stretches:
            b = effects[:, pair]
            tilted = exposure.tilted(self.draws.log_rates[:, 0], gamma * b[:, :, 0].T)
            log_h, h = tilted.log + self.offset[pair, 0], gamma * tilted.mean  # h and e are gradients in b
            if visit is None:
                term = d_h = -hazard_of(log_h)
                slopes = d_h[:, None] * h
                bends = slopes[:, :, None] * h[:, None]
            else:
                e, copula = self.history.z[visit] / -sigma, self.history.spec.copula
                cells = log_terms(copula, log_h, self.residuals(visit, b)[:, 0], self.r[visit, 0])[:, :, None]
                term, d_h = cells[TERM, :, 0], cells[D_H, :, 0]
                slopes = cells[D_H] * h + cells[D_E] * e
                bends = (cells[D_HH] * h + cells[D_HE] * e)[:, :, None] * h[:, None]
                bends += (cells[D_HE] * h + cells[D_EE] * e)[:, :, None] * e[:, None]
            value += sum_by(pair, term, m)
            gradient += sum_by(pair, slopes, m)
            hessian += sum_by(pair, bends + (gamma**2 * d_h)[:, None, None] * tilted.covariance, m)
        root = self._root[..., 0].transpose(2, 0, 1)
        return value, np.einsum("mij,mi->mj", root, gradient) - u, np.eye(q) - root.mT @ hessian @ root


def hazard_of(log_h: Floats) -> Floats:
    return np.exp(np.minimum(log_h, LARGEST_LOG_HAZARD))


def _inverse_root(precision: Floats) -> Floats:
    """The upper triangular R with R R' = precision^-1. The matrices are the first two axes: LAPACK is slow on many."""
    q, lower, root = len(precision), np.zeros_like(precision), np.zeros_like(precision)
    for i in range(q):
        for j in range(i + 1):
            rest = precision[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
        root[i, i] = 1 / lower[i, i]
        for j in range(i):
            root[j, i] = -sum(lower[i, k] * root[j, k] for k in range(j, i)) * root[i, i]
    return root
