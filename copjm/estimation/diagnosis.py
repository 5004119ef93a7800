"""Says in words why a fit ended as it did, and what to change."""

import numpy as np

from copjm.estimation.accuracy import TOO_ROUGH
from copjm.estimation.fit import Status
from copjm.estimation.newton import LARGEST_R, STEEP_R, Ascent
from copjm.estimation.scaling import Scaling
from copjm.model.parameters import Parameters, Places, lower
from copjm.model.sample import Floats
from copjm.model.structure import Structure
from copjm.model.tau import tau_of

_NOTABLE_ERROR = 0.05
_VANISHING = 1e-3  # an SD's share of the marker's
_SMOOTHER_TAU = "Lower tau.basis, or set penalty: auto."


def diagnose(ascent: Ascent, structure: Structure, scaling: Scaling, at: Places) -> tuple[Status, str]:
    """The final status, which a glance at the estimates can make more exact than Newton's, and its reason."""
    if ascent.status is Status.CONVERGED:
        return Status.CONVERGED, "The score is zero and the information is positive definite."
    theta, sample = ascent.point.theta, scaling.working
    if not ascent.point.finite:
        return Status.NOT_CONVERGED, "The log-likelihood is not finite at the starting values. Look for outliers."
    tau = tau_of(structure.tau.at(sample.time) @ theta[at.etas])
    if not structure.copula.family.smooth_below_zero and tau.min() < 0:
        return Status.NOT_CONVERGED, (
            f"With a negative tau the likelihood of the {structure.copula.name} family is not smooth, and no maximum "
            "with trustworthy standard errors was found. Use gaussian, t or frank."
        )
    worst, rough = np.abs(tau).argmax(), ascent.quadrature_error > TOO_ROUGH
    sign, where = np.sign(tau[worst]), f"near time {sample.time[worst]:.2g}"
    if abs(tau[worst]) > tau_of(np.array(LARGEST_R)):
        return Status.BOUNDARY, (
            f"tau runs towards {sign:+.0f} {where}, where the copula is all but singular. {_SMOOTHER_TAU}"
        )
    if ascent.status is Status.NOT_CONVERGED and abs(tau[worst]) > (steep := tau_of(np.array(STEEP_R))):
        return ascent.status, (
            f"tau passes {sign * steep:+.1f} {where}, where the integral over the random effects is too steep to "
            f"trust. {_SMOOTHER_TAU}"
        )
    rows, columns = lower(at.effects)
    diagonal = at.covariance + np.flatnonzero(rows == columns)
    vanishing = np.exp(theta[diagonal]) * scaling.z_size < _VANISHING * scaling.y_size
    if vanishing.any():
        return Status.BOUNDARY, _degenerate_effect(int(vanishing.argmax()), theta, scaling, at)
    if ascent.status is Status.NOT_CONVERGED:
        fault = "The integral over the random effects does not settle" if rough else "No maximum was found"
        return ascent.status, f"{fault}. Use fewer random effects or a smaller tau.basis, or set fit.nodes higher."

    place = int(np.abs(ascent.step / scaling.units(at)).argmax())
    if ascent.status is Status.BOUNDARY and at.covariance <= place < at.beta2:
        return ascent.status, _degenerate_effect(rows[place - at.covariance], theta, scaling, at)
    name, advice = _culprit(place, ascent.step, scaling, at)
    if ascent.status is Status.BOUNDARY:
        return ascent.status, f"The estimate of {name} runs off to the edge of its range. {advice}"
    return ascent.status, f"The data do not determine {name}. {advice}"


def cautions(ascent: Ascent) -> tuple[str, ...]:
    if ascent.status is Status.CONVERGED and ascent.quadrature_error > _NOTABLE_ERROR:
        return (f"The two finest quadrature rules differ by {ascent.quadrature_error:.2f} standard errors.",)
    return ()


def _degenerate_effect(effect: int, theta: Floats, scaling: Scaling, at: Places) -> str:
    name, variance = scaling.working.random.names[effect], Parameters.from_theta(theta, at).D[effect, effect]
    if effect == 0:
        return "The variance of the random intercept is 0: subjects do not differ at time 0. Check the id column."
    fault = "has a variance of 0"
    if np.sqrt(variance) * scaling.z_size[effect] > 10 * _VANISHING * scaling.y_size:
        fault = "is perfectly correlated with the others"
    return f"The random effect of {name} {fault}. Remove it from `random`; `random: ~ 1` keeps the intercept alone."


def _culprit(place: int, step: Floats, scaling: Scaling, at: Places) -> tuple[str, str]:
    sample = scaling.working
    if place >= at.beta2 or (at.rates <= place < at.eta and np.abs(step[at.beta2 :]).max(initial=0) > 0.05):
        spread = np.linalg.norm(np.linalg.inv(scaling.w_map), axis=0)
        term = sample.w_names[np.abs(scaling.w_map @ step[at.beta2 :] * spread).argmax()]
        return f"surv.{term}", "A group may have no events: merge levels, or remove the term."
    if place >= at.covariance:
        return "D", "Use fewer random effects."
    if place >= at.eta:
        return f"eta{place - at.eta + 1}", _SMOOTHER_TAU
    if place >= at.rates:
        return f"lambda{place - at.rates + 1}", "Use fewer hazard pieces."
    if place >= at.sigma:
        return "sigma" if place == at.sigma else "gamma", "Use fewer random effects, or more visits a subject."
    return "the marker's fixed effects", "Use fewer terms."
