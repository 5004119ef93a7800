"""Fits models to one data set, sharing what they have in common."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from copjm.errors import DataError
from copjm.estimation import independence
from copjm.estimation.advice import Advice
from copjm.estimation.diagnosis import cautions, diagnose
from copjm.estimation.fit import Cause, Failure, Fit, Status
from copjm.estimation.identification import data_obstacles, tau_obstacles
from copjm.estimation.newton import NewtonResult, is_too_steep, maximise
from copjm.estimation.penalty import TauPenalty
from copjm.estimation.quadrature_control import QuadratureControl
from copjm.estimation.request import ModelRequest
from copjm.estimation.scaling import Scaling
from copjm.estimation.starting import independence_start
from copjm.model.arrays import Flags, Floats
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import ModelMatrices
from copjm.model.spec import ModelSpec


@dataclass(frozen=True)
class Options:
    replicate: bool = False  # one of many fits, which needs fewer digits than a single analysis
    nodes: int | None = None  # a fixed count, in place of counts chosen by their error
    sandwich: bool = False
    threads: int = 1
    simulated: bool = False  # a study drew the data, so advice is about its design


class Fitter:
    """For models that differ from `request` only in copula and tau. All start from the fit with no copula."""

    def __init__(self, matrices: ModelMatrices, request: ModelRequest, options: Options) -> None:
        self.matrices, self._options = matrices, options
        self.baseline = request.baseline.baseline(matrices.end, matrices.event)
        self.advice = Advice(matrices, request.without_copula(), options.simulated)
        self._null_spec = ModelSpec(self.baseline, associations=request.associations, diagonal=request.diagonal)
        self._control = QuadratureControl.of(matrices.random.size, options.replicate, options.nodes)

    def obstacle(self, request: ModelRequest) -> Failure | None:
        """Why the model cannot be fitted at all, if so."""
        found, advice = self._data_obstacles, replace(self.advice, request=request)
        if not found and request.tau:
            try:
                tau = request.tau.basis(self.matrices.time)
            except DataError as error:
                return Failure(Status.SINGULAR, Cause.UNUSABLE_DATA, str(error))
            if request.tau.prior_sd is None:  # which determines every coefficient
                values, _ = self._layout.tau_functions(tau)
                found = list(tau_obstacles(self.matrices, tau, values, request.penalty is not None, advice))
        return advice.root_cause(found[0]._replace(reason=" ".join(each.reason for each in found))) if found else None

    def fit(self, request: ModelRequest) -> Fit:
        if not (failure := self.obstacle(request)):
            try:
                return self._with_copula(request) if request.tau else self._independence[0]
            except np.linalg.LinAlgError as error:
                reason = f"A matrix in the fit cannot be factorised: {error}. Look for outliers, or simplify the model."
                failure = Failure(Status.NOT_CONVERGED, Cause.NUMERICAL, reason)
        spec = request.spec(self.baseline.knots)
        blocks = spec.blocks(self.matrices)
        unknown = np.full((blocks.size, blocks.size), np.nan)
        return Fit(spec, blocks, self.matrices.subjects, failure, unknown[0], unknown, np.nan)

    def pass_at(self, fit: Fit) -> Evaluation:
        """A pass at a fit's estimates, from which refits can start."""
        matrix, shift = self._scaling.to_user(fit.blocks, self.baseline)
        likelihood, theta = self._likelihood(fit.spec), np.linalg.solve(matrix, fit.theta - shift).astype(float)
        point = likelihood.settled(theta, self._control.counts[0], 1e-3)
        natural_root = np.linalg.cholesky(np.linalg.solve(matrix, np.linalg.solve(matrix, fit.covariance).T))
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
        refitted, _ = self._maximise(self._likelihood(fit.spec, kept.astype(float)), first, request, borrowed=True)
        return replace(refitted, subjects=int(kept.sum()))

    @cached_property
    def _data_obstacles(self) -> list[Failure]:
        return list(data_obstacles(self.matrices, self.baseline, self.advice))

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling.of(self.matrices)

    @cached_property
    def _layout(self) -> LaneLayout:
        return LaneLayout(self._scaling.working, self._null_spec)

    @cached_property
    def _start(self) -> Floats:
        return independence_start(self._scaling, self._null_spec)

    @cached_property
    def _independence(self) -> tuple[Fit, NewtonResult]:
        likelihood = self._likelihood(self._null_spec)
        return self._maximise(likelihood, likelihood.evaluate(self._start, self._control.rough), self.advice.request)

    def _with_copula(self, request: ModelRequest) -> Fit:
        assert request.tau is not None
        null, null_result = self._independence
        spec = replace(self._null_spec, copula=request.copula, tau=request.tau.basis(self.matrices.time))
        likelihood = self._likelihood(spec)
        usable = null.converged or null_result.fading is not None
        start, after = (null_result.theta, null_result.point) if usable else (self._start, None)
        start = np.insert(start, likelihood.blocks.index.eta, np.zeros(spec.tau.size))
        testable = null.converged and spec.copula.family.independent_at_zero and request.penalty is None
        first = likelihood.evaluate(start, null_result.point.nodes if testable else self._control.rough, after)
        fit, _ = self._maximise(likelihood, first, request)
        if fit.failure and null.failure and fit.reason != null.reason:
            reason = f"The model fails with no copula too, so start there. {null.reason}"
            fit = replace(fit, failure=null.failure._replace(status=fit.status, reason=reason))

        tests = {}
        if fit.converged and testable:
            tests["lr"] = independence.likelihood_ratio(fit, null)
        if fit.converged and request.penalty is None:
            tests["wald"] = independence.wald(fit)
        if testable and first.finite:
            tests["score"] = independence.score(first, fit.blocks)
        return replace(fit, tests=tests, prior_sd=request.tau.prior_sd)

    def _likelihood(self, spec: ModelSpec, weights: Floats | None = None) -> Likelihood:
        return Likelihood(self._layout, spec, weights, self._options.threads, self._control.even_from)

    def _maximise(
        self, likelihood: Likelihood, first: Evaluation, request: ModelRequest, borrowed: bool = False
    ) -> tuple[Fit, NewtonResult]:
        spec, blocks = likelihood.spec, likelihood.blocks
        penalty = None if request.tau is None or request.tau.unrestrained else TauPenalty(blocks, request.tau)
        units, (matrix, shift) = self._scaling.units(blocks), self._scaling.to_user(blocks, self.baseline)
        result = maximise(likelihood, first, units, self._control, penalty, borrowed)
        if request.tau and request.tau.prior_sd and self._control.adaptive and is_too_steep(result, likelihood):
            first_passes, control = result.passes, self._control.for_a_second_search(blocks.index.effects)
            result = maximise(likelihood, result.point, units, control, penalty)
            result = replace(result, passes=first_passes + result.passes)
        point, step = result.point, result.theta - result.point.theta
        failure, covariance = None, np.full((blocks.size, blocks.size), np.nan)
        if result.status is Status.CONVERGED:
            covariance = matrix @ self._covariance(point, units, penalty) @ matrix.T
        else:
            advice = replace(self.advice, request=request)
            failure = advice.root_cause(diagnose(result, spec, self._scaling, advice))
        fit = Fit(
            spec=spec,
            blocks=blocks,
            subjects=self.matrices.subjects,
            failure=failure,
            theta=matrix @ result.theta + shift,
            covariance=covariance,
            loglik=float(point.loglik + step @ (point.gradient + point.hessian @ step / 2)),
            nodes=(int(point.nodes.min()), int(point.nodes.max())),
            passes=result.passes,
            cautions=cautions(result),
        )
        if penalty is not None:
            tau_df = spec.tau.size - penalty.lost_df(point) if fit.converged else np.nan
            fit = replace(fit, penalty=penalty.weight or None, tau_df=tau_df)
        return fit, result

    def _covariance(self, point: Evaluation, units: Floats, penalty: TauPenalty | None) -> Floats:
        """With a penalty or a prior this is the Bayesian covariance, which allows for their bias."""
        prior, scale = 0.0 if penalty is None else penalty.matrix, units * units[:, None]
        covariance = np.linalg.inv((prior - point.hessian) * scale) * scale
        if self._options.sandwich:
            scores = point.subject_scores
            covariance = covariance @ (scores.T @ scores + prior) @ covariance
        return covariance if penalty is None else covariance + penalty.covariance_from_weight(point)
