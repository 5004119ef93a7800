"""The inputs of each kind of term, made from model matrices and put in tables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiler.vector import LANES, Precision
from copjm.model.covariance import Covariance
from copjm.model.hazard.function import Hazard
from copjm.model.hazard.time_rule import Panels, TimeRule
from copjm.model.likelihood.kernel.lanes import Fields, Placement, SubjectLanes, TermTable
from copjm.model.likelihood.terms import Case, Interval, Intervals, Measurement, Part, Prior, follow_up
from copjm.model.matrices import ModelMatrices, Visits
from copjm.model.parameters import Role
from copjm.model.spec import CauseSpec, MarkerSpec
from copjm.model.tau import TauBasis

_NO_PIVOT = 1e-26  # of what earlier columns explain of a column's squares: less is rounding error

Places = dict[Role, list[int]]  # in phi, of one marker's or cause's parameters


@lru_cache(maxsize=32)
def prior_table(covariance: Covariance, places: tuple[int, ...], blocks: int, precision: Precision) -> TermTable:
    """Every lane has a term for each effect, so that an empty lane's integral is finite too."""
    q, (rows, columns) = covariance.effects, covariance.in_theta
    entries = [rows == columns, *((columns == j) & (rows > j) for j in range(q - 1))]  # of T, for each predictor

    def fields_of(terms: Integers) -> Fields:
        own, effect = terms % q, np.arange(q)[:, None]
        loadings = [(slice(q), effect == which) for which in (own, *range(q - 1))]
        return Fields([], loadings, [(np.compress(each, places), rows[each, None] == own) for each in entries])

    return TermTable.of(Prior(q), Placement.of(np.arange(blocks * LANES).repeat(q), blocks), fields_of, q, precision)


class MarkerInputs:
    """One marker gives the inputs of its measurements' terms, and its part of those of a copula."""

    def __init__(self, matrices: ModelMatrices, position: int, spec: MarkerSpec, places: Places) -> None:
        self.matrices, self.spec, self.places = (marker := matrices.markers[position]), spec, places
        self._in_b, self._effects, self._subjects = matrices.in_b[position], matrices.effects, matrices.subjects
        # The rows are x, with its constant columns as one, then z and y. Each ends in a 0, for a missing measurement.
        level, fixed = min(marker.constant, 1), len(places[Role.MARKER])
        self.columns = columns = np.zeros((fixed + marker.random.size + 1, len(marker.y) + 1))
        columns[:level, :-1], columns[level:fixed, :-1] = 1.0, marker.x[:, marker.constant :].T
        columns[fixed:-1, :-1], columns[-1, :-1] = marker.z.T, marker.y

    def fields(self, columns: Floats) -> Fields:
        fixed = self.places[Role.MARKER]
        predictors = [(fixed, columns[: len(fixed)]), *(([place], 1.0) for place in self.places[Role.ERROR])]
        return Fields([columns[-1]], [(self._in_b, columns[len(fixed) : -1])], predictors)

    def measurements(self, lanes: SubjectLanes, precision: Precision) -> TermTable:
        subject, columns, visits = self.matrices.subject, self.columns, np.ones(len(self.matrices.y))
        if self.spec.family.quadratic:
            measured, (subject, row) = np.bincount(subject), self._factors.diagonal().nonzero()
            visits = measured[subject] / np.bincount(subject)[subject]
            columns = self._factors[row, :, subject].T / np.sqrt(visits)

        def fields_of(rows: Integers) -> Fields:
            fields = self.fields(columns.take(rows, axis=1))
            return fields._replace(data=[*fields.data, visits[rows]])

        placement = Placement.of(lanes.position[subject], lanes.blocks)
        return TermTable.of(Measurement(self.spec.family_name), placement, fields_of, self._effects, precision)

    def z_products(self) -> Floats:
        """Returns Z'[Z y], with shape (q, q + 1, subjects), for those who have a measurement."""
        factors = self._factors[:, len(self.places[Role.MARKER]) :]
        return np.einsum("kin,kjn->ijn", factors[:, :-1], factors)[..., factors[:, 0].any(axis=0)]

    @cached_property
    def _factors(self) -> Floats:
        """Each subject's triangular factor of its columns has a few rows, with the same squares as all its visits.

        It comes from modified Gram-Schmidt, since a spline at a few visits has cross-products too near singular.
        """
        columns, subject, size = self.columns.copy(), self.matrices.subject, len(self.columns)
        counts = np.bincount(subject, minlength=self._subjects)
        factors, first = np.zeros((size, size, len(counts))), counts.cumsum() - counts
        for i in range(size):
            products = np.add.reduceat(columns[i] * columns[i:], first, axis=1) * (counts > 0)
            explained = np.einsum("kn,kn->n", factors[:i, i], factors[:i, i])
            square = np.where(products[0] > explained * _NO_PIVOT, products[0], np.inf)
            factors[i, i:] = products / np.sqrt(square)
            columns[i + 1 :, :-1] -= (products[1:] / square).repeat(counts, axis=1) * columns[i, :-1]
        return factors


class _Split(NamedTuple):
    """This says how follow-up is split: at which markers' visits, and how finely for the hazard's integral."""

    linked: tuple[int, ...]
    halvings: int
    precision: Precision


class _PlacedIntervals(NamedTuple):
    """A cause's intervals have these slots and parts, whatever its copula and tau are."""

    placement: Placement  # with a group for each case of each block
    visit: Integers  # of each interval
    first_part: Integers
    parts: TermTable


class CauseInputs:
    """One cause gives the inputs of its intervals and of their parts. It keeps what its models are likely to share."""

    def __init__(
        self,
        hazard: Hazard,
        places: Places,
        markers: Sequence[MarkerInputs],
        lanes: SubjectLanes,
        offsets: tuple[Floats, Floats],
    ) -> None:
        """`offsets` are the shift and this cause's levels of a `Centring`."""
        self.hazard, self._places, self._markers, self._lanes, self._offsets = hazard, places, markers, lanes, offsets
        self._kept: dict[Any, tuple[Any, Any]] = {}

    def tables(
        self, spec: CauseSpec, first_eta: int, halvings: int, precision: Precision
    ) -> tuple[TermTable, TermTable]:
        """Returns the intervals and their parts."""
        split = _Split(spec.linked, 0 if self.hazard.closed_form else halvings, precision)
        table = self._memoised(self._intervals, split, spec.tau, first_eta, cache_key=split)
        formula = Interval(spec.copula.without_df, tuple(self._markers[k].spec.family_name for k in spec.linked))
        return replace(table, formula=formula, df=spec.copula.df_or_nan), self._placed(split).parts

    def tau_functions(self, spec: CauseSpec) -> Floats:
        """Returns the basis of r(t), with a row for each visit of the linked markers."""
        return self._memoised(self._basis, spec.linked, spec.tau)

    def _memoised(self, make: Callable[..., Any], *arguments: Any, cache_key: Any = None) -> Any:
        """Returns make(*arguments), and keeps the latest result, since families are fitted in turn."""
        if (key := (make.__name__, cache_key)) not in self._kept or self._kept[key][0] != arguments:
            self._kept[key] = arguments, make(*arguments)
        return self._kept[key][1]

    def _visits(self, linked: tuple[int, ...]) -> Visits:
        return self._memoised(self.hazard.matrices.visits, linked, cache_key=linked)

    def _basis(self, linked: tuple[int, ...], tau: TauBasis) -> Floats:
        return tau.at(self._visits(linked).time)

    def _placed(self, split: _Split) -> _PlacedIntervals:
        return self._memoised(self._place_intervals, *split, cache_key=split)

    def _place_intervals(self, linked: tuple[int, ...], halvings: int, precision: Precision) -> _PlacedIntervals:
        hazard, matrices, lanes, late = self.hazard, self.hazard.matrices, self._lanes, self._lanes.late
        by_case = follow_up(self._visits(linked), lanes.origin, hazard.covariates.event)
        copies = Intervals(late, lanes.origin[late], matrices.entry_times[late], np.full(len(late), -1))
        subject, start, stop, visit = map(np.concatenate, zip(copies, *by_case.values(), strict=True))
        case = np.repeat([Case.UNCOVERED, *by_case], [len(each.subject) for each in (copies, *by_case.values())])
        position = np.concatenate([lanes.position[matrices.subjects :], lanes.position[subject[len(late) :]]])
        group = position // LANES * len(Case) + case
        placement = Placement.of(group * LANES + position % LANES, lanes.blocks * len(Case))

        spans, panels = len(case) - len(by_case[Case.EVENT].subject), Panels(float(matrices.end.max()) or 1.0, halvings)
        rules = hazard.time_rule(subject[:spans], start[:spans], stop[:spans], panels), hazard.point_rule(stop[spans:])
        rules[1].interval[:] += spans
        rule = TimeRule._make(map(np.concatenate, zip(*rules, strict=True)))
        parts = Placement.of(placement.position[rule.interval], int(placement.first[-1]))
        formula = Part(tuple(each.with_mean for each in hazard.associations), bool(hazard.z_slope.any()))

        def fields_of(rows: Integers) -> Fields:
            return self._part_fields(subject, TimeRule._make(each[rows] for each in rule), formula.sloping)

        by_block = parts._replace(first=parts.first[placement.first[:: len(Case)]])
        return _PlacedIntervals(
            placement, visit, parts.first, TermTable.of(formula, by_block, fields_of, matrices.effects, precision)
        )

    def _part_fields(self, subject: Integers, rule: TimeRule, sloping: bool) -> Fields:
        hazard, where, (shift, levels) = self.hazard, (subject[rule.interval], rule.stop), self._offsets
        z, x, data = hazard.z(rule.start).transpose(1, 2, 0), hazard.x(*where), [rule.log_weight]
        predictors = [self._free_of_markers(*where), *(([place], 1.0) for place in self._places[Role.ASSOCIATION])]
        for k, association in enumerate(hazard.associations):
            if association.with_mean:
                marker, own = self._markers[association.marker], x[:, k, hazard.in_beta[k]].T
                constant = marker.matrices.constant  # these columns' level acts as the random intercept does
                rows = np.concatenate([z[k, hazard.in_b[k]][: min(constant, 1)], own[constant:]])
                predictors.append((marker.places[Role.MARKER], rows))
                data.append(shift[hazard.in_beta[k]] @ own - levels[k])
        z[:, 0] -= hazard.z_intercept[:, None]
        rises = hazard.z_slope[..., None] * (rule.stop - rule.start) if sloping else ()
        return Fields(data, [(slice(z.shape[1]), each) for each in (*z, *rises)], predictors)

    def _free_of_markers(self, subject: Integers, times: Floats) -> tuple[list[int], Floats]:
        """Returns the places and rows of a'alpha + w'beta2, where the constant covariates are one level."""
        hazard, covariates = self.hazard, np.array(self._places[Role.COVARIATE])
        varies = hazard.covariates.w_varies
        rows = dict(zip(self._places[Role.BASELINE], hazard.baseline.dense_rows(times).T, strict=True))
        for level in covariates[~varies][:1].tolist():
            rows.setdefault(level, np.ones(len(times)))
        if varies.any():
            rows |= zip(covariates[varies].tolist(), hazard.w(subject, times).T[varies], strict=True)
        return list(rows), np.array(list(rows.values()))

    def _intervals(self, split: _Split, tau: TauBasis, first_eta: int) -> TermTable:
        (linked, _, precision), placed = split, self._placed(split)
        basis = np.vstack([self._memoised(self._basis, linked, tau), np.zeros(tau.size)]).T
        measurement = np.column_stack([self._visits(linked).measurement, np.full(len(linked), -1)])

        def fields_of(rows: Integers) -> Fields:
            visit, data, loadings = placed.visit[rows], [], [(slice(1), 1.0)]
            predictors = [([], 0.0), (self._places[Role.ASSOCIATION], self.hazard.z_intercept[:, None])]
            for k, marker in enumerate(self._markers[position] for position in linked):
                own, etas = measurement[k, visit], range(first_eta + k * tau.size, first_eta + (k + 1) * tau.size)
                fields = marker.fields(marker.columns.take(own, axis=1))
                data += [*fields.data, own >= 0]
                loadings += fields.loadings
                predictors += [*fields.predictors, (list(etas), basis.take(visit, axis=1))]
            return Fields(data, loadings, predictors)

        first = placed.placement.first
        by_block = placed.placement._replace(first=first[:: len(Case)].copy())
        table = TermTable.of(None, by_block, fields_of, self.hazard.matrices.effects, precision)
        case = (np.arange(len(first) - 1) % len(Case)).repeat(first[1:] - first[:-1])
        return replace(table, case=case, first_part=placed.first_part)
