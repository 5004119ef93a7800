"""Says in words why a fit ended as it did, and what to change."""

import numpy as np

from copjm.estimation.advice import Advice
from copjm.estimation.fit import Status
from copjm.estimation.newton import LARGEST_R, STEEP_R, NewtonResult
from copjm.estimation.quadrature_control import TOO_ROUGH
from copjm.estimation.scaling import Scaling
from copjm.model.matrices import Floats
from copjm.model.parameters import ParameterIndex, Parameters, lower
from copjm.model.spec import ModelSpec
from copjm.model.tau import tau_of

_NOTABLE_ERROR = 0.05
_VANISHING = 1e-3  # an SD's share of the marker's


def diagnose(
    result: NewtonResult, spec: ModelSpec, scaling: Scaling, index: ParameterIndex, advice: Advice
) -> tuple[Status, str]:
    """The final status, which a glance at the estimates can make more exact than Newton's, and its reason."""
    if result.status is Status.CONVERGED:
        return Status.CONVERGED, "The score is zero and the information is positive definite."
    status, reason = _failure(result, spec, scaling, index, advice)
    return status, advice.too_few_repeats() or reason


def _failure(
    result: NewtonResult, spec: ModelSpec, scaling: Scaling, index: ParameterIndex, advice: Advice
) -> tuple[Status, str]:
    theta, matrices = result.point.theta, scaling.working
    if not result.point.finite:
        return Status.NOT_CONVERGED, "The log-likelihood is not finite at the starting values. Look for outliers."
    tau = tau_of(spec.tau.at(matrices.time) @ theta[index.etas])
    if not spec.copula.family.smooth_below_zero and tau.min() < 0:
        return Status.NOT_CONVERGED, (
            f"With a negative tau the likelihood of the {spec.copula.name} family is not smooth, and no maximum "
            "with trustworthy standard errors was found. Use gaussian, t or frank."
        )
    worst, rough = np.abs(tau).argmax(), result.quadrature_error > TOO_ROUGH
    sign, where = np.sign(tau[worst]), f"near time {matrices.time[worst]:.2g}"
    if abs(tau[worst]) > tau_of(np.array(LARGEST_R)):
        return Status.BOUNDARY, (
            f"tau runs towards {sign:+.0f} {where}, where the copula is all but singular. {advice.simpler_tau}"
        )
    if result.status is Status.NOT_CONVERGED and abs(tau[worst]) > (steep := tau_of(np.array(STEEP_R))):
        return result.status, (
            f"tau passes {sign * steep:+.1f} {where}, where the integral over the random effects is too steep to "
            f"trust. {advice.simpler_tau}"
        )
    rows, columns = lower(index.effects)
    diagonal = index.covariance + np.flatnonzero(rows == columns)
    vanishing = np.exp(theta[diagonal]) * scaling.z_size < _VANISHING * scaling.y_size
    if vanishing.any():
        return Status.BOUNDARY, _degenerate_effect(int(vanishing.argmax()), theta, scaling, index, advice.simulated)
    if result.status is Status.NOT_CONVERGED:
        fault = "The integral over the random effects does not settle" if rough else "No maximum was found"
        return result.status, f"{fault}. {advice.simpler_model}"

    place = int(np.abs(result.step / scaling.units(index)).argmax())
    if result.status is Status.BOUNDARY and index.covariance <= place < index.beta2:
        return result.status, _degenerate_effect(
            rows[place - index.covariance], theta, scaling, index, advice.simulated
        )
    name, remedy = _culprit(place, result.step, scaling, index, advice)
    if result.status is Status.BOUNDARY:
        return result.status, f"The estimate of {name} runs off to the edge of its range. {remedy}"
    return result.status, f"The data do not determine {name}. {remedy}"


def cautions(result: NewtonResult) -> tuple[str, ...]:
    if result.status is Status.CONVERGED and result.quadrature_error > _NOTABLE_ERROR:
        return (f"The two finest quadrature rules differ by {result.quadrature_error:.2f} standard errors.",)
    return ()


def _degenerate_effect(effect: int, theta: Floats, scaling: Scaling, index: ParameterIndex, simulated: bool) -> str:
    name, variance = scaling.working.random.names[effect], Parameters.from_theta(theta, index).D[effect, effect]
    if effect == 0:
        return "The variance of the random intercept is 0: subjects do not differ at time 0. " + (
            "Raise it in simulation.truth.D."
            if simulated
            else "Check the id column, and model the marker itself and not its change from baseline."
        )
    fault = "has a variance of 0"
    if np.sqrt(variance) * scaling.z_size[effect] > 10 * _VANISHING * scaling.y_size:
        fault = "is perfectly correlated with the others"
    return f"The random effect of {name} {fault}. Remove it from `random`; `random: ~ 1` keeps the intercept alone."


def _culprit(place: int, step: Floats, scaling: Scaling, index: ParameterIndex, advice: Advice) -> tuple[str, str]:
    matrices = scaling.working
    if place >= index.beta2 or (index.rates <= place < index.eta and np.abs(step[index.beta2 :]).max(initial=0) > 0.05):
        spread = np.linalg.norm(np.linalg.inv(scaling.w_map), axis=0)
        term = matrices.w_names[np.abs(scaling.w_map @ step[index.beta2 :] * spread).argmax()]
        return f"surv.{term}", "A group may have no events: merge levels, or remove the term."
    if place >= index.covariance:
        return "D", advice.fewer_effects
    if place >= index.eta:
        return f"eta{place - index.eta + 1}", advice.simpler_tau
    if place >= index.rates:
        return f"lambda{place - index.rates + 1}", advice.fewer_pieces
    if place >= index.sigma:
        return "sigma" if place == index.sigma else "gamma", advice.fewer_effects
    return "the marker's fixed effects", "Use fewer terms."
