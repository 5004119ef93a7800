"""The marker's errors, in units of sigma, from the normal scores that the copulas draw.

A score's uniform, V = Phi(score), is the error's distribution function given the subject's earlier errors:

    e_j = rho e_(j-1) + sqrt(1 - rho^2) F^-1(V_j),   rho = serial^(t_j - t_(j-1)), and 0 at the first visit

F has mean 0 and variance 1. So whatever the errors are, tau(t) stays the copula's.
"""

from dataclasses import dataclass

import numpy as np

from copjm.model.arrays import Floats, Integers, expand

_NEARLY_NORMAL = 1e-4  # a skewness below which the gamma's quantiles lose more digits than they add


@dataclass(frozen=True)
class MeasurementErrors:
    df: float | None = None
    skew: float = 0.0
    serial: float = 0.0

    @property
    def as_modelled(self) -> bool:
        return self == MeasurementErrors()

    def of(self, scores: Floats, subject: Integers, time: Floats) -> Floats:
        """At visits that are sorted by subject and then time."""
        errors = self.innovations(scores)
        if self.serial and len(scores):
            errors, place = errors.copy(), expand(np.bincount(subject))[1]
            for rows in (np.flatnonzero(place == k) for k in range(1, place.max() + 1)):
                errors[rows] = self.following(errors[rows - 1], time[rows] - time[rows - 1], errors[rows])
        return errors

    def following(self, previous: Floats, gap: Floats, innovations: Floats) -> Floats:
        """An infinite gap stands for a first visit."""
        rho = self.serial**gap
        return rho * previous + np.sqrt(1 - rho**2) * innovations

    def innovations(self, scores: Floats) -> Floats:
        """F^-1(Phi(score)), from the nearer tail."""
        from scipy.special import gammainccinv, gammaincinv, ndtr, stdtrit  # late: reading a config needs no SciPy

        if self.df:
            return -np.sign(scores) * stdtrit(self.df, ndtr(-np.abs(scores))) * np.sqrt(1 - 2 / self.df)
        if abs(self.skew) < _NEARLY_NORMAL:
            return scores
        shape, rising = 4 / self.skew**2, np.sign(self.skew) * scores
        gamma, low = np.empty_like(scores), rising < 0
        gamma[low], gamma[~low] = gammaincinv(shape, ndtr(rising[low])), gammainccinv(shape, ndtr(-rising[~low]))
        return (gamma - shape) * self.skew / 2
