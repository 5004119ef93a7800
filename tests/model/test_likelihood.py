import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.model.compiler.vector import LANES
from copjm.model.copulas import Copula
from copjm.model.likelihood.kernel.calling import _workspace
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.markers import MARKER_FAMILIES, gaussian
from copjm.model.spec import MarkerSpec, ModelSpec
from tests.data.formulas.simple import one_marker
from tests.model.cases import COPULAS, ONE_OF_EACH, RANDOM, awkward_matrices, awkward_model, label, likelihood_of
from tests.model.simple import changed, simple_parameters
from tests.reference import REFERENCE_COPULAS, likelihood_model, likelihood_sample, plain, table

REFERENCE_TOLERANCE = 1e-5  # the reference is good to 1e-6, and a rule of 40 nodes has an error of its own


def reference_logliks(name):
    return table("likelihood_values").query("copula == @name").sort_values("id").loglik.to_numpy()


def chosen(matrices, subjects):
    """A sample of these subjects, in this order, with repeats."""
    (marker,), (cause,) = matrices.markers, matrices.causes
    rows = [np.flatnonzero(marker.subject == subject) for subject in subjects]
    visits = {name: getattr(marker, name)[np.concatenate(rows)] for name in ("time", "y", "x")}
    people = {"end": matrices.end[subjects], "event": cause.event[subjects], "w": cause.w[subjects]}
    return changed(matrices, subject=np.repeat(np.arange(len(rows)), list(map(len, rows))), **visits, **people)


def totals(point):
    return np.concatenate([[point.loglik], point.gradient, point.hessian.ravel()])


@pytest.mark.parametrize("name", REFERENCE_COPULAS)
def test_every_subject_matches_the_reference(name):
    spec, parameters = likelihood_model(REFERENCE_COPULAS[name])
    point = likelihood_of(matrices := likelihood_sample(), spec).settled(spec.blocks(matrices).theta(parameters), 40)
    assert_allclose(point.subject_logliks, reference_logliks(name), rtol=0, atol=REFERENCE_TOLERANCE)
    assert point.loglik == pytest.approx(point.subject_logliks.sum(), rel=1e-13)


@pytest.mark.parametrize("name", REFERENCE_COPULAS)
def test_the_plain_likelihood_matches_the_reference(name):
    model = likelihood_sample(), *likelihood_model(REFERENCE_COPULAS[name])
    subjects = [0, 1, 2, 13, 17, 21]  # with the late first visits, and the censoring at a visit
    found = [plain.loglik(*model, subject, 40) for subject in subjects]
    assert_allclose(found, reference_logliks(name)[subjects], rtol=0, atol=REFERENCE_TOLERANCE)


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("copula", ONE_OF_EACH, ids=label)
def test_on_the_same_nodes_it_is_the_plain_likelihood(copula, random):
    """No quadrature error is left, so this also covers Clayton's rough likelihood at negative tau."""
    matrices, spec, parameters = model = awkward_model(copula, random)
    likelihood = likelihood_of(matrices, spec)
    point = likelihood.evaluate(
        spec.blocks(matrices).theta(parameters), 4, likelihood.evaluate(spec.blocks(matrices).theta(parameters), 4)
    )
    maps = LaneLayout(matrices, spec).lanes.by_subject(point.blocks.placed)
    expected = [plain.quadrature(*model, i, placed[:, -1], placed[:, :-1], 4) for i, placed in enumerate(maps)]
    for found, wanted in zip((point.subject_logliks, *point.posterior), zip(*expected, strict=True), strict=True):
        assert_allclose(found, wanted, rtol=0, atol=1e-8)  # the five-point rule for a curved z(t) is the weakest part


@pytest.mark.parametrize(
    ("random", "copula", "nodes"),
    [
        *(("intercept", copula, 60) for copula in ONE_OF_EACH),
        ("slope", Copula("t", 4.5), 40),
        ("curve", Copula("clayton"), 30),
        ("quadratic", Copula("gaussian"), 16),
        ("spline3", Copula("frank"), 16),
        ("spline4", Copula("gaussian"), 10),
    ],
    ids=label,
)
def test_it_agrees_with_the_plain_likelihood_on_nodes_of_its_own(random, copula, nodes):
    matrices, spec, parameters = model = awkward_model(copula, random, eta=(0.8, 0.2, 0.5, 0.1, 0.6))
    point = likelihood_of(matrices, spec).settled(spec.blocks(matrices).theta(parameters), nodes)
    expected = [plain.loglik(*model, subject, nodes) for subject in range(matrices.subjects)]
    assert_allclose(point.subject_logliks, expected, rtol=0, atol=REFERENCE_TOLERANCE)


@pytest.mark.parametrize("copula", [c for c in ONE_OF_EACH if c.family.independent_at_zero][1:], ids=label)
def test_a_tau_of_zero_is_the_regular_joint_model(copula):
    found, expected = (
        likelihood_of(matrices, spec).evaluate(spec.blocks(matrices).theta(parameters), 7).subject_logliks
        for matrices, spec, parameters in (awkward_model(c, eta=[0]) for c in (copula, Copula()))
    )
    assert_allclose(found, expected, rtol=0, atol=1e-10)  # a dozen tabulated terms, each good to about 1e-12


def test_events_at_a_visit_are_counted():
    assert awkward_matrices().visits([0]).events_at_a_visit(awkward_matrices().event) == 3


@pytest.mark.parametrize("copula", COPULAS, ids=label)
@pytest.mark.parametrize("tau", [-0.95, 0.3, 0.95])
def test_far_nodes_leave_everything_finite(copula, tau):
    matrices, spec, parameters = awkward_model(copula, eta=[2 * np.arctanh(tau)])
    theta = spec.blocks(matrices).theta(
        changed(parameters, gamma=np.array([3.0]), D=4 * parameters.D)
    )  # log H spans hundreds
    likelihood = likelihood_of(matrices, spec)
    point = likelihood.evaluate(theta, 101, likelihood.evaluate(theta, 101))
    assert np.isfinite(totals(point)).all()
    assert np.isfinite(point.posterior[1]).all()


@pytest.mark.parametrize("copula", ONE_OF_EACH, ids=label)
def test_a_parameter_that_is_nan_is_never_dropped(copula):
    matrices, spec, parameters = awkward_model(copula)
    likelihood = likelihood_of(matrices, spec)
    for spoilt in np.eye(likelihood.blocks.size, dtype=bool):
        assert not likelihood.evaluate(np.where(spoilt, np.nan, spec.blocks(matrices).theta(parameters)), 3).finite


def test_a_weight_counts_a_subject_that_many_times():
    matrices, spec, parameters = awkward_model(Copula("gaussian"))
    weights = np.arange(matrices.subjects) % 4
    weighted = likelihood_of(matrices, spec, weights=weights.astype(float)).evaluate(
        spec.blocks(matrices).theta(parameters), 5
    )
    subjects = np.repeat(np.arange(matrices.subjects), weights)[::-1]
    repeated = likelihood_of(chosen(matrices, subjects), spec).evaluate(spec.blocks(matrices).theta(parameters), 5)
    assert_allclose(totals(weighted), totals(repeated), rtol=1e-12, atol=1e-12)  # only the order of the sums differs
    assert_allclose(weighted.subject_scores[subjects], repeated.subject_scores, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("copula", [Copula(), Copula("t", 4.5)], ids=label)
def test_a_subject_alone_has_the_likelihood_it_has_among_others(copula):
    matrices, spec, parameters = awkward_model(copula)
    together = likelihood_of(matrices, spec).evaluate(spec.blocks(matrices).theta(parameters), 5)
    alone = [
        totals(likelihood_of(chosen(matrices, [subject]), spec).evaluate(spec.blocks(matrices).theta(parameters), 5))
        for subject in range(matrices.subjects)
    ]
    assert_allclose(np.array(alone)[:, 0], together.subject_logliks, rtol=1e-13)  # rounding
    assert_allclose(np.sum(alone, axis=0), totals(together), rtol=1e-12, atol=1e-12)


def test_threads_do_not_change_one_bit():
    matrices, spec, parameters = awkward_model(Copula("frank"))
    matrices = chosen(matrices, np.arange(3 * 512) % matrices.subjects)
    matrices = changed(matrices, y=np.random.default_rng(0).normal(matrices.markers[0].y))
    nodes, results = 3 + np.arange(3 * 512 // LANES) % 2, []
    for threads in (1, 2, 3):
        likelihood = likelihood_of(matrices, spec, threads=threads)
        assert likelihood._threads == threads
        results.append(totals(likelihood.evaluate(spec.blocks(matrices).theta(parameters), nodes)))
    assert np.isfinite(results).all()
    assert_array_equal(results[1:], [results[0]] * 2)


def test_a_small_sample_starts_no_threads():
    matrices, spec, _ = awkward_model(Copula())
    assert likelihood_of(chosen(matrices, np.zeros(1024 - LANES, dtype=int)), spec, threads=4)._threads == 1


def test_changing_one_blocks_node_count_leaves_the_others_and_the_old_point():
    matrices, spec, parameters = awkward_model(Copula("gaussian"))
    matrices = chosen(matrices, np.arange(2 * LANES) % matrices.subjects)
    likelihood, theta = likelihood_of(matrices, spec), spec.blocks(matrices).theta(parameters)
    coarse = likelihood.evaluate(theta, 3)
    before = coarse.blocks.scores[:, -1].copy()
    mixed, fine = likelihood.with_nodes(coarse, np.array([3, 9])), likelihood.evaluate(theta, 9, coarse)
    assert_array_equal(mixed.blocks.scores[:, -1], [before[0], fine.blocks.scores[:, -1][1]])
    assert_array_equal(coarse.blocks.scores[:, -1], before)
    assert_allclose(mixed.gradient, mixed.subject_scores.sum(axis=0), rtol=1e-12)  # rounding


@pytest.mark.parametrize("random", RANDOM)
def test_what_other_models_leave_in_the_scratch_space_changes_nothing(random):
    def evaluated(copula, factor=1.0):
        matrices, spec, parameters = awkward_model(copula, random)
        return likelihood_of(matrices, spec).evaluate(spec.blocks(matrices).theta(parameters) * factor, 4).blocks.totals

    for copula in ONE_OF_EACH:
        _workspace.cache_clear()
        fresh = evaluated(copula)
        for other in ONE_OF_EACH:
            evaluated(other, np.nan)
        assert_array_equal(evaluated(copula), fresh)
        assert np.isfinite(fresh).all()
        assert _workspace.cache_info().hits > 0


def irregular_matrices(mean, subjects=300, visits=8):
    rng = np.random.default_rng(0)
    end, subject = rng.uniform(0.5, 10, subjects), np.arange(subjects).repeat(rng.integers(1, visits + 1, subjects))
    time = rng.random(len(subject)) * end[subject]
    time = time[np.lexsort((time, subject))]
    columns = {"time": time, "y": rng.normal(size=len(time))}
    cohort = Cohort(
        ids=np.arange(subjects).astype(str),
        subject=subject,
        time=time,
        end=end,
        event=end < 0,
        visits=columns,
        baseline={},
    )
    return Design.learn(one_marker(f"y ~ {mean}", "~ 1", "~ time"), cohort, "time").matrices(cohort)


@pytest.mark.parametrize("mean", ["poly(time, 5)", "bs(time, df=5)", "ns(time, df=4)"])
def test_a_flexible_mean_at_a_few_close_visits_keeps_its_digits(mean):
    """With gamma = 0 and no event, a subject's likelihood is a normal density times exp(-rate x end)."""
    matrices, spec, D = irregular_matrices(mean), ModelSpec(), np.diag([1, 0.04])
    (marker,) = matrices.markers
    beta = np.linspace(-1, 1, marker.x.shape[1])
    theta = spec.blocks(matrices).theta(simple_parameters(beta, [], D, 0.5, [0], [0.1]))
    errors, expected = marker.y - marker.x @ beta, -0.1 * matrices.end
    for subject in range(matrices.subjects):
        z = marker.z[own := marker.subject == subject]
        expected[subject] += stats.multivariate_normal(cov=z @ D @ z.T + 0.25 * np.eye(len(z))).logpdf(errors[own])
    assert_allclose(likelihood_of(matrices, spec).evaluate(theta, 3).subject_logliks, expected, rtol=0, atol=1e-9)


def test_a_linked_family_need_not_be_finite_at_zero(monkeypatch):
    """A log-normal marker has the likelihood of its log, less the Jacobian."""
    lognormal = replace(
        gaussian.FAMILY,
        log_density=lambda y, *others: gaussian.log_density(np.log(y), *others) - np.log(y),
        normal_score=lambda y, *others: gaussian.normal_score(np.log(y), *others),
        quadratic=False,
    )
    monkeypatch.setitem(MARKER_FAMILIES, "lognormal", lognormal)
    matrices, spec, parameters = awkward_model(Copula("gaussian"))
    theta, y = spec.blocks(matrices).theta(parameters), matrices.markers[0].y
    expected = totals(likelihood_of(matrices, spec).evaluate(theta, 5))
    expected[0] -= y.sum()
    spec = replace(spec, markers=(MarkerSpec(spec.markers[0].name, "lognormal"),))
    assert_allclose(totals(likelihood_of(changed(matrices, y=np.exp(y)), spec).evaluate(theta, 5)), expected, atol=1e-9)


def test_data_sets_of_like_size_share_their_scratch_space():
    _workspace.cache_clear()
    for visits in range(200, 250, 5):
        matrices, spec = irregular_matrices("time", 64, visits), changed(ModelSpec(), copula=Copula("gaussian"))
        likelihood_of(matrices, spec).evaluate(np.full(spec.blocks(matrices).size, -0.5), 3)
    assert _workspace.cache_info().currsize <= 2


def test_a_copy_of_a_pass_does_not_point_to_the_arrays_of_the_original():
    matrices, spec, parameters = awkward_model(Copula())
    point = likelihood_of(matrices, spec).evaluate(spec.blocks(matrices).theta(parameters), 3)
    assert pickle.loads(pickle.dumps(point)).packed.address != point.packed.address
