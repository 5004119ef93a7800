"""Puts subjects in the kernel's lanes, and their terms in its slots.

Under marginal truncation, the likelihood of a subject who enters at L is divided by P(T > L). That divisor is the
likelihood of a copy with no measurement who is censored at L, so the copy gets a lane of its own and a weight of -1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiler.tables import packed_tables
from copjm.model.compiler.tracing import Packed, kernel, lanes_of_zeros
from copjm.model.compiler.vector import LANES, Precision
from copjm.model.likelihood.kernel.records import Terms
from copjm.model.likelihood.kernel.slots import evaluate_terms
from copjm.model.likelihood.terms import Formula
from copjm.model.matrices import ModelMatrices

_ROWS_AT_ONCE = 1 << 16  # bounds the memory that their making takes


class SubjectLanes:
    """Subjects with like follow-up share a block, which leaves few lanes empty."""

    def __init__(self, matrices: ModelMatrices, origin: Floats) -> None:
        self.origin, self._subjects, self.late = origin, matrices.subjects, (matrices.entry_times > origin).nonzero()[0]
        owner, copies = np.concatenate([np.arange(self._subjects), self.late]), np.zeros(len(self.late), np.int64)
        visits = np.bincount(np.concatenate([each.subject for each in matrices.markers]), minlength=len(owner))
        cause = np.concatenate([sum(k * each.event for k, each in enumerate(matrices.causes, start=1)), copies])
        order = np.lexsort((np.concatenate([matrices.end, matrices.entry_times[self.late]]), visits, cause))
        self.blocks = -(-len(order) // LANES)
        self.position = np.empty_like(order)  # of each subject, and then each copy
        self.position[order] = np.arange(len(order))
        self.owners = np.zeros((self.blocks, LANES), np.int64)  # a copy's is its subject, and an empty lane's the first
        self.owners.ravel()[: len(order)] = owner[order]

    def by_subject(self, lanes: Floats) -> Floats:
        """Returns a row for each subject, from an array whose first axis is of blocks and whose last is of lanes."""
        return lanes[self.position[: self._subjects] // LANES, ..., self.position[: self._subjects] % LANES]

    def contributions(self, lanes: Floats) -> Floats:
        """Returns each subject's value, less its copy's."""
        values, copies = self.by_subject(lanes), self.position[self._subjects :]
        values[self.late] -= lanes[copies // LANES, ..., copies % LANES]
        return values

    def weights(self, of_subjects: Floats, precision: Precision) -> Floats:
        weights: Floats = np.zeros((self.blocks, LANES), precision.real)
        weights.ravel()[self.position] = np.concatenate([of_subjects, -of_subjects[self.late]])
        return weights


class Placement(NamedTuple):
    """A placement says where each row of some terms goes. Each group of them has as many slots as its fullest lane."""

    first: Integers  # (groups + 1,) each group's slots
    position: Integers  # (rows,) slot x LANES + lane

    @classmethod
    def of(cls, cell: Integers, groups: int) -> "Placement":
        """`cell` is each row's group x LANES + lane. The rows of one cell are next to each other."""
        counts, first = np.bincount(cell, minlength=groups * LANES), np.zeros(groups + 1, np.int64)
        counts.reshape(groups, LANES).T.copy().max(axis=0).cumsum(out=first[1:])
        rows, starts = np.arange(len(cell)), np.empty_like(counts)
        starts[cell[::-1]] = rows[::-1]
        return cls(first, cell + (first[cell // LANES] - cell // LANES + rows - starts[cell]) * LANES)


class Fields(NamedTuple):
    """These are the inputs of some terms, with a last axis of terms, or else a number that holds for all."""

    data: Sequence[Any]
    loadings: Sequence[tuple[slice, Any]]  # for each random part, the effects that it takes, and their z
    predictors: Sequence[tuple[Any, Any]]  # for each, its parameters' places in phi, and their rows


@dataclass(frozen=True)
class TermTable:
    """A table is a formula with its inputs in slots. `Terms` explains the fields."""

    formula: Any
    first: Integers
    case: Integers
    data: Floats
    loadings: Floats
    rows: Floats
    predictor: Integers
    place: Integers
    first_part: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    df: float = np.nan

    @classmethod
    def of(
        cls,
        formula: Formula | None,
        placement: Placement,
        fields_of: Callable[[Integers], Fields],
        effects: int,
        precision: Precision,
    ) -> "TermTable":
        """Fills the slots with the fields of the rows that are placed in them."""
        slots = int(placement.first[-1])
        source = np.full(slots * LANES, -1)
        source[placement.position] = np.arange(len(placement.position))
        for start in range(0, len(source) or 1, _ROWS_AT_ONCE):
            chunk = slice(start, start + _ROWS_AT_ONCE)
            data, loadings, predictors = fields_of(source[chunk])
            if start == 0:
                first_loading, sizes = 1 + len(data), [len(places) for places, _ in predictors]
                first_row = first_loading + len(loadings) * effects
                lanes = lanes_of_zeros(first_row + sum(sizes), slots, precision=precision)
            flat, row = lanes.reshape(len(lanes), -1)[:, chunk], first_row
            for k, values in enumerate([source[chunk] >= 0, *data]):
                flat[k] = values
            for k, (taken, z) in enumerate(loadings):
                flat[first_loading + k * effects :][taken] = z
            for size, (_, rows) in zip(sizes, predictors, strict=True):
                flat[row : (row := row + size)] = rows
            flat[1:] *= flat[0]
        return cls(
            formula,
            placement.first,
            case=np.zeros(slots, np.int64),
            data=lanes[:first_loading],
            loadings=lanes[first_loading:first_row].reshape(len(loadings), effects, slots, LANES),
            rows=lanes[first_row:],
            predictor=np.arange(len(sizes)).repeat(sizes),
            place=np.array([place for places, _ in predictors for place in places], np.int64),
        )

    def terms(self, precision: Precision) -> Terms:
        """Returns the kernel's record. The formula is compiled when it is first needed."""
        inputs = self.first, self.case, self.data, self.loadings, self.rows, self.predictor, self.place, self.first_part
        return Terms._make([*_compiled(self.formula, self.df, precision), *inputs])


@lru_cache(maxsize=64)
def _compiled(formula: Formula, df: float, precision: Precision) -> tuple[int, int, Packed, Floats]:
    address = kernel(evaluate_terms, precision, formula).address
    return address, formula.sizes.predictors, packed_tables(formula.functions(df), precision), np.array([df])
