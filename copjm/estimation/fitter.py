"""Fits joint models to one data set, sharing the work that they have in common."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.errors import DataError
from copjm.estimation import independence
from copjm.estimation.failures import NOTABLE_ERROR, Advice, cautions, diagnose, out_of_range
from copjm.estimation.fit import Failure, Fault, Fit, Status, Tests
from copjm.estimation.identification import data_obstacles, group_without_events, tau_obstacles
from copjm.estimation.penalties import Penalties, Restraints, held_restraints
from copjm.estimation.quadrature import TOO_ROUGH, QuadratureControl, time_rule_error
from copjm.estimation.request import ModelRequest, Request, knots_of, with_needed_priors
from copjm.estimation.scaling import Scaling, independence_start
from copjm.estimation.search import JointSearch, RoughMaximum, SearchResult
from copjm.model.arrays import Flags, Floats
from copjm.model.copulas import Copula
from copjm.model.dense import whitening_of
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import Matrices
from copjm.model.spec import Spec, joined_spec, with_copula

_MOST_HALVINGS = 4  # of the time rule's panels
_PINNED = 1e-5  # the SD of a prior that holds tau at 0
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
    tests_by_cause: bool = True  # where several causes have a copula, these take further passes for each
    doubles_only: bool = False  # which spares compiling the kernel a second time


class _Maximum(NamedTuple):
    fit: Fit
    result: SearchResult
    from_weight: Floats | float  # what the choice of a penalty's weight adds to the working covariance
    halvings: int = 0  # that the time rule needs
    time_error: float = 0.0  # what is left, in standard errors


class Fitter:
    """For models that differ from `request` only in copulas and taus. All start from the fit with no copula."""

    def __init__(self, matrices: Matrices, request: Request, options: Options) -> None:
        self.matrices, self._options = matrices, options
        self.advice = Advice(matrices, request.without_copula(), options.simulated)
        asked = list(zip(self.advice.request.causes, matrices.causes, strict=True))
        self.baselines = tuple(each.baseline.baseline(own.end, own.event) for each, own in asked)
        self._null_spec = joined_spec(
            [replace(each.spec(), baseline=baseline) for (each, _), baseline in zip(asked, self.baselines, strict=True)]
        )
        self._control = QuadratureControl.of(matrices.random.size, options.replicate, options.nodes)
        self._near: dict[Spec, RoughMaximum | None] = {}  # of the last search alone

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the data have changed a baseline hazard that was asked for."""
        pairs = zip(self.advice.causes, self.baselines, strict=True)
        return tuple(each.about(note) for each, own in pairs for note in each.request.only.baseline.notes(own))

    def rare_causes(self, request: Request) -> list[str]:
        """Warns of those that can be fitted, but only just."""
        causes = [each for each in replace(self.advice, request=request).causes if not each.few_events(each=1)]
        return [each.about(warning) for each in causes if (warning := each.few_events())]

    def obstacle(self, request: Request) -> Failure | None:
        """Tells why the model cannot be fitted at all, if so."""
        return self._obstacle(with_needed_priors(request))

    def _obstacle(self, request: Request) -> Failure | None:
        advice = replace(self.advice, request=request)
        found = self._data_obstacles or [
            about.named(each) for k, about in enumerate(advice.causes) for each in self._tau_obstacles(k, about)
        ]
        return advice.underlying(found[0]._replace(reason=" ".join(each.reason for each in found))) if found else None

    def fit(self, request: Request) -> Fit:
        fit = with_a_prior_if_needed(self._fit, request)
        if self._options.replicate and is_near_a_cliff(fit, self.matrices.time):
            return Fitter(self.matrices, request, replace(self._options, replicate=False)).fit(request)
        return fit

    def _fit(self, request: Request) -> Fit:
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
        """A pass at a fit's estimates, from which refits can start."""
        matrix, shift = self._scaling.to_user(fit.blocks)
        likelihood = self._likelihood(fit.spec, self._halvings)
        theta = np.linalg.solve(matrix, fit.theta - shift).astype(float)
        point = likelihood.settled(theta, self._control.counts[0], 1e-3)
        whitening = whitening_of(np.linalg.inv(self._working_covariance(fit)).astype(float))
        return self._control.refine(likelihood, point, whitening, self._control.tolerance, 0)[0]

    def refit(self, fit: Fit, request: Request, full: Evaluation, kept: Flags) -> Fit:
        """The same model on the subjects that are `kept`, from `full`, the `pass_at` the fit to all of them."""
        # Without the others' scores the gradient is known already, so the first step needs no pass.
        first = replace(
            full,
            loglik=float(full.subject_logliks[kept].sum()),
            gradient=full.subject_scores[kept].sum(axis=0),
            hessian=full.hessian * kept.mean(),
        )
        likelihood = self._likelihood(fit.spec, self._halvings, kept.astype(float))

        def search(asked: Request) -> Fit:
            return self._maximise(likelihood, first, asked, _restraints(asked, fit), borrowed=True).fit

        refitted = search(with_needed_priors(request)) if fit.needed_prior else with_a_prior_if_needed(search, request)
        return replace(refitted, subjects=int(kept.sum()))

    @cached_property
    def _data_obstacles(self) -> list[Failure]:
        return list(data_obstacles(self.matrices, self._null_spec, self.advice))

    @cached_property
    def _group_without_events(self) -> Failure | None:
        return next(filter(None, map(group_without_events, self.advice.causes)), None)

    def _tau_obstacles(self, cause: int, advice: Advice) -> Iterator[Failure]:
        if (request := advice.request.only.tau) is None:
            return
        try:
            tau = request.basis(self.matrices.time)
        except DataError as error:
            yield Failure(Status.SINGULAR, Fault.UNUSABLE_DATA, str(error))
            return
        if reason := advice.few_events(each=1):
            yield Failure(Status.SINGULAR, Fault.FEW_EVENTS, reason)
        elif request.prior_sd is None:  # which determines every coefficient
            values, _ = self._layout.causes[cause].tau_functions(tau)
            yield from tau_obstacles(advice.matrices.only, tau, values, request.penalty is not None, advice)

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling.of(self.matrices, self._null_spec)

    @cached_property
    def _single(self) -> bool:
        """Whether passes may take single precision."""
        return self._options.replicate and not self._options.doubles_only and self._scaling.suits_single_precision

    @cached_property
    def _layout(self) -> LaneLayout:
        scaling, quick = self._scaling, self._options.replicate
        centrings = [each.centring for each in scaling.causes]
        return LaneLayout(scaling.working, self._null_spec, centrings, quick, scaling.constant)

    @cached_property
    def _start(self) -> Floats:
        return independence_start(self._scaling, self._layout, self._null_spec)

    @cached_property
    def _independence(self) -> _Maximum:
        asked = [Restraints(each.baseline.penalty) for each in self.advice.request.causes]
        held = with_held_baselines(asked, (found := self._without_copula(asked)).fit)
        return found if held == asked else self._without_copula(held)

    def _without_copula(self, restraints: Sequence[Restraints]) -> _Maximum:
        """It also settles the time rule: a copula only cuts the same integral into shorter parts."""
        request, rough = self.advice.request, self._control.rough
        likelihood, theta, after = self._likelihood(self._null_spec, 0), self._start, None
        for halvings in range(_MOST_HALVINGS + 1):
            first = likelihood.evaluate(theta, after.nodes if after else rough, after)
            found = self._maximise(likelihood, first, request, restraints)._replace(halvings=halvings)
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

    def _with_copula(self, request: Request) -> Fit:
        null, null_result, from_weight, halvings, time_error = self._independence
        likelihood = self._likelihood(spec := self._spec_of(request), halvings)
        usable = null.converged or null_result.fading is not None
        start, after = (null_result.theta, null_result.point) if usable else (self._start, None)
        etas = [eta := likelihood.blocks.index.eta] * (likelihood.blocks.size - len(start))
        start = np.concatenate([start[:eta], np.zeros(len(etas)), start[eta:]])
        if isinstance(from_weight, np.ndarray):
            from_weight = np.insert(np.insert(from_weight, etas, 0, axis=0), etas, 0, axis=1)
        testable = null.converged and all(map(_nests_independence, request.causes))
        restraints = _restraints(request, null)
        unrestrained = not any(map(any, restraints))
        if null.converged and unrestrained and (near := self._near_gaussian(spec, start)):
            start, after = near
        rough = self._control.rough
        first = self._at_the_null(likelihood, start) if testable else likelihood.evaluate(start, rough, after)
        found = self._maximise(likelihood, first, request, restraints, from_weight)
        if testable and unrestrained:
            self._near = {spec: found.result.rough}
        fit = _with_time_error(found.fit, time_error)
        if fit.failure and null.failure and fit.reason != null.reason:
            reason = f"The model fails with no copula too, so start there. {null.reason}"
            fit = replace(fit, failure=null.failure._replace(status=fit.status, reason=reason))

        coupled, at_null = with_copula(spec), independence.Null(start, null.loglik, first, likelihood)
        overall = independence.tests(fit, coupled, at_null if testable else None)
        if len(spec.causes) == 1:
            return replace(fit, tests=overall)
        details = list(fit.details)
        for k in coupled:
            tests = overall if len(coupled) == 1 else self._tests_of_one(k, found, likelihood, request)
            details[k] = details[k]._replace(tests=tests)
        return replace(fit.with_details(details), tests=overall)

    def _at_the_null(self, likelihood: Likelihood, start: Floats) -> Evaluation:
        """A first pass that is fine enough for the score test."""
        null = self._independence.result.point
        return likelihood.evaluate(start, self._control.for_a_score_test(null.nodes), null)

    def _near_gaussian(self, spec: Spec, start: Floats) -> RoughMaximum | None:
        """A t copula's maximum is close to the Gaussian's. The start is the same whether or not that is fitted too."""
        if not all(spec.causes[k].copula.family.has_df for k in with_copula(spec)):
            return None
        twin = joined_spec([replace(own, copula=Copula("gaussian")) if own.tau.size else own for own in spec.causes])
        if twin not in self._near:
            first = self._at_the_null(likelihood := self._likelihood(twin, self._halvings), start)
            self._near = {
                twin: JointSearch(
                    likelihood, first, self._scaling.units(likelihood.blocks), self._control
                ).rough_maximum()
            }
        return self._near[twin]

    def _tests_of_one(self, cause: int, full: _Maximum, likelihood: Likelihood, request: Request) -> Tests:
        """Against the maximum at which this cause's tau alone is 0. The others keep their penalties' weights.

        A prior pins that tau, so the search can start from the fit's last pass, and seldom needs more than two.
        """
        fit, null = full.fit, None
        if fit.converged and self._options.tests_by_cause and _nests_independence(request.causes[cause]):
            restraints = held_restraints(fit, [cause])
            restraints[cause] = restraints[cause]._replace(prior_sd=_PINNED)
            control, pinned = (
                replace(self._control, decrement=_NEAR_A_NULL),
                Penalties(fit.blocks, fit.spec, restraints),
            )
            result = JointSearch(
                likelihood, full.result.point, self._scaling.units(fit.blocks), control, pinned, True
            ).maximum()
            if result.status is Status.CONVERGED:
                null = independence.Null(result.theta, result.loglik, result.point, likelihood)
        return independence.tests(fit, [cause], null)

    def _spec_of(self, request: Request) -> Spec:
        return joined_spec(
            [
                replace(null, copula=asked.copula, tau=asked.tau.basis(self.matrices.time)) if asked.tau else null
                for null, asked in zip(self._null_spec.causes, request.causes, strict=True)
            ]
        )

    def _working_covariance(self, fit: Fit) -> Floats:
        matrix, _ = self._scaling.to_user(fit.blocks)
        return np.linalg.solve(matrix, np.linalg.solve(matrix, fit.covariance).T)

    def _likelihood(self, spec: Spec, halvings: int, weights: Floats | None = None) -> Likelihood:
        threads, even_from = self._options.threads, self._control.even_from
        return Likelihood(self._layout, spec, weights, threads, even_from, halvings, self._single)

    def _maximise(
        self,
        likelihood: Likelihood,
        first: Evaluation,
        request: Request,
        restraints: Sequence[Restraints],
        from_weight: Floats | float = 0.0,
        borrowed: bool = False,
    ) -> _Maximum:
        spec, blocks = likelihood.spec, likelihood.blocks
        penalty, has_prior = Penalties.of(blocks, spec, restraints), any(each.prior_sd for each in restraints)
        units, (matrix, shift) = self._scaling.units(blocks), self._scaling.to_user(blocks)
        result = JointSearch(likelihood, first, units, self._control, penalty, borrowed).maximum()
        if has_prior and self._control.adaptive and result.is_too_steep(likelihood):
            first_passes, control = result.passes, self._control.for_a_second_search(blocks.index.effects)
            result = JointSearch(likelihood, result.point, units, control, penalty).maximum()
            result = replace(result, passes=first_passes + result.passes)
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
        )
        if penalty is not None:
            fit = fit.with_details(penalty.details(point if fit.converged else None))
        return _Maximum(fit, result, from_weight)

    def _covariance(self, point: Evaluation, penalty: Penalties | None) -> Floats:
        """With a penalty or a prior this is the Bayesian covariance, which allows for their bias."""
        prior = 0.0 if penalty is None else penalty.matrix
        root = whitening_of(prior - point.hessian)
        covariance = root.T @ root
        if self._options.sandwich:
            scores = point.subject_scores
            covariance = covariance @ (scores.T @ scores + prior) @ covariance
        return covariance


def _restraints(request: Request, earlier: Fit) -> list[Restraints]:
    """The baselines keep the weights that they have in an earlier fit."""
    pairs = zip(request.causes, earlier.details, strict=True)
    return [Restraints(own.baseline_penalty, each.penalty, each.prior_sd) for each, own in pairs]


def _nests_independence(request: ModelRequest) -> bool:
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


def with_a_prior_if_needed(search: Callable[[Request], Fit], request: Request) -> Fit:
    fit = search(request)
    if not fit.failure or fit.failure.fault not in _MENDED_BY_A_PRIOR:
        return fit
    if (restrained := with_needed_priors(request)) == request:
        return fit
    second = search(restrained)
    return replace(second, needed_prior=second.converged, passes=fit.passes + second.passes)


def is_near_a_cliff(fit: Fit, times: Floats) -> bool:
    """A third of the way to a family's cliff, a replicate's rules no longer give the standard errors to 2%."""
    return fit.converged and any(
        (family.sign * own.r_curve(times)[0]).min() < family.cliff_r / 3
        for own in fit.causes
        if not (family := own.spec.only.copula.family).smooth
    )


def with_held_baselines(asked: Sequence[Restraints], fit: Fit) -> list[Restraints]:
    """Over a long time with no events a spline falls without end, and takes a chosen weight down with it."""
    if not fit.failure or fit.failure.fault not in _WITHOUT_A_MAXIMUM:
        return list(asked)
    too_light = ((own.baseline_penalty or 0) < _HOLDING_WEIGHT for own in fit.details)
    return [
        Restraints(_HOLDING_WEIGHT) if each.of_baseline == "auto" and light else each
        for each, light in zip(asked, too_light, strict=True)
    ]
