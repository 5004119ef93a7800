"""A study's keys for competing causes."""

import pytest

from copjm.config.loading import load_config, parse_config
from copjm.config.writing import dump_config
from copjm.errors import ConfigError
from copjm.store.compatibility import design_differences
from copjm.study.running import study_of
from tests.study.small import CAUSES, PREDICTION, changed, study, write_study

TRUTH, SCENARIO = "simulation.truth", "simulation.scenarios.yearly.truth"
OWN = f"{TRUTH}.causes.transplant"
MISTAKES = [
    (f"{TRUTH}.causes", ["death"], "", "must give each cause a name"),
    (f"{TRUTH}.causes", {}, "", "must not be empty"),
    (f"{TRUTH}.causes", {"censored": {}}, "", "cannot name a cause"),
    (f"{TRUTH}.hazard", None, f"{TRUTH}.causes.death.hazard", "simulation.truth.hazard does not give it"),
    (f"{OWN}.sigma", 2, "", "is not a known key"),
    (f"{OWN}.survival", {"agee": 1}, f"{OWN}.survival.agee", "of model.causes.transplant.survival. Did you mean 'age'"),
    (f"{TRUTH}.survival.sex", 1, "", "is not a term of any cause's survival formula"),
    (f"{TRUTH}.survival.age", None, f"{TRUTH}.causes.death.survival", "needs a value for age"),
    (f"{OWN}.gamma", {"slope": 1}, "", "value, which model.causes.transplant.association has"),
    (f"{OWN}.hazard", {"strata": "arm", "levels": {"drug": 1}}, "", "a hazard for each level"),
    (f"{SCENARIO}.causes.deth", {"gamma": 0}, "", "is not a cause. Did you mean 'death'?"),
    (f"{SCENARIO}.causes.death.survival.sex", 1, "", "is not a term of model.survival"),
    ("simulation.cases.constant.causes.deth", {"tau": 0}, "", "Did you mean 'death'?"),
    ("simulation.cases.constant.causes.death", {}, "", "give either tau, or eta"),
    ("simulation.cases.constant.tau", None, "simulation.cases.constant", "give one cause's tau or eta here"),
    ("simulation.copulas.gaussian.causes.deth", {}, "", "Did you mean 'death'?"),
    ("simulation.copulas.gaussian.causes.death.df", 4, "", "belongs to the t copula, not to gaussian"),
    ("model.causes.transplant.survival", "~ agee", "", "the study has no column 'agee'"),
    ("candidates.GJM.causes.transplant.survival", "~ agee", "", "the study has no column 'agee'"),
    ("candidates.RJM.events", ["deth"], "", "'deth' is not a cause. Did you mean 'death'?"),
    ("candidates.GJM.events", ["death"], "candidates.GJM.causes", "has no use beside events"),
]


def config_with(changes=None):
    return parse_config(changed(study(CAUSES), changes or {}))


@pytest.mark.parametrize(("key", "value", "place", "advice"), MISTAKES)
def test_a_mistake_gets_one_message_at_its_key(key, value, place, advice):
    with pytest.raises(ConfigError) as refusal:
        study_of(config_with({key: value}))
    assert str(refusal.value).startswith(f"{place or key}:")
    assert advice in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_events_need_a_study_with_causes():
    pooled = {"candidates.RJM.events": "death"}
    with pytest.raises(ConfigError, match=r"RJM\.events: is for competing risks, but simulation\.truth\.causes"):
        parse_config(study(pooled))
    data = {"file": "visits.csv", "causes": {"death": [1], "transplant": [2]}}
    with pytest.raises(ConfigError, match=r"RJM\.events: applies to a study.*data\.events"):
        parse_config(study(pooled | {"simulation": None, "data": data}))


def test_a_scenario_changes_every_cause_unless_it_names_one():
    changes = {SCENARIO: {"gamma": 0, "survival": {"age": 1}, "causes": {"death": {"gamma": 2, "hazard": 3}}}}
    truth = config_with(changes).simulation.scenario("yearly").truth
    death, transplant = truth.for_cause("death"), truth.for_cause("transplant")
    assert (death.gamma, death.hazard.rates, death.survival) == (2, (3,), {"arm[T.drug]": -0.7, "age": 1})
    assert (transplant.gamma, transplant.hazard.rates, transplant.survival["age"]) == (0, (0.04,), 1)


def test_several_causes_weigh_by_censoring_unless_told_otherwise():
    assert config_with({"prediction": PREDICTION}).prediction.weights == "ipcw"
    config = config_with({"prediction": PREDICTION | {"weights": "model"}})
    assert parse_config(config.model_dump(mode="json", exclude_defaults=True)).prediction.weights == "model"


@pytest.mark.parametrize("hazard", [{"form": "weibull"}, {"form": "spline", "knots": "equal"}])
def test_the_config_is_written_back_as_it_was(tmp_path, hazard):
    config = config_with({"candidates.RJM.events": ["death"], "model.causes.transplant.hazard": hazard})
    (tmp_path / "again.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "again.yaml") == config


def test_a_causes_hazard_is_replaced_whole(tmp_path):
    write_study(tmp_path / "base.yaml", CAUSES | {f"{OWN}.hazard": {"rate": 1, "shape": 2}})
    config = parse_config(changed({"extends": "base.yaml"}, {f"{OWN}.hazard": {"rates": [3]}}), tmp_path)
    assert config.simulation.truth.for_cause("transplant").hazard.rates == (3,)


def test_the_order_of_the_causes_is_part_of_the_design():
    turned = config_with({f"{TRUTH}.causes": dict(reversed(CAUSES[f"{TRUTH}.causes"].items()))})
    assert [".".join(each.keys) for each in design_differences(config_with(), turned)] == [f"{TRUTH}.causes"]
    stored = config_with({"candidates.RJM.events": ["death", "transplant"]})
    same = config_with({"candidates.RJM.events": ["transplant", "death"], "model.causes.transplant.survival": "~age"})
    assert not design_differences(stored, same)
    assert design_differences(stored, config_with({"candidates.RJM.events": ["death"]}))
