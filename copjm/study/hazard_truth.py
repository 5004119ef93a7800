"""The true values of a candidate's hazard: its associations, log hazard ratios and baseline."""

from typing import NamedTuple

import numpy as np

from copjm.estimation.request import ModelRequest
from copjm.model.arrays import Floats, Integers
from copjm.model.hazard.associations import ASSOCIATIONS, RANDOM, Association
from copjm.model.matrices import ModelMatrices
from copjm.study.translation import INTERCEPT, Translator, in_basis

_VALUE = ASSOCIATIONS["value"]


class HazardValues(NamedTuple):
    gamma: Floats
    beta2: Floats
    baseline: Floats


class _Covariates(NamedTuple):
    shifts: Floats  # of the log baseline hazard, which holds the intercept, in each of the candidate's strata
    beta2: Floats


def true_hazard(translator: Translator, request: ModelRequest) -> HazardValues:
    """As with covariates, leaving out an association leaves the other coefficients true."""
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
    """For a candidate with `random` in place of `value`, or the reverse. They differ by gamma x(t)'beta1.

    That is the true mean: the marker's value is the same, whichever formula a candidate gives it.

    They share their gamma if the survival covariates can take up that term, but for a function of time alone. Such a
    function goes into the baseline hazard, which then has no true values.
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
    """An added covariate may stand in for strata that the candidate lacks."""
    if _true_baselines(translator) is not None:
        return covariates
    known = np.isin(translator.design.w_names, translator.true_design.w_names)
    return covariates._replace(beta2=np.where(known, covariates.beta2, np.nan))


def _true_baselines(translator: Translator) -> Floats | None:
    """A row of the truth's values for each of the candidate's strata, unless those mix different hazards."""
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
