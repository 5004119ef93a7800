"""The true value of each of a candidate's parameters, or NaN where it has none.

A candidate may have other terms, associations or strata than the truth, so the true values are restated for it.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.config.candidates import Candidate
from copjm.data.formulas.design import Design
from copjm.estimation.candidates import Model
from copjm.estimation.request import ModelRequest, TauRequest
from copjm.model.arrays import Floats, Integers
from copjm.model.causes import qualified
from copjm.model.hazard.associations import ASSOCIATIONS, RANDOM, Association
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import OF_A_CAUSE, Parameters, Role
from copjm.model.tau import SMALLEST_CUBIC
from copjm.simulation.generator import DataGenerator

_CHECKED_TIMES = 1000
Terms = tuple[str, ...]

INTERCEPT = "Intercept"
IN_THE_SPAN = 1e-9  # the largest relative gap between a true curve and its best copy in the candidate's basis
_DIGITS = 10  # the rest of a solution is rounding error
_VALUE = ASSOCIATIONS["value"]


def true_values(generator: DataGenerator, model: Model) -> dict[str, float]:
    """Returns the true values by name, in the order of a fit's estimates.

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
    """Returns the true values for a candidate that reports these parameters.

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
    """Returns the parameters of the true model itself, by name."""
    blocks = generator.spec.blocks(generator.design)
    return dict(zip(blocks.names, blocks.values(generator.parameters).tolist(), strict=True))


def true_r(generator: DataGenerator, times: Floats, cause: str = "") -> Floats:
    """Returns the true r(t) for a candidate's cause, or NaN if that cause pools several."""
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


class Translator:
    """Restates true coefficients in a candidate's design. If names do not tell, it compares columns on the pilot."""

    def __init__(self, generator: DataGenerator, design: Design) -> None:
        """Each has one cause."""
        self.generator, self.true_design, self.design = generator, generator.design.only, design

    @cached_property
    def samples(self) -> tuple[ModelMatrices, ModelMatrices]:
        """Returns the pilot cohort's matrices under the true design, and under the candidate's."""
        pilot = self.generator.trial.pilot()
        return self.true_design.matrices(pilot), self.design.matrices(pilot)

    def translated(self, values: Floats, old: Terms, new: Terms, columns: Callable[[ModelMatrices], Floats]) -> Floats:
        """Returns the coefficients of the `new` terms that give the same curve, as center(time) can for time."""
        if set(old) <= set(new) or set(new) <= set(old):
            return matched(values, old, new)
        exact = in_basis(columns(self.samples[1]), columns(self.samples[0]) @ values)
        return matched(values, old, new) if exact is None else exact


def matched(values: Floats, true_terms: Terms, terms: Terms) -> Floats:
    """Returns each term's true value by its name.

    An added term is truly 0, unless it may stand in for one that was left out. That also moves the intercept.
    """
    by_term = dict(zip(true_terms, values, strict=True))
    if set(true_terms) <= set(terms) or set(terms) <= set(true_terms):
        return np.array([by_term.get(term, 0.0) for term in terms])
    return np.array([np.nan if term == INTERCEPT else by_term.get(term, np.nan) for term in terms])


def in_basis(basis: Floats, curve: Floats) -> Floats | None:
    """Returns the coefficients that give exactly this curve, if there is one such set."""
    if not np.isfinite(curve).all():
        return None
    units = np.abs(basis).max(axis=0, initial=np.finfo(float).tiny)
    found, _, rank, _ = np.linalg.lstsq(basis / units, curve)
    gap = np.abs(basis / units @ found - curve).max()
    if rank < basis.shape[1] or gap > IN_THE_SPAN * np.abs(curve).max():
        return None
    found[np.abs(found) < IN_THE_SPAN * np.abs(curve).max()] = 0
    return np.array([float(f"{value:.{_DIGITS}g}") for value in found / units])


class HazardValues(NamedTuple):
    gamma: Floats
    beta2: Floats
    baseline: Floats


class _Covariates(NamedTuple):
    shifts: Floats  # of the log baseline hazard, which holds the intercept, in each of the candidate's strata
    beta2: Floats


def true_hazard(translator: Translator, request: ModelRequest) -> HazardValues:
    """Returns the true gamma, log hazard ratios and baseline of a candidate's hazard.

    As with covariates, leaving out an association leaves the other coefficients true.
    """
    generator, design, own = translator.generator, translator.design, request.associations
    pairs = zip(generator.spec.only.associations, generator.parameters.gamma.tolist(), strict=True)
    gamma = {each: value for each, value in pairs if value}
    lacking = gamma.keys() - set(own)
    unknown = _Covariates(np.full(len(design.strata) or 1, np.nan), np.full(len(design.w_names), np.nan))
    covariates, added = _covariates(translator), 0.0
    if lacking & {RANDOM, _VALUE} and (stand_in := {RANDOM, _VALUE}.intersection(own)):
        lacking -= {RANDOM, _VALUE}
        gamma, exchanged = _exchanged(translator, gamma, stand_in.pop())
        covariates, added = exchanged or unknown, 0.0 if exchanged else np.nan
    if lacking and any(each not in gamma for each in own):  # one may stand in for another
        covariates, added = unknown, np.nan
    baseline = _baseline(translator, request, unknown.shifts if lacking else covariates.shifts)
    return HazardValues(np.array([gamma.get(each, added) for each in own]), covariates.beta2, baseline)


def _covariates(translator: Translator) -> _Covariates:
    known, design, true_beta2 = translator.true_design, translator.design, translator.generator.parameters.beta2
    shift, *beta2 = translator.translated(
        np.array([0, *true_beta2]),
        (INTERCEPT, *known.w_names),
        (INTERCEPT, *design.w_names),
        lambda matrices: np.column_stack([np.ones(len(matrices.w)), matrices.w]),
    )
    if design.formulas.strata in known.hazard_columns:  # that covariate's effect is now in the strata's baselines
        true, own = translator.samples
        if exact := _in_hazard_terms(own, np.arange(own.subjects), true.w @ true_beta2):
            return _without_stand_ins(translator, exact)
        shift = np.nan
    return _without_stand_ins(translator, _Covariates(np.full(len(design.strata) or 1, shift), np.array(beta2)))


def _exchanged(
    translator: Translator, gamma: dict[Association, float], kept: Association
) -> tuple[dict[Association, float], _Covariates | None]:
    """Returns the true values for a candidate that has `random` in place of `value`, or the reverse.

    The two differ by gamma x(t)'beta1, with the true mean, whichever formula the candidate gives the marker. They share
    their gamma if the survival covariates can take up that term, but for a function of time alone. Such a function goes
    into the baseline hazard, which then has no true values.
    """
    generator, (true, own) = translator.generator, translator.samples
    total = gamma.get(RANDOM, 0.0) + gamma.get(_VALUE, 0.0)
    coefficients = (-gamma.get(RANDOM, 0.0) if kept is _VALUE else gamma.get(_VALUE, 0.0)) * generator.parameters.beta1
    of_time = np.isin(np.arange(len(coefficients)), translator.true_design.time_terms)
    in_time = true.x[:, of_time] @ coefficients[of_time]
    log_ratio = true.w[true.subject] @ generator.parameters.beta2 + true.x[:, ~of_time] @ coefficients[~of_time]
    found = _in_hazard_terms(own, own.subject, log_ratio)
    if found is None:
        return gamma | {kept: np.nan}, None
    shifts = found.shifts + (in_time[0] if np.ptp(in_time) == 0 else np.nan)
    return gamma | {kept: total}, _without_stand_ins(translator, _Covariates(shifts, found.beta2))


def _in_hazard_terms(matrices: ModelMatrices, subject: Integers, log_ratio: Floats) -> _Covariates | None:
    strata = matrices.in_strata()
    exact = in_basis(np.column_stack([*strata, matrices.w]).astype(float)[subject], log_ratio)
    return None if exact is None else _Covariates(exact[: len(strata)], exact[len(strata) :])


def _without_stand_ins(translator: Translator, covariates: _Covariates) -> _Covariates:
    """Gives no true value to an added covariate that may stand in for strata that the candidate lacks."""
    if _true_baselines(translator) is not None:
        return covariates
    known = np.isin(translator.design.w_names, translator.true_design.w_names)
    return covariates._replace(beta2=np.where(known, covariates.beta2, np.nan))


def _true_baselines(translator: Translator) -> Floats | None:
    """Returns the true baseline's values for each of the candidate's strata, or None if those mix different hazards."""
    known, design = translator.true_design, translator.design
    rows = translator.generator.parameters.baseline.reshape(len(known.strata) or 1, -1)
    if known.formulas.strata == design.formulas.strata:
        return rows
    return rows[[0] * (len(design.strata) or 1)] if (rows == rows[0]).all() else None


def _baseline(translator: Translator, request: ModelRequest, shifts: Floats) -> Floats:
    truth, rows = translator.generator.spec.only.baseline, _true_baselines(translator)
    values = np.full((len(shifts), len(request.baseline.with_knots().parameters)), np.nan)
    for k in np.flatnonzero(np.isfinite(shifts)):
        values[k] = np.nan if rows is None else request.baseline.true_values(truth, rows[k], shifts[k])
    return values.ravel()
