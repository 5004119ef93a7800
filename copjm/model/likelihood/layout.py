"""Model matrices rearranged into blocks of like subjects, for the kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.hazard.function import Hazard
from copjm.model.hazard.lanes import HazardRows
from copjm.model.hazard.time_rule import Panels
from copjm.model.likelihood.chain import PREDICTOR_OF
from copjm.model.likelihood.filling import cross_products
from copjm.model.likelihood.records import Data, LaneModel, SubjectRows
from copjm.model.likelihood.rounding import Roundable
from copjm.model.likelihood.slots import Slots
from copjm.model.likelihood.subject_lanes import SubjectLanes
from copjm.model.likelihood.terms import tables_of
from copjm.model.matrices import Intervals, Matrices
from copjm.model.parameters import ParameterBlocks, ParameterIndex, Role
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.tables import TableKind
from copjm.model.simd.vector import LANES
from copjm.model.spec import ModelSpec, Spec
from copjm.model.tau import TauBasis


class _Linear(NamedTuple):
    """These and the next are fields of `LaneModel`."""

    place: Integers
    predictor: Integers
    gradients: Floats


class _Coverage(NamedTuple):
    first_slot: Integers
    bounds: Integers
    present: Floats
    hazard: HazardRows


class Centring(NamedTuple):
    """For working matrices: association k multiplies x_k(t)'(beta1 + shift) - level_k + z_k(t)'b."""

    shift: Floats  # (p,)
    levels: Floats  # (K,)


class _Marker(NamedTuple):
    """x as level.py has it."""

    constant: Floats  # (blocks, c) in lanes
    reduced: Floats  # (N, columns)

    @classmethod
    def of(cls, matrices: Matrices, lanes: SubjectLanes, constant: int) -> "_Marker":
        if constant < 2:
            return cls(np.ones((lanes.blocks, min(matrices.x.shape[1], 1), LANES)), matrices.x)
        reduced = matrices.x[:, constant - 1 :].copy()
        reduced[:, 0] = 1.0
        visits = lanes.visits[: matrices.subjects]
        any_visit = np.maximum(visits.cumsum() - 1, 0)  # a subject with none gets another's, which multiplies 0
        return cls(lanes.by_block(matrices.x[any_visit, :constant]), reduced)

    @property
    def columns(self) -> int:
        return int(self.reduced.shape[1])


class LaneLayout:
    """Shared by every model with these matrices and the hazards of `spec`. `quick` ones read the tables' cubics.

    The first `constant` columns of x never change between a subject's visits.
    """

    def __init__(
        self,
        matrices: Matrices,
        spec: Spec,
        centrings: Sequence[Centring] | None = None,
        quick: bool = False,
        constant: int = 0,
    ) -> None:
        intervals = [Intervals.of(each) for each in matrices.causes]
        struck = np.zeros(matrices.subjects, np.int64)
        for number, each in enumerate(intervals, start=1):
            struck[matrices.subject[each.ends_in_event]] = number
        self.matrices, self.lanes = matrices, SubjectLanes(matrices, spec.causes[0].origin(matrices), struck)
        shift = np.zeros(matrices.x.shape[1])
        centrings = centrings or [Centring(shift, np.zeros(len(each.associations))) for each in spec.causes]
        hazards = [cause.hazard(own) for cause, own in zip(spec.causes, matrices.causes, strict=True)]
        in_time = (column for each in hazards for column in each.x_varies.nonzero()[0].tolist())
        self.marker = _Marker.of(matrices, self.lanes, min([constant, *in_time]))
        parts = zip(hazards, spec.causes, intervals, centrings, strict=True)
        self.causes = [CauseLayout(self.lanes, self.marker, *each, quick) for each in parts]
        self.closed_form = all(each.hazard.closed_form for each in self.causes)
        self._every_subject = self.lanes.weights(np.ones(matrices.subjects))

    @property
    def z_products(self) -> Floats:
        """(subjects with a measurement, q, q + 1) Z'[Z y]."""
        p, products = self.marker.columns, self.causes[0].data.get().products
        return self.lanes.by_subject(products[:, p:-1, p:])[self.lanes.visits[: self.matrices.subjects] > 0]

    def models(self, spec: Spec, weights: Floats | None, halvings: int, single: bool) -> list[LaneModel]:
        blocks = spec.blocks(self.matrices)
        weight = self._every_subject if weights is None else self.lanes.weights(weights)
        weight = weight.astype(np.float32) if single else weight
        return [each.model(spec.causes[k], blocks, k, weight, halvings) for k, each in enumerate(self.causes)]


class CauseLayout:
    """One cause's part, which keeps what its models share."""

    def __init__(
        self,
        lanes: SubjectLanes,
        marker: _Marker,
        hazard: Hazard,
        spec: ModelSpec,
        intervals: Intervals,
        centring: Centring,
        quick: bool,
    ) -> None:
        self.matrices = matrices = hazard.matrices
        self.hazard, self._origin = hazard, spec.origin(matrices)
        self._lanes, self._intervals, self._centring, self._quick = lanes, intervals, centring, quick
        self._tau: tuple[TauBasis, tuple[Floats, Floats]] | None = None
        self._linear: tuple[tuple[ParameterIndex, bool, TauBasis], dict[bool, _Linear]] | None = None  # the last
        self._coverages: dict[tuple[bool, int], Roundable[_Coverage]] = {}
        self._slots, self._columns = Slots(lanes, matrices.subject, intervals.ends_in_event), marker.columns
        self.data = Roundable(self._data_in_lanes(marker))

    def model(self, spec: ModelSpec, blocks: ParameterBlocks, cause: int, weight: Floats, halvings: int) -> LaneModel:
        """In the precision of `weight`. `blocks` are those of all causes, and this one is at the position `cause`."""
        index, copula, single = blocks.indices[cause], spec.copula, weight.dtype == np.float32
        if (key := (copula.independent, 0 if self.hazard.closed_form else halvings)) not in self._coverages:
            cover = self._without_a_copula if copula.independent else self._with_a_copula
            self._coverages[key] = Roundable(cover(halvings))
        first_slot, bounds, present, hazard = self._coverages[key].get(single)
        if self._linear is None or self._linear[0] != (index, copula.independent, spec.tau):
            self._linear = (index, copula.independent, spec.tau), {}
        if single not in (linear := self._linear[1]):
            linear[single] = self._linear_predictors(spec, blocks, cause, len(present), weight.dtype.type)
        place, predictor, gradients = linear[single]
        tables = TableKind.IN_SINGLE if single else TableKind.WITH_CUBICS if self._quick else TableKind.FULL
        return LaneModel(
            places=index,
            family=copula.code,
            df=copula.df_or_nan,
            data=self.data.get(single),
            hazard=hazard.placed(self.hazard, index, tables),
            first_slot=first_slot,
            bounds=bounds,
            present=present,
            place=place,
            predictor=predictor,
            gradients=gradients,
            weight=weight,
            tables=tables_of(copula, tables),
        )

    def _linear_predictors(
        self, spec: ModelSpec, blocks: ParameterBlocks, cause: int, slots: int, real: type
    ) -> _Linear:
        """They are the same in every family."""
        linear: dict[Role, Floats | float] = {Role.ASSOCIATION: self.hazard.z_intercept}
        if not spec.copula.independent:
            basis = self.tau_functions(spec.tau)[1]
            linear = {
                Role.MARKER: self.data.get().visits[:, : self._columns],
                Role.ERROR: 1.0,
                **linear,
                Role.TAU: basis,
            }
        places = {role: range(blocks.size)[blocks.own(role, cause)] for role in linear}
        if Role.MARKER in places:
            places[Role.MARKER] = places[Role.MARKER][self.matrices.x.shape[1] - self._columns :]
        gradients = lane_zeros(slots, sum(map(len, places.values())), real=real)
        place, predictor = list[int](), list[int]()
        for role, rows in linear.items():
            gradients[:, len(place) : len(place) + len(places[role])] = rows
            place, predictor = [*place, *places[role]], predictor + [PREDICTOR_OF[role]] * len(places[role])
        return _Linear(np.array(place), np.array(predictor), gradients)

    def tau_functions(self, tau: TauBasis) -> tuple[Floats, Floats]:
        """At each visit, and the same in lanes. The last basis is kept, since families are fitted in turn."""
        if self._tau is None or self._tau[0] != tau:
            values = tau.at(self.matrices.time)
            self._tau = tau, (values, self._slots.of_visits(values))
        return self._tau[1]

    def _data_in_lanes(self, marker: _Marker) -> Data:
        matrices, hazard, (shift, levels) = self.matrices, self.hazard, self._centring
        where, event = (np.arange(matrices.subjects), matrices.end), matrices.event
        if not hazard.closed_form:  # a follow-up of no length may be at a pole of the rows
            where = where[0], np.where(event, matrices.end, matrices.end.max())
        w, w_varies, lanes = hazard.w(*where), matrices.w_varies, self._lanes
        at_event = constant = SubjectRows(*(np.zeros((lanes.blocks, *shape, LANES)) for shape in ((0,), (0, 0), (0,))))
        if len(x_varies := hazard.x_varies):
            x, level = hazard.x(*where), np.zeros((matrices.subjects, 1)) - levels
            constant = constant._replace(x=lanes.by_block(x * ~x_varies), level=lanes.by_block(level))
            at_event = at_event._replace(
                x=lanes.in_blocks(x * x_varies * event[:, None, None]), level=0 * constant.level
            )
        if w_varies.any():
            at_event, w = at_event._replace(w=lanes.in_blocks(w * w_varies * event[:, None])), w * ~w_varies
        return Data(
            visits=(visits := self._slots.of_visits(marker.reduced, matrices.z, matrices.y)),
            constant_x=marker.constant,
            products=cross_products(self._slots.first, visits),
            event=self._lanes.in_blocks(event),
            event_a=self._lanes.in_blocks(hazard.dense_a(*where) * event[:, None]),
            event_z=self._lanes.in_blocks(hazard.z(where[1]) * event[:, None, None]),
            z_intercept=hazard.z_intercept.repeat(LANES, axis=1),
            intercept=hazard.intercept[:, None].repeat(LANES, axis=1),
            constant=constant._replace(w=lanes.by_block(w)),
            at_event=at_event,
            shift=shift[:, None].repeat(LANES, axis=1),
        )

    def _with_a_copula(self, halvings: int) -> _Coverage:
        lanes, slots, zeroth = self._lanes, self._slots, self._slots.first[:-1]
        start, stop = slots.of_visits(self.matrices.time), slots.of_visits(self._intervals.stop)
        start[zeroth] = origin = lanes.by_block(self._origin)
        stop[zeroth] = uncovered = lanes.in_blocks(lanes.with_copies(self._intervals.uncovered))
        bounds = slots.bounds.copy()
        bounds[:, 0] = (uncovered <= origin).all(axis=1)
        return self._covered(slots.first, bounds, start, stop, halvings)

    def _without_a_copula(self, halvings: int) -> _Coverage:
        """Each block has only slot 0, which covers all of the follow-up."""
        lanes, bounds = self._lanes, np.array([[0, 1, 1]]).repeat(self._lanes.blocks, axis=0)
        start, stop = lanes.by_block(self._origin), lanes.in_blocks(lanes.with_copies(self.matrices.end))
        return self._covered(np.arange(lanes.blocks + 1), bounds, start, stop, halvings)

    def _covered(self, first_slot: Integers, bounds: Integers, start: Floats, stop: Floats, halvings: int) -> _Coverage:
        subject = self._lanes.owners.repeat(bounds[:, 2], axis=0)
        panels = Panels(float(self.matrices.end.max()) or 1.0, halvings)
        rows = HazardRows.of(self.hazard, self._centring.shift, panels, subject, start, stop)
        return _Coverage(first_slot, bounds, (stop > start).astype(float), rows)
