"""What to change after a failed fit. Only changes that this model and this kind of data allow are proposed."""

from dataclasses import dataclass

import numpy as np

from copjm.estimation.request import PiecewiseRequest, TauRequest
from copjm.model.matrices import ModelMatrices

FEW_REPEATS = 0.1  # the share of subjects with a second measurement
_CUBIC = 4  # the smallest basis that takes a penalty


@dataclass(frozen=True)
class Advice:
    matrices: ModelMatrices
    hazard: PiecewiseRequest
    tau: TauRequest | None = None
    simulated: bool = False

    def too_few_repeats(self) -> str | None:
        """The cause behind most failures of such data, whichever parameter runs off first."""
        repeated = np.count_nonzero(np.bincount(self.matrices.subject) > 1)
        if repeated >= FEW_REPEATS * self.matrices.subjects:
            return None
        who = f"Only {repeated:,} of {self.matrices.subjects:,} subjects reach" if repeated else "No subject reaches"
        remedy = (
            "Follow-up ends too early, or too few visits are planned: `copjm check` proposes a change to the study."
            if self.simulated
            else "A joint model needs repeated measurements: add the later visits, or check that `data.id` names the "
            "subject and that no filter drops them."
        )
        return f"{who} a second visit, so the random effects cannot be told from measurement error. {remedy}"

    @property
    def more_events(self) -> str:
        return "Raise simulation.truth.hazard." if self.simulated else "Check the status column and `events`."

    @property
    def simpler_tau(self) -> str:
        if self.tau is None or self.tau.size == 1:
            return "tau is constant already, so try another family, or family: independence."
        if self.tau.penalty is not None:
            return "Remove the penalty, and lower tau.basis to 2 or 1."
        if self.tau.size < _CUBIC:
            return "Lower tau.basis."
        if self.tau.knots != "equal":
            return "Remove tau.knots, and then lower tau.basis or set penalty: auto."
        return "Lower tau.basis, or set penalty: auto."

    @property
    def tau_with_visits(self) -> str:
        return self.simpler_tau + (" Or narrow tau.range to the visits." if self.tau and self.tau.range else "")

    @property
    def fewer_pieces(self) -> str:
        pieces = len(self.hazard.given) + 1 if self.hazard.given is not None else self.hazard.pieces
        if pieces == 1:
            return "Look for a few subjects with extreme follow-up times."
        usable = min(pieces, len(np.unique(self.matrices.end[self.matrices.event])))
        if self.hazard.knots == "quantile" or usable == 1:
            return "Use fewer pieces."
        return f"Use fewer pieces, other cuts, or `hazard: {{pieces: {usable}, knots: quantile}}`."

    @property
    def fewer_effects(self) -> str:
        if self.matrices.random.size > 1:
            return "Use fewer random effects; `random: ~ 1` keeps the intercept alone."
        return "The data need more visits a subject, or more events."

    @property
    def simpler_model(self) -> str:
        ways = ["use fewer random effects"] * (self.matrices.random.size > 1)
        if self.tau:
            ways.append("lower tau.basis" if self.tau.size > 1 else "try another family")
        return f"{', or '.join([*ways, 'look for outliers in the marker'])}.".capitalize()
