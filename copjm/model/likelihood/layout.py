"""Model matrices rearranged into blocks of like subjects, for the kernel."""

from functools import cached_property

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.hazard.lanes import HazardRows
from copjm.model.likelihood.chain import PREDICTOR_OF
from copjm.model.likelihood.records import Data, LaneModel
from copjm.model.likelihood.terms import tables_of
from copjm.model.matrices import Intervals, ModelMatrices
from copjm.model.parameters import Role
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.vector import LANES
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis

_Coverage = tuple[Integers, Floats, HazardRows]  # a model's `bounds` and `present`, and its hazard


class LaneLayout:
    """Shared by every model with these matrices and the hazard of `spec`."""

    def __init__(self, matrices: ModelMatrices, spec: ModelSpec) -> None:
        self.matrices, self._hazard = matrices, spec.hazard(matrices.random, matrices.w)
        self._tau: tuple[TauBasis, tuple[Floats, Floats]] | None = None
        self._intervals = Intervals.of(matrices)
        subject, fatal = matrices.subject, self._intervals.ends_in_event
        self.blocks = -(-matrices.subjects // LANES)

        visits = np.bincount(subject, minlength=matrices.subjects)
        has_event = np.bincount(subject[fatal], minlength=matrices.subjects)
        order = np.lexsort((matrices.end, visits, has_event))  # neighbours then leave few lanes empty
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        self._block, self._lane = np.divmod(position, LANES)

        starts = np.arange(0, len(order), LANES)
        self._event_slot = 1 + np.maximum.reduceat((visits - has_event)[order], starts)
        self._slots = self._event_slot + np.maximum.reduceat(has_event[order], starts)
        first_slot = np.concatenate([[0], np.cumsum(self._slots)])
        rank = np.arange(len(subject)) - (np.cumsum(visits) - visits)[subject]
        rank[1:] -= fatal[:-1] & (rank[1:] > 0)  # a visit at the event's time takes the place that was left
        block = self._block[subject]
        self._visit_slot = first_slot[block] + np.where(fatal, self._event_slot[block], 1 + rank)
        self._visit_lane, self._first_slot = self._lane[subject], first_slot

        baseline, event = self._hazard.baseline, matrices.event
        self.data = Data(
            first_slot=first_slot,
            y=self.by_slot(matrices.y),
            x=self.by_slot(matrices.x),
            z=self.by_slot(matrices.random.at(matrices.time)),
            w=self.by_block(matrices.w),
            event=self.by_block(event),
            event_a=self.by_block(baseline.dense_rows(matrices.end) * event[:, None]),
            event_z=self.by_block(self._hazard.z(matrices.end) * event[:, None, None]),
            intercept=baseline.intercept[:, None].repeat(LANES, axis=1),
        )

    def model(self, spec: ModelSpec, weights: Floats) -> LaneModel:
        bounds, present, hazard = self._whole if spec.copula.independent else self._between_visits
        linear = {Role.ASSOCIATION: self._hazard.z_intercept}
        if not spec.copula.independent:
            basis = self.tau_functions(spec.tau)[1]
            linear = {Role.MARKER: self.data.x, Role.ERROR: np.ones(1), **linear, Role.TAU: basis}
        blocks, place, predictor = spec.blocks(self.matrices), list[int](), list[int]()
        gradients = lane_zeros(len(present), sum(len(blocks[role].parameters) for role in linear))
        for role, rows in linear.items():
            places = range(blocks.size)[blocks[role].in_theta]
            gradients[:, len(place) : len(place) + len(places)] = rows
            place, predictor = [*place, *places], predictor + [PREDICTOR_OF[role]] * len(places)
        weight, tables = self.by_block(weights), tables_of(spec.copula)
        return LaneModel(
            self.data, hazard, bounds, present, np.array(place), np.array(predictor), gradients, weight, tables
        )

    def tau_functions(self, tau: TauBasis) -> tuple[Floats, Floats]:
        """At each visit, and the same in lanes. The last basis is kept, since families are fitted in turn."""
        if self._tau is None or self._tau[0] != tau:
            values = tau.at(self.matrices.time)
            self._tau = tau, (values, self.by_slot(values))
        return self._tau[1]

    def by_slot(self, values: Floats) -> Floats:
        """Values with a row a visit, in lanes."""
        lanes = lane_zeros(self._first_slot[-1], *values.shape[1:])
        lanes[self._visit_slot, ..., self._visit_lane] = values
        return lanes

    def by_block(self, values: np.ndarray) -> Floats:
        """Values with a row a subject, in lanes."""
        lanes = lane_zeros(self.blocks, *values.shape[1:])
        lanes[self._block, ..., self._lane] = values
        return lanes

    def by_subject(self, lanes: Floats) -> Floats:
        """The inverse of `by_block`."""
        return lanes[self._block, ..., self._lane]

    @cached_property
    def _whole(self) -> _Coverage:
        """Without a copula, slot 0 covers all of the follow-up."""
        start, stop = lane_zeros(2, self._first_slot[-1])
        stop[self._first_slot[:-1]] = self.by_block(self.matrices.end)
        return self._covering(start, stop, np.tile([0, 1, 1], (self.blocks, 1)))

    @cached_property
    def _between_visits(self) -> _Coverage:
        start, stop = self.by_slot(self.matrices.time), self.by_slot(self._intervals.stop)
        uncovered = stop[self._first_slot[:-1]] = self.by_block(self._intervals.uncovered)
        return self._covering(start, stop, np.column_stack([~uncovered.any(axis=1), self._event_slot, self._slots]))

    def _covering(self, start: Floats, stop: Floats, bounds: Integers) -> _Coverage:
        return bounds, (stop > start).astype(float), HazardRows.of(self._hazard, start, stop)
