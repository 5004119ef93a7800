"""Several markers, measured at times of their own, against their likelihood as it is written on paper."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from copjm.model.copulas import Copula
from copjm.model.hazard.associations import ASSOCIATIONS
from copjm.model.hazard.piecewise import Piecewise
from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.model.matrices import CauseMatrices, MarkerMatrices, MeanDesign, ModelMatrices
from copjm.model.spec import CauseSpec, MarkerSpec, ModelSpec
from copjm.model.tau import TauBasis
from tests.model.cases import SUBJECTS, derivative, likelihood_of
from tests.model.test_derivatives import assert_exact_derivatives
from tests.model.test_general import seeded
from tests.model.test_rounding import assert_close, in_both
from tests.reference import INTERCEPT, LINEAR

VISITS, END, EVENT = zip(*SUBJECTS.values(), strict=True)
END, EVENT, AGE = np.array(END), np.array(EVENT), np.random.default_rng(0).normal(size=len(END))
CUT = 2.0
# All visits; every other one, with another just after it; and none for half of the subjects.
TIMES = (
    VISITS,
    [
        sorted(t for visit in own[::2] for t in (visit, visit + 0.3) if t <= end)
        for own, end in zip(VISITS, END, strict=True)
    ],
    [own * (subject % 2) for subject, own in enumerate(VISITS)],
)


class Cause(NamedTuple):
    associations: tuple[str | None, ...]
    linked: tuple[int, ...]


def causes_of(markers):
    associations = st.tuples(*[st.sampled_from([None, "random", "value"])] * markers)
    linked = st.sets(st.integers(0, markers - 1)).map(sorted).map(tuple)
    return st.lists(st.builds(Cause, associations, linked), min_size=1, max_size=2)


models = st.sampled_from([(2, 2), (1, 2), (2, 1, 1)]).flatmap(
    lambda effects: st.tuples(st.just(effects), causes_of(len(effects)), st.sampled_from(["full", "blocks"]))
)


def x_at(subject, times):
    return np.column_stack([np.ones(len(times)), AGE[subject] + 0 * times, times])


def marker_of(position, effects):
    subject = np.repeat(np.arange(len(END)), list(map(len, TIMES[position])))
    time, names = np.concatenate(TIMES[position]), ("Intercept", "age", "time")
    mean = MeanDesign(x_at, None, np.arange(len(END)), np.arange(3) == 2, 1, (), np.zeros((len(END), 0)))
    y = np.random.default_rng(position).normal(size=len(time))
    return MarkerMatrices(subject, time, y, x_at(subject, time), (INTERCEPT, LINEAR)[effects - 1], names, mean, 2)


def model_of(effects, causes, covariance):
    struck = np.where(EVENT, np.cumsum(EVENT) % len(causes), -1)
    matrices = ModelMatrices(
        tuple(itertools.starmap(marker_of, enumerate(effects))),
        tuple(CauseMatrices(struck == k, AGE[:, None], ("age",)) for k in range(len(causes))),
        END,
    )
    specs = [
        CauseSpec(
            Piecewise((CUT,)),
            Copula("gaussian" if linked else "independence"),
            TauBasis.clamped(2, 0, 6) if linked else TauBasis(),
            tuple(ASSOCIATIONS[name]._replace(marker=k) for k, name in enumerate(associations) if name),
            linked,
            f"c{position}",
        )
        for position, (associations, linked) in enumerate(causes)
    ]
    spec = ModelSpec(tuple(MarkerSpec(f"m{k}") for k in range(len(effects))), tuple(specs), covariance)
    blocks = spec.blocks(matrices)
    parameters = blocks.from_theta(0.4 * np.sin(np.arange(blocks.size) * 1.7))
    slower = tuple(
        each._replace(baseline=each.baseline / 5, eta=2 * each.eta, alpha=None) for each in parameters.causes
    )
    return matrices, spec, parameters._replace(D=parameters.D / 10, causes=slower)


def log_follow_up(matrices, spec, parameters, subject, b):
    """U's normal score and the errors are jointly normal, and it is conditioned on those that were measured."""
    points, weights = special.roots_legendre(12)

    def random_part(k, times):
        return b[:, matrices.in_b[k]] @ matrices.markers[k].random.at(times).T

    def value(k, times):
        return x_at(subject, times) @ parameters.markers[k].beta1 + random_part(k, times)

    total = 0.0
    for cause, own, data in zip(spec.causes, parameters.causes, matrices.causes, strict=True):

        def hazard(times, cause=cause, own=own):
            log = np.log(own.baseline[(times > CUT) * 1]) + own.beta2 * AGE[subject] + 0 * b[:, :1]
            for gamma, each in zip(own.gamma, cause.associations, strict=True):
                log = log + gamma * (value if each.with_mean else random_part)(each.marker, times)
            return np.exp(log)

        def cumulative(start, stop, hazard=hazard):
            halves = itertools.pairwise([start, np.clip(CUT, start, stop), stop])
            return sum(
                hazard(low + (high - low) * (points + 1) / 2) @ weights * (high - low) / 2 for low, high in halves
            )

        edges = [*sorted({t for k in cause.linked for t in TIMES[k][subject] if t < END[subject]}), END[subject]]
        total = total - cumulative(0, edges[0]) + data.event[subject] * np.log(hazard(END[[subject]])[:, 0])
        for start, stop in itertools.pairwise(edges):
            a = np.tan(np.pi / 2 * np.tanh(own.eta @ [1 - start / 6, start / 6] / 2))
            mean, variance = 0.0, 1.0
            for k, correlation in zip(cause.linked, a / np.sqrt(1 + a @ a), strict=True):
                marker = matrices.markers[k]
                for y in marker.y[(marker.subject == subject) & (marker.time == start)]:
                    error = (y - value(k, np.array([start]))[:, 0]) / parameters.markers[k].sigma
                    mean, variance = mean + correlation * error, variance - correlation**2
            exposure, given_errors = cumulative(start, stop), stats.norm(mean, np.sqrt(variance))
            x = -special.ndtri_exp(-exposure)
            fatal = data.event[subject] and stop == END[subject]
            total += given_errors.logpdf(x) - stats.norm.logpdf(x) - exposure if fatal else given_errors.logsf(x)
    return total


def log_markers(matrices, parameters, subject, b):
    total = stats.multivariate_normal(cov=parameters.D).logpdf(b)
    for marker, own, effects in zip(matrices.markers, parameters.markers, matrices.in_b, strict=True):
        mine = marker.subject == subject
        total += (
            stats.norm(marker.x[mine] @ own.beta1 + b[:, effects] @ marker.z[mine].T, own.sigma)
            .logpdf(marker.y[mine])
            .sum(axis=1)
        )
    return total


@seeded(8)
@given(models)
def test_on_the_same_nodes_the_kernel_gives_the_likelihood_on_paper(chosen):
    matrices, spec, parameters = model = model_of(*chosen)
    point = likelihood_of(matrices, spec, halvings=1).evaluate(spec.blocks(matrices).theta(parameters), 3)
    axis, weights = special.roots_hermitenorm(3)
    grid = np.array(list(itertools.product(range(3), repeat=matrices.effects)))
    for subject, placed in enumerate(point.lanes.by_subject(point.blocks.placed)):
        b = placed[:, -1] + axis[grid] @ placed[:, :-1].T
        terms = log_follow_up(*model, subject, b) + log_markers(matrices, parameters, subject, b)
        expected = special.logsumexp(terms + (np.log(weights) + axis**2 / 2)[grid].sum(axis=1))
        expected += np.linalg.slogdet(placed[:, :-1])[1]
        assert point.subject_logliks[subject] == pytest.approx(expected, abs=1e-6)  # the time rule's error


@seeded(8)
@given(models)
def test_gradients_and_hessians_match_finite_differences(chosen):
    assert_exact_derivatives(*model_of(*chosen), nodes=3)


@seeded(4)
@given(models)
def test_single_precision_keeps_four_digits(chosen):
    assert_close(*in_both(*model_of(*chosen)), 4)


@seeded(8)
@given(models)
def test_the_likelihood_given_b_and_its_derivatives_are_those_on_paper(chosen):
    matrices, spec, parameters = model = model_of(*chosen)
    ours = ConditionalLikelihood(matrices, spec, spec.draws(parameters))
    b = np.random.default_rng(0).normal(0, 0.3, (matrices.effects, matrices.subjects, 1))
    value, gradient, hessian = ours.log_with_derivatives(b)
    expected = [log_follow_up(*model, subject, b[:, subject].T)[0] for subject in range(matrices.subjects)]
    assert_allclose([value, ours.log(b)[:, 0]], [expected] * 2, rtol=0, atol=1e-7)  # the time rule's error
    for order, found in enumerate([gradient, hessian]):
        slopes = derivative(
            lambda move, k=order: ours.log_with_derivatives(b + move[:, None, None])[k], 0 * b[:, 0, 0], 1e-4
        )
        assert_allclose(found, slopes, rtol=1e-6, atol=1e-6)  # the tables' error over the step


def test_given_the_measurements_the_effects_are_those_of_the_joint_normal():
    matrices, spec, parameters = model_of((2, 1, 1), [Cause((None,) * 3, ())], "full")
    mean, root = ConditionalLikelihood(matrices, spec, spec.draws(parameters)).given_measurements()
    for subject in range(matrices.subjects):
        top = mean[:, subject, 0]

        def slope(b, subject=subject):
            return derivative(lambda at: log_markers(matrices, parameters, subject, at[None])[0], b, 0.1)

        assert_allclose(slope(top), 0, atol=1e-10)  # differences are exact for a quadratic
        if subject < 2:
            own = root[:, :, subject, 0]
            assert_allclose(own @ own.T @ -derivative(slope, top, 0.1), np.eye(4), atol=1e-9)


def test_each_marker_has_its_own_parameters():
    matrices, spec, _ = model_of((2, 1), [Cause(("value", "random"), (0, 1))], "blocks")
    assert spec.blocks(
        replace(matrices, markers=tuple(replace(m, x_names=("a",)) for m in matrices.markers))
    ).names == (
        *("m0.long.a", "m1.long.a", "c0.surv.age", "D11", "D22", "D33", "D12", "m0.sigma", "m1.sigma"),
        *("c0.m0.gamma.value", "c0.m1.gamma", "c0.lambda1", "c0.lambda2"),
        *("c0.m0.eta1", "c0.m0.eta2", "c0.m1.eta1", "c0.m1.eta2"),
    )
