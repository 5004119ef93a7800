"""What to change after a failed fit. Only changes that this model and this kind of data allow are proposed."""

from dataclasses import dataclass, replace

import numpy as np

from copjm.estimation.fit import Failure, Fault
from copjm.estimation.request import WEAK_PRIOR, Request
from copjm.model.matrices import Matrices
from copjm.wording import counted, quoted

FEW_REPEATS = 0.1  # the share of subjects with a second measurement
_EVENTS_A_PARAMETER = 3  # with fewer, a cause is warned of


@dataclass(frozen=True)
class Advice:
    """What concerns a hazard or a tau is for one of the `causes`."""

    matrices: Matrices
    request: Request
    simulated: bool = False
    among_others: bool = False  # this is one of several causes

    @property
    def causes(self) -> list["Advice"]:
        pairs, several = zip(self.matrices.causes, self.request.causes, strict=True), len(self.request.causes) > 1
        return [replace(self, matrices=matrices, request=request, among_others=several) for matrices, request in pairs]

    def about(self, sentence: str) -> str:
        """Says which cause it is about."""
        if not self.among_others:
            return sentence
        events = counted(int(self.matrices.event.sum()), "event")
        return f"The cause {quoted(self.request.only.cause)} ({events}): {sentence}"

    def named(self, failure: Failure) -> Failure:
        return failure._replace(reason=self.about(failure.reason))

    def few_events(self, each: int = _EVENTS_A_PARAMETER) -> str | None:
        """If this one of several causes has under so many events for each of its own parameters."""
        if not self.among_others:
            return None
        parameters = sum(bool(one.cause) for one in self.request.spec().blocks(self.matrices).parameters)
        if (baseline := self.request.only.baseline).penalty is not None:  # which leaves a straight line free
            parameters -= (len(baseline.with_knots().parameters) - 2) * (len(self.matrices.only.strata) or 1)
        if self.matrices.event.sum() >= each * parameters:
            return None
        otherwise = "raise its true hazard" if self.simulated else "merge it with another in data.causes"
        return (
            f"That is {'few' if each > 1 else 'too few'} for its {parameters} parameters"
            f"{', so its standard errors and tests are rough' * (each > 1)}. Give it a smaller model under `causes`, "
            f"such as {{survival: ~ 1, hazard: {{pieces: 1}}, family: independence}}, or {otherwise}."
        )

    def underlying(self, failure: Failure) -> Failure:
        """Too few second visits are behind most failures of such data, whichever parameter runs off first."""
        return Failure(failure.status, Fault.FEW_REPEATS, reason) if (reason := self.too_few_repeats()) else failure

    def too_few_repeats(self) -> str | None:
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
        if self.simulated:
            return "Raise simulation.truth.hazard, or with causes each one's own."
        return f"Check the status column and `{'causes' if self.request.only.cause else 'events'}`."

    @property
    def simpler_tau(self) -> str:
        if (tau := self.request.only.tau) is None or tau.size == 1:
            return "tau is constant already, so try another family, or family: independence."
        smaller = "remove tau.knots and lower tau.basis" if isinstance(tau.knots, tuple) else "lower tau.basis"
        if tau.penalty is not None:
            smaller = "remove the penalty and lower tau.basis to 2 or 1"
        if tau.prior_sd is None or tau.prior_sd > WEAK_PRIOR:
            return f"Set tau.prior_sd: {WEAK_PRIOR}, or {smaller}."
        return f"Set tau.prior_sd: {tau.prior_sd / 2:g}, or {smaller}."

    @property
    def tau_with_visits(self) -> str:
        tau = self.request.only.tau
        return self.simpler_tau + (" Or narrow tau.range to the visits." if tau and tau.range else "")

    @property
    def simpler_baseline(self) -> str:
        simpler = self.request.only.baseline.simpler(self.matrices.end, self.matrices.event)
        return simpler + (" Keep hazard.strata there, or merge small strata." if self.matrices.only.strata else "")

    @property
    def fewer_effects(self) -> str:
        if self.matrices.random.size > 1:
            return "Use fewer random effects; `random: ~ 1` keeps the intercept alone."
        return "The data need more visits a subject, or more events."

    @property
    def fewer_associations(self) -> str:
        return "Keep one association." if len(self.request.only.associations) > 1 else self.fewer_effects

    @property
    def simpler_model(self) -> str:
        ways = ["use fewer random effects"] * (self.matrices.random.size > 1)
        if sizes := [each.tau.size for each in self.request.causes if each.tau]:
            ways.append("lower tau.basis" if max(sizes) > 1 else "try another family")
        return f"{', or '.join([*ways, 'look for outliers in the marker'])}.".capitalize()
