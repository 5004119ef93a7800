"""Model matrices rearranged into blocks of like subjects, for the kernel.

Under marginal truncation, the likelihood of a subject who enters at L is divided by P(T > L). That divisor is the
likelihood of a copy with no measurement who is censored at L, so the copy gets a lane of its own and a weight of -1.
"""

import math
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.hazard.lanes import HazardRows
from copjm.model.hazard.time_rule import Panels
from copjm.model.likelihood.chain import PREDICTOR_OF
from copjm.model.likelihood.records import Data, LaneModel, SubjectRows
from copjm.model.likelihood.terms import tables_of
from copjm.model.matrices import Intervals, ModelMatrices
from copjm.model.parameters import Role
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.vector import LANES
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis


class Centring(NamedTuple):
    """For working matrices: association k multiplies x_k(t)'(beta1 + shift) - level_k + z_k(t)'b."""

    shift: Floats  # (p,)
    levels: Floats  # (K,)


class LaneLayout:
    """Shared by every model with these matrices and the hazard of `spec`."""

    def __init__(self, matrices: ModelMatrices, spec: ModelSpec, centring: Centring | None = None) -> None:
        self.matrices, self.hazard, self._origin = matrices, spec.hazard(matrices), spec.origin(matrices)
        self._centring = centring or Centring(np.zeros(matrices.x.shape[1]), np.zeros(len(spec.associations)))
        self._tau: tuple[TauBasis, tuple[Floats, Floats]] | None = None
        self._coverages: dict[tuple[bool, int], tuple[Integers, Floats, HazardRows]] = {}
        self._intervals, self._late = Intervals.of(matrices), np.flatnonzero(matrices.entry_times > self._origin)
        self._owner = np.concatenate([np.arange(matrices.subjects), self._late])  # of each subject and copy
        subject, fatal = matrices.subject, self._intervals.ends_in_event
        visits = np.bincount(subject, minlength=len(self._owner))
        has_event = np.bincount(subject[fatal], minlength=len(self._owner))
        self._place_in_lanes(visits, has_event)

        self._event_slot = 1 + self._in_blocks(visits - has_event).max(axis=1).astype(np.int64)
        self._slots = self._event_slot + self._in_blocks(has_event).any(axis=1)
        first_slot = np.concatenate([[0], np.cumsum(self._slots)])
        rank = np.arange(len(subject)) - (np.cumsum(visits) - visits)[subject]
        rank[1:] -= fatal[:-1] & (rank[1:] > 0)  # a visit at the event's time takes the place that was left
        block = self._block[subject]
        self._visit_slot = first_slot[block] + np.where(fatal, self._event_slot[block], 1 + rank)
        self._visit_lane, self._first_slot = self._lane[subject], first_slot
        self.data = self._data()

    def model(self, spec: ModelSpec, weights: Floats, halvings: int = 0) -> LaneModel:
        if (key := (spec.copula.independent, halvings)) not in self._coverages:
            self._coverages[key] = self._coverage(spec, halvings)
        bounds, present, hazard = self._coverages[key]
        linear = {Role.ASSOCIATION: self.hazard.z_intercept}
        if not spec.copula.independent:
            basis = self.tau_functions(spec.tau)[1]
            linear = {Role.MARKER: self.data.x, Role.ERROR: np.ones(1), **linear, Role.TAU: basis}
        blocks, place, predictor = spec.blocks(self.matrices), list[int](), list[int]()
        hazard = hazard.placed(self.hazard, blocks.index)
        gradients = lane_zeros(len(present), sum(len(blocks[role].parameters) for role in linear))
        for role, rows in linear.items():
            places = range(blocks.size)[blocks[role].in_theta]
            gradients[:, len(place) : len(place) + len(places)] = rows
            place, predictor = [*place, *places], predictor + [PREDICTOR_OF[role]] * len(places)
        weight, tables = self._in_blocks(np.concatenate([weights, -weights[self._late]])), tables_of(spec.copula)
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
        columns = math.prod(values.shape[1:])  # one flat index is faster than two and a slice
        places = self._visit_slot * (columns * LANES) + self._visit_lane
        for column, each in enumerate(values.reshape(len(values), columns).T):
            lanes.ravel()[column * LANES :][places] = each
        return lanes

    def by_block(self, values: np.ndarray) -> Floats:
        """Values with a row a subject, in lanes. A copy has its subject's."""
        return self._in_blocks(values[self._owner] if len(self._late) else values)

    def by_subject(self, lanes: Floats) -> Floats:
        """The inverse of `by_block`."""
        return lanes[self._block[: self.matrices.subjects], ..., self._lane[: self.matrices.subjects]]

    def contributions(self, lanes: Floats) -> Floats:
        """Each subject's value, less its copy's."""
        values, copies = self.by_subject(lanes), slice(self.matrices.subjects, None)
        values[self._late] -= lanes[self._block[copies], ..., self._lane[copies]]
        return values

    def _in_blocks(self, values: np.ndarray) -> Floats:
        """For the subjects, and for the copies if they have rows too."""
        lanes = lane_zeros(self.blocks, *values.shape[1:])
        if lanes.size:
            lanes[self._block[: len(values)], ..., self._lane[: len(values)]] = values
        return lanes

    def _with_copies(self, times: Floats) -> Floats:
        """The copies' follow-up ends at entry."""
        return np.concatenate([times, self.matrices.entry_times[self._late]])

    def _place_in_lanes(self, visits: Integers, has_event: Integers) -> None:
        """Like neighbours leave few lanes empty. Each stratum starts a block, since lanes share their parameters."""
        stratum = self.matrices.stratum
        keys = self._with_copies(self.matrices.end), visits, has_event
        order = np.lexsort(keys if stratum is None else (*keys, stratum[self._owner]))
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        if stratum is not None:
            padding = -np.bincount(stratum[self._owner]) % LANES
            position += (np.cumsum(padding) - padding)[stratum[self._owner]]
        self._block, self._lane = np.divmod(position, LANES)
        self.blocks = int(self._block.max()) + 1

    def _data(self) -> Data:
        matrices, hazard, (shift, levels) = self.matrices, self.hazard, self._centring
        where, event = (np.arange(matrices.subjects), matrices.end), matrices.event
        if not hazard.closed_form:  # a follow-up of no length may be at a pole of the rows
            where = where[0], np.where(event, matrices.end, matrices.end.max())
        links, w, w_varies = len(levels) if len(hazard.x_varies) else 0, hazard.w(*where), matrices.w_varies
        x, x_varies = hazard.x(*where)[:, :links], hazard.x_varies
        level = np.zeros((matrices.subjects, links)) - levels[:links]
        constant = map(self.by_block, (w * ~w_varies, x * ~x_varies, level))
        at_event = w * w_varies * event[:, None], x * x_varies * event[:, None, None], 0 * level
        return Data(
            first_slot=self._first_slot,
            y=self.by_slot(matrices.y),
            x=self.by_slot(matrices.x),
            z=self.by_slot(matrices.z),
            event=self._in_blocks(event),
            event_a=self._in_blocks(hazard.dense_a(*where) * event[:, None]),
            event_z=self._in_blocks(hazard.z(where[1]) * event[:, None, None]),
            z_intercept=hazard.z_intercept.repeat(LANES, axis=1),
            intercept=np.concatenate([hazard.baseline.intercept] * (len(matrices.strata) or 1))[:, None].repeat(
                LANES, 1
            ),
            constant=SubjectRows(*constant),
            at_event=SubjectRows(*map(self._in_blocks, at_event)),
            shift=shift[:, None].repeat(LANES, axis=1),
        )

    def _coverage(self, spec: ModelSpec, halvings: int) -> tuple[Integers, Floats, HazardRows]:
        """A model's `bounds` and `present`, and its hazard. Without a copula, slot 0 covers all of the follow-up."""
        matrices, zeroth = self.matrices, self._first_slot[:-1]
        if spec.copula.independent:
            (start, stop), uncovered = lane_zeros(2, self._first_slot[-1]), matrices.end
        else:
            start, stop = self.by_slot(matrices.time), self.by_slot(self._intervals.stop)
            uncovered = self._intervals.uncovered
        start[zeroth], stop[zeroth] = self._in_blocks(self._origin), self._in_blocks(self._with_copies(uncovered))
        present = stop > start
        bounds = np.column_stack([~present[zeroth].any(axis=1), self._event_slot, self._slots])
        if spec.copula.independent:
            bounds[:] = 0, 1, 1
        subject = self._in_blocks(self._owner).astype(np.int64).repeat(self._slots, axis=0)
        panels, index = Panels(float(matrices.end.max()) or 1.0, halvings), spec.blocks(matrices).index
        rows = HazardRows.of(self.hazard, index, self._centring.shift, panels, subject, start, stop)
        return bounds, present.astype(float), rows
