"""The awkward subjects with competing causes, each under its own combination of the hazard's options."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from tests.model.general import Case, cohort_of, options
from tests.model.simple import changed

several = st.lists(options, min_size=2, max_size=3)


class Competing:
    """The marker and the truncation are the first cause's. The events go to the causes in turn."""

    def __init__(self, chosen):
        shared = {key: getattr(chosen[0], key) for key in ("mean", "effects", "truncation")}
        self.cohort = cohort = cohort_of(shared["truncation"] is not None)
        struck = np.where(cohort.event, np.cumsum(cohort.event) % len(chosen), -1)
        self.causes = [Case(own._replace(**shared), replace(cohort, event=struck == k)) for k, own in enumerate(chosen)]
        for k, case in enumerate(self.causes):  # so that no two causes have a value in common
            own = {key: getattr(case.parameters.causes[0], key) * (1 - k / 4) for key in ("beta2", "gamma", "eta")}
            case.parameters = changed(case.parameters, **own)
        first = self.causes[0]
        self.spec = replace(
            first.spec, causes=tuple(replace(case.spec.causes[0], name=f"c{k}") for k, case in enumerate(self.causes))
        )
        with_mean = max(self.causes, key=lambda case: case.matrices.markers[0].mean is not None)
        self.matrices = replace(with_mean.matrices, causes=tuple(case.matrices.causes[0] for case in self.causes))
        self.parameters = first.parameters._replace(causes=tuple(case.parameters.causes[0] for case in self.causes))
        self.lattice = self.causes[0].lattice

    def log_given_b(self, subject, b, landmark=np.inf, until=None):
        """The product of the causes' terms, with the measurements counted once."""
        marker = self.causes[0].errors(subject, b, landmark)[1]
        return marker + sum(case.log_given_b(subject, b, landmark, until) - marker for case in self.causes)

    def loglik(self, subject, nodes):
        b, weights = self.lattice(nodes)
        entry = self.cohort.entry[subject] if self.causes[0].options.truncation == "marginal" else 0
        entering = weights @ np.exp(-sum(case.cumulative(subject, b, 0, entry) for case in self.causes))
        return np.log(weights @ np.exp(self.log_given_b(subject, b)) / entering)
