"""Two markers through `copjm.fit`, against an independent implementation."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import yaml
from pandas.testing import assert_frame_equal

import copjm
from copjm.api.first_config import write_start
from tests.api.test_fitting import TABLES

REFERENCE = yaml.safe_load((Path(__file__).parents[1] / "reference/marker_fits.yaml").read_text())
PBC_FILE = Path(copjm.__file__).parent / "templates" / "pbc.csv"
MARKERS = {"bili": "log(bili) ~ time + age", "albumin": "albumin ~ time + age"}


@pytest.fixture(scope="module")
def two(fit_pbc, pbc):
    @cache
    def fit(family="gaussian", **keys):
        keys |= {"association": "value", "hazard": {"form": "weibull"}, "family": family, "tau": None}
        return fit_pbc(pbc, MARKERS, "~ age", **keys)

    return fit


@pytest.mark.parametrize(("name", "family"), [("two", "independence"), ("two-gaussian", "gaussian")])
def test_the_fit_matches_the_reference(two, name, family):
    model, expected = two(family), REFERENCE[name]
    table = model.coefficients().set_index("parameter")
    estimate, se = np.array(list(expected["estimates"].values())).T
    assert set(table.index) - set(expected["estimates"]) == {"lambda1"}  # the reference omits the rate
    assert (table.estimate[list(expected["estimates"])].to_numpy() - estimate) / se == pytest.approx(0, abs=0.05)
    assert table.se[list(expected["estimates"])].to_numpy() == pytest.approx(se, rel=0.03)
    assert model.loglik == pytest.approx(expected["loglik"], abs=0.25)


def test_each_marker_has_its_curves_and_tests(two):
    model = two("gaussian")
    table, tau, mean = model.coefficients().set_index("parameter"), model.tau(1).set_index("marker"), model.mean()
    tests = model.independence().set_index(["marker", "test"])
    for name in MARKERS:
        assert tau.tau[name] == pytest.approx(np.tanh(table.estimate[f"{name}.eta1"] / 2))
        assert tests.statistic[name, "wald"] == pytest.approx((table.estimate / table.se)[f"{name}.eta1"] ** 2)
        own, (intercept, slope) = mean[mean.marker == name], table.estimate[f"{name}.long.Intercept" :].iloc[:2]
        assert own["mean"].to_numpy() == pytest.approx(intercept + slope * own.time)
        assert MARKERS[name] in model.summary()
    assert tests.df["", "lr"] == 2
    assert tests.statistic["", "lr"] == pytest.approx(2 * (model.loglik - two("independence").loglik), abs=0.05)


def test_each_marker_has_its_random_effects_and_residuals(two, pbc):
    model = two("gaussian")
    subjects, visits = model.subjects().set_index("id"), model.residuals()
    assert subjects.notna().all(axis=None)
    for name, observed, effects in (("bili", np.log(pbc.bili), ["b1", "b2"]), ("albumin", pbc.albumin, ["b3", "b4"])):
        own = visits[visits.marker == name]
        intercept, slope = subjects.loc[own.id, effects].to_numpy().T
        assert np.sort(own.observed) == pytest.approx(np.sort(observed))
        assert (own.subject_fitted - own.marginal_fitted).to_numpy() == pytest.approx(intercept + slope * own.time)


def test_markers_chooses_those_with_the_copula(two):
    model = two("clayton", rotation=90, markers=("bili",))
    assert [name for name in model.covariance().index if "eta" in name] == ["bili.eta1"]
    assert set(model.tau().marker) == {"bili"}


def test_a_saved_fit_loads_as_it_was(two, tmp_path):
    (model := two("gaussian")).save(tmp_path / "out")
    loaded = copjm.load(tmp_path / "out")
    for table in TABLES:
        assert_frame_equal(getattr(loaded, table)(), getattr(model, table)(), check_exact=True)
    assert (loaded.summary(), repr(loaded)) == (model.summary(), repr(model))
    with pytest.raises(copjm.ConfigError, match="2 markers"):
        write_start(str(tmp_path / "out"), None, tmp_path / "study.yaml", overwrite=False)


@pytest.mark.parametrize("call", ["predict", "incidence", "event_time", "trajectory"])
def test_predictions_are_refused(two, pbc, call):
    with pytest.raises(copjm.ConfigError, match="2 markers"):
        getattr(two("gaussian"), call)(pbc[pbc.id == "21"], 8)


def test_a_selection_names_each_markers_own_association(tmp_path):
    markers = {"bili": {"formula": "log(bili) ~ time", "association": "value"}, "albumin": "albumin ~ time"}
    config = {
        "data": {"file": str(PBC_FILE), "end": "years", "events": ["dead", "transplant"]},
        "model": {"longitudinal": markers, "random": "~ 1"},
        "candidates": {"R": {"family": "independence"}},
        "select": {"pieces": 1, "families": "independence"},
    }
    assert copjm.select(config, tmp_path, jobs=1).ranking.association.tolist() == ["value; random"]
