"""Formulas give the matrices of R's model.matrix(). `r/make.R` recorded those, with R 4.2.2."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.config.data import DataSettings
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort
from copjm.errors import ConfigError, DataError
from copjm.model.hazard.associations import ASSOCIATIONS
from tests.data.formulas.simple import one_marker

DATA, SPACES, COLUMNS, SPLINES = (
    pd.read_csv(Path(__file__).parents[1] / f"r/{name}.csv") for name in ("data", "spaces", "columns", "splines")
)


@pytest.fixture(scope="module")
def cohort():
    frame = DATA.assign(id=[f"s{k:03}" for k in range(len(DATA))], end=5, status=1)
    return load_cohort(DataSettings(), [one_marker("y ~ x + f + g + l", "~ 1", "~ 1")], frame)


def learn(cohort, right, **others):
    return Design.learn(one_marker(f"y ~ {right}", **others), cohort, "time")


def marker_matrices(cohort, right, **others):
    return learn(cohort, right, **others).matrices(cohort).markers[0]


def table(rows):
    return rows.pivot_table(index="at", columns="column", values="value")


def test_every_formula_spans_rs_space_with_no_column_to_spare(cohort):
    for formula, rank, rss in SPACES.query("rank > 0").itertuples(index=False):
        matrices = marker_matrices(cohort, formula)
        _, (found,), _, _ = np.linalg.lstsq(matrices.x, matrices.y)
        assert (matrices.x.shape[1], found) == (rank, pytest.approx(rss, rel=1e-9)), formula


@pytest.mark.parametrize("formula", COLUMNS.formula.unique())
def test_the_columns_are_rs(cohort, formula):
    expected = table(COLUMNS[COLUMNS.formula == formula])
    assert_allclose(marker_matrices(cohort, formula).x[expected.index - 1], expected, atol=1e-10)


@pytest.mark.parametrize("formula", SPLINES.formula.unique())
def test_a_spline_runs_on_as_rs_in_value_slope_and_area(cohort, formula):
    random = "~ 1" if "log" in formula or "df=4" in formula else f"~ {formula}"
    matrices = marker_matrices(cohort, formula, random=random, mean_in_hazard=True)
    paths = [matrices.mean.path(4.0), *([matrices.random.path()] if random != "~ 1" else [])]
    for what, rows in SPLINES[SPLINES.formula == formula].groupby("what"):
        times = table(rows).index.to_numpy()
        for path in paths:
            found = ASSOCIATIONS[what].of(path).at(np.zeros(len(times), dtype=int), times)[:, 1:]
            assert_allclose(found, table(rows), rtol=1e-7, atol=1e-7)  # R's slopes and areas are numerical


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("l * time", "Intercept, l, time, l:time"),
        ("0 + l + g", "l, g[u], g[v]"),
        ("g + x %in% g", "Intercept, g[T.v], g[u]:x, g[v]:x"),
        ("time * I(x > 0.5)", "Intercept, time, I(x > 0.5), time:I(x > 0.5)"),
        ("l:time", "Intercept, l[FALSE]:time, l[TRUE]:time"),
        ("l + l:time", "Intercept, l, l[FALSE]:time, l[TRUE]:time"),
    ],
)
def test_a_logical_is_named_by_its_levels_only_where_it_needs_both(cohort, formula, names):
    assert ", ".join(learn(cohort, formula).markers[0].x_names) == names


@pytest.mark.parametrize("formula", ["l:time", "x:l + f:x", "0 + I(l)", "l * time"])
def test_a_logical_stays_one_when_stored_and_as_a_studys_truth(cohort, formula):
    design = learn(cohort, formula, survival="~ l:x")
    as_numbers, expected = replace(cohort, logical=frozenset()), design.matrices(cohort)
    stored = Design.from_json(json.loads(json.dumps(design.to_json())))
    for each in (stored, Design.learn(design.in_a_study().formulas, as_numbers, "time")):
        assert_array_equal(each.matrices(as_numbers).markers[0].x, expected.markers[0].x)
        assert_array_equal(each.matrices(as_numbers).causes[0].w, expected.causes[0].w)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("l:time", "Intercept, l:time"),
        ("time + (x - 1)", "Intercept, time, x"),
        ("x %in% g", "Intercept, g[T.v], g[u]:x, g[v]:x"),
        ("x:time + g:x", "Intercept, x:time, g[u]:x, g[v]:x"),
    ],
)
def test_formulaics_rules_give_other_columns(cohort, formula, names):
    assert ", ".join(learn(cohort, formula, rules="formulaic").markers[0].x_names) == names


@pytest.mark.parametrize("spline", ["ns", "bs"])
def test_under_formulaics_rules_a_spline_is_flat_beyond_its_bounds(cohort, spline):
    mean = marker_matrices(cohort, f"{spline}(time, df=3)", rules="formulaic", mean_in_hazard=True).mean
    record, times = np.zeros(2, dtype=int), np.array([cohort.time.max(), 9.0])
    assert_array_equal(*mean.at(record, times))
    assert mean.derivative(record, times).any(axis=1).tolist() == [True, False]


@pytest.mark.parametrize(
    "options", ["knots=c(5)", "df=2, Boundary.knots=c(5, 6)", "Boundary.knots=c(1)", "df=40", "intercept=TRUE"]
)
def test_no_message_names_a_bound_that_the_user_did_not_write(cohort, options):
    with pytest.raises((ConfigError, DataError)) as refused:
        learn(cohort, f"ns(time, {options})")
    assert "_bound" not in str(refused.value)
