"""When a fit is made once more: with its coefficients held back if it has no maximum, or else with finer rules."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from copjm.estimation.fit import Fault, Fit
from copjm.estimation.penalty import Restraints
from copjm.estimation.request import Request, with_needed_priors
from copjm.model.arrays import Floats

_HOLDING_WEIGHT = 0.1  # of a baseline's penalty
_WITHOUT_A_MAXIMUM = (Fault.NO_MAXIMUM, Fault.RUNS_OFF, Fault.UNDETERMINED, Fault.NUMERICAL)
_MENDED_BY_A_PRIOR = (*_WITHOUT_A_MAXIMUM, Fault.EXTREME_TAU, Fault.FEW_VISIT_TIMES, Fault.ROUGH_INTEGRAL)


def with_a_prior_if_needed(search: Callable[[Request], Fit], request: Request) -> Fit:
    fit = search(request)
    if not fit.failure or fit.failure.fault not in _MENDED_BY_A_PRIOR:
        return fit
    if (restrained := with_needed_priors(request)) == request:
        return fit
    second = search(restrained)
    return replace(second, needed_prior=second.converged, passes=fit.passes + second.passes)


def is_near_a_cliff(fit: Fit, times: Floats) -> bool:
    """A third of the way to a family's cliff, a replicate's rules no longer give the standard errors to 2%."""
    return fit.converged and any(
        (family.sign * own.r_curve(times)[0]).min() < family.cliff_r / 3
        for own in fit.causes
        if not (family := own.spec.only.copula.family).smooth
    )


def with_held_baselines(asked: Sequence[Restraints], fit: Fit) -> list[Restraints]:
    """Over a long time with no events a spline falls without end, and takes a chosen weight down with it."""
    if not fit.failure or fit.failure.fault not in _WITHOUT_A_MAXIMUM:
        return list(asked)
    too_light = ((own.baseline_penalty or 0) < _HOLDING_WEIGHT for own in fit.details)
    return [
        Restraints(_HOLDING_WEIGHT) if each.of_baseline == "auto" and light else each
        for each, light in zip(asked, too_light, strict=True)
    ]
