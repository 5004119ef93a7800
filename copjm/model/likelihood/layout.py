"""Model matrices as the tables of terms that the kernel sums."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiler.tables import packed_tables
from copjm.model.compiler.tracing import Packed, kernel
from copjm.model.compiler.vector import LANES, Precision
from copjm.model.copulas import Copula
from copjm.model.covariance import Covariance
from copjm.model.hazard.time_rule import Panels, TimeRule
from copjm.model.likelihood.lanes import Fields, Filled, Placement, SubjectLanes, filled
from copjm.model.likelihood.records import Model, Terms
from copjm.model.likelihood.slots import evaluate_terms
from copjm.model.likelihood.terms import Case, Formula, Interval, Intervals, Measurement, Part, Prior, follow_up
from copjm.model.matrices import ModelMatrices, Visits
from copjm.model.parameters import Role
from copjm.model.spec import CauseSpec, ModelSpec

_NONE = np.zeros(0, np.int64)
_NO_PIVOT = 1e-13  # of a column's sum of squares: less is rounding error


class Centring(NamedTuple):
    """On working matrices, association k of a cause multiplies x_k(t)'(beta1 + shift) - level_k + z_k(t)'b."""

    shift: Floats  # for all markers' fixed effects, end to end
    levels: Sequence[Floats]  # (K,) for each cause


class Table(NamedTuple):
    formula: Formula
    first: Integers
    case: Integers
    inputs: Filled
    first_part: Integers = _NONE
    df: float = np.nan

    def terms(self, precision: Precision) -> Terms:
        compiled, (tables, df) = (
            kernel(evaluate_terms, precision, self.formula),
            _tables(self.formula, self.df, precision),
        )
        return Terms(
            compiled.address,
            self.formula.sizes.predictors,
            self.first,
            self.case,
            *self.inputs,
            self.first_part,
            tables,
            df,
        )


class LaneLayout:
    """All models with these matrices share a layout, if they differ from `spec` only in their copulas and taus."""

    def __init__(self, matrices: ModelMatrices, spec: ModelSpec, centring: Centring | None = None) -> None:
        spec = replace(spec, causes=tuple(replace(each, copula=Copula()) for each in spec.causes))
        self.matrices, self._spec, self._blocks = matrices, spec, spec.blocks(matrices)
        self.lanes = SubjectLanes(matrices, spec.origin(matrices))
        self.hazards = [spec.hazard(matrices, k) for k in range(len(spec.causes))]
        self.closed_form = all(each.closed_form for each in self.hazards)
        no_levels = [np.zeros(len(each.associations)) for each in spec.causes]
        self._centring = centring or Centring(np.zeros(len(self._blocks[Role.MARKER].parameters)), no_levels)
        self._local, self._mix = self._own_parameters()
        self._columns = [self._marker_columns(k) for k in range(len(spec.markers))]
        self._factors = [
            _triangular_factors(marker.subject, columns[:, :-1], matrices.subjects)
            for marker, columns in zip(matrices.markers, self._columns, strict=True)
        ]
        self._kept: dict[Any, tuple[Any, Any]] = {}

    def _last(self, name: Any, make: Any, *arguments: Any) -> Any:
        """Returns make(*arguments). The last result of each name is kept, since families are fitted in turn."""
        if name not in self._kept or self._kept[name][0] != arguments:
            self._kept[name] = arguments, make(*arguments)
        return self._kept[name][1]

    def visits(self, markers: tuple[int, ...]) -> Visits:
        return self._last(("visits", markers), self.matrices.visits, markers)

    def tau_functions(self, cause: CauseSpec) -> Floats:
        """Returns the basis of a cause's r(t), with a row for each visit of its linked markers."""
        return self._last(
            ("tau", cause.name), lambda tau, linked: tau.at(self.visits(linked).time), cause.tau, cause.linked
        )

    def z_products(self, marker: int) -> Floats:
        """Returns Z'[Z y], with shape (q, q + 1, subjects), for those who have a measurement of this marker."""
        factors = self._factors[marker][:, -1 - self.matrices.markers[marker].random.size :]
        return np.einsum("kin,kjn->ijn", factors[:, :-1], factors)[..., factors[:, 0].any(axis=0)]

    def model(
        self, spec: ModelSpec, weights: Floats | None, halvings: int, precision: Precision
    ) -> tuple[Model, list[Table]]:
        first_eta, count = self._blocks[Role.TAU].in_theta.start, int(self._local.max()) + 1
        places = tuple(self._places(Role.COVARIANCE, 0))
        tables, parts, place = [_prior(self._blocks.covariance, places, self.lanes.blocks, precision)], [], count
        tables += [
            self._last(("marker", k, precision), self._measurements, k, precision) for k in range(len(spec.markers))
        ]
        for k, cause in enumerate(spec.causes):
            asked = k, cause.linked, 0 if self.hazards[k].closed_form else halvings, precision
            covered = self._last(("covered", *asked), self._covered, *asked)
            intervals = self._last(
                ("intervals", k, precision),
                self._intervals,
                replace(cause, copula=Copula(cause.linked and "gaussian" or "independence")),
                covered,
                place,
                precision,
            )
            families = tuple(spec.markers[marker].family_name for marker in cause.linked)
            tables.append(
                intervals._replace(formula=Interval(cause.copula.without_df, families), df=cause.copula.df_or_nan)
            )
            parts.append(covered.parts)
            place += len(cause.linked) * cause.tau.size
        tables += parts
        ones = np.ones((place - count, *self._mix.shape[1:]))
        model = Model(
            terms=Packed(*(each.terms(precision) for each in tables)),
            markers=len(spec.markers),
            causes=len(spec.causes),
            local=np.concatenate([self._local[:first_eta], np.arange(count, place), self._local[first_eta:]]),
            mix=np.concatenate([self._mix[:first_eta], ones, self._mix[first_eta:]], dtype=precision.real),
            weight=self.lanes.weights(np.ones(self.matrices.subjects) if weights is None else weights, precision),
        )
        return model, tables

    def _own_parameters(self) -> tuple[Integers, Floats]:
        """Returns the `local` and `mix` of a `Model` with no copula."""
        matrices, blocks, everyone = self.matrices, self._blocks, np.arange(self.matrices.subjects)
        joins, mix = np.arange(blocks.size), np.ones((blocks.size, matrices.subjects))
        for k, marker in enumerate(matrices.markers):
            if constant := marker.constant:
                first = blocks.own(Role.MARKER, k).start
                joins[first : first + constant] = first
                if marker.mean:  # a subject with no measurement still has a hazard
                    mix[first : first + constant] = marker.mean.path(1.0).at(everyone, matrices.end)[:, :constant].T
                visit = marker.subject.searchsorted(everyone, side="right") - 1
                seen = (marker.subject[visit] == everyone).nonzero()[0]
                mix[first : first + constant, seen] = marker.x[visit[seen], :constant].T
        for k, (cause, hazard) in enumerate(zip(matrices.causes, self.hazards, strict=True)):
            alphas, size = blocks.own(Role.BASELINE, k), len(hazard.baseline.intercept)
            if cause.stratum is not None:
                stratum, joins[alphas] = np.divmod(np.arange(alphas.stop - alphas.start), size)
                joins[alphas] += alphas.start
                mix[alphas] = stratum[:, None] == cause.stratum
            if len(constants := blocks.own(Role.COVARIATE, k).start + (~cause.w_varies).nonzero()[0]):
                joins[constants] = alphas.start if size == 1 else constants[0]
                mix[constants] = hazard.w(everyone, matrices.end).T[~cause.w_varies]
        return ((joins == np.arange(blocks.size)).cumsum() - 1)[joins], mix.take(self.lanes.owners, axis=1)

    def _places(self, role: Role, owner: int) -> list[int]:
        """Returns the distinct places in phi of a part of theta."""
        return list(dict.fromkeys(self._local[self._blocks.own(role, owner)].tolist()))

    def _marker_columns(self, position: int) -> Floats:
        """Returns a marker's x, with its constant columns as one, its z and its y. Each is a row, and ends in a 0."""
        marker, fixed = self.matrices.markers[position], len(self._places(Role.MARKER, position))
        columns = np.zeros((fixed + marker.random.size + 1, len(marker.y) + 1))
        level = min(marker.constant, 1)
        columns[:level, :-1], columns[level:fixed, :-1] = 1.0, marker.x[:, marker.constant :].T
        columns[fixed:-1, :-1], columns[-1, :-1] = marker.z.T, marker.y
        return columns

    def _marker_fields(self, position: int, columns: Floats) -> Fields:
        places, ancillary = self._places(Role.MARKER, position), self._places(Role.ERROR, position)
        predictors = [(places, columns[: len(places)]), *(([place], 1.0) for place in ancillary)]
        return Fields([columns[-1]], [(self.matrices.in_b[position], columns[len(places) : -1])], predictors)

    def _measurements(self, position: int, precision: Precision) -> Table:
        spec, subject, columns = (
            self._spec.markers[position],
            self.matrices.markers[position].subject,
            self._columns[position],
        )
        visits = np.ones(len(subject))
        if spec.family.quadratic:  # the rows of a subject's triangular factor have the squares of all its visits
            factors, measured = self._factors[position], np.bincount(subject)
            subject, row = factors.diagonal().nonzero()
            visits = measured[subject] / np.bincount(subject)[subject]
            columns = factors[row, :, subject].T / np.sqrt(visits)

        def fields_of(rows: Integers) -> Fields:
            fields = self._marker_fields(position, columns.take(rows, axis=1))
            return fields._replace(data=[*fields.data, visits[rows]])

        placement = Placement.of(self.lanes.position[subject], self.lanes.blocks)
        inputs = filled(placement, fields_of, self.matrices.effects, precision)
        return Table(Measurement(spec.family_name), placement.first, np.zeros(placement.first[-1], np.int64), inputs)

    def _covered(self, cause: int, linked: tuple[int, ...], halvings: int, precision: Precision) -> "_Covered":
        """Cuts one cause's follow-up into intervals, and those into the parts of the time rule."""
        matrices, lanes, hazard, late = self.matrices, self.lanes, self.hazards[cause], self.lanes.late
        by_case = follow_up(matrices, self._spec, cause, self.visits(linked))
        copies = Intervals(late, self._spec.origin(matrices)[late], matrices.entry_times[late], np.full(len(late), -1))
        subject, start, stop, visit = map(np.concatenate, zip(copies, *by_case.values(), strict=True))
        case = np.repeat([Case.UNCOVERED, *by_case], [len(each.subject) for each in (copies, *by_case.values())])
        position = lanes.position[subject]
        position[: len(late)] = lanes.position[matrices.subjects :]
        placement = Placement.of(
            (position // LANES * len(Case) + case) * LANES + position % LANES, lanes.blocks * len(Case)
        )

        spans = len(case) - len(by_case[Case.EVENT].subject)
        rule = hazard.time_rule(
            subject[:spans], start[:spans], stop[:spans], Panels(float(matrices.end.max()) or 1.0, halvings)
        )
        events = hazard.point_rule(stop[spans:])
        rule = TimeRule(*map(np.concatenate, zip(rule, events._replace(interval=events.interval + spans), strict=True)))
        parts = Placement.of(placement.position[rule.interval], int(placement.first[-1]))
        formula = Part(tuple(each.with_mean for each in hazard.associations), bool(hazard.z_slope.any()))
        inputs = filled(
            parts,
            lambda rows: self._part_fields(cause, formula, subject[rule.interval[rows]], rule, rows),
            matrices.effects,
            precision,
        )
        table = Table(formula, parts.first[placement.first[:: len(Case)]], np.zeros(parts.first[-1], np.int64), inputs)
        return _Covered(cause, placement, visit, parts.first, table)

    def _part_fields(self, cause: int, formula: Part, subject: Integers, rule: TimeRule, rows: Integers) -> Fields:
        hazard, start, stop = self.hazards[cause], rule.start[rows], rule.stop[rows]
        z, every, varies = hazard.z(start).transpose(1, 2, 0), slice(self.matrices.effects), hazard.covariates.w_varies
        covariates = self._local[self._blocks.own(Role.COVARIATE, cause)]
        places, columns = self._places(Role.BASELINE, cause), [hazard.baseline.dense_rows(stop).T]
        if not varies.all() and (level := int(covariates[varies.argmin()])) not in places:
            places, columns = [*places, level], [*columns, np.ones((1, len(rows)))]
        if varies.any():
            places, columns = [*places, *covariates[varies].tolist()], [*columns, hazard.w(subject, stop).T[varies]]
        predictors = [
            (places, np.concatenate(columns)),
            *(([place], 1.0) for place in self._places(Role.ASSOCIATION, cause)),
        ]
        data, x = [rule.log_weight[rows]], hazard.x(subject, stop)
        for k, association in enumerate(hazard.associations):
            if association.with_mean:
                constant, own = self.matrices.markers[association.marker].constant, x[:, k, hazard.in_beta[k]].T
                level_row = z[k, hazard.in_b[k]][: min(constant, 1)]  # a constant column acts as the intercept's does
                predictors.append(
                    (self._places(Role.MARKER, association.marker), np.concatenate([level_row, own[constant:]]))
                )
                data.append(self._centring.shift[hazard.in_beta[k]] @ own - self._centring.levels[cause][k])
        z[:, 0] -= hazard.z_intercept[:, None]
        rises = hazard.z_slope[..., None] * (stop - start) if formula.sloping else ()
        return Fields(data, [(every, each) for each in (*z, *rises)], predictors)

    def _intervals(self, cause: CauseSpec, covered: "_Covered", first_eta: int, precision: Precision) -> Table:
        visits, z_intercept = self.visits(cause.linked), self.hazards[covered.cause].z_intercept
        basis = np.vstack([self.tau_functions(cause), np.zeros(cause.tau.size)]).T.copy()
        measurement = np.column_stack([visits.measurement, np.full(len(cause.linked), -1)])
        kappa = self._places(Role.ASSOCIATION, covered.cause), z_intercept[:, None]

        def fields_of(rows: Integers) -> Fields:
            visit, data, loadings, predictors = covered.visit[rows], [], [(slice(1), 1.0)], [([], 0.0), kappa]
            for k, marker in enumerate(cause.linked):
                own, etas = measurement[k, visit], first_eta + k * len(basis) + np.arange(len(basis))
                fields = self._marker_fields(marker, self._columns[marker].take(own, axis=1))
                data += [*fields.data, own >= 0]
                loadings += fields.loadings
                predictors += [*fields.predictors, (etas.tolist(), basis.take(visit, axis=1))]
            return Fields(data, loadings, predictors)

        first = covered.placement.first
        case = (np.arange(len(first) - 1) % len(Case)).repeat(first[1:] - first[:-1])
        inputs = filled(covered.placement, fields_of, self.matrices.effects, precision)
        return Table(Interval(Copula(), ()), first[:: len(Case)].copy(), case, inputs, covered.first_part)


class _Covered:
    """One cause's intervals have these slots and parts, whatever its copula and tau are."""

    def __init__(self, cause: int, placement: Placement, visit: Integers, first_part: Integers, parts: Table) -> None:
        self.cause, self.placement, self.visit, self.first_part, self.parts = cause, placement, visit, first_part, parts


@lru_cache(maxsize=32)
def _prior(covariance: Covariance, places: tuple[int, ...], blocks: int, precision: Precision) -> Table:
    """Every lane has a term for each effect, so that an empty lane's integral is finite too."""
    q, (rows, columns) = covariance.effects, covariance.in_theta
    placement, predictor = (
        Placement.of(np.arange(blocks * LANES).repeat(q), blocks),
        np.where(rows == columns, 0, 1 + columns),
    )

    def fields_of(terms: Integers) -> Fields:
        own, effect = terms % q, np.arange(q)[:, None]
        loadings = [(slice(q), each) for each in (effect == own, *(effect == j for j in range(q - 1)))]
        return Fields(
            [],
            loadings,
            [(np.compress(predictor == u, places).tolist(), rows[predictor == u, None] == own) for u in range(q)],
        )

    return Table(Prior(q), placement.first, np.zeros(blocks * q, np.int64), filled(placement, fields_of, q, precision))


@lru_cache(maxsize=64)
def _tables(formula: Formula, df: float, precision: Precision) -> tuple[Packed, Floats]:
    return packed_tables(formula.functions(df), precision), np.array([df])


def _triangular_factors(subject: Integers, columns: Floats, subjects: int) -> Floats:
    """Returns each subject's upper triangular R, with R'R the cross-products of its columns. Dependent rows are 0."""
    size, first = len(columns), np.diff(subject, prepend=-1).nonzero()[0]
    factors = np.zeros((size, size, subjects))
    for i in range(size):
        row = factors[i, i:]
        row[:, subject[first]] = np.add.reduceat(columns[i] * columns[i:], first, axis=1)
        least = row[0] * _NO_PIVOT
        row -= np.einsum("kn,kjn->jn", factors[:i, i], factors[:i, i:])
        row /= np.sqrt(np.where(row[0] > least, row[0], np.inf))
    return factors
