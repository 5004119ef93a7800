"""A sample rearranged into blocks of like subjects, for the kernel."""

from functools import cached_property

import numpy as np

from copjm.model.hazard import Spans, piece_of
from copjm.model.intervals import Intervals
from copjm.model.likelihood.records import Data, Exposure
from copjm.model.matrices import Floats, ModelMatrices
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.vector import LANES
from copjm.model.tau import TauBasis


class LaneLayout:
    """Shared by every model with this sample and these hazard pieces."""

    def __init__(self, matrices: ModelMatrices, cuts: tuple[float, ...]) -> None:
        self.matrices, self._cuts = matrices, cuts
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

        event_piece = piece_of(cuts, matrices.end)[:, None] == np.arange(len(cuts) + 1)
        z = self.by_slot(matrices.random.at(matrices.time))
        self.data = Data(
            first_slot=first_slot,
            measured=np.ascontiguousarray(z[:, 0]),
            y=self.by_slot(matrices.y),
            x=self.by_slot(matrices.x),
            z=z,
            w=self.by_block(matrices.w),
            event_piece=self.by_block(event_piece * matrices.event[:, None]),
            event_z=self.by_block(matrices.random.at(matrices.end) * matrices.event[:, None]),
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

    def by_block(self, values: Floats) -> Floats:
        """Values with a row a subject, in lanes."""
        lanes = lane_zeros(self.blocks, *values.shape[1:])
        lanes[self._block, ..., self._lane] = values
        return lanes

    def by_subject(self, lanes: Floats) -> Floats:
        """The inverse of `by_block`."""
        return lanes[self._block, ..., self._lane]

    @cached_property
    def whole(self) -> Exposure:
        """Without a copula, slot 0 covers all of the follow-up."""
        start, stop = lane_zeros(2, self._first_slot[-1])
        stop[self._first_slot[:-1]] = self.by_block(self.matrices.end)
        return self._exposure(start, stop, np.tile([0, 1, 1], (self.blocks, 1)))

    @cached_property
    def between_visits(self) -> Exposure:
        start, stop = self.by_slot(self.matrices.time), self.by_slot(self._intervals.stop)
        uncovered = stop[self._first_slot[:-1]] = self.by_block(self._intervals.uncovered)
        return self._exposure(start, stop, np.column_stack([~uncovered.any(axis=1), self._event_slot, self._slots]))

    def _exposure(self, start: Floats, stop: Floats, bounds: np.ndarray) -> Exposure:
        random = self.matrices.random
        spans = Spans.split(start, stop, self._cuts, random)
        if random.linear:
            points = lane_zeros(len(spans.row), 0, random.size)
        else:
            log_weight, z = spans.points(random)
            z[..., 0] = log_weight
            points = np.ascontiguousarray(np.moveaxis(z, 1, -1))
        present = (stop > start).astype(float)
        return Exposure(bounds, present, spans.first, spans.piece, spans.start, spans.width, spans.log_width, points)
