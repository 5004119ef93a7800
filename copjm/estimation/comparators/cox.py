"""Maximises Cox's partial likelihood, with Efron's ties.

With w = exp(x'beta), the j-th of the d deaths at one time, counted from 0, adds

    x'beta - log(sum of w over the risk set - j / d x sum of w over those deaths).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf

from copjm.estimation.comparators.risk_sets import Blocks, RiskSets
from copjm.estimation.fit import Failure, Fault, NoEstimates, Status
from copjm.estimation.newton import ExactNewton
from copjm.model.arrays import Floats

_COLLINEAR = 1e-10  # the share of a column's mean square that the risk sets and the earlier columns must leave
_RUNAWAY = 1e-2  # in SDs of the covariate: a step this long that gains nothing is on its way to infinity


class _Terms:
    """Holds what one block of event times adds to the partial likelihood and its derivatives."""

    def __init__(self, sets: RiskSets, beta: Floats) -> None:
        self._sets, self._sums, time = sets, sets.sums(beta), sets.death_time
        self._deaths, self._w = np.bincount(time), np.exp(self._sums.log_dead)
        self._firsts = np.cumsum(self._deaths) - self._deaths
        self._share = (np.arange(len(time)) - self._firsts[time]) / self._deaths[time]
        of_dead = self._by_time(np.vstack([self._w, self._w * sets.dead_x]))
        totals = self._sums.totals[:, time] - self._share * of_dead[:, time]
        self._jumps, self._means = 1 / totals[0], totals[1:] / totals[0]  # for each death
        self.loglik = (self._sums.log_dead - np.log(totals[0])).sum()
        self.gradient = (sets.dead_x - self._means).sum(axis=1)
        self.squares = self._sums.squares(self._by_time(self._jumps))
        self.squares -= (sets.dead_x * self._while_out(self._jumps)) @ sets.dead_x.T
        self.information = self.squares - self._means @ self._means.T

    def score_residuals(self) -> Floats:
        """Returns each row's part of the gradient, as (covariates, rows)."""
        sets, jumps, moments = self._sets, self._jumps, self._jumps * self._means
        residuals = -self._sums.by_row(self._by_time(jumps), self._by_time(moments))
        residuals[:, sets.dead] += sets.dead_x - (self._by_time(self._means) / self._deaths)[:, sets.death_time]
        residuals[:, sets.dead] += sets.dead_x * self._while_out(jumps) - self._while_out(moments)
        return residuals

    def _while_out(self, by_death: Floats) -> Floats:
        """Returns each death's w times a sum over its ties, weighted by how far it has left the risk set."""
        return self._w * self._by_time(by_death * self._share)[..., self._sets.death_time]

    def _by_time(self, by_death: Floats) -> Floats:
        return np.add.reduceat(by_death, self._firsts, axis=-1)


class _PartialLikelihood:
    def __init__(self, blocks: Blocks, theta: Floats) -> None:
        self.theta, self.loglik, self.gradient = theta, 0.0, np.zeros(len(theta))
        self.information, self.squares = np.zeros((2, len(theta), len(theta)))
        for terms in (_Terms(sets, theta) for sets in blocks()):
            self.loglik += float(terms.loglik)
            self.gradient += terms.gradient
            self.information += terms.information
            self.squares += terms.squares
        self.hessian = -self.information


class CoxModel:
    """Fits the model, or raises NoEstimates with a reason that names one of the `terms`."""

    def __init__(self, blocks: Blocks, terms: Sequence[str], events: int) -> None:
        self._blocks, null = blocks, _PartialLikelihood(blocks, np.zeros(len(terms)))
        if (redundant := _first_redundant(null)) is not None:
            reason = (
                f"In the Cox model, {terms[redundant]} differs among those at risk only as the terms before it do, or "
                "not at all. Remove a term, merge levels, or use more events."
            )
            raise NoEstimates(Failure(Status.SINGULAR, Fault.COLLINEAR, reason))
        search = ExactNewton(partial(_PartialLikelihood, blocks), null)
        (status, last), self._point = search.run(), search.point
        lengths = np.abs(last.step) * np.sqrt(null.information.diagonal() / events)
        if status is not Status.CONVERGED or lengths.max() > _RUNAWAY or _first_redundant(self._point) is not None:
            sizes = np.abs(self._point.theta) * np.sqrt(null.information.diagonal())
            reason = (
                f"In the Cox model, the coefficient of {terms[int(sizes.argmax())]} runs to infinity, as when a "
                "group has no events. Remove the term, merge levels, or use more events."
            )
            raise NoEstimates(Failure(Status.BOUNDARY, Fault.RUNS_OFF, reason))
        self.estimates, self.loglik = self._point.theta, self._point.loglik

    def covariance(self, sandwich: bool, subjects: int) -> Floats:
        """Returns the estimates' covariance. The sandwich is Lin and Wei's, with each subject as one cluster."""
        inverse = np.linalg.inv(self._point.information).astype(float)
        if not sandwich:
            return inverse
        scores = np.zeros((len(inverse), subjects))
        for sets in self._blocks():
            scores += [
                np.bincount(sets.subject, each, subjects) for each in _Terms(sets, self.estimates).score_residuals()
            ]
        return inverse @ scores @ scores.T @ inverse


def _first_redundant(point: _PartialLikelihood) -> int | None:
    triangle, fault = dpotrf(point.information)
    redundant = np.square(triangle.diagonal()) <= _COLLINEAR * point.squares.diagonal()
    redundant[fault - 1] |= fault > 0
    return int(redundant.argmax()) if redundant.any() else None
