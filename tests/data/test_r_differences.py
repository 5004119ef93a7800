import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from copjm.data.formulas.design import Design
from copjm.data.formulas.parsing import Formulas
from copjm.data.formulas.r_differences import differences_from_r
from copjm.data.loading import load_cohort
from copjm.data.settings import DataSettings
from copjm.errors import ConfigError, DataError
from tests.field.trial import YEARS, command, fit

RECORDED = pd.read_csv(Path(__file__).parents[1] / "field/files/r_formulas.csv")
FEMALE = YEARS.assign(female=YEARS.id % 2 == 0)


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    numbers = {name: rng.random(60) for name in ("time", "x", "y")}
    others = {"f": rng.choice(list("abc"), 60), "g": rng.choice(list("uv"), 60), "l": rng.random(60) < 0.5}
    frame = pd.DataFrame({"id": range(60), "end": 2, "status": 1, **numbers, **others})
    return load_cohort(DataSettings(), [Formulas("y ~ x + f + g + l", "~ 1", "~ 1")], frame)


def test_the_warning_comes_just_where_r_builds_another_matrix(cohort):
    warned = [bool(differences_from_r(Formulas(f"y ~ {text}", "~ 1", "~ 1"), cohort)) for text in RECORDED.formula]
    assert warned == RECORDED.differs.tolist()
    assert 0 < sum(warned) < len(warned)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("female:time", ["Intercept", "time", "female:time"]),
        ("time + (age - 1)", ["time", "age"]),
        ("time + time:I(age > 50):age", ["Intercept", "time", "time:age", "time:I(age > 50):age"]),
    ],
)
def test_the_proposed_formula_is_rs_model(tmp_path, formula, names):
    (warning,) = fit(tmp_path, FEMALE, {"model.longitudinal": f"log(bili) ~ {formula}"}).warnings
    followed = fit(tmp_path, FEMALE, {"model.longitudinal": re.search("write `(.*)`", warning)[1]}).quiet()
    assert [name.removeprefix("long.") for name in followed.index if name.startswith("long.")] == names


def test_the_coding_is_kept_and_the_summary_repeats_the_warning(tmp_path):
    warned = fit(tmp_path, FEMALE, {"model.longitudinal": "log(bili) ~ female:time"})
    assert "codes true and false as a factor" in command("summarize", warned.out, "--no-figures").stderr
    estimates = warned.estimates()
    fit(tmp_path, FEMALE.astype({"female": int}), {"model.longitudinal": "log(bili) ~ female:time"}).assert_same(
        estimates
    )


def test_bounds_inside_the_data(tmp_path):
    spline = "log(bili) ~ ns(time, df=2, Boundary.knots=c({}, {}))"
    (warning,) = fit(tmp_path, YEARS, {"model.longitudinal": spline.format(0, 8)}).warnings
    assert f"held constant at the {(YEARS.time > 8.001).sum()} values beyond its bounds" in warning
    bounds = re.search(r"Widen Boundary.knots to cover (\S+) to (\S+)\.", warning).groups()
    fit(tmp_path, YEARS, {"model.longitudinal": spline.format(*bounds)}).quiet()


@pytest.mark.parametrize(
    "options", ["knots=c(5)", "df=2, Boundary.knots=c(5, 6)", "Boundary.knots=c(1)", "df=40", "intercept=TRUE"]
)
def test_no_message_names_a_bound_that_the_user_did_not_write(cohort, options):
    with pytest.raises((ConfigError, DataError)) as refused:
        Design.learn(Formulas(f"y ~ ns(time, {options})", "~ 1", "~ 1"), cohort, "time")
    assert "_bound" not in str(refused.value)
