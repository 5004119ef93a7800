"""The true value of each of a candidate's parameters, or NaN where it has none."""

import itertools

import numpy as np

from copjm.data.design import Design
from copjm.estimation.specification import HazardRule, TauRule
from copjm.model.hazard import piece_of
from copjm.model.parameters import Parameters, parameter_names
from copjm.model.sample import Floats
from copjm.simulation.drawing import Population
from copjm.study.models import Model

_IN_THE_SPAN = 1e-9  # the largest gap between r(t) and its best copy in the candidate's basis
_CHECKED_TIMES = 1000


def true_values(population: Population, model: Model) -> dict[str, float]:
    """By name, in the order of a fit's estimates."""
    truth, known, design = population.parameters, population.design, model.design
    values = Parameters(
        beta1=_matched(truth.beta1, known.x_names, design.x_names),
        beta2=_matched(truth.beta2, known.w_names, design.w_names),
        D=_covariance(truth.D, known, design),
        sigma=truth.sigma,
        gamma=truth.gamma,
        rates=_rates(population, model.specification.hazard),
        eta=_eta(population, model.specification.tau),
    )
    names = parameter_names(design.x_names, design.w_names, values.places)
    same_scale = design.response == known.response
    return {
        name: float(value) if same_scale or name.startswith(("surv.", "lambda", "eta")) else np.nan
        for name, value in zip(names, values.values(), strict=True)
    }


def true_r(population: Population, times: Floats) -> Floats:
    return population.structure.tau.at(times) @ population.parameters.eta


def _matched(values: Floats, true_terms: tuple[str, ...], terms: tuple[str, ...]) -> Floats:
    """An added term is truly 0, unless it may stand in for one that was left out."""
    by_term = dict(zip(true_terms, values, strict=True))
    extra = 0.0 if set(true_terms) <= set(terms) else np.nan
    return np.array([by_term.get(term, extra) for term in terms])


def _covariance(D: Floats, known: Design, design: Design) -> Floats:
    rows = [_matched(row, known.random.names, design.random.names) for row in D]
    return np.array([_matched(column, known.random.names, design.random.names) for column in np.transpose(rows)])


def _rates(population: Population, rule: HazardRule) -> Floats:
    cuts, rates = population.structure.cuts, population.parameters.rates
    if rule.given is None:
        return np.full(rule.pieces, _only(rates))
    return np.array(
        [
            _only(rates[np.searchsorted(cuts, low, side="right") : piece_of(cuts, np.array([high]))[0] + 1])
            for low, high in itertools.pairwise([0, *rule.given, np.inf])
        ]
    )


def _eta(population: Population, rule: TauRule | None) -> Floats:
    if rule is None:
        return np.zeros(0)
    plan = population.plan
    times = np.linspace(plan.schedule[0], min(plan.schedule[-1] + plan.jitter, plan.end), _CHECKED_TIMES)
    r = true_r(population, times)
    if np.ptp(r) < _IN_THE_SPAN:  # B-splines sum to 1, wherever their knots are
        return np.full(rule.size, _only(population.parameters.eta) if len(population.parameters.eta) == 1 else r[0])
    if rule.range is None or (rule.knots == "quantile" and rule.size > 4):  # the basis differs between replicates
        return np.full(rule.size, np.nan)
    basis = rule.basis_for(times).at(times)
    eta, _, rank, _ = np.linalg.lstsq(basis, r)
    exact = rank == rule.size and np.abs(basis @ eta - r).max() < _IN_THE_SPAN
    return eta.round(10) if exact else np.full(rule.size, np.nan)


def _only(values: Floats) -> float:
    return float(values[0]) if np.ptp(values) == 0 else np.nan
