"""True coefficients, restated for a candidate that has other terms."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from copjm.data.formulas.design import Design
from copjm.model.arrays import Floats
from copjm.model.matrices import ModelMatrices
from copjm.simulation.generator import DataGenerator

Terms = tuple[str, ...]

INTERCEPT = "Intercept"
IN_THE_SPAN = 1e-9  # the largest relative gap between a true curve and its best copy in the candidate's basis
_DIGITS = 10  # the rest of a solution is rounding error


class Translator:
    """From the true design to a candidate's. Their columns are compared on the pilot cohort, if names do not tell."""

    def __init__(self, generator: DataGenerator, design: Design) -> None:
        """Each has one cause."""
        self.generator, self.true_design, self.design = generator, generator.design.only, design

    @cached_property
    def samples(self) -> tuple[ModelMatrices, ModelMatrices]:
        """The truth's, and the candidate's."""
        pilot = self.generator.trial.pilot()
        return self.true_design.matrices(pilot), self.design.matrices(pilot)

    def translated(self, values: Floats, old: Terms, new: Terms, columns: Callable[[ModelMatrices], Floats]) -> Floats:
        """Terms written another way, such as center(time), give the same curve with other coefficients."""
        if set(old) <= set(new) or set(new) <= set(old):
            return matched(values, old, new)
        exact = in_basis(columns(self.samples[1]), columns(self.samples[0]) @ values)
        return matched(values, old, new) if exact is None else exact


def matched(values: Floats, true_terms: Terms, terms: Terms) -> Floats:
    """An added term is truly 0, unless it may stand in for one that was left out. That also moves the intercept."""
    by_term = dict(zip(true_terms, values, strict=True))
    if set(true_terms) <= set(terms) or set(terms) <= set(true_terms):
        return np.array([by_term.get(term, 0.0) for term in terms])
    return np.array([np.nan if term == INTERCEPT else by_term.get(term, np.nan) for term in terms])


def in_basis(basis: Floats, curve: Floats) -> Floats | None:
    """The coefficients that give exactly this curve, if there is one such set."""
    if not np.isfinite(curve).all():
        return None
    units = np.abs(basis).max(axis=0, initial=np.finfo(float).tiny)
    found, _, rank, _ = np.linalg.lstsq(basis / units, curve)
    gap = np.abs(basis / units @ found - curve).max()
    if rank < basis.shape[1] or gap > IN_THE_SPAN * np.abs(curve).max():
        return None
    found[np.abs(found) < IN_THE_SPAN * np.abs(curve).max()] = 0
    return np.array([float(f"{value:.{_DIGITS}g}") for value in found / units])
