"""Markers by name."""

import pytest

from copjm.config.loading import load_config, parse_config
from copjm.config.writing import dump_config
from copjm.errors import ConfigError
from tests.study.small import changed, study

BILI, ALBUMIN = "log(bili) ~ time + age", "albumin ~ time"
TWO = {
    "data": {"file": "d.csv", "causes": {"death": [1], "transplant": [2]}},
    "model": {"longitudinal": {"bili": BILI, "albumin": {"formula": ALBUMIN}}, "association": "value"},
    "candidates": {"G": {"family": "gaussian"}},
}
OWN, G = "model.longitudinal.albumin", "candidates.G"


def config_with(changes):
    return parse_config(changed(TWO, changes))


def test_a_marker_takes_from_its_cause_and_candidate_what_it_does_not_give():
    changes = {f"{OWN}.random": "~ 1", f"{OWN}.association": "none", f"{G}.random": "~ ns(time, 2)"}
    config = config_with(changes | {"model.causes": {"transplant": {"association": "random"}}})
    albumin = ("albumin", ALBUMIN, "~ 1", ())
    assert config.model_of("G", "death").markers == (("bili", BILI, "~ ns(time, 2)", ("value",)), albumin)
    assert config.model_of("G", "transplant").markers == (("bili", BILI, "~ ns(time, 2)", ("random",)), albumin)
    assert [cause.means for cause in config.formulas_of("G").causes] == [("bili",), ()]


def test_the_copula_links_every_marker_unless_the_candidate_lists_some():
    links = [config_with(each).candidates["G"].links("albumin") for each in ({}, {f"{G}.markers": "bili"})]
    assert links == [True, False]
    assert config_with({f"{G}.markers": ["bili"], f"{G}.family": "clayton"}).candidates["G"].links("bili")


def test_one_formula_is_one_marker_and_is_stored_with_no_new_key():
    config = config_with({"model.longitudinal": BILI})
    stored = config.model_dump(mode="json")
    assert config.model.markers == (("", BILI, None, ("value",)),)
    assert stored["model"]["longitudinal"] == BILI
    assert "markers" not in stored["candidates"]["G"]


def test_code_for_one_marker_gets_its_own_keys_or_a_refusal():
    model = config_with({"model.longitudinal.bili": None, f"{OWN}.random": "~ 1"}).model.of_one_marker("This")
    assert (model.longitudinal, model.random, model.association) == (ALBUMIN, "~ 1", ("value",))
    with pytest.raises(ConfigError, match="This takes one marker, but the model has 2"):
        config_with({}).model.of_one_marker("This")


def test_a_comparator_has_the_value_whatever_the_marker_asks_for():
    config = config_with(
        {G: {"method": "two-stage", "longitudinal": {"a": {"formula": ALBUMIN, "association": "slope"}}}}
    )
    assert config.model_of("G", "death").markers[0].association == ("value",)


def test_markers_keep_their_order_when_stored_and_merge_by_name_when_extended(write):
    config = config_with({f"{OWN}.association": "none", f"{G}.markers": ["albumin"], "model.covariance": "blocks"})
    for again in (load_config(write(dump_config(config), "base.yaml")), parse_config(config.model_dump(mode="json"))):
        assert again.model_dump_json() == config.model_dump_json()
    more = load_config(write("extends: base.yaml\nmodel: {longitudinal: {bili: null, ast: ast ~ time}}"))
    assert [marker.name for marker in more.model.markers] == ["albumin", "ast"]


@pytest.mark.parametrize(
    ("changes", "place", "advice"),
    [
        ({f"{OWN}.formula": "~ time"}, f"{OWN}.formula", "the marker goes on the left"),
        ({OWN: "~ time"}, OWN, "the marker goes on the left"),
        ({OWN: {"formual": ALBUMIN}}, f"{OWN}.formual", "Did you mean 'formula'?"),
        ({f"{OWN}.association": "valeu"}, f"{OWN}.association", "Did you mean 'value'?"),
        ({f"{OWN}.association": ["none", "value"]}, f"{OWN}.association", "cannot be 'none'"),
        ({OWN: "log(bili) ~ 1"}, OWN, "models log(bili), as bili does"),
        ({OWN: {"formula": "albumin ~ 1", "association": "slope"}}, "model.longitudinal", "of 'albumin' has no"),
        ({"model.longitudinal": {}}, "model.longitudinal", "must not be empty"),
        ({"model.longitudinal": [BILI, ALBUMIN]}, "model.longitudinal", "or markers by name"),
        ({"model.longitudinal": {"formula": BILI}}, "model.longitudinal", "needs the marker's name"),
        ({"model.longitudinal": {"surv": BILI}}, "model.longitudinal.surv", "cannot name a marker"),
        ({"model.longitudinal": {"death": BILI}}, "model.longitudinal.death", "also the name of a cause"),
        ({f"{OWN}.random": "~ ns(time, 2)"}, "model.longitudinal", "5 random effects in all, and the limit is 4"),
        ({f"{G}.random": "~ ns(time, 2)"}, f"{G}.random", "6 random effects in all"),
        (
            {"model.longitudinal": {"a": {"formula": BILI, "random": "~ 1"}}, f"{G}.random": "~ time"},
            f"{G}.random",
            "every marker has its own",
        ),
        ({f"{G}.markers": ["bilu"]}, f"{G}.markers", "Did you mean 'bili'?"),
        ({f"{G}.markers": ["bili"], "model.longitudinal": BILI}, f"{G}.markers", "`longitudinal` names none"),
        ({f"{G}.markers": ["bili"], f"{G}.family": "independence"}, f"{G}.markers", "no effect without a copula"),
        ({f"{G}.family": "frank"}, f"{G}.markers", "`markers: [bili]`"),
        ({f"{G}.causes": {"death": {"family": "clayton"}}}, f"{G}.markers", "Give the clayton copula one"),
        ({G: {"method": "locf"}}, f"{G}.method", "locf takes one marker, but there are 2"),
        ({"prediction": {"landmarks": 1, "window": 1}}, "prediction", "only models of one marker"),
    ],
)
def test_a_mistake_gets_one_message_at_its_key(changes, place, advice):
    with pytest.raises(ConfigError) as refused:
        config_with(changes)
    assert str(refused.value).startswith(f"{place}: ")
    assert advice in str(refused.value)


@pytest.mark.parametrize("key", ["model.longitudinal", "candidates.RJM.longitudinal"])
def test_a_study_refuses_several_markers(key):
    with pytest.raises(ConfigError, match=f"^{key}: a study can draw and fit only one marker, but there are 2"):
        parse_config(study({key: {"a": "y ~ time", "b": "exp(y) ~ time"}}))
