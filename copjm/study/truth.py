"""The true value of each of a candidate's parameters, or NaN where it has none."""

from collections.abc import Callable
from functools import cache

import numpy as np

from copjm.config.models import Model
from copjm.estimation.request import TauRequest
from copjm.model.arrays import Floats
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Parameters, Role
from copjm.model.tau import SMALLEST_CUBIC
from copjm.simulation.generator import DataGenerator

Terms = tuple[str, ...]

_INTERCEPT = "Intercept"
_IN_THE_SPAN = 1e-9  # the largest relative gap between a true curve and its best copy in the candidate's basis
_DIGITS = 10  # the rest of a solution is rounding error
_CHECKED_TIMES = 1000


def true_values(generator: DataGenerator, model: Model) -> dict[str, float]:
    """By name, in the order of a fit's estimates."""
    truth, known, design = generator.parameters, generator.design, model.design
    pilot = cache(generator.trial.pilot)
    samples = cache(lambda: (known.matrices(pilot()), design.matrices(pilot())))

    def translated(values: Floats, old: Terms, new: Terms, columns: Callable[[ModelMatrices], Floats]) -> Floats:
        """Terms written another way, such as center(time), give the same curve with other coefficients."""
        if set(old) <= set(new) or set(new) <= set(old):
            return _matched(values, old, new)
        exact = _in_basis(columns(samples()[1]), columns(samples()[0]) @ values)
        return _matched(values, old, new) if exact is None else exact

    def translated_effects(rows: Floats) -> Floats:
        names = known.random.names, design.random.names
        return np.transpose([translated(row, *names, lambda data: data.random.at(data.time)) for row in rows])

    # The baseline holds the hazard's intercept.
    shift, *beta2 = translated(
        np.array([0, *truth.beta2]),
        (_INTERCEPT, *known.w_names),
        (_INTERCEPT, *design.w_names),
        lambda matrices: np.column_stack([np.ones(len(matrices.w)), matrices.w]),
    )
    values = Parameters(
        beta1=translated(truth.beta1, known.x_names, design.x_names, lambda matrices: matrices.x),
        beta2=np.array(beta2),
        D=translated_effects(translated_effects(truth.D)),
        sigma=truth.sigma,
        gamma=truth.gamma,
        baseline=model.request.baseline.true_values(generator.spec.baseline, truth.baseline, shift),
        eta=_eta(generator, model.request.tau),
    )
    comparable = set(Role) if design.response == known.response else {Role.COVARIATE, Role.BASELINE, Role.TAU}
    pairs = zip(model.parameters, model.blocks.values(values).tolist(), strict=True)
    return {each.name: value if each.role in comparable else np.nan for each, value in pairs}


def true_r(generator: DataGenerator, times: Floats) -> Floats:
    return generator.spec.tau.at(times) @ generator.parameters.eta


def _matched(values: Floats, true_terms: Terms, terms: Terms) -> Floats:
    """An added term is truly 0, unless it may stand in for one that was left out. That also moves the intercept."""
    by_term = dict(zip(true_terms, values, strict=True))
    if set(true_terms) <= set(terms) or set(terms) <= set(true_terms):
        return np.array([by_term.get(term, 0.0) for term in terms])
    return np.array([np.nan if term == _INTERCEPT else by_term.get(term, np.nan) for term in terms])


def _in_basis(basis: Floats, curve: Floats) -> Floats | None:
    """The coefficients that give exactly this curve, if there is one such set."""
    if not np.isfinite(curve).all():
        return None
    units = np.abs(basis).max(axis=0, initial=np.finfo(float).tiny)
    found, _, rank, _ = np.linalg.lstsq(basis / units, curve)
    gap = np.abs(basis / units @ found - curve).max()
    if rank < basis.shape[1] or gap > _IN_THE_SPAN * np.abs(curve).max():
        return None
    found[np.abs(found) < _IN_THE_SPAN * np.abs(curve).max()] = 0
    return np.array([float(f"{value:.{_DIGITS}g}") for value in found / units])


def _eta(generator: DataGenerator, request: TauRequest | None) -> Floats:
    if request is None:
        return np.zeros(0)
    trial = generator.trial
    times = np.linspace(trial.schedule[0], min(trial.schedule[-1] + trial.jitter, trial.end), _CHECKED_TIMES)
    r = true_r(generator, times)
    if np.ptp(r) < _IN_THE_SPAN:  # B-splines sum to 1, wherever their knots are
        return np.full(request.size, generator.parameters.eta[0] if len(generator.parameters.eta) == 1 else r[0])
    if request.range is None or (request.knots == "quantile" and request.size > SMALLEST_CUBIC):
        return np.full(request.size, np.nan)  # the basis differs between replicates
    eta = _in_basis(request.basis(times).at(times), r)
    return np.full(request.size, np.nan) if eta is None else eta
