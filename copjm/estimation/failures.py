"""Says why a fit failed, and what to change. It proposes only changes that this model and these data allow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.quadrature import STEEP_R, TOO_ROUGH
from copjm.estimation.request import WEAK_PRIOR, Request
from copjm.estimation.scaling import Scaling
from copjm.estimation.search import LARGEST_R, SearchResult
from copjm.model.arrays import Floats
from copjm.model.copulas import FAMILIES, Copula
from copjm.model.likelihood.marginal import Likelihood
from copjm.model.matrices import Matrices
from copjm.model.parameters import LOG, ParameterBlocks, Role
from copjm.model.spec import ModelSpec, Spec
from copjm.model.tau import tau_of
from copjm.wording import counted, either, quoted

FEW_REPEATS = 0.1  # the share of subjects with a second measurement
_EVENTS_A_PARAMETER = 3  # with fewer, a cause is warned of
NOTABLE_ERROR = 0.05
_VANISHING = 1e-3  # an SD's share of the marker's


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


def diagnose(result: SearchResult, spec: Spec, scaling: Scaling, advice: Advice) -> Failure:
    """A look at the estimates can make the status more specific than Newton's."""
    if not result.point.finite:
        reason = "The log-likelihood is not finite at the starting values. Look for outliers."
        return Failure(Status.NOT_CONVERGED, Fault.NUMERICAL, reason)
    theta, blocks = result.point.theta, spec.blocks(scaling.working)
    for k, (own, about) in enumerate(zip(spec.causes, advice.causes, strict=True)):
        if failure := _fault_of_tau(result.status, theta[blocks.own(Role.TAU, k)], own, scaling.working.time, about):
            return about.named(failure)
    covariance, log_sds = blocks[Role.COVARIANCE].in_theta, blocks.log_sds
    if result.fading is not None:
        theta = np.where(np.arange(len(theta)) == log_sds[result.fading], -np.inf, theta)  # where it was heading
    vanishing = np.exp(theta[log_sds]) * scaling.z_size < _VANISHING * scaling.y_size
    if vanishing.any():
        return _degenerate_effect(int(vanishing.argmax()), blocks.from_theta(theta).D, scaling, advice.simulated)
    place = int(np.abs(result.step / scaling.units(blocks)).argmax())
    if result.status is Status.NOT_CONVERGED:
        if result.quadrature_error > TOO_ROUGH:
            reason = f"The integral over the random effects does not settle. {advice.simpler_model}"
            return Failure(result.status, Fault.ROUGH_INTEGRAL, reason)
        if blocks.in_theta(place).role is not Role.BASELINE:
            return Failure(result.status, Fault.NO_MAXIMUM, f"No maximum was found. {advice.simpler_model}")
    if result.status is Status.BOUNDARY and blocks.in_theta(place).role is Role.COVARIANCE:
        effect = blocks.covariance.in_theta[0][place - covariance.start]
        return _degenerate_effect(effect, blocks.from_theta(theta).D, scaling, advice.simulated)
    name, remedy = _culprit(place, result.step, scaling, blocks, advice)
    if result.status is Status.BOUNDARY:
        fault, reason = Fault.RUNS_OFF, f"The estimate of {name} runs off to the edge of its range. {remedy}"
    elif result.status is Status.NOT_CONVERGED:
        fault, reason = Fault.NO_MAXIMUM, f"No maximum was found: the estimate of {name} keeps moving. {remedy}"
    else:
        fault, reason = Fault.UNDETERMINED, f"The data do not determine {name}. {remedy}"
    failure, cause = Failure(result.status, fault, reason, name), blocks.in_theta(place).cause
    return advice.causes[blocks.causes.index(cause)].named(failure) if cause else failure


def cautions(result: SearchResult, likelihood: Likelihood, advice: Advice) -> Iterator[str]:
    if result.status is not Status.CONVERGED:
        return
    if result.quadrature_error > NOTABLE_ERROR:
        yield f"The two finest quadrature rules differ by {result.quadrature_error:.2f} standard errors."
    for k, copula in enumerate(each.copula for each in likelihood.spec.causes):
        if (edge := copula.family.edge_r) > -np.inf:
            lowest, highest = sorted(copula.family.sign * r for r in likelihood.r_range(result.theta, k))
            if lowest < edge and highest <= edge:
                sign, rotations = _other_side(copula)
                caution = f"tau is {sign}, where the {_in_words(copula)} rules some outcomes out. Try {rotations}."
                yield advice.causes[k].about(caution)


def out_of_range(fit_theta: Floats, blocks: ParameterBlocks, advice: Advice) -> Failure | None:
    """With late entry, the likelihood can peak at a baseline hazard that has no integral from time 0."""
    block = blocks[Role.BASELINE]
    if block.transform is LOG:
        return None
    with np.errstate(all="ignore"):
        values = block.transform.natural(fit_theta[block.in_theta])
    if wrong := [each for each, value in zip(block.parameters, values, strict=True) if each.positive and value < 0]:
        name, about = wrong[-1].name, advice.causes[blocks.causes.index(wrong[-1].cause)]
        reason = f"The estimate of {name} is not above 0. {about.simpler_baseline}"
        return about.named(Failure(Status.BOUNDARY, Fault.RUNS_OFF, reason, name))
    return None


def _in_words(copula: Copula) -> str:
    return f"{copula.name} family" + (f" at rotation {copula.rotation}" if copula.rotation else "")


def _other_side(copula: Copula) -> tuple[str, str]:
    """The sign of tau at which its support has an edge, and the rotations that have none there."""
    return ("negative", "rotation: 270 or 90") if copula.family.sign > 0 else ("positive", "rotation: 0 or 180")


def _fault_of_tau(status: Status, eta: Floats, spec: ModelSpec, times: Floats, advice: Advice) -> Failure | None:
    r = spec.tau.at(times) @ eta
    if (spec.copula.family.sign * r).min() < spec.copula.family.edge_r:
        smooth = [each.name for each in map(Copula, FAMILIES) if not each.independent and each.family.smooth]
        sign, rotations = _other_side(spec.copula)
        reason = (
            f"With a {sign} tau the likelihood of the {_in_words(spec.copula)} is not smooth, and no maximum with "
            f"trustworthy standard errors was found. If tau is {sign} throughout, set {rotations}. "
            f"Or use {either(smooth)}."
        )
        return Failure(Status.NOT_CONVERGED, Fault.NOT_SMOOTH, reason)
    worst = np.abs(r).argmax()
    sign, where = np.sign(r[worst]), f"near time {times[worst]:.2g}"
    if abs(r[worst]) > LARGEST_R:
        reason = f"tau runs towards {sign:+.0f} {where}, where the copula is all but singular. {advice.simpler_tau}"
        return Failure(Status.BOUNDARY, Fault.EXTREME_TAU, reason)
    if status is not Status.BOUNDARY and abs(r[worst]) > STEEP_R:
        reason = (
            f"tau passes {tau_of(sign * STEEP_R):+.1f} {where}, where the integral over the random effects is too "
            f"steep to trust. {advice.simpler_tau}"
        )
        return Failure(status, Fault.EXTREME_TAU, reason)
    return None


def _degenerate_effect(effect: int, D: Floats, scaling: Scaling, simulated: bool) -> Failure:
    if effect == 0:
        reason = "The variance of the random intercept is 0: subjects do not differ at time 0. " + (
            "Raise it in simulation.truth.D."
            if simulated
            else "Check the id column, and model the marker itself and not its change from baseline."
        )
    else:
        varies = np.sqrt(D[effect, effect]) * scaling.z_size[effect] > 10 * _VANISHING * scaling.y_size
        reason = (
            f"The random effect of {scaling.working.random.names[effect]} "
            f"{'is perfectly correlated with the others' if varies else 'has a variance of 0'}. "
            "Remove it from `random`; `random: ~ 1` keeps the intercept alone."
            + (" With `covariance: diagonal` it may be kept, as an independent effect." if varies else "")
        )
    return Failure(Status.BOUNDARY, Fault.ZERO_VARIANCE, reason)


def _culprit(place: int, step: Floats, scaling: Scaling, blocks: ParameterBlocks, advice: Advice) -> tuple[str, str]:
    """What moves furthest in the last step, and the remedy."""
    name, role, *_, cause = blocks.in_theta(place)
    k = blocks.causes.index(cause) if cause else 0
    moves, w_map, advice = step[blocks.own(Role.COVARIATE, k)], scaling.causes[k].w_map, advice.causes[k]
    if role is Role.COVARIATE or (role is Role.BASELINE and np.abs(moves).max(initial=0) > 0.05):
        spread = np.linalg.norm(np.linalg.inv(w_map), axis=0)
        name = blocks.by_cause[k][Role.COVARIATE].parameters[np.abs(w_map @ moves * spread).argmax()].name
        return name, "A group may have no events: merge levels, or remove the term."
    return {
        Role.MARKER: ("the marker's fixed effects", "Use fewer terms."),
        Role.COVARIANCE: ("D", advice.fewer_effects),
        Role.BASELINE: (name, advice.simpler_baseline),
        Role.ASSOCIATION: (name, advice.fewer_associations),
        Role.TAU: (name, advice.simpler_tau),
    }.get(role, (name, advice.fewer_effects))
