"""Fits models to one data set, sharing what they have in common."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.errors import DataError
from copjm.estimation import independence
from copjm.estimation.advice import Advice
from copjm.estimation.diagnosis import NOTABLE_ERROR, cautions, diagnose, out_of_range
from copjm.estimation.fit import Failure, Fault, Fit, Status
from copjm.estimation.identification import data_obstacles, tau_obstacles
from copjm.estimation.newton import NewtonResult, is_too_steep, maximise
from copjm.estimation.penalty import Penalties
from copjm.estimation.quadrature_control import QuadratureControl, time_rule_error
from copjm.estimation.request import ModelRequest
from copjm.estimation.scaling import Scaling
from copjm.estimation.starting import independence_start
from copjm.model.arrays import Flags, Floats
from copjm.model.hazard.baseline import Penalty
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Role
from copjm.model.spec import ModelSpec

_MOST_HALVINGS = 4  # of the time rule's panels


@dataclass(frozen=True)
class Options:
    replicate: bool = False  # one of many fits, which needs fewer digits than a single analysis
    nodes: int | None = None  # a fixed count, in place of counts chosen by their error
    sandwich: bool = False
    threads: int = 1
    simulated: bool = False  # a study drew the data, so advice is about its design


class _Maximum(NamedTuple):
    fit: Fit
    result: NewtonResult
    from_weight: Floats | float  # what the choice of a penalty's weight adds to the working covariance
    halvings: int = 0  # that the time rule needs
    time_error: float = 0.0  # what is left, in standard errors


class Fitter:
    """For models that differ from `request` only in copula and tau. All start from the fit with no copula."""

    def __init__(self, matrices: ModelMatrices, request: ModelRequest, options: Options) -> None:
        self.matrices, self._options = matrices, options
        self.baseline = request.baseline.baseline(matrices.end, matrices.event)
        self.advice = Advice(matrices, request.without_copula(), options.simulated)
        self._null_spec = replace(self.advice.request.spec(), baseline=self.baseline)
        self._control = QuadratureControl.of(matrices.random.size, options.replicate, options.nodes)

    def obstacle(self, request: ModelRequest) -> Failure | None:
        """Why the model cannot be fitted at all, if so."""
        found, advice = self._data_obstacles, replace(self.advice, request=request)
        if not found and request.tau:
            try:
                tau = request.tau.basis(self.matrices.time)
            except DataError as error:
                return Failure(Status.SINGULAR, Fault.UNUSABLE_DATA, str(error))
            if request.tau.prior_sd is None:  # which determines every coefficient
                values, _ = self._layout.tau_functions(tau)
                found = list(tau_obstacles(self.matrices, tau, values, request.penalty is not None, advice))
        return advice.underlying(found[0]._replace(reason=" ".join(each.reason for each in found))) if found else None

    def fit(self, request: ModelRequest) -> Fit:
        if not (failure := self.obstacle(request)):
            try:
                return self._with_copula(request) if request.tau else self._independence.fit
            except np.linalg.LinAlgError as error:
                reason = f"A matrix in the fit cannot be factorised: {error}. Look for outliers, or simplify the model."
                failure = Failure(Status.NOT_CONVERGED, Fault.NUMERICAL, reason)
        spec = request.spec(self.baseline.knots)
        blocks = spec.blocks(self.matrices)
        unknown = np.full((blocks.size, blocks.size), np.nan)
        return Fit(spec, blocks, self.matrices.subjects, failure, unknown[0], unknown, np.nan)

    def pass_at(self, fit: Fit) -> Evaluation:
        """A pass at a fit's estimates, from which refits can start."""
        matrix, shift = self._scaling.to_user(fit.blocks, self.baseline)
        likelihood = self._likelihood(fit.spec, self._halvings)
        theta = np.linalg.solve(matrix, fit.theta - shift).astype(float)
        point = likelihood.settled(theta, self._control.counts[0], 1e-3)
        natural_root = np.linalg.cholesky(self._working_covariance(fit)).astype(float)
        return self._control.refine(likelihood, point, natural_root.T)[0]

    def refit(self, fit: Fit, request: ModelRequest, full: Evaluation, kept: Flags) -> Fit:
        """The same model on the subjects that are `kept`, from `full`, the `pass_at` the fit to all of them."""
        # Without the others' scores the gradient is known already, so the first step needs no pass.
        first = replace(
            full,
            loglik=float(full.subject_logliks[kept].sum()),
            gradient=full.subject_scores[kept].sum(axis=0),
            hessian=full.hessian * kept.mean(),
        )
        likelihood = self._likelihood(fit.spec, self._halvings, kept.astype(float))
        refitted = self._maximise(likelihood, first, request, fit.baseline_penalty, borrowed=True).fit
        return replace(refitted, subjects=int(kept.sum()))

    @cached_property
    def _data_obstacles(self) -> list[Failure]:
        return list(data_obstacles(self.matrices, self._null_spec, self.advice))

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling.of(self.matrices, self._null_spec)

    @cached_property
    def _layout(self) -> LaneLayout:
        return LaneLayout(self._scaling.working, self._null_spec, self._scaling.centring)

    @cached_property
    def _start(self) -> Floats:
        return independence_start(self._scaling, self._null_spec)

    @cached_property
    def _independence(self) -> _Maximum:
        """It also settles the time rule: a copula only cuts the same integral into shorter parts."""
        request, rough = self.advice.request, self._control.rough
        likelihood, theta, after = self._likelihood(self._null_spec, 0), self._start, None
        for halvings in range(_MOST_HALVINGS + 1):
            first = likelihood.evaluate(theta, after.nodes if after else rough, after)
            found = self._maximise(likelihood, first, request, request.baseline.penalty)._replace(halvings=halvings)
            if self._layout.hazard.closed_form or not found.fit.converged:
                return found
            theta, after = found.result.theta, found.result.point
            finer, covariance = self._likelihood(self._null_spec, halvings + 1), self._working_covariance(found.fit)
            if (error := time_rule_error(likelihood, finer, after, covariance)) <= self._control.tolerance:
                break
            likelihood = finer
        return found._replace(fit=_with_time_error(found.fit, error), time_error=error)

    @property
    def _halvings(self) -> int:
        return 0 if self._layout.hazard.closed_form else self._independence.halvings

    def _with_copula(self, request: ModelRequest) -> Fit:
        assert request.tau is not None
        null, null_result, from_weight, halvings, time_error = self._independence
        spec = replace(self._null_spec, copula=request.copula, tau=request.tau.basis(self.matrices.time))
        likelihood = self._likelihood(spec, halvings)
        usable = null.converged or null_result.fading is not None
        start, after = (null_result.theta, null_result.point) if usable else (self._start, None)
        etas = [likelihood.blocks.index.eta] * spec.tau.size
        start = np.insert(start, etas, 0)
        if isinstance(from_weight, np.ndarray):
            from_weight = np.insert(np.insert(from_weight, etas, 0, axis=0), etas, 0, axis=1)
        testable = null.converged and spec.copula.family.independent_at_zero and request.penalty is None
        first = likelihood.evaluate(start, null_result.point.nodes if testable else self._control.rough, after)
        fit = self._maximise(likelihood, first, request, null.baseline_penalty, from_weight).fit
        fit = _with_time_error(fit, time_error)
        if fit.failure and null.failure and fit.reason != null.reason:
            reason = f"The model fails with no copula too, so start there. {null.reason}"
            fit = replace(fit, failure=null.failure._replace(status=fit.status, reason=reason))

        tests = {}
        if fit.converged and testable:
            tests["lr"] = independence.likelihood_ratio(fit, null)
        if fit.converged and request.penalty is None:
            tests["wald"] = independence.wald(fit)
        if testable and first.finite:
            held = Penalties.of_baseline(fit.blocks, self.baseline, null.baseline_penalty)
            tests["score"] = independence.score(held.charged(first) if held else first, fit.blocks)
        return replace(fit, tests=tests, prior_sd=request.tau.prior_sd)

    def _working_covariance(self, fit: Fit) -> Floats:
        matrix, _ = self._scaling.to_user(fit.blocks, self.baseline)
        return np.linalg.solve(matrix, np.linalg.solve(matrix, fit.covariance).T)

    def _likelihood(self, spec: ModelSpec, halvings: int, weights: Floats | None = None) -> Likelihood:
        return Likelihood(self._layout, spec, weights, self._options.threads, self._control.even_from, halvings)

    def _maximise(
        self,
        likelihood: Likelihood,
        first: Evaluation,
        request: ModelRequest,
        baseline_penalty: Penalty,
        from_weight: Floats | float = 0.0,
        borrowed: bool = False,
    ) -> _Maximum:
        spec, blocks = likelihood.spec, likelihood.blocks
        of_baseline = Penalties.of_baseline(blocks, self.baseline, baseline_penalty)
        penalty = Penalties.with_tau(blocks, request.tau, of_baseline)
        units, (matrix, shift) = self._scaling.units(blocks), self._scaling.to_user(blocks, self.baseline)
        result = maximise(likelihood, first, units, self._control, penalty, borrowed)
        if request.tau and request.tau.prior_sd and self._control.adaptive and is_too_steep(result, likelihood):
            first_passes, control = result.passes, self._control.for_a_second_search(blocks.index.effects)
            result = maximise(likelihood, result.point, units, control, penalty)
            result = replace(result, passes=first_passes + result.passes)
        point, step = result.point, result.theta - result.point.theta
        failure, covariance = None, np.full((blocks.size, blocks.size), np.nan)
        theta, advice = matrix @ result.theta + shift, replace(self.advice, request=request)
        if result.status is not Status.CONVERGED:
            failure = advice.underlying(diagnose(result, spec, self._scaling, advice))
        elif not (failure := out_of_range(theta, blocks, advice)):
            from_weight = from_weight if penalty is None else from_weight + penalty.covariance_from_weight(point)
            covariance = matrix @ (self._covariance(point, units, penalty) + from_weight) @ matrix.T
        fit = Fit(
            spec=spec,
            blocks=blocks,
            subjects=self.matrices.subjects,
            failure=failure,
            theta=theta,
            covariance=covariance,
            loglik=float(point.loglik + step @ (point.gradient + point.hessian @ step / 2)),
            nodes=(int(point.nodes.min()), int(point.nodes.max())),
            passes=result.passes,
            cautions=tuple(cautions(result, likelihood)),
        )
        if penalty is not None:
            kept = 1 - penalty.lost_df(point) if fit.converged else np.full(blocks.size, np.nan)
            tau_df, baseline_df = (float(kept[blocks[role].in_theta].sum()) for role in (Role.TAU, Role.BASELINE))
            if penalty is not of_baseline:
                fit = replace(fit, penalty=penalty.weight or None, tau_df=tau_df)
            if of_baseline is not None:
                fit = replace(fit, baseline_penalty=of_baseline.weight, baseline_df=baseline_df)
        return _Maximum(fit, result, from_weight)

    def _covariance(self, point: Evaluation, units: Floats, penalty: Penalties | None) -> Floats:
        """With a penalty or a prior this is the Bayesian covariance, which allows for their bias."""
        prior, scale = 0.0 if penalty is None else penalty.matrix, units * units[:, None]
        covariance = np.linalg.inv((prior - point.hessian) * scale) * scale
        if self._options.sandwich:
            scores = point.subject_scores
            covariance = covariance @ (scores.T @ scores + prior) @ covariance
        return covariance


def _with_time_error(fit: Fit, error: float) -> Fit:
    if not fit.converged or error <= NOTABLE_ERROR:
        return fit
    caution = (
        f"The two finest rules for the hazard's integral over time differ by {error:.2f} standard errors. "
        "The hazard changes very fast somewhere: try a smoother mean, or another hazard.form."
    )
    return replace(fit, cautions=(*fit.cautions, caution))
