"""Gives the true value of each of a candidate's parameters, or NaN where it has none.

A candidate may have other terms, associations or strata than the truth, so the true values are restated for it.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.config.candidates import Candidate
from copjm.estimation.candidates import Model
from copjm.model.arrays import Floats, Integers
from copjm.model.hazard.associations import ASSOCIATIONS, RANDOM, Association
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import OF_A_CAUSE, CauseParameters, Parameters, Role, qualified
from copjm.model.tau import SMALLEST_CUBIC
from copjm.simulation.generator import DataGenerator

Terms = tuple[str, ...]

_CHECKED_TIMES = 1000
_INTERCEPT = "Intercept"
_IN_THE_SPAN = 1e-9  # the largest relative gap between a true curve and its best copy in the candidate's basis
_DIGITS = 10  # the rest of a solution is rounding error
_VALUE = ASSOCIATIONS["value"]


def true_values(generator: DataGenerator, model: Model) -> dict[str, float]:
    """Returns the true values by name, in the order of a fit's estimates.

    A candidate that censors the other causes is held to its own cause's values. One that pools causes has only the
    marker's, since the sum of their hazards has none of their coefficients.
    """
    values: dict[str, float] = {}
    for k, cause in enumerate(model.request.causes):
        values |= _Restatement(generator, generator.position(cause.name) or 0, model.for_cause(k)).values()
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
    for cause in (each.name for each in model.request.causes if model.is_users):
        acts = (k := generator.position(cause)) is not None and generator.parameters.causes[k].gamma.any()
        reports_gamma = any(qualified(cause, each.name) in names for each in ASSOCIATIONS.values())
        if acts and not (reports_gamma or candidate.for_cause(cause).association):
            own = (each for each in model.parameters if each.cause == cause)
            values |= {each.name: np.nan for each in own if each.role in (Role.COVARIATE, Role.BASELINE)}
    return values


def stated_values(generator: DataGenerator) -> dict[str, float]:
    """Returns the parameters of the true model itself, by name."""
    blocks = generator.spec.blocks(generator.design)
    return dict(zip(blocks.names, blocks.values(generator.parameters).tolist(), strict=True))


def true_r(generator: DataGenerator, times: Floats, cause: str = "") -> Floats:
    """Returns the true r(t) for a candidate's cause, or NaN if that cause pools several."""
    position = generator.position(cause)
    return np.full(len(times), np.nan) if position is None else generator.r(times, position)


class _Covariates(NamedTuple):
    shifts: Floats  # of the log baseline hazard, which holds the intercept, in each of the candidate's strata
    beta2: Floats


class _Restatement:
    """Restates the truth of the marker and one cause for a candidate's model of that cause alone.

    Where the terms' names do not tell, it compares the two designs' columns on the pilot cohort.
    """

    def __init__(self, generator: DataGenerator, position: int, model: Model) -> None:
        self._generator, self._position, self._model = generator, position, model
        (self._true_marker,), self._true_cause = generator.design.markers, generator.design.causes[position]
        self._true_spec, self._truth = generator.spec.causes[position], generator.parameters.causes[position]
        (self._marker,), (self._cause,) = model.design.markers, model.design.causes
        (self._request,), self._strata = model.request.causes, len(self._cause.strata) or 1

    def values(self) -> dict[str, float]:
        known, own, (marker,) = self._true_marker, self._marker, self._generator.parameters.markers

        def of_effects(rows: Floats) -> Floats:
            names = known.random.names, own.random.names
            return np.transpose([self._translated(row, *names, lambda each: each.markers[0].z) for row in rows])

        beta1 = self._translated(marker.beta1, known.x_names, own.x_names, lambda each: each.markers[0].x)
        D = of_effects(of_effects(self._generator.parameters.D))
        values = self._model.blocks.values(Parameters((marker._replace(beta1=beta1),), D, (self._of_cause(),)))
        comparable = set(Role)
        if own.response != known.response:  # the marker's scale reaches the rest of the hazard through its mean
            with_mean = any(each.with_mean for each in self._request.associations) or self._true_cause.formulas.means
            comparable = {Role.TAU} if with_mean else {Role.COVARIATE, Role.BASELINE, Role.TAU}
        pairs = zip(self._model.blocks.parameters, values.tolist(), strict=True)
        return {each.name: value if each.role in comparable else np.nan for each, value in pairs}

    @cached_property
    def _samples(self) -> tuple[ModelMatrices, ...]:
        """Returns the pilot cohort's matrices under the true design, and under the candidate's."""
        designs = self._generator.design.for_cause(self._position), self._model.design
        return tuple(each.matrices(self._generator.trial.pilot()) for each in designs)

    def _translated(self, values: Floats, old: Terms, new: Terms, columns: Callable[[ModelMatrices], Floats]) -> Floats:
        """Returns the coefficients of the `new` terms that give the same curve, as center(time) can for time.

        An added term is truly 0, unless it may stand in for one that was left out. That also moves the intercept.
        """
        by_term = dict(zip(old, values, strict=True))
        if set(old) <= set(new) or set(new) <= set(old):
            return np.array([by_term.get(term, 0.0) for term in new])
        true, own = map(columns, self._samples)
        if (exact := _in_basis(own, true @ values)) is not None:
            return exact
        return np.array([np.nan if term == _INTERCEPT else by_term.get(term, np.nan) for term in new])

    def _of_cause(self) -> CauseParameters:
        """Returns the cause's true values. As with covariates, leaving out an association leaves the others true."""
        own, pairs = self._request.associations, zip(self._true_spec.associations, self._truth.gamma, strict=True)
        gamma = {each: float(value) for each, value in pairs if value}
        lacking = gamma.keys() - set(own)
        unknown = _Covariates(np.full(self._strata, np.nan), np.full(len(self._cause.w_names), np.nan))
        covariates, added = self._covariates(), 0.0
        if lacking & {RANDOM, _VALUE} and (stand_in := {RANDOM, _VALUE}.intersection(own)):
            lacking -= {RANDOM, _VALUE}
            kept = stand_in.pop()
            exchanged = self._exchanged(gamma, kept)
            gamma[kept] = gamma.get(RANDOM, 0.0) + gamma.get(_VALUE, 0.0) if exchanged else np.nan
            covariates, added = exchanged or unknown, 0.0 if exchanged else np.nan
        if lacking and any(each not in gamma for each in own):  # one may stand in for another
            covariates, added = unknown, np.nan
        beta2 = covariates.beta2
        if self._true_baselines is None:  # an added covariate may stand in for the strata that the candidate lacks
            beta2 = np.where(np.isin(self._cause.w_names, self._true_cause.w_names), beta2, np.nan)
        baseline = self._baseline(unknown.shifts if lacking else covariates.shifts)
        return CauseParameters(beta2, np.array([gamma.get(each, added) for each in own]), baseline, self._eta())

    def _covariates(self) -> _Covariates:
        shift, *beta2 = self._translated(
            np.array([0, *self._truth.beta2]),
            (_INTERCEPT, *self._true_cause.w_names),
            (_INTERCEPT, *self._cause.w_names),
            lambda each: np.insert(each.causes[0].w, 0, 1.0, axis=1),
        )
        if self._cause.formulas.strata in self._true_cause.hazard_columns:  # its effect is now in the baselines
            true = self._samples[0]
            if exact := self._in_hazard_terms(np.arange(true.subjects), true.causes[0].w @ self._truth.beta2):
                return exact
            shift = np.nan
        return _Covariates(np.full(self._strata, shift), np.array(beta2))

    def _exchanged(self, gamma: dict[Association, float], kept: Association) -> _Covariates | None:
        """Returns the true values for a candidate that has `random` in place of `value`, or the reverse.

        The two differ by gamma x(t)'beta1, with the true mean, whichever formula the candidate gives the marker. They
        share their gamma if the survival covariates can take up that term, but for a function of time alone. Such a
        function goes into the baseline hazard, which then has no true values.
        """
        (marker,), (cause,) = self._samples[0].markers, self._samples[0].causes
        moved = -gamma.get(RANDOM, 0.0) if kept == _VALUE else gamma.get(_VALUE, 0.0)
        coefficients = moved * self._generator.parameters.beta1
        of_time = np.isin(np.arange(len(coefficients)), self._true_marker.time_terms)
        in_time = marker.x[:, of_time] @ coefficients[of_time]
        log_ratio = cause.w[marker.subject] @ self._truth.beta2 + marker.x[:, ~of_time] @ coefficients[~of_time]
        found = self._in_hazard_terms(marker.subject, log_ratio)
        return found and found._replace(shifts=found.shifts + (in_time[0] if np.ptp(in_time) == 0 else np.nan))

    def _in_hazard_terms(self, subject: Integers, log_ratio: Floats) -> _Covariates | None:
        (cause,) = self._samples[1].causes
        exact = _in_basis(np.column_stack([*cause.in_strata(), cause.w]).astype(float)[subject], log_ratio)
        return None if exact is None else _Covariates(exact[: self._strata], exact[self._strata :])

    @cached_property
    def _true_baselines(self) -> Floats | None:
        """Returns the true baseline's values in each of the candidate's strata, or None if those mix unlike hazards."""
        rows = self._truth.baseline.reshape(len(self._true_cause.strata) or 1, -1)
        if self._true_cause.formulas.strata == self._cause.formulas.strata:
            return rows
        return rows[[0] * self._strata] if (rows == rows[0]).all() else None

    def _baseline(self, shifts: Floats) -> Floats:
        request, rows = self._request.baseline, self._true_baselines
        values = np.full((len(shifts), len(request.with_knots().parameters)), np.nan)
        for k in np.flatnonzero(np.isfinite(shifts)):
            values[k] = np.nan if rows is None else request.true_values(self._true_spec.baseline, rows[k], shifts[k])
        return values.ravel()

    def _eta(self) -> Floats:
        if (request := self._request.tau) is None:
            return np.zeros(0)
        trial = self._generator.trial
        times = np.linspace(trial.schedule[0], min(trial.schedule[-1] + trial.jitter, trial.end), _CHECKED_TIMES)
        r = self._generator.r(times, self._position)
        if np.ptp(r) < _IN_THE_SPAN:  # B-splines sum to 1, wherever their knots are
            return np.full(request.size, self._truth.eta.item() if self._truth.eta.size == 1 else r[0])
        if request.range is None or (request.knots == "quantile" and request.size > SMALLEST_CUBIC):
            return np.full(request.size, np.nan)  # the basis differs between replicates
        eta = _in_basis(request.basis(times).at(times), r)
        return np.full(request.size, np.nan) if eta is None else eta


def _in_basis(basis: Floats, curve: Floats) -> Floats | None:
    """Returns the coefficients that give exactly this curve, if there is one such set."""
    if not np.isfinite(curve).all():
        return None
    units = np.abs(basis).max(axis=0, initial=np.finfo(float).tiny)
    found, _, rank, _ = np.linalg.lstsq(basis / units, curve)
    gap = np.abs(basis / units @ found - curve).max()
    if rank < basis.shape[1] or gap > _IN_THE_SPAN * np.abs(curve).max():
        return None
    found[np.abs(found) < _IN_THE_SPAN * np.abs(curve).max()] = 0
    return np.array([float(f"{value:.{_DIGITS}g}") for value in found / units])
