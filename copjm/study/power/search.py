"""Chooses the sizes at which to simulate, and reads the answer from all that was simulated near it.

A test's noncentrality grows as the root of the number of subjects, so near a size g

    Phi^-1(power(n)) = a + b (sqrt(n / g) - 1).

The search is a function of the results alone. Run again, it asks for the same replicates, and finds them stored.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, log_ndtr, ndtr, ndtri

from copjm.model.arrays import Floats
from copjm.study.results import Z

FEWEST_SUBJECTS = 10
_FIRST_REPLICATES = 50
_LONGEST_JUMP = 4.0
_SIDE = 1.18  # the sizes on each side of a guess, as a ratio: far enough for a slope, near enough for a straight line
_WINDOW = 1.5  # sizes further from the guess are not in the fit
_SLOPE_SD = 2.0  # of a weak prior on b, centred on a Wald test's, which steadies the first rounds
_SURE = 0.001  # the chance of calling a size too small, or too large, when its power is the target
_MOST_ROUNDS = 40

# Given the wanted number of replicates at each of some sizes, makes them and returns the rejections among them.
Simulate = Callable[[dict[int, int]], dict[int, int]]


class Tally(NamedTuple):
    replicates: int
    rejections: int

    @property
    def power(self) -> float:
        return self.rejections / self.replicates


class Answer(NamedTuple):
    """Holds the number of subjects that a search found, or else the reason why it found none."""

    subjects: int | None = None
    lower: int | None = None  # its 95% Monte Carlo interval
    upper: int | None = None
    power: float = math.nan
    power_mcse: float = math.nan
    reason: str = ""


class _Line(NamedTuple):
    """Models the probit of the power as a straight line in the root of the size, near a guess."""

    guess: float
    coefficients: Floats
    covariance: Floats

    def probit(self, sizes: Floats | float) -> tuple[Floats, Floats]:
        """Returns the probit of the power at these sizes, and its standard error."""
        rows = _rows(np.atleast_1d(sizes), self.guess)
        return rows @ self.coefficients, np.sqrt((rows @ self.covariance * rows).sum(axis=1))

    def size_for(self, probit: float) -> float:
        """Returns the size with this probit, kept between half and twice the guess in case the line hardly rises."""
        a, b = self.coefficients
        return self.guess * float(np.clip(1 + (probit - a) / max(b, 1e-3), 0.5**0.5, 2**0.5)) ** 2


class Search:
    """Searches for the size at which the power is the target, to a Monte Carlo standard error of `mcse`."""

    def __init__(self, simulate: Simulate, target: float, mcse: float, most_subjects: int) -> None:
        self.tallies: dict[int, Tally] = {}
        self._simulate, self._target, self._mcse, self._most = simulate, target, mcse, most_subjects
        self._wanted = float(ndtri(target))

    def run(self, start: int) -> Answer:
        guess, batch = self._bracket(start), _FIRST_REPLICATES
        for _ in range(_MOST_ROUNDS):
            if answer := self._out_of_range():
                return answer
            self._add({self._size(guess * side) for side in (1 / _SIDE, _SIDE)}, batch)
            line = self._line(guess)
            size = line.size_for(self._wanted)
            _, error = self._power_at(line, size)
            inside = FEWEST_SUBJECTS <= size <= self._most and 1 / _SIDE <= size / guess <= _SIDE
            if inside and error <= self._mcse:
                return self._answer(line, math.ceil(size))
            if not FEWEST_SUBJECTS <= size <= self._most and self._power_at(line, self._size(size))[1] <= self._mcse:
                return self._out_of_range(sure=False) or self._answer(line, self._size(size))
            used = sum(tally.replicates for tally in self._near(guess).values())
            needed = used * ((error / self._mcse) ** 2 - 1) / 2
            batch = max(math.ceil(min(1.05 * needed, used)), _FIRST_REPLICATES) if inside else batch
            guess = min(max(size, FEWEST_SUBJECTS), self._most)
        reason = f"The power does not rise steadily near {guess:,.0f} subjects, so the search did not settle."
        return Answer(reason=reason)

    def _bracket(self, start: int) -> float:
        """Returns a first guess. It jumps as if the test were Wald's, until a jump is short or passes the target."""
        size, before = self._size(start), None
        while size not in self.tallies:
            self._add({size}, _FIRST_REPLICATES)
            replicates, rejections = self.tallies[size]
            noncentrality = max(float(ndtri((rejections + 0.5) / (replicates + 1))) + Z, 1e-3)
            jump = float(np.clip(((self._wanted + Z) / noncentrality) ** 2, 1 / _LONGEST_JUMP, _LONGEST_JUMP))
            if 1 / _WINDOW < jump < _WINDOW:
                return self._size(size * jump)
            if before and (jump > 1) == (before > size):
                return sorted([size, size * jump, math.sqrt(size * before)])[1]  # at most halfway back
            size, before = self._size(size * jump), size
        return size

    def _size(self, size: float) -> int:
        """Rounds a size to two digits, so that another search can often use the same fits."""
        return min(max(round(float(f"{size:.2g}")), FEWEST_SUBJECTS), self._most)

    def _add(self, sizes: set[int], replicates: int) -> None:
        wanted = {size: self.tallies.get(size, Tally(0, 0)).replicates + replicates for size in sorted(sizes)}
        self.tallies |= {size: Tally(wanted[size], count) for size, count in self._simulate(wanted).items()}

    def _near(self, guess: float) -> dict[int, Tally]:
        return {size: tally for size, tally in self.tallies.items() if 1 / _WINDOW <= size / guess <= _WINDOW}

    def _line(self, guess: float) -> _Line:
        """Fits the probit regression by Fisher scoring. Half a rejection and half a miss in all keep it finite."""
        near = self._near(guess)
        rows, (trials, hits) = _rows(np.array(list(near), dtype=float), guess), np.array(list(near.values()), float).T
        trials, hits = trials + 1 / len(near), hits + 0.5 / len(near)
        centre, prior = np.array([self._wanted, self._wanted + Z]), np.diag([0, _SLOPE_SD**-2])
        coefficients = np.array([ndtri(hits.sum() / trials.sum()), 0.0])
        for _ in range(100):
            probit = rows @ coefficients
            up, down = (np.exp(-(probit**2) / 2 - log_ndtr(sign * probit)) / np.sqrt(2 * np.pi) for sign in (1, -1))
            information = rows.T * (trials * up * down) @ rows + prior
            score = (hits * up - (trials - hits) * down) @ rows - prior @ (coefficients - centre)
            step = np.linalg.solve(information, score)
            coefficients = coefficients + step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < 1e-8:
                break
        return _Line(guess, coefficients, np.linalg.inv(information))

    def _power_at(self, line: _Line, size: float) -> tuple[float, float]:
        """Returns the power and its error. The error is that at the target, so that a lucky run cannot shrink it."""
        (probit,), (error,) = line.probit(size)
        return float(ndtr(probit)), float(error * np.exp(-(self._wanted**2) / 2) / np.sqrt(2 * np.pi))

    def _answer(self, line: _Line, subjects: int) -> Answer:
        """Adds Fieller's interval of the sizes whose power could be the target. An end beyond the fit stays empty."""
        sizes = np.arange(math.floor(line.guess / _WINDOW), math.ceil(line.guess * _WINDOW) + 1)
        probit, error = line.probit(sizes.astype(float))
        too_few = sizes[(probit + Z * error < self._wanted) & (sizes < subjects)]
        enough = sizes[(probit - Z * error >= self._wanted) & (sizes >= subjects)]
        lower, upper = int(too_few.max()) + 1 if len(too_few) else None, int(enough.min()) if len(enough) else None
        reason = "" if lower and upper else "The power rises so slowly here that the interval has an open end."
        return Answer(subjects, lower, upper, *self._power_at(line, subjects), reason)

    def _out_of_range(self, sure: bool = True) -> Answer | None:
        """Returns the answer if the most subjects are too few, or the fewest are more than enough."""
        level, top, low = _SURE if sure else 0.5, self.tallies.get(self._most), self.tallies.get(FEWEST_SUBJECTS)
        if top and bdtr(top.rejections, top.replicates, self._target) < level:
            return Answer(
                reason=f"The target cannot be reached with up to {self._most:,} subjects, where the power is "
                f"{top.power:.2f} in {top.replicates:,} replicates."
            )
        if low and bdtrc(low.rejections - 1, low.replicates, self._target) < level:
            error = math.sqrt(low.power * (1 - low.power) / low.replicates)
            reason = f"{FEWEST_SUBJECTS} subjects, the fewest that are tried, have more than the target power."
            return Answer(FEWEST_SUBJECTS, None, FEWEST_SUBJECTS, low.power, error, reason)
        return None


def _rows(sizes: Floats, guess: float) -> Floats:
    return np.column_stack([np.ones(len(sizes)), np.sqrt(sizes / guess) - 1])
