"""Fits joint models to one data set, sharing the work that they have in common.

A `Fitter` scales the data, and fits the model with no copula. Each model with a copula starts from that fit, and is
tested against it. A fit that has no maximum is tried once more with its coefficients held back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from copjm.estimation import independence
from copjm.estimation.failures import Advice, cautions, diagnose, out_of_range
from copjm.estimation.fit import Failure, Fault, Fit, Status, Tests
from copjm.estimation.identification import data_obstacles, group_without_events, tau_obstacles
from copjm.estimation.linear_algebra import whitening_of
from copjm.estimation.penalties import Penalties, PenaltyMatrix
from copjm.estimation.quadrature import NOTABLE_ERROR, ROUGH_COUNT, TOO_ROUGH, QuadratureControl, time_rule_error
from copjm.estimation.request import CauseRequest, ModelRequest, knots_of
from copjm.estimation.scaling import Scaling
from copjm.estimation.search import JointSearch, RoughMaximum, SearchResult
from copjm.model.arrays import Flags, Floats
from copjm.model.copulas import Copula
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Role
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis

_MOST_HALVINGS = 4  # of the time rule's panels
_PINNED = 1e10  # the precision of a prior that holds tau at 0
_NEAR_A_NULL = 1e-2  # a decrement; the tests allow for the last step, so it need not be as small as a fit's
_HOLDING_WEIGHT = 0.1  # of a baseline's penalty
_WITHOUT_A_MAXIMUM = (Fault.NO_MAXIMUM, Fault.RUNS_OFF, Fault.UNDETERMINED, Fault.NUMERICAL)
_MENDED_BY_A_PRIOR = (*_WITHOUT_A_MAXIMUM, Fault.EXTREME_TAU, Fault.FEW_VISIT_TIMES, Fault.ROUGH_INTEGRAL)


@dataclass(frozen=True)
class Options:
    replicate: bool = False  # one of many fits, which needs fewer digits than a single analysis
    nodes: int | None = None  # a fixed count, in place of counts chosen by their error
    sandwich: bool = False
    threads: int = 1
    simulated: bool = False  # a study drew the data, so advice is about its design
    separate_tests: bool = True  # of each cause and linked marker, where there are several; each takes further passes


class _Maximum(NamedTuple):
    fit: Fit
    result: SearchResult
    from_weight: Floats | float  # what the choice of a penalty's weight adds to the working covariance
    halvings: int = 0  # that the time rule needs
    time_error: float = 0.0  # what is left, in standard errors


class Fitter:
    """Fits any model that differs from `request` only in its copulas and taus."""

    def __init__(self, matrices: ModelMatrices, request: ModelRequest, options: Options) -> None:
        self.matrices, self._options = matrices, options
        self.advice = Advice(matrices, request := request.without_copula(), options.simulated)
        asked = zip(request.causes, matrices.causes, strict=True)
        self._null_spec = request.spec_with(
            each.spec(each.baseline.baseline(matrices.end, own.event), TauBasis()) for each, own in asked
        )
        self.baselines = tuple(each.baseline for each in self._null_spec.causes)
        self._control = QuadratureControl.of(matrices.effects, options.replicate, options.nodes)
        self._rough: dict[ModelSpec, RoughMaximum | None] = {}  # of the last search alone

    @property
    def notes(self) -> tuple[str, ...]:
        """Says where the data have changed a baseline hazard that was asked for."""
        pairs = zip(self.advice.causes, self.baselines, strict=True)
        return tuple(each.about(note) for each, own in pairs for note in each.request.baseline.notes(own))

    def rare_causes(self, request: ModelRequest) -> list[str]:
        """Warns of the causes that can be fitted, but only just."""
        causes = [each for each in replace(self.advice, request=request).causes if not each.few_events(each=1)]
        return [each.about(warning) for each in causes if (warning := each.few_events())]

    def obstacle(self, request: ModelRequest) -> Failure | None:
        """Tells why the model cannot be fitted at all, if so."""
        return self._obstacle(request.with_needed_priors())

    def _obstacle(self, request: ModelRequest) -> Failure | None:
        advice = replace(self.advice, request=request)
        found = self._data_obstacles or [
            cause.named(each) for cause in advice.causes for each in tau_obstacles(self._layout, cause)
        ]
        return advice.underlying(found[0]._replace(reason=" ".join(each.reason for each in found))) if found else None

    def fit(self, request: ModelRequest) -> Fit:
        fit = _with_a_prior_if_needed(self._fit, request)
        if self._options.replicate and _is_near_a_cliff(fit, self.matrices):
            return Fitter(self.matrices, request, replace(self._options, replicate=False)).fit(request)
        return fit

    def _fit(self, request: ModelRequest) -> Fit:
        if not (failure := self._obstacle(request) or self._group_without_events):
            try:
                coupled = any(each.tau for each in request.causes)
                return self._with_copula(request) if coupled else self._independence.fit
            except np.linalg.LinAlgError as error:
                failure = Failure.numerical(error)
        spec = request.spec(knots_of(self._null_spec)[0])
        blocks = spec.blocks(self.matrices)
        unknown = np.full((blocks.size, blocks.size), np.nan)
        return Fit(spec, blocks, self.matrices.subjects, failure, unknown[0], unknown, np.nan)

    def pass_at(self, fit: Fit) -> Evaluation:
        """Makes a pass at a fit's estimates, from which refits can start."""
        matrix, shift = self._scaling.to_user(fit.blocks)
        likelihood = self._likelihood(fit.spec, self._halvings)
        theta = np.linalg.solve(matrix, fit.theta - shift).astype(float)
        point = likelihood.settled(theta, self._control.counts[0], 1e-3)
        whitening = whitening_of(np.linalg.inv(self._working_covariance(fit)).astype(float))
        return self._control.refine(likelihood, point, whitening, self._control.tolerance, 0)[0]

    def refit(self, fit: Fit, request: ModelRequest, full: Evaluation, kept: Flags) -> Fit:
        """Fits the same model to the subjects that are `kept`, from `full`, the `pass_at` the fit to all of them."""
        # Without the others' scores the gradient is known already, so the first step needs no pass.
        first = replace(
            full,
            loglik=float(full.subject_logliks[kept].sum()),
            gradient=full.subject_scores[kept].sum(axis=0),
            hessian=full.hessian * kept.mean(),
        )
        likelihood = self._likelihood(fit.spec, self._halvings, kept.astype(float))

        def search(asked: ModelRequest) -> Fit:
            return self._maximise(likelihood, first, asked, _penalties(asked, fit), borrowed=True).fit

        found = search(request.with_needed_priors()) if fit.needed_prior else _with_a_prior_if_needed(search, request)
        return replace(found, subjects=int(kept.sum()))

    @cached_property
    def _data_obstacles(self) -> list[Failure]:
        return list(data_obstacles(self._null_spec, self.advice))

    @cached_property
    def _group_without_events(self) -> Failure | None:
        return next(filter(None, map(group_without_events, self.advice.causes)), None)

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling.of(self.matrices, self._null_spec)

    @cached_property
    def _single(self) -> bool:
        """Tells whether passes may take single precision."""
        return self._options.replicate and self._scaling.suits_single_precision

    @cached_property
    def _layout(self) -> LaneLayout:
        return LaneLayout(self._scaling.working, self._null_spec, self._scaling.centring)

    @cached_property
    def _start(self) -> Floats:
        return self._scaling.start(self._layout, self._null_spec)

    @cached_property
    def _independence(self) -> _Maximum:
        asked = [Penalties(each.baseline.penalty) for each in self.advice.request.causes]
        held = _with_held_baselines(asked, (found := self._without_copula(asked)).fit)
        return found if held == asked else self._without_copula(held)

    def _without_copula(self, penalties: Sequence[Penalties]) -> _Maximum:
        """Fits the model with no copula, and settles the time rule: a copula only cuts the same integral into parts."""
        request = self.advice.request
        likelihood, theta, after = self._likelihood(self._null_spec, 0), self._start, None
        for halvings in range(_MOST_HALVINGS + 1):
            first = likelihood.evaluate(theta, after.nodes if after else ROUGH_COUNT, after)
            found = self._maximise(likelihood, first, request, penalties)._replace(halvings=halvings)
            if self._layout.closed_form or not found.fit.converged:
                return found
            theta, after = found.result.theta, found.result.point
            finer, covariance = self._likelihood(self._null_spec, halvings + 1), self._working_covariance(found.fit)
            if (error := time_rule_error(likelihood, finer, after, covariance)) <= self._control.tolerance:
                break
            likelihood = finer
        return found._replace(fit=_with_time_error(found.fit, error), time_error=error)

    @property
    def _halvings(self) -> int:
        return 0 if self._layout.closed_form else self._independence.halvings

    def _with_copula(self, request: ModelRequest) -> Fit:
        null, null_result, from_weight, halvings, time_error = self._independence
        spec = request.spec_with(
            own.spec(baseline, own.tau.basis(self.matrices.visits(own.markers).time) if own.tau else TauBasis())
            for own, baseline in zip(request.causes, self.baselines, strict=True)
        )
        likelihood = self._likelihood(spec, halvings)
        etas = likelihood.blocks[Role.TAU].in_theta
        usable, added = null.converged or null_result.fading is not None, [etas.start] * (etas.stop - etas.start)
        start, after = (null_result.theta, null_result.point) if usable else (self._start, None)
        start = np.concatenate([start[: etas.start], np.zeros(len(added)), start[etas.start :]])
        if isinstance(from_weight, np.ndarray):
            from_weight = np.insert(np.insert(from_weight, added, 0, axis=0), added, 0, axis=1)
        testable = null.converged and all(map(_nests_independence, request.causes))
        penalties = _penalties(request, null)
        unpenalised = not any(map(any, penalties))
        if null.converged and unpenalised and (near := self._near_gaussian(spec, start)):
            start, after = near
        first = self._at_the_null(likelihood, start) if testable else likelihood.evaluate(start, ROUGH_COUNT, after)
        found = self._maximise(likelihood, first, request, penalties, from_weight)
        if testable and unpenalised:
            self._rough = {spec: found.result.rough}
        fit = _with_time_error(found.fit, time_error)
        if fit.failure and null.failure and fit.reason != null.reason:
            reason = f"The model fails with no copula too, so start there. {null.reason}"
            fit = replace(fit, failure=null.failure._replace(status=fit.status, reason=reason))
        at_null = independence.Null(start, null.loglik, first, likelihood) if testable else None
        overall = independence.tests(fit, etas, at_null, any(each.penalty for each in request.causes))
        return self._with_tests(found._replace(fit=fit), overall, likelihood, request)

    def _at_the_null(self, likelihood: Likelihood, start: Floats) -> Evaluation:
        """Makes a first pass that is fine enough for the score test."""
        null = self._independence.result.point
        return likelihood.evaluate(start, self._control.for_a_score_test(null.nodes), null)

    def _near_gaussian(self, spec: ModelSpec, start: Floats) -> RoughMaximum | None:
        """Returns a start for a t copula near the Gaussian's maximum, the same whether or not that is fitted too."""
        if not all(spec.causes[k].copula.family.has_df for k in spec.with_copula):
            return None
        causes = (replace(own, copula=Copula("gaussian")) if own.linked else own for own in spec.causes)
        if (twin := replace(spec, causes=tuple(causes))) not in self._rough:
            first = self._at_the_null(likelihood := self._likelihood(twin, self._halvings), start)
            search = JointSearch(likelihood, first, self._scaling.units(likelihood.blocks), self._control)
            self._rough = {twin: search.rough_maximum()}
        return self._rough[twin]

    def _with_tests(self, full: _Maximum, overall: Tests, likelihood: Likelihood, request: ModelRequest) -> Fit:
        """Gives a fit the tests of all its taus at once, of each cause's, and of each linked marker's."""
        fit, details = full.fit, list(full.fit.details)
        for k in fit.spec.with_copula:
            names = [fit.spec.markers[marker].name for marker in fit.spec.causes[k].linked]
            parts = dict(zip(names, fit.blocks.etas(k), strict=True)) if len(names) > 1 else {}
            test = partial(self._tests_of_part, full, likelihood, request.causes[k])
            of_cause = overall if len(fit.spec.with_copula) == 1 else test(fit.blocks.own(Role.TAU, k))
            details[k] = details[k]._replace(tests=of_cause, marker_tests={key: test(parts[key]) for key in parts})
        return replace(fit, tests=overall, details=tuple(details))

    def _tests_of_part(self, full: _Maximum, likelihood: Likelihood, cause: CauseRequest, etas: slice) -> Tests:
        """Tests some of a cause's etas against the maximum at which they alone are 0, under the same penalties.

        A prior pins them, so the search can start from the fit's last pass, and seldom needs more than two.
        """
        fit, null = full.fit, None
        if fit.converged and self._options.separate_tests and _nests_independence(cause):
            control, pinned = (
                replace(self._control, decrement=_NEAR_A_NULL),
                PenaltyMatrix.of_a_null(fit, etas, _PINNED),
            )
            search = JointSearch(likelihood, full.result.point, self._scaling.units(fit.blocks), control, pinned, True)
            if (result := search.maximum()).status is Status.CONVERGED:
                null = independence.Null(result.theta, result.loglik, result.point, likelihood)
        return independence.tests(fit, etas, null, cause.penalty is not None)

    def _working_covariance(self, fit: Fit) -> Floats:
        matrix, _ = self._scaling.to_user(fit.blocks)
        return np.linalg.solve(matrix, np.linalg.solve(matrix, fit.covariance).T)

    def _likelihood(self, spec: ModelSpec, halvings: int, weights: Floats | None = None) -> Likelihood:
        threads, even_from = self._options.threads, self._control.even_from
        return Likelihood(self._layout, spec, weights, threads, even_from, halvings, self._single)

    def _maximise(
        self,
        likelihood: Likelihood,
        first: Evaluation,
        request: ModelRequest,
        penalties: Sequence[Penalties],
        from_weight: Floats | float = 0.0,
        borrowed: bool = False,
    ) -> _Maximum:
        spec, blocks = likelihood.spec, likelihood.blocks
        penalty = PenaltyMatrix(blocks, spec, penalties) if any(map(any, penalties)) else None
        units, (matrix, shift) = self._scaling.units(blocks), self._scaling.to_user(blocks)
        result = JointSearch(likelihood, first, units, self._control, penalty, borrowed).maximum()
        if any(each.prior_sd for each in penalties) and self._control.adaptive and result.is_too_steep(likelihood):
            control = self._control.for_a_second_search(likelihood.effects)
            second = JointSearch(likelihood, result.point, units, control, penalty).maximum()
            result = replace(second, passes=result.passes + second.passes)
        point, failure, covariance = result.point, None, None
        theta, advice = matrix @ result.theta + shift, replace(self.advice, request=request)
        if result.status is not Status.CONVERGED:
            failure = advice.underlying(diagnose(result, spec, self._scaling, advice))
        elif not (failure := out_of_range(theta, blocks, advice)):
            from_weight = from_weight if penalty is None else from_weight + penalty.covariance_from_weights(point)
            covariance = matrix @ (self._covariance(point, penalty) + from_weight) @ matrix.T
        fit = Fit(
            spec=spec,
            blocks=blocks,
            subjects=self.matrices.subjects,
            failure=failure,
            theta=theta,
            covariance=np.full(matrix.shape, np.nan) if covariance is None else covariance,
            loglik=result.loglik,
            nodes=(min(counts := point.nodes.tolist()), max(counts)),
            passes=result.passes,
            cautions=tuple(cautions(result, likelihood, advice)),
            details=penalty.details(None if failure else point) if penalty else (),
        )
        return _Maximum(fit, result, from_weight)

    def _covariance(self, point: Evaluation, penalty: PenaltyMatrix | None) -> Floats:
        """Returns the working covariance. With a penalty or a prior it is the Bayesian one, which allows for bias."""
        prior = 0.0 if penalty is None else penalty.matrix
        root = whitening_of(prior - point.hessian)
        covariance = root.T @ root
        if self._options.sandwich:
            scores = point.subject_scores
            covariance = covariance @ (scores.T @ scores + prior) @ covariance
        return covariance


def _penalties(request: ModelRequest, earlier: Fit) -> list[Penalties]:
    """Returns a request's penalties, in which the baselines keep the weights that they have in an earlier fit."""
    pairs = zip(request.causes, earlier.details, strict=True)
    return [Penalties(own.baseline_penalty, each.penalty, each.prior_sd) for each, own in pairs]


def _nests_independence(request: CauseRequest) -> bool:
    return request.copula.family.independent_at_zero and request.penalty is None


def _with_time_error(fit: Fit, error: float) -> Fit:
    if not fit.converged or error <= NOTABLE_ERROR:
        return fit
    sentence = (
        f"The two finest rules for the hazard's integral over time differ by {error:.2f} standard errors. "
        "The hazard changes very fast somewhere: try a smoother mean, or another hazard.form."
    )
    if error > TOO_ROUGH:
        failure = Failure(Status.NOT_CONVERGED, Fault.ROUGH_INTEGRAL, sentence)
        return replace(fit, failure=failure, covariance=np.full_like(fit.covariance, np.nan))
    return replace(fit, cautions=(*fit.cautions, sentence))


def _with_a_prior_if_needed(search: Callable[[ModelRequest], Fit], request: ModelRequest) -> Fit:
    fit = search(request)
    if not fit.failure or fit.failure.fault not in _MENDED_BY_A_PRIOR:
        return fit
    if (with_priors := request.with_needed_priors()) == request:
        return fit
    second = search(with_priors)
    return replace(second, needed_prior=second.converged, passes=fit.passes + second.passes)


def _is_near_a_cliff(fit: Fit, matrices: ModelMatrices) -> bool:
    """Tells whether tau is a third of the way to a cliff, where a replicate's standard errors miss by over 2%."""
    return fit.converged and any(
        (family.sign * cause.r_curve(matrices.markers[marker].time, marker)[0]).min() < family.cliff_r / 3
        for cause in fit.causes
        if not (family := cause.spec.copula.family).smooth
        for marker in cause.spec.linked
    )


def _with_held_baselines(asked: Sequence[Penalties], fit: Fit) -> list[Penalties]:
    """Fixes a chosen weight that a failed fit has let fall, as a spline does over a long time with no events."""
    if not fit.failure or fit.failure.fault not in _WITHOUT_A_MAXIMUM:
        return list(asked)
    too_light = ((own.baseline_penalty or 0) < _HOLDING_WEIGHT for own in fit.details)
    return [
        Penalties(_HOLDING_WEIGHT) if each.of_baseline == "auto" and light else each
        for each, light in zip(asked, too_light, strict=True)
    ]
