"""The true value of each of a candidate's parameters, or NaN where it has none."""

from collections.abc import Collection

import numpy as np

from copjm.config import Candidate
from copjm.config.models import Model
from copjm.estimation.request import TauRequest
from copjm.model.arrays import Floats
from copjm.model.causes import qualified
from copjm.model.hazard.associations import ASSOCIATIONS
from copjm.model.parameters import OF_A_CAUSE, Parameters, Role
from copjm.model.tau import SMALLEST_CUBIC
from copjm.simulation.generator import DataGenerator
from copjm.study.hazard_truth import true_hazard
from copjm.study.translation import IN_THE_SPAN, Translator, in_basis

_CHECKED_TIMES = 1000


def true_values(generator: DataGenerator, model: Model) -> dict[str, float]:
    """By name, in the order of a fit's estimates.

    A candidate that censors the other causes is held to its own cause's values. One that pools causes has only the
    marker's, since the sum of their hazards has none of their coefficients.
    """
    values: dict[str, float] = {}
    for own in model.causes:
        values |= _of_cause(generator.of_cause(own.request.only.cause) or generator.causes[0], own)
    pooled = len(model.events) > 1
    return {each.name: np.nan if pooled and each.role in OF_A_CAUSE else values[each.name] for each in model.parameters}


def reported_truth(
    generator: DataGenerator, model: Model, candidate: Candidate, names: Collection[str]
) -> dict[str, float]:
    """The true values for a candidate that reports these parameters.

    A user's method has the marker in a cause's hazard only if it reports a gamma, or the candidate states an
    `association`. Otherwise its hazard is averaged over the marker, and is not proportional where the marker acts.
    """
    values = true_values(generator, model.reporting(names))
    for own in model.causes if model.is_users else ():
        truth = generator.of_cause(cause := own.request.only.cause)
        reports_gamma = any(qualified(cause, each.name) in names for each in ASSOCIATIONS.values())
        if truth and truth.parameters.gamma.any() and not (reports_gamma or candidate.for_cause(cause).association):
            values |= {each.name: np.nan for each in own.parameters if each.role in (Role.COVARIATE, Role.BASELINE)}
    return values


def stated_values(generator: DataGenerator) -> dict[str, float]:
    """Those of the true model itself."""
    blocks = generator.spec.blocks(generator.design)
    return dict(zip(blocks.names, blocks.values(generator.parameters).tolist(), strict=True))


def true_r(generator: DataGenerator, times: Floats, cause: str = "") -> Floats:
    """Of the cause with this name in a candidate. Pooled causes have none."""
    own = generator.of_cause(cause)
    return np.full(len(times), np.nan) if own is None else own.r(times)


def _of_cause(generator: DataGenerator, model: Model) -> dict[str, float]:
    truth, known, design = generator.parameters, generator.design.only, model.design.only
    translator = Translator(generator, design)

    def translated_effects(rows: Floats) -> Floats:
        names = known.random.names, design.random.names
        return np.transpose([translator.translated(row, *names, lambda m: m.z) for row in rows])

    beta1 = translator.translated(truth.beta1, known.x_names, design.x_names, lambda matrices: matrices.x)
    values = Parameters(
        beta1=beta1,
        D=translated_effects(translated_effects(truth.D)),
        sigma=truth.sigma,
        eta=_eta(generator, model.request.only.tau),
        **true_hazard(translator, model.request.only)._asdict(),
    )
    comparable = set(Role)
    if design.response != known.response:  # the marker's scale reaches the rest of the hazard through its mean
        with_mean = any(each.with_mean for each in model.request.only.associations) or known.formulas.mean_in_hazard
        comparable = {Role.TAU} if with_mean else {Role.COVARIATE, Role.BASELINE, Role.TAU}
    pairs = zip(model.blocks.parameters, model.blocks.values(values).tolist(), strict=True)
    return {each.name: value if each.role in comparable else np.nan for each, value in pairs}


def _eta(generator: DataGenerator, request: TauRequest | None) -> Floats:
    if request is None:
        return np.zeros(0)
    trial = generator.trial
    times = np.linspace(trial.schedule[0], min(trial.schedule[-1] + trial.jitter, trial.end), _CHECKED_TIMES)
    r = generator.r(times)
    if np.ptp(r) < IN_THE_SPAN:  # B-splines sum to 1, wherever their knots are
        return np.full(request.size, generator.parameters.eta[0] if len(generator.parameters.eta) == 1 else r[0])
    if request.range is None or (request.knots == "quantile" and request.size > SMALLEST_CUBIC):
        return np.full(request.size, np.nan)  # the basis differs between replicates
    eta = in_basis(request.basis(times).at(times), r)
    return np.full(request.size, np.nan) if eta is None else eta
