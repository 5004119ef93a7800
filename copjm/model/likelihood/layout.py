"""Model matrices rearranged into blocks of like subjects, for the kernel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.hazard.lanes import HazardRows
from copjm.model.hazard.time_rule import Panels
from copjm.model.likelihood.chain import PREDICTOR_OF
from copjm.model.likelihood.records import Data, LaneModel, SubjectRows
from copjm.model.likelihood.subject_lanes import SubjectLanes
from copjm.model.likelihood.terms import tables_of
from copjm.model.matrices import Intervals, Matrices, ModelMatrices
from copjm.model.parameters import ParameterBlocks, ParameterIndex, Role
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.vector import LANES
from copjm.model.spec import ModelSpec, Spec
from copjm.model.tau import TauBasis

_Linear = tuple[Integers, Integers, Floats]


class Centring(NamedTuple):
    """For working matrices: association k multiplies x_k(t)'(beta1 + shift) - level_k + z_k(t)'b."""

    shift: Floats  # (p,)
    levels: Floats  # (K,)


class LaneLayout:
    """Shared by every model with these matrices and the hazards of `spec`. `quick` is that of `tables_of`."""

    def __init__(
        self, matrices: Matrices, spec: Spec, centrings: Sequence[Centring] | None = None, quick: bool = False
    ) -> None:
        intervals = [Intervals.of(each) for each in matrices.causes]
        struck = np.arange(1, len(intervals) + 1) @ np.array([each.ends_in_event for each in intervals])
        self.matrices, self.lanes = matrices, SubjectLanes(matrices, spec.causes[0].origin(matrices), struck)
        shift = np.zeros(matrices.x.shape[1])
        centrings = centrings or [Centring(shift, np.zeros(len(each.associations))) for each in spec.causes]
        parts = zip(matrices.causes, spec.causes, intervals, centrings, strict=True)
        self.causes = [CauseLayout(self.lanes, *each, quick) for each in parts]
        self.closed_form = all(each.hazard.closed_form for each in self.causes)

    def models(self, spec: Spec, weights: Floats, halvings: int = 0) -> list[LaneModel]:
        blocks, weight = spec.blocks(self.matrices), self.lanes.weights(weights)
        return [each.model(spec.causes[k], blocks, k, weight, halvings) for k, each in enumerate(self.causes)]


class CauseLayout:
    """One cause's slots. An interval that another cause ends has been survived."""

    def __init__(
        self,
        lanes: SubjectLanes,
        matrices: ModelMatrices,
        spec: ModelSpec,
        intervals: Intervals,
        centring: Centring,
        quick: bool,
    ) -> None:
        self.matrices, self.hazard, self._origin = matrices, spec.hazard(matrices), spec.origin(matrices)
        self._lanes, self._intervals, self._centring, self._quick = lanes, intervals, centring, quick
        self._tau: tuple[TauBasis, tuple[Floats, Floats]] | None = None
        self._linear: tuple[tuple[ParameterIndex, TauBasis], _Linear] | None = None  # the last
        self._coverages: dict[tuple[bool, int], tuple[Integers, Floats, HazardRows]] = {}
        subject, fatal, visits = matrices.subject, intervals.ends_in_event, lanes.visits
        has_event = np.bincount(subject[fatal], minlength=len(visits))
        self._event_slot = 1 + lanes.in_blocks(visits - has_event).max(axis=1).astype(np.int64)
        self._slots = self._event_slot + lanes.in_blocks(has_event).any(axis=1)
        first_slot = np.concatenate([[0], np.cumsum(self._slots)])
        rank = np.arange(len(subject)) - (np.cumsum(visits) - visits)[subject]
        rank[1:] -= fatal[:-1] & (rank[1:] > 0)  # a visit at the event's time takes the place that was left
        block = lanes.block[subject]
        self._visit_slot = first_slot[block] + np.where(fatal, self._event_slot[block], 1 + rank)
        self._visit_lane, self._first_slot = lanes.lane[subject], first_slot
        self.data = self._data()

    def model(self, spec: ModelSpec, blocks: ParameterBlocks, cause: int, weight: Floats, halvings: int) -> LaneModel:
        """`blocks` are those of all causes, and this is the one at the position `cause`."""
        index, copula = blocks.indices[cause], spec.copula
        if (key := (copula.independent, 0 if self.hazard.closed_form else halvings)) not in self._coverages:
            self._coverages[key] = self._coverage(spec, index, halvings)
        bounds, present, hazard = self._coverages[key]
        if self._linear is None or self._linear[0] != (index, spec.tau):
            self._linear = (index, spec.tau), self._linear_predictors(spec, blocks, cause)
        place, predictor, gradients = self._linear[1]
        return LaneModel(
            places=index,
            family=copula.code,
            df=copula.df_or_nan,
            data=self.data,
            hazard=hazard.placed(self.hazard, index, self._quick),
            bounds=bounds,
            present=present,
            place=place,
            predictor=predictor,
            gradients=gradients,
            weight=weight,
            tables=tables_of(copula, self._quick),
        )

    def _linear_predictors(self, spec: ModelSpec, blocks: ParameterBlocks, cause: int) -> _Linear:
        """A model's `place`, `predictor` and `gradients`, which are the same in every family."""
        linear = {Role.ASSOCIATION: self.hazard.z_intercept}
        if not spec.copula.independent:
            basis = self.tau_functions(spec.tau)[1]
            linear = {Role.MARKER: self.data.x, Role.ERROR: np.ones(1), **linear, Role.TAU: basis}
        places = {role: range(blocks.size)[blocks.own(role, cause)] for role in linear}
        gradients, place, predictor = (
            lane_zeros(self._first_slot[-1], sum(map(len, places.values()))),
            list[int](),
            list[int](),
        )
        for role, rows in linear.items():
            gradients[:, len(place) : len(place) + len(places[role])] = rows
            place, predictor = [*place, *places[role]], predictor + [PREDICTOR_OF[role]] * len(places[role])
        return np.array(place), np.array(predictor), gradients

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

    def _data(self) -> Data:
        matrices, hazard, (shift, levels) = self.matrices, self.hazard, self._centring
        where, event = (np.arange(matrices.subjects), matrices.end), matrices.event
        if not hazard.closed_form:  # a follow-up of no length may be at a pole of the rows
            where = where[0], np.where(event, matrices.end, matrices.end.max())
        links, w, w_varies = len(levels) if len(hazard.x_varies) else 0, hazard.w(*where), matrices.w_varies
        x, x_varies = hazard.x(*where)[:, :links], hazard.x_varies
        level = np.zeros((matrices.subjects, links)) - levels[:links]
        constant = map(self._lanes.by_block, (w * ~w_varies, x * ~x_varies, level))
        at_event = w * w_varies * event[:, None], x * x_varies * event[:, None, None], 0 * level
        return Data(
            first_slot=self._first_slot,
            y=self.by_slot(matrices.y),
            x=self.by_slot(matrices.x),
            z=self.by_slot(matrices.z),
            event=self._lanes.in_blocks(event),
            event_a=self._lanes.in_blocks(hazard.dense_a(*where) * event[:, None]),
            event_z=self._lanes.in_blocks(hazard.z(where[1]) * event[:, None, None]),
            z_intercept=hazard.z_intercept.repeat(LANES, axis=1),
            intercept=hazard.intercept[:, None].repeat(LANES, axis=1),
            constant=SubjectRows(*constant),
            at_event=SubjectRows(*map(self._lanes.in_blocks, at_event)),
            shift=shift[:, None].repeat(LANES, axis=1),
        )

    def _coverage(self, spec: ModelSpec, index: ParameterIndex, halvings: int) -> tuple[Integers, Floats, HazardRows]:
        """A model's `bounds` and `present`, and its hazard. Without a copula, slot 0 covers all of the follow-up."""
        matrices, zeroth = self.matrices, self._first_slot[:-1]
        if spec.copula.independent:
            (start, stop), uncovered = lane_zeros(2, self._first_slot[-1]), matrices.end
        else:
            start, stop = self.by_slot(matrices.time), self.by_slot(self._intervals.stop)
            uncovered = self._intervals.uncovered
        start[zeroth], stop[zeroth] = (
            self._lanes.in_blocks(self._origin),
            self._lanes.in_blocks(self._lanes.with_copies(uncovered)),
        )
        present = stop > start
        bounds = np.column_stack([~present[zeroth].any(axis=1), self._event_slot, self._slots])
        if spec.copula.independent:
            bounds[:] = 0, 1, 1
        subject = self._lanes.in_blocks(self._lanes.owner).astype(np.int64).repeat(self._slots, axis=0)
        panels = Panels(float(matrices.end.max()) or 1.0, halvings)
        rows = HazardRows.of(self.hazard, index, self._centring.shift, panels, subject, start, stop)
        return bounds, present.astype(float), rows
