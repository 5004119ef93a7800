import json
import pickle
from dataclasses import replace

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.config.formulas.parsing import CauseFormulas, Formulas, MarkerFormulas
from copjm.data.cohort import Cohort, Factor, Measurements
from copjm.data.formulas.design import Design
from copjm.errors import ConfigError, DataError, ResultsError
from tests.data.formulas.simple import one_marker


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(30), [4, 0, 5] * 10)
    time = np.sort(rng.uniform(0, 10, len(subject)))
    return Cohort(
        ids=np.arange(30).astype(str),
        subject=subject,
        time=time,
        end=np.full(30, 11.0),
        event=rng.random(30) < 0.5,
        visits={"bili": rng.uniform(1, 5, len(time)), "t": time, "dose": rng.uniform(1, 2, len(time))},
        baseline={
            "age": rng.uniform(30, 70, 30),
            "stage": rng.integers(1, 4, 30).astype(float),
            "cat": Factor(rng.integers(0, 3, 30), ("x5", "x3", "x4")),
            "sex": Factor(rng.integers(0, 2, 30), ("m", "f")),
        },
    )


def learn(cohort, longitudinal="bili ~ t", survival="~ 1", random="~ t"):
    return Design.learn(one_marker(longitudinal, survival, random), cohort, "t")


RIGHT_SIDES = [
    "1",
    "t + age + cat",
    "0 + cat + sex",
    "cat:sex",
    "t:cat + dose",
    "sex:t + cat * sex * age",
    "(t + sex + cat)**2",
    "sex / cat",
    "bs(t, df=5) * cat + bs(age, knots=[45, 50], degree=2)",
    "poly(t, 3):sex + scale(age) + center(log(dose))",
    "I(t**2) + log10(age / 2) + C(stage) + C(sex) + I(age > 50)",
]


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_matrix_is_formulaics(cohort, right):
    frame = cohort.frame().dropna().astype({"stage": int})
    expected = formulaic.model_matrix(right, frame)
    matrices = learn(cohort, f"log(bili) ~ {right}").matrices(cohort).markers[0]
    assert matrices.x_names == tuple(expected.columns)
    assert_allclose(matrices.x, expected.to_numpy(float), atol=1e-12)
    assert_allclose(matrices.y, np.log(frame["bili"]))


@pytest.mark.parametrize("right", [*RIGHT_SIDES, "ns(t, 3) + poly(dose, 2, raw=TRUE) + scale(age, scale=FALSE)"])
def test_stored_and_written_out_designs_give_the_same_matrices(cohort, right):
    design = learn(cohort, f"scale(bili) ~ {right}", "~ scale(age) * cat", "~ ns(t, df=2)")
    expected = design.matrices(cohort)
    (marker,), (cause,) = expected.markers, expected.causes
    stored = Design.from_json(json.loads(json.dumps(design.to_json())))
    assert stored.to_json() == design.to_json()
    assert_array_equal(stored.matrices(cohort).markers[0].y, marker.y)
    renamed = replace(cohort, visits={"y": marker.y, "time": cohort.time, "dose": cohort.visits["dose"]})
    stages = Factor(cohort.baseline["stage"].astype(int) - 1, ("1", "2", "3"))  # a study draws codes as categories
    renamed = replace(renamed, baseline=cohort.baseline | {"stage": stages})
    written = Design.learn(design.in_a_study().formulas, renamed.take(range(5)), "time")
    assert written.markers[0].x_names == design.in_a_study().markers[0].x_names
    for matrices in (
        stored.matrices(cohort),
        written.matrices(renamed),
        pickle.loads(pickle.dumps(design)).matrices(cohort),
    ):
        assert_array_equal(matrices.markers[0].x, marker.x)
        assert_array_equal(matrices.causes[0].w, cause.w)
        assert_array_equal(matrices.markers[0].z, marker.z)


def test_natural_spline_is_rs(cohort):
    design = learn(cohort, "bili ~ 0 + ns(t, knots=c(1.6666666666667, 5), Boundary.knots=c(0, 10))")
    # splines::ns(c(0, 1, 2, 4, 7, 10), df = 3)[c(2, 5), ]
    from_r = [[-0.1125810221, 0.332216059, -0.2076350369], [0.4337897735, 0.3408272707, 0.1605829558]]
    assert_allclose(design.markers[0].fixed({"t": np.array([1.0, 7.0])}), from_r, atol=1e-9)


def test_a_splines_bounds_are_the_first_and_last_visit(cohort):
    design = learn(cohort, "bili ~ bs(t, df=4) * sex + age", random="~ ns(t, df=2)")
    low, high = cohort.time.min(), cohort.time.max()
    assert design.markers[0].time_terms == (0, 1, 2, 3, 4)
    assert design.markers[0].random.knots == (low, np.median(cohort.time), high)


@pytest.mark.parametrize(("random", "linear"), [("~ 1", True), ("~ t", True), ("~ I(t^2)", False)])
def test_only_intercept_and_slope_are_linear(cohort, random, linear):
    design = learn(cohort, random=random)
    assert design.markers[0].random.linear is linear


def test_survival_has_no_intercept_and_keeps_treatment_coding(cohort):
    assert learn(cohort, survival="~ 0 + cat").causes[0].w_names == ("cat[T.x3]", "cat[T.x4]")
    assert learn(cohort).matrices(cohort).causes[0].w.shape == (30, 0)


def test_levels_are_matched_by_name(cohort):
    design, two = learn(cohort, survival="~ cat"), cohort.take([0, 1])
    other = Factor(np.array([0, 1]), ("x4", "x5", "unused"))
    assert_array_equal(
        design.matrices(replace(two, baseline=two.baseline | {"cat": other})).causes[0].w, [[0, 1], [0, 0]]
    )
    with pytest.raises(DataError, match="'x9'"):
        design.matrices(replace(two, baseline=two.baseline | {"cat": Factor(np.array([0, 0]), ("x9",))}))


@pytest.mark.parametrize(
    ("formulas", "error", "message"),
    [
        ({"longitudinal": "bili ~ weight"}, DataError, "needs a column 'weight'"),
        ({"longitudinal": "bili ~ log(sex)"}, DataError, "holds categories"),
        ({"longitudinal": "bili ~ log(stage - 1)"}, DataError, "undefined where stage = 1"),
        ({"longitudinal": "bili ~ bs(stage, df=9)"}, DataError, "tied"),
        ({"survival": "~ dose"}, DataError, "changes within a subject"),
        ({"survival": "~ t"}, ConfigError, "covariates only"),
        ({"random": "~ age"}, ConfigError, "only the time column"),
    ],
)
def test_unsuitable_columns_are_named(cohort, formulas, error, message):
    with pytest.raises(error, match=message):
        learn(cohort, **formulas).matrices(cohort)


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"rules": "sas"},
        {"levels": []},
        {"x_names": ["Intercept"]},
        {"learnt": {"longitudinal": {}, "survival": {}, "random": {}}},
        {"learnt": {"longitudinal": {"bs(t, df=4)": "print(t)"}, "survival": {}, "random": {}}},
    ],
)
def test_a_damaged_stored_design_is_refused(cohort, change):
    with pytest.raises(ResultsError, match="cannot be read"):
        Design.from_json(learn(cohort, "bili ~ bs(t, df=4)").to_json() | change)


def test_each_marker_and_cause_has_the_matrices_that_it_would_have_alone(cohort):
    measured = np.arange(len(cohort.time)) % 3 > 0
    both = replace(
        cohort,
        visits=cohort.visits | {"dose": np.where(measured, cohort.visits["dose"], np.nan)},
        markers=(Measurements("b"), Measurements("d", measured)),
        causes=("death", "other"),
        cause=cohort.event * (1 + np.arange(30) % 2),
    )
    markers = MarkerFormulas("b", "log(bili) ~ t + cat", "~ t"), MarkerFormulas("d", "dose ~ ns(t, 3) + sex", "~ 1")
    causes = CauseFormulas("death", "~ scale(age)", means=("d",)), CauseFormulas("other", "~ cat", strata="sex")
    design = Design.learn(Formulas(markers, causes), both, "t")
    stored = Design.from_json(json.loads(json.dumps(design.to_json())))
    assert stored.formulas == Formulas(markers, causes)
    visits = {name: column[measured] for name, column in cohort.visits.items()}
    fewer = replace(cohort, subject=cohort.subject[measured], time=cohort.time[measured], visits=visits)
    for matrices in (design.matrices(both), stored.matrices(both)):
        for k, own in enumerate((cohort, fewer)):
            alone = learn(own, markers[k].longitudinal, causes[k].survival, markers[k].random).matrices(own)
            for field in ("subject", "y", "x", "z"):
                assert_array_equal(getattr(matrices.markers[k], field), getattr(alone.markers[0], field))
            assert_array_equal(matrices.causes[k].w, alone.causes[0].w)
            assert_array_equal(matrices.causes[k].event, both.cause == k + 1)
        assert [each.mean is not None for each in matrices.markers] == [False, True]
        assert_array_equal(matrices.causes[1].stratum, cohort.baseline["sex"].codes)
    with pytest.raises(ConfigError, match="only one marker, but the fit has 2"):
        design.in_a_study()


def test_take_reorders_and_repeats_subjects(cohort):
    taken = cohort.take([2, 1, 0, 2])
    assert taken.ids.tolist() == ["2", "1", "0", "2"]
    assert taken.subject.tolist() == [0] * 5 + [2] * 4 + [3] * 5
    assert_array_equal(taken.visits["t"], cohort.time[[4, 5, 6, 7, 8, 0, 1, 2, 3, 4, 5, 6, 7, 8]])


def test_frame_keeps_a_subject_with_no_visit(cohort):
    frame = cohort.frame(end="years")
    assert list(frame) == ["id", "bili", "t", "dose", "age", "stage", "cat", "sex", "years", "status"]
    row = frame.iloc[4]
    assert (row["id"], row["age"]) == ("1", cohort.baseline["age"][1])
    assert row[["bili", "t"]].isna().all()
