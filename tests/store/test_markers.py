"""A folder holds fits of several markers whole, and tells their designs apart."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from copjm.config.loading import parse_config
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort
from copjm.estimation.candidates import Fitters, models_of, options_of
from copjm.store.compatibility import design_differences
from copjm.store.record import as_json, fit_from, record_of
from tests.study.small import changed

ROOT = Path(__file__).parents[2]
PBC = changed(
    yaml.safe_load((ROOT / "configs/pbc-markers.yaml").read_text()),
    {"data.file": str(ROOT / "copjm/templates/pbc.csv")},
)
CAUSES = {
    "data.events": None,
    "data.causes": {"death": "dead", "transplant": "transplant"},
    "model.random": "~ 1",
    "candidates.GJM.causes": {"death": {"tau": {"basis": 5, "penalty": 2}}, "transplant": {"tau": {"basis": 2}}},
}


def test_a_fit_of_two_markers_and_two_causes_comes_back_whole():
    config, times = parse_config(changed(PBC, CAUSES)), np.array([1.0, 4.0, 8.0])
    cohort = load_cohort(config.data, [config.formulas_of("GJM")])
    (model,) = models_of(config, ["GJM"], lambda formulas: Design.learn(formulas, cohort, "time"))
    fit = Fitters(cohort, options_of(config)).of(model).fit(model.request)
    assert fit.converged
    assert [each.penalty for each in fit.details] == [2, None]
    assert list(fit.details[1].marker_tests) == ["bili", "albumin"]

    record = json.loads(json.dumps(as_json(record_of(fit, times)), allow_nan=False))
    again = fit_from(record, model.request, model.design, fit.subjects)
    assert (again.spec, again.details, again.tests, again.aic) == (fit.spec, fit.details, fit.tests, fit.aic)
    np.testing.assert_equal((again.theta, again.covariance), (fit.theta, fit.covariance))
    curves = [cause.r_curve(times, marker)[0] for cause in again.causes for marker in (0, 1)]
    np.testing.assert_equal(record["r"], np.float32(curves).ravel())


BILI, ALBUMIN = PBC["model"]["longitudinal"].values()


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({"model.longitudinal.bili": {"formula": BILI.replace(" ", "")}}, []),
        ({"candidates.GJM.markers": ["albumin", "bili"]}, []),
        ({"model.longitudinal": {"albumin": ALBUMIN, "bili": BILI}}, ["model.order of markers"]),
        ({"model.longitudinal.bili": "log(bili) ~ time"}, ["model.longitudinal.bili.formula"]),
        ({"model.longitudinal.bili": {"formula": BILI, "random": "~ 1"}}, ["model.longitudinal.bili.random"]),
        ({"candidates.GJM-bili.markers": ["albumin"]}, ["candidates.GJM-bili.markers"]),
    ],
)
def test_which_changes_to_the_markers_make_another_design(changes, keys):
    stored = changed(PBC, {"candidates.GJM.markers": ["bili", "albumin"]})
    found = design_differences(parse_config(stored), parse_config(changed(stored, changes)))
    assert [".".join(each.keys) for each in found] == keys
