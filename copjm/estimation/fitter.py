"""Fits models to one sample, sharing what they have in common."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from copjm.errors import DataError
from copjm.estimation import independence
from copjm.estimation.advice import Advice
from copjm.estimation.diagnosis import cautions, diagnose
from copjm.estimation.fit import Fit, Status
from copjm.estimation.identification import Obstacle, data_obstacles, tau_obstacles
from copjm.estimation.newton import NewtonResult, maximise
from copjm.estimation.penalty import DifferencePenalty
from copjm.estimation.quadrature_control import QuadratureControl
from copjm.estimation.request import ModelRequest, Penalty, PiecewiseRequest, TauRequest
from copjm.estimation.scaling import Scaling
from copjm.estimation.starting import independence_start
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import Floats, ModelMatrices
from copjm.model.parameters import ParameterIndex, parameter_names
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis


@dataclass(frozen=True)
class Options:
    replicate: bool = False  # one of many fits, which needs fewer digits than a single analysis
    nodes: int | None = None  # a fixed count, in place of counts chosen by their error
    sandwich: bool = False
    threads: int = 1
    simulated: bool = False  # a study drew the data, so advice is about its design


class Fitter:
    """For one sample and one set of hazard pieces. Every copula model starts from the independence fit."""

    def __init__(self, matrices: ModelMatrices, hazard: PiecewiseRequest, options: Options) -> None:
        self.matrices, self.cuts, self._options = matrices, hazard.cuts(matrices), options
        self._control = QuadratureControl.of(matrices.random.size, options.replicate, options.nodes)
        self.advice = Advice(matrices, hazard, simulated=options.simulated)

    def obstacles(self, request: ModelRequest) -> list[Obstacle]:
        """Why the model cannot be fitted at all, if so."""
        if self._data_obstacles or request.tau is None:
            return self._data_obstacles
        try:
            tau = request.tau.basis(self.matrices)
        except DataError as error:
            return [Obstacle(Status.SINGULAR, str(error))]
        values, _ = self._layout.tau_functions(tau)
        advice = replace(self.advice, tau=request.tau)
        return list(tau_obstacles(self.matrices, tau, values, request.penalty is not None, advice))

    def fit(self, request: ModelRequest) -> Fit:
        if obstacles := self.obstacles(request):
            return self._refused(request, obstacles)
        null, null_result = self._independence
        if request.tau is None:
            return null
        spec = ModelSpec(self.cuts, request.copula, request.tau.basis(self.matrices))
        likelihood, index = self._likelihood(spec), spec.index(self.matrices)
        start, after = (_end_of(null_result), null_result.point) if null.converged else (self._start, None)
        start = np.concatenate([start[: index.eta], np.zeros(spec.tau.size), start[index.eta :]])
        testable = null.converged and spec.copula.family.independent_at_zero and request.penalty is None
        first = likelihood.evaluate(start, null_result.point.nodes if testable else self._control.rough, after)
        fit, _ = self._maximise(spec, likelihood, first, request.tau)
        if not (fit.converged or null.converged) and fit.reason != null.reason:
            fit = replace(fit, reason=f"The model fails with no copula too, so start there. {null.reason}")

        tests = {}
        if fit.converged and testable:
            tests["lr"] = independence.likelihood_ratio(fit, null)
        if fit.converged and request.penalty is None:
            tests["wald"] = independence.wald(fit)
        if testable and first.finite:
            tests["score"] = independence.score(first, index)
        return replace(fit, tests=tests)

    def pass_at(self, fit: Fit) -> Evaluation:
        """A pass at a fit's estimates, from which refits can start."""
        matrix, shift = self._scaling.to_user(fit.index)
        likelihood, theta = self._likelihood(fit.spec), np.linalg.solve(matrix, fit.theta - shift).astype(float)
        point = likelihood.settled(theta, self._control.ladder[0], 1e-3)
        natural_root = np.linalg.cholesky(np.linalg.solve(matrix, np.linalg.solve(matrix, fit.covariance).T))
        return self._control.refine(likelihood, point, natural_root.T)[0]

    def refit(self, fit: Fit, penalty: Penalty, full: Evaluation, kept: np.ndarray) -> Fit:
        """The same model on the subjects that are `kept`, from `full`, the `pass_at` the fit to all of them."""
        likelihood = self._likelihood(fit.spec, kept.astype(float))
        # Without the others' scores the gradient is known already, so the first step needs no pass.
        first = replace(
            full,
            loglik=float(full.subject_logliks[kept].sum()),
            gradient=full.subject_scores[kept].sum(axis=0),
            hessian=full.hessian * kept.mean(),
        )
        tau = TauRequest(fit.spec.tau.size, penalty=penalty) if fit.spec.tau.size else None
        refitted, _ = self._maximise(fit.spec, likelihood, first, tau, borrowed=True)
        return replace(refitted, subjects=int(kept.sum()))

    @cached_property
    def _data_obstacles(self) -> list[Obstacle]:
        return data_obstacles(self.matrices, self.cuts, self.advice)

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling.of(self.matrices)

    @cached_property
    def _layout(self) -> LaneLayout:
        return LaneLayout(self._scaling.working, self.cuts)

    @cached_property
    def _start(self) -> Floats:
        return independence_start(self._scaling, self.cuts)

    @cached_property
    def _independence(self) -> tuple[Fit, NewtonResult]:
        likelihood = self._likelihood(spec := ModelSpec(self.cuts))
        first = likelihood.evaluate(self._start, self._control.rough)
        return self._maximise(spec, likelihood, first, None)

    def _likelihood(self, spec: ModelSpec, weights: Floats | None = None) -> Likelihood:
        return Likelihood(self._layout, spec, weights, self._options.threads, self._control.even_from)

    def _maximise(
        self,
        spec: ModelSpec,
        likelihood: Likelihood,
        first: Evaluation,
        tau: TauRequest | None,
        borrowed: bool = False,
    ) -> tuple[Fit, NewtonResult]:
        index, units = likelihood.index, self._scaling.units(likelihood.index)
        penalty = tau.penalty if tau else None
        smoother = None if penalty is None else DifferencePenalty(index, None if penalty == "auto" else penalty)
        result = maximise(likelihood, first, units, self._control, smoother, borrowed)
        status, reason = diagnose(result, spec, self._scaling, index, replace(self.advice, tau=tau))
        point, (matrix, shift) = result.point, self._scaling.to_user(index)
        theta, covariance = _end_of(result), np.full((index.size, index.size), np.nan)
        step = theta - point.theta
        if status is Status.CONVERGED:
            covariance = matrix @ self._covariance(point, units, smoother) @ matrix.T
        fit = Fit(
            spec=spec,
            index=index,
            names=self._names(index),
            subjects=self.matrices.subjects,
            status=status,
            reason=reason,
            theta=matrix @ theta + shift,
            covariance=covariance,
            loglik=float(point.loglik + step @ (point.gradient + point.hessian @ step / 2)),
            nodes=(int(point.nodes.min()), int(point.nodes.max())),
            passes=result.passes,
            cautions=cautions(result),
        )
        if smoother is not None:
            tau_df = spec.tau.size - smoother.lost_df(point) if fit.converged else np.nan
            fit = replace(fit, penalty=smoother.weight, tau_df=tau_df)
        return fit, result

    def _covariance(self, point: Evaluation, units: Floats, smoother: DifferencePenalty | None) -> Floats:
        """With a penalty this is the Bayesian covariance, which allows for the smoothing bias."""
        prior, scale = 0.0 if smoother is None else smoother.matrix, units * units[:, None]
        bread = np.linalg.inv((prior - point.hessian) * scale) * scale
        if not self._options.sandwich:
            return bread
        scores = point.subject_scores
        return bread @ (scores.T @ scores + prior) @ bread

    def _refused(self, request: ModelRequest, obstacles: list[Obstacle]) -> Fit:
        tau = TauBasis.clamped(request.tau.size, 0, 1) if request.tau else TauBasis()
        spec = ModelSpec(self.cuts, request.copula, tau)
        index = spec.index(self.matrices)
        return Fit(
            spec=spec,
            index=index,
            names=self._names(index),
            subjects=self.matrices.subjects,
            status=obstacles[0].status,
            reason=" ".join(obstacle.reason for obstacle in obstacles),
            theta=np.full(index.size, np.nan),
            covariance=np.full((index.size, index.size), np.nan),
            loglik=np.nan,
        )

    def _names(self, index: ParameterIndex) -> tuple[str, ...]:
        return parameter_names(self.matrices.x_names, self.matrices.w_names, index)


def _end_of(result: NewtonResult) -> Floats:
    """At convergence the last Newton step is so short that it needs no pass to confirm it."""
    return result.point.theta + result.step if result.status is Status.CONVERGED else result.point.theta
