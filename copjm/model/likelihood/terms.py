"""The terms whose sum is the log of a subject's likelihood given its random effects b, and of their density:

    log f(b)                                        a `Prior` term for each effect
    + sum over measurements of log f(y | b)         `Measurement`
    + sum over causes and intervals of a term       `Interval`, whose log H sums the `Part`s of the hazard's integral

A term is a `Formula` on jets. It sees theta only through a few linear predictors, and b only through a few random
parts z'b. `kernel/slots.py` applies the chain rule to any such term.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from copjm.model import special
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.copulas import Copula
from copjm.model.copulas.family import Functions
from copjm.model.copulas.gaussian import normal_quantile
from copjm.model.hazard.function import log_part
from copjm.model.jets import Jet, Tables, composed
from copjm.model.markers import MARKER_FAMILIES, gaussian
from copjm.model.markers.family import MarkerFamily
from copjm.model.matrices import Visits


class Inputs(NamedTuple):
    predictors: list[Jet]
    random: list[Any]
    data: list[Any]
    table: Tables
    prepared: Sequence[Jet] = ()


class Sizes(NamedTuple):
    """A formula has so many of each of its `Inputs`."""

    predictors: int
    random: int
    data: int
    prepared: int = 0


class Formula(ABC):
    """A subclass is a frozen dataclass. It is compiled once for each value of its fields."""

    stages = 0  # so many of its first look-ups in tables have a loop over the nodes to themselves

    @property
    @abstractmethod
    def sizes(self) -> Sizes: ...

    @property
    def cases(self) -> Sequence[int]:
        """Terms that share their inputs may take any of these forms."""
        return (0,)

    def functions(self, df: float) -> Functions:
        """Returns the special functions that it reads from tables."""
        return {}

    def prepare(self, inputs: Inputs) -> list[Jet]:
        """Returns what is free of b and dear enough to work out once for all nodes."""
        return []

    @abstractmethod
    def term(self, case: int, inputs: Inputs) -> Jet: ...


@dataclass(frozen=True)
class Prior(Formula):
    """Given the effects before it, b_k is normal, with mean -sum_j T_kj b_j and SD s_k (see covariance.py)."""

    effects: int

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.effects, self.effects, 0)

    def term(self, case: int, inputs: Inputs) -> Jet:
        (log_sd, *row), (own, *earlier) = inputs.predictors, inputs.random
        return gaussian.log_density(own, -sum(t * b for t, b in zip(row, earlier, strict=True)), log_sd)


@dataclass(frozen=True)
class Measurement(Formula):
    """This is the log density of a marker's value, times the number of visits that it stands for."""

    family: str

    @property
    def sizes(self) -> Sizes:
        return Sizes(1 + len(MARKER_FAMILIES[self.family].ancillary), 1, 2)

    def term(self, case: int, inputs: Inputs) -> Jet:
        (fixed, *ancillary), (y, visits) = inputs.predictors, inputs.data
        family = MARKER_FAMILIES[self.family]
        return _if_measured(family, family.log_density(y, fixed + inputs.random[0], *ancillary) * visits, visits)


def _if_measured(family: MarkerFamily, jet: Jet, count: Any) -> Jet:
    """A lane with no measurement has y = 0, where a family that is not quadratic may have no finite value."""
    return jet if family.quadratic else jet.where(count > 0, 0.0)


@dataclass(frozen=True)
class Part(Formula):
    """This is the log of one part of the hazard's integral.

    Its predictors are a'alpha + w'beta2, the gammas, and the fixed part of each association that has one. The parts
    themselves are what is summed, so its derivatives are those of the part, relative to the part's size.
    """

    with_mean: tuple[bool, ...]  # for each association
    sloping: bool  # the random parts also give their rises along the part

    @property
    def sizes(self) -> Sizes:
        associations, means = len(self.with_mean), sum(self.with_mean)
        return Sizes(1 + associations + means, associations * (1 + self.sloping), 1 + means)

    def functions(self, df: float) -> Functions:
        return {"log_exprel": special.log_exprel}

    def term(self, case: int, inputs: Inputs) -> Jet:
        (rest, *others), (log_weight, *offsets), count = inputs.predictors, inputs.data, len(self.with_mean)
        gammas, fixed_parts, products = others[:count], map(operator.add, others[count:], offsets), []
        for gamma, random, with_mean in zip(gammas, inputs.random[:count], self.with_mean, strict=True):
            products.append(gamma * (next(fixed_parts) + random if with_mean else random))
        rises = list(map(operator.mul, gammas, inputs.random[count:]))
        part = log_part(rest + log_weight, products, rises, partial(inputs.table, "log_exprel"))
        return part.chain(part.value, 1.0, 1.0)


class Case(IntEnum):
    """These are the forms of an `Interval`'s term, where H is the cumulative hazard over it."""

    UNCOVERED = 0  # survived with no copula: -H
    SURVIVED = 1  # from a visit: log P(U > u | v)
    FATAL = 2  # from a visit to the event: log c(u, v) - H
    EVENT = 3  # the instant of the event, where H stands for the hazard itself: log H


@dataclass(frozen=True)
class Interval(Formula):
    """This is one cause's term for one interval of follow-up.

    The first random effect b0 leaves the hazard's integral: log H = l + kappa b0. The predictors are l and kappa, and
    then for each linked marker its fixed part, its ancillary parameters and its r(t).
    """

    copula: Copula
    families: tuple[str, ...]  # of the linked markers

    stages = 2

    @property
    def sizes(self) -> Sizes:
        of_markers, linked = sum(2 + len(MARKER_FAMILIES[name].ancillary) for name in self.families), len(self.families)
        return Sizes(2 + of_markers, 1 + linked, 2 * linked, 2 + linked)

    @property
    def cases(self) -> Sequence[int]:
        return tuple(Case) if self.families else (Case.UNCOVERED, Case.EVENT)

    def functions(self, df: float) -> Functions:
        return {"normal_quantile": normal_quantile, **copula_functions(self.copula, df)} if self.families else {}

    def prepare(self, inputs: Inputs) -> list[Jet]:
        rs, measured = [own[-1] for own in self._of_markers(inputs)], inputs.data[1::2]
        return copula_link(self.copula, rs, measured, inputs.table) if rs else []

    def copula_inputs(self, inputs: Inputs) -> tuple[Jet, list[Jet], list[Jet]]:
        """Returns log H, and each linked marker's normal score and r."""
        scores, rs = [], []
        for k, (fixed, *ancillary, r) in enumerate(self._of_markers(inputs)):
            family, (y, measured) = MARKER_FAMILIES[self.families[k]], inputs.data[2 * k : 2 * k + 2]
            score = family.normal_score(y, fixed + inputs.random[1 + k], *ancillary)
            scores.append(_if_measured(family, score, measured))
            rs.append(r)
        return inputs.predictors[0] + inputs.predictors[1] * inputs.random[0], scores, rs

    def term(self, case: int, inputs: Inputs) -> Jet:
        log_h, scores, _ = self.copula_inputs(inputs)
        if case == Case.EVENT:
            return log_h
        return copula_term(self.copula, case, log_h, scores, inputs.prepared, inputs.table)

    def _of_markers(self, inputs: Inputs) -> list[list[Jet]]:
        predictors = iter(inputs.predictors[2:])
        return [list(islice(predictors, 2 + len(MARKER_FAMILIES[name].ancillary))) for name in self.families]


@lru_cache(maxsize=32)
def copula_functions(copula: Copula, df: float) -> Functions:
    """Returns a family's special functions. They are kept, since their tables are kept by function."""
    return copula.family.functions(df)


def copula_link(copula: Copula, rs: Sequence[Jet], measured: Sequence[Any], table: Tables) -> list[Jet]:
    """Returns the family's link, and after it the weights that pool the scores of several markers."""
    links = [copula.family.link(r, table) for r in rs]
    if len(links) == 1:
        return list(links[0])
    assert copula.family.pooled is not None, "this family links one marker"
    weights, link = copula.family.pooled(links, measured)
    return [*link, *weights]


def copula_term(
    copula: Copula, case: int, log_h: Jet, scores: Sequence[Jet], link: Sequence[Jet], table: Tables
) -> Jet:
    """Returns an interval's term, from its log H, the linked markers' scores and their `copula_link`."""
    log_h = Jet(log_h.value.at_most(special.LARGEST_LOG_HAZARD).at_least(special.LEAST_LOG_HAZARD), log_h.partials)
    if case == Case.UNCOVERED:
        return -log_h.exp()
    first, second, *weights = link

    def of(log_h: Jet, score: Jet, *link: Jet) -> Jet:
        pair = (first, link[0] if link else second)
        if case == Case.FATAL:
            return copula.family.log_density(log_h, score, pair, table) - log_h.exp()
        return copula.family.log_survival(log_h, score, pair, table)

    if not weights:
        return composed(of, log_h, scores[0])
    return composed(of, log_h, sum((w * score for w, score in zip(weights, scores, strict=True)), Jet(0.0)), second)


class Intervals(NamedTuple):
    """The intervals of one `Case` are sorted by subject."""

    subject: Integers
    start: Floats
    stop: Floats
    visit: Integers  # whose copula covers each, or -1


def follow_up(visits: Visits, origin: Floats, event: Flags) -> dict[Case, Intervals]:
    """Splits the follow-up into one cause's intervals, at the visits of its linked markers."""
    uncovered, stop, fatal = visits.uncovered, visits.stop, visits.ends_in(event)

    def of_subjects(chosen: Integers, start: Floats, stop: Floats) -> Intervals:
        return Intervals(chosen, start[chosen], stop[chosen], np.full(len(chosen), -1))

    def of_visits(chosen: Integers) -> Intervals:
        return Intervals(visits.subject[chosen], visits.time[chosen], stop[chosen], chosen)

    return {
        Case.UNCOVERED: of_subjects((uncovered > origin).nonzero()[0], origin, uncovered),
        Case.SURVIVED: of_visits(((stop > visits.time) & ~fatal).nonzero()[0]),
        Case.FATAL: of_visits(fatal.nonzero()[0]),
        Case.EVENT: of_subjects(event.nonzero()[0], visits.end, visits.end),
    }
