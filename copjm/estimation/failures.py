"""Says why a fit failed, and what to change. It proposes only changes that this model and these data allow."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.quadrature import NOTABLE_ERROR, STEEP_R, TOO_ROUGH
from copjm.estimation.request import WEAK_PRIOR, ModelRequest
from copjm.estimation.scaling import Scaling
from copjm.estimation.search import LARGEST_R, SearchResult
from copjm.model.arrays import Floats
from copjm.model.copulas import FAMILIES, Copula
from copjm.model.likelihood.marginal import Likelihood
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import LOG, OF_A_CAUSE, Parameter, ParameterBlocks, Role
from copjm.model.spec import CauseSpec, ModelSpec
from copjm.model.tau import tau_of
from copjm.wording import counted, either, quoted

FEW_REPEATS = 0.1  # the share of subjects with a second measurement
_EVENTS_A_PARAMETER = 3  # with fewer, a cause is warned of
_LIST_FIRST = " Or list this marker first: the integral is finest along the first marker's intercept."
_VANISHING = 1e-3  # an SD's share of the marker's


@dataclass(frozen=True)
class Advice:
    """Proposes changes to a model as a whole, and to its markers."""

    matrices: ModelMatrices
    request: ModelRequest
    simulated: bool = False

    @property
    def causes(self) -> list["CauseAdvice"]:
        return [CauseAdvice(self, k) for k in range(len(self.request.causes))]

    def about_marker(self, position: int, sentence: str) -> str:
        """Says which marker a sentence is about, if there are several."""
        return f"The marker {quoted(name)}: {sentence}" if (name := self.request.markers[position].name) else sentence

    def underlying(self, failure: Failure) -> Failure:
        """Blames a failure on too few second visits if the data have few, whichever parameter ran off first."""
        return Failure(failure.status, Fault.FEW_REPEATS, reason) if (reason := self.too_few_repeats()) else failure

    def too_few_repeats(self) -> str | None:
        counts = [np.count_nonzero(np.bincount(each.subject) > 1) for each in self.matrices.markers]
        if (repeated := min(counts)) >= FEW_REPEATS * self.matrices.subjects:
            return None
        who = f"Only {repeated:,} of {self.matrices.subjects:,} subjects reach" if repeated else "No subject reaches"
        remedy = (
            "Follow-up ends too early, or too few visits are planned: `copjm check` proposes a change to the study."
            if self.simulated
            else "A joint model needs repeated measurements: add the later visits, or check that `data.id` names the "
            "subject and that no filter drops them."
        )
        reason = f"{who} a second visit, so the random effects cannot be told from measurement error. {remedy}"
        return self.about_marker(counts.index(repeated), reason)

    @property
    def _has_slopes(self) -> bool:
        return self.matrices.effects > len(self.matrices.markers)

    @property
    def fewer_effects(self) -> str:
        if self._has_slopes:
            return "Use fewer random effects; `random: ~ 1` keeps the intercept alone."
        return "The data need more visits a subject, or more events."

    @property
    def simpler_model(self) -> str:
        ways = ["use fewer random effects"] * self._has_slopes + ["use fewer markers"] * (len(self.request.markers) > 1)
        if sizes := [each.tau.size for each in self.request.causes if each.tau]:
            ways.append("lower tau.basis" if max(sizes) > 1 else "try another family")
        return f"{', or '.join([*ways, 'look for outliers in the marker'])}.".capitalize()


class CauseAdvice:
    """Proposes changes to one cause's hazard and tau."""

    def __init__(self, model: Advice, position: int) -> None:
        self.model, self.position = model, position
        self.matrices, self.request = model.matrices.causes[position], model.request.causes[position]

    def about(self, sentence: str) -> str:
        """Says which cause a sentence is about, if there are several."""
        if len(self.model.request.causes) == 1:
            return sentence
        return f"The cause {quoted(self.request.name)} ({counted(int(self.matrices.event.sum()), 'event')}): {sentence}"

    def named(self, failure: Failure) -> Failure:
        return failure._replace(reason=self.about(failure.reason))

    def few_events(self, each: int = _EVENTS_A_PARAMETER) -> str | None:
        """Warns if this is one of several causes, and has under so many events for each of its own parameters."""
        if len(self.model.request.causes) == 1:
            return None
        blocks = self.model.request.spec().blocks(self.model.matrices)
        parameters = sum(len(blocks.part(role, self.position).parameters) for role in OF_A_CAUSE)
        if (baseline := self.request.baseline).penalty is not None:  # which leaves a straight line free
            parameters -= (len(baseline.with_knots().parameters) - 2) * (len(self.matrices.strata) or 1)
        if self.matrices.event.sum() >= each * parameters:
            return None
        otherwise = "raise its true hazard" if self.model.simulated else "merge it with another in data.causes"
        return (
            f"That is {'few' if each > 1 else 'too few'} for its {parameters} parameters"
            f"{', so its standard errors and tests are rough' * (each > 1)}. Give it a smaller model under `causes`, "
            f"such as {{survival: ~ 1, hazard: {{pieces: 1}}, family: independence}}, or {otherwise}."
        )

    @property
    def more_events(self) -> str:
        if self.model.simulated:
            return "Raise simulation.truth.hazard, or with causes each one's own."
        return f"Check the status column and `{'causes' if self.request.name else 'events'}`."

    @property
    def simpler_tau(self) -> str:
        if (tau := self.request.tau) is None or tau.size == 1:
            other = "link fewer `markers`" if len(self.request.markers) > 1 else "try another family"
            return f"tau is constant already, so {other}, or family: independence."
        smaller = "remove tau.knots and lower tau.basis" if isinstance(tau.knots, tuple) else "lower tau.basis"
        if tau.penalty is not None:
            smaller = "remove the penalty and lower tau.basis to 2 or 1"
        if tau.prior_sd is None or tau.prior_sd > WEAK_PRIOR:
            return f"Set tau.prior_sd: {WEAK_PRIOR}, or {smaller}."
        return f"Set tau.prior_sd: {tau.prior_sd / 2:g}, or {smaller}."

    @property
    def simpler_baseline(self) -> str:
        simpler = self.request.baseline.simpler(self.model.matrices.end, self.matrices.event)
        return simpler + (" Keep hazard.strata there, or merge small strata." if self.matrices.strata else "")

    @property
    def fewer_associations(self) -> str:
        return "Keep one association." if len(self.request.associations) > 1 else self.model.fewer_effects


def diagnose(result: SearchResult, spec: ModelSpec, scaling: Scaling, advice: Advice) -> Failure:
    """Explains a search that found no maximum. A look at the estimates can make its status more specific."""
    if not result.point.finite:
        reason = "The log-likelihood is not finite at the starting values. Look for outliers."
        return Failure(Status.NOT_CONVERGED, Fault.NUMERICAL, reason)
    theta, blocks = result.point.theta, spec.blocks(scaling.working)
    for cause, about in zip(spec.causes, advice.causes, strict=True):
        for marker, etas in zip(cause.linked, blocks.etas(about.position), strict=True):
            if failure := _fault_of_tau(result.status, theta[etas], cause, advice.matrices.markers[marker].time, about):
                first = _LIST_FIRST if marker and failure.fault is Fault.EXTREME_TAU else ""
                return about.named(failure._replace(reason=advice.about_marker(marker, failure.reason + first)))
    covariance, log_sds = blocks[Role.COVARIANCE].in_theta, blocks.log_sds
    if result.fading is not None:
        theta = np.where(np.arange(len(theta)) == log_sds[result.fading], -np.inf, theta)  # where it was heading
    vanishing = np.exp(theta[log_sds]) < _VANISHING * scaling.effect_size
    if vanishing.any():
        return _degenerate_effect(int(vanishing.argmax()), blocks.from_theta(theta).D, scaling, advice)
    place = int(np.abs(result.step / scaling.units(blocks)).argmax())
    moving = blocks.in_theta(place)
    if result.status is Status.NOT_CONVERGED:
        if result.quadrature_error > TOO_ROUGH:
            reason = f"The integral over the random effects does not settle. {advice.simpler_model}"
            return Failure(result.status, Fault.ROUGH_INTEGRAL, reason)
        if moving.role is not Role.BASELINE:
            return Failure(result.status, Fault.NO_MAXIMUM, f"No maximum was found. {advice.simpler_model}")
    if result.status is Status.BOUNDARY and moving.role is Role.COVARIANCE:
        effect = blocks.covariance.in_theta[0][place - covariance.start]
        return _degenerate_effect(effect, blocks.from_theta(theta).D, scaling, advice)
    if moving.role in OF_A_CAUSE:
        about = next(each for each in advice.causes if each.request.name == moving.cause)
        return about.named(_unsettled(result.status, *_culprit(moving, result.step, scaling, blocks, about)))
    if moving.role is Role.MARKER:
        whose = f"the fixed effects of {quoted(moving.marker)}" if moving.marker else "the marker's fixed effects"
        return _unsettled(result.status, whose, "Use fewer terms.")
    return _unsettled(result.status, "D" if moving.role is Role.COVARIANCE else moving.name, advice.fewer_effects)


def cautions(result: SearchResult, likelihood: Likelihood, advice: Advice) -> Iterator[str]:
    """Yields what a user should know about a search that did converge."""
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


def out_of_range(theta: Floats, blocks: ParameterBlocks, advice: Advice) -> Failure | None:
    """Refuses a maximum at a baseline hazard that has no integral from time 0, which late entry can give."""
    for k, transform in enumerate(blocks.transforms[Role.BASELINE]):
        if transform is LOG:
            continue
        with np.errstate(all="ignore"):
            values = transform.natural(theta[(part := blocks.part(Role.BASELINE, k)).in_theta])
        if wrong := [
            own.name for own, value in zip(part.parameters, values, strict=True) if own.positive and value < 0
        ]:
            reason = f"The estimate of {wrong[-1]} is not above 0. {advice.causes[k].simpler_baseline}"
            return advice.causes[k].named(Failure(Status.BOUNDARY, Fault.RUNS_OFF, reason, wrong[-1]))
    return None


def _in_words(copula: Copula) -> str:
    return f"{copula.name} family" + (f" at rotation {copula.rotation}" if copula.rotation else "")


def _other_side(copula: Copula) -> tuple[str, str]:
    """Returns the sign of tau at which its support has an edge, and the rotations that have none there."""
    return ("negative", "rotation: 270 or 90") if copula.family.sign > 0 else ("positive", "rotation: 0 or 180")


def _fault_of_tau(status: Status, eta: Floats, spec: CauseSpec, times: Floats, advice: CauseAdvice) -> Failure | None:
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


def _degenerate_effect(effect: int, D: Floats, scaling: Scaling, advice: Advice) -> Failure:
    """Explains a random effect that has no variance, given the effects before it."""
    marker, own = next((k, own) for k, own in enumerate(advice.matrices.in_b) if effect < own.stop)
    varies = effect > 0 and np.sqrt(D[effect, effect]) > 10 * _VANISHING * scaling.effect_size[effect]
    if effect == own.start and varies:
        reason = (
            "The random intercept is perfectly correlated with the earlier markers' random effects. Remove one of "
            "the markers, or make their effects independent with `covariance: blocks`."
        )
    elif effect == own.start:
        reason = "The variance of the random intercept is 0: subjects do not differ at time 0. " + (
            "Raise it in simulation.truth.D."
            if advice.simulated
            else "Check the id column, and model the marker itself and not its change from baseline."
        )
    else:
        reason = (
            f"The random effect of {advice.matrices.markers[marker].random.names[effect - own.start]} "
            f"{'is perfectly correlated with the others' if varies else 'has a variance of 0'}. "
            "Remove it from `random`; `random: ~ 1` keeps the intercept alone."
            + (" With `covariance: diagonal` it may be kept, as an independent effect." if varies else "")
        )
    return Failure(Status.BOUNDARY, Fault.ZERO_VARIANCE, advice.about_marker(marker, reason))


def _culprit(
    moving: Parameter, step: Floats, scaling: Scaling, blocks: ParameterBlocks, advice: CauseAdvice
) -> tuple[str, str]:
    """Returns the name to blame, and the remedy, when one of a cause's parameters moves furthest in the last step."""
    covariates, w_map = blocks.part(Role.COVARIATE, advice.position), scaling.causes[advice.position].w_map
    moves = step[covariates.in_theta]
    if moving.role is Role.COVARIATE or (moving.role is Role.BASELINE and np.abs(moves).max(initial=0) > 0.05):
        spread = np.linalg.norm(np.linalg.inv(w_map), axis=0)
        name = covariates.parameters[np.abs(w_map @ moves * spread).argmax()].name
        return name, "A group may have no events: merge levels, or remove the term."
    if moving.role is Role.BASELINE:
        return moving.name, advice.simpler_baseline
    return moving.name, advice.simpler_tau if moving.role is Role.TAU else advice.fewer_associations


def _unsettled(status: Status, name: str, remedy: str) -> Failure:
    fault, reason = {
        Status.BOUNDARY: (Fault.RUNS_OFF, f"The estimate of {name} runs off to the edge of its range."),
        Status.NOT_CONVERGED: (Fault.NO_MAXIMUM, f"No maximum was found: the estimate of {name} keeps moving."),
        Status.SINGULAR: (Fault.UNDETERMINED, f"The data do not determine {name}."),
    }[status]
    return Failure(status, fault, f"{reason} {remedy}", name)
