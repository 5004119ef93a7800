"""Model matrices as the `Model` that the kernel sums."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiler.tracing import Packed
from copjm.model.compiler.vector import Precision
from copjm.model.copulas import Copula
from copjm.model.likelihood.kernel.inputs import CauseInputs, MarkerInputs, Places, prior_table
from copjm.model.likelihood.kernel.lanes import SubjectLanes, TermTable
from copjm.model.likelihood.kernel.records import Model
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import OF_A_CAUSE, OF_A_MARKER, Role
from copjm.model.spec import CauseSpec, ModelSpec


class Centring(NamedTuple):
    """On working matrices, association k of a cause multiplies x_k(t)'(beta1 + shift) - level_k + z_k(t)'b."""

    shift: Floats  # for all markers' fixed effects, end to end
    levels: Sequence[Floats]  # (K,) for each cause


class LaneLayout:
    """All models of these matrices share a layout, if they differ from `spec` only in their copulas and taus."""

    def __init__(self, matrices: ModelMatrices, spec: ModelSpec, centring: Centring | None = None) -> None:
        spec = replace(spec, causes=tuple(replace(each, copula=Copula()) for each in spec.causes))
        self.matrices, self._blocks = matrices, spec.blocks(matrices)
        self.lanes = SubjectLanes(matrices, spec.origin(matrices))
        self.hazards = [spec.hazard(matrices, k) for k in range(len(spec.causes))]
        self.closed_form = all(each.closed_form for each in self.hazards)
        self._place_in_phi, self._multiplier = self._own_parameters()
        shift, levels = centring or Centring(
            np.zeros(len(self._blocks[Role.MARKER].parameters)),
            [np.zeros(len(each.associations)) for each in spec.causes],
        )
        self._markers = [
            MarkerInputs(matrices, k, each, self._places(OF_A_MARKER, k)) for k, each in enumerate(spec.markers)
        ]
        self._causes = [
            CauseInputs(hazard, self._places(OF_A_CAUSE, k), self._markers, self.lanes, (shift, levels[k]))
            for k, hazard in enumerate(self.hazards)
        ]
        self._names, self._of_markers = [each.name for each in spec.causes], dict[Precision, list[TermTable]]()

    def tau_functions(self, cause: CauseSpec) -> Floats:
        """Returns the basis of a cause's r(t), with a row for each visit of its linked markers."""
        return self._causes[self._names.index(cause.name)].tau_functions(cause)

    def z_products(self, marker: int) -> Floats:
        return self._markers[marker].z_products()

    def model(
        self, spec: ModelSpec, weights: Floats | None, halvings: int, precision: Precision
    ) -> tuple[Model, list[TermTable]]:
        """Returns the model with its tables. The etas come last in phi, so that they move no other parameter."""
        if precision not in self._of_markers:
            places = tuple(self._place_in_phi[self._blocks[Role.COVARIANCE].in_theta].tolist())
            prior = prior_table(self._blocks.covariance, places, self.lanes.blocks, precision)
            self._of_markers[precision] = [prior, *(each.measurements(self.lanes, precision) for each in self._markers)]
        first_eta = place = int(self._place_in_phi.max()) + 1
        of_causes = []
        for inputs, cause in zip(self._causes, spec.causes, strict=True):
            of_causes.append(inputs.tables(cause, place, halvings, precision))
            place += len(cause.linked) * cause.tau.size
        intervals, parts = zip(*of_causes, strict=True)
        tables, etas = [*self._of_markers[precision], *intervals, *parts], np.arange(first_eta, place)
        split, ones = self._blocks[Role.TAU].in_theta.start, np.ones((len(etas), *self._multiplier.shape[1:]))
        return Model(
            terms=Packed(*(each.terms(precision) for each in tables)),
            markers=len(spec.markers),
            causes=len(spec.causes),
            place_in_phi=np.concatenate([self._place_in_phi[:split], etas, self._place_in_phi[split:]]),
            multiplier=np.concatenate([self._multiplier[:split], ones, self._multiplier[split:]], dtype=precision.real),
            weight=self.lanes.weights(np.ones(self.matrices.subjects) if weights is None else weights, precision),
        ), tables

    def _own_parameters(self) -> tuple[Integers, Floats]:
        """Returns the `place_in_phi` and `multiplier` of a `Model` with no copula."""
        matrices, blocks, everyone = self.matrices, self._blocks, np.arange(self.matrices.subjects)
        merged_into, multiplier = np.arange(blocks.size), np.ones((blocks.size, matrices.subjects))
        for k, marker in enumerate(matrices.markers):
            first = blocks.own(Role.MARKER, k).start
            constant = slice(first, first + marker.constant)
            merged_into[constant], visit = first, np.diff(marker.subject, prepend=-1).nonzero()[0]
            if marker.mean and len(visit) < len(everyone):  # a subject with no measurement still has a hazard
                multiplier[constant] = marker.mean.path(1.0).at(everyone, matrices.end)[:, : marker.constant].T
            multiplier[constant, marker.subject[visit]] = marker.x[visit, : marker.constant].T
        for k, (cause, hazard) in enumerate(zip(matrices.causes, self.hazards, strict=True)):
            alphas, size = blocks.own(Role.BASELINE, k), len(hazard.baseline.intercept)
            if cause.stratum is not None:
                stratum, within = np.divmod(np.arange(alphas.stop - alphas.start), size)
                merged_into[alphas], multiplier[alphas] = alphas.start + within, stratum[:, None] == cause.stratum
            if len(fixed := blocks.own(Role.COVARIATE, k).start + (~cause.w_varies).nonzero()[0]):
                merged_into[fixed] = alphas.start if size == 1 else fixed[0]  # a constant baseline is a level already
                multiplier[fixed] = hazard.w(everyone, matrices.end).T[~cause.w_varies]
        kept = merged_into == np.arange(blocks.size)
        return (kept.cumsum() - 1)[merged_into], multiplier.take(self.lanes.owners, axis=1)

    def _places(self, roles: Sequence[Role], owner: int) -> Places:
        """Each covariate keeps an entry of its own, so that those that change with time can be told apart."""
        places = {role: self._place_in_phi[self._blocks.own(role, owner)].tolist() for role in roles}
        return {role: own if role is Role.COVARIATE else list(dict.fromkeys(own)) for role, own in places.items()}
