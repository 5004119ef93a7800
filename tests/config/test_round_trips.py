import copy
import json
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from copjm.config.loading import load_config, parse_config
from copjm.config.writing import dump_config
from copjm.errors import ConfigError

EXAMPLES = Path(__file__).parent / "examples"
TEXTS = {stem: (EXAMPLES / f"{stem}.yaml").read_text(encoding="utf-8") for stem in ("study", "pbc")}
MAPPINGS = {stem: yaml.safe_load(text) for stem, text in TEXTS.items()}

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
names = st.sampled_from(["no", "null", "~", "007", "1e3", "10:30", "<<", "a: b", "#", "“x”", "a, “b”, c"]) | st.text(
    "aé语1.,:-[]{}#&*!|>%@`'\"“”‘’\\", min_size=1, max_size=8
)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | names,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=2),
    max_leaves=4,
)


def assert_survives(config, write):
    """Compares JSON as well, since dictionaries are equal in any order."""
    stored = json.loads(json.dumps(config.model_dump(mode="json")))
    for again in (parse_config(stored), load_config(write(dump_config(config), "elsewhere/dump.yaml"))):
        assert again == config
        assert again.model_dump_json() == config.model_dump_json()


@pytest.mark.parametrize("stem", TEXTS)
def test_examples(example, write, stem):
    config = load_config(example(stem))
    assert_survives(config, write)
    assert "null" not in dump_config(config)


def test_every_form_of_a_data_config(example, write):
    edits = {
        "  id: id": "  delimiter: tab\n  na: ['', .]\n  subjects: s.csv\n  subjects_format: {header: 2}",
        "[apparent]": "[{folds: 5}, leave-one-out]",
        "weights: model": "weights: model\nfit: {nodes: 9}\nselect: {df: 5, families: [t]}",
        "{basis: 7, knots: quantile}": "{basis: 6, knots: [1, 4]}, hazard: {cuts: [3]}",
        "df: 18, tau: {basis: 7, knots: quantile}": "df: 6.5, tau: {basis: 9, penalty: 1e-7}",
    }
    assert_survives(load_config(example("pbc", edits)), write)


def test_a_stored_config_needs_no_data_file():
    config = parse_config(MAPPINGS["pbc"] | {"data": {"file": None}})
    assert config.data.file is None
    assert parse_config(config.model_dump(mode="json")) == config


def test_the_reference_level_counts_in_equality(example):
    assert load_config(example("study")) != load_config(example("study", {"x5: 0.2, x3: 0.3": "x3: 0.3, x5: 0.2"}))


@seeded
@given(st.lists(names, min_size=2, max_size=4, unique=True), st.floats(allow_nan=False, allow_infinity=False))
def test_any_names_and_numbers(write, labels, gamma):
    mapping = copy.deepcopy(MAPPINGS["study"])
    mapping["simulation"]["truth"]["gamma"] = gamma
    mapping["simulation"]["covariates"]["cat"] = {"categorical": dict.fromkeys(labels, 1 / len(labels))}
    mapping["candidates"] = {label: {"family": "frank"} for label in labels}
    assert_survives(parse_config(mapping), write)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@settings(seeded, max_examples=100)
@given(st.sampled_from(list(MAPPINGS)), st.integers(0, 1000), values)
def test_any_value_anywhere_is_refused_or_stored_faithfully(stem, position, value):
    mapping = copy.deepcopy(MAPPINGS[stem])
    choices = list(places(mapping))
    holder, key = choices[position % len(choices)]
    holder[key] = value
    try:
        config = parse_config(mapping)
    except ConfigError:
        return
    assert parse_config(config.model_dump(mode="json")) == config


@settings(seeded, max_examples=50)
@given(st.sampled_from(list(TEXTS)), st.integers(0, 2000), st.text(" \n\t:,-[]{}#&*!|>'\"%?~\\x1", max_size=3))
def test_any_slip_of_the_finger_loads_or_names_the_file(write, stem, position, typed):
    text, message = TEXTS[stem], "top.yaml"
    position %= len(text)
    try:
        load_config(write(text[:position] + typed + text[position + 1 :]))
    except ConfigError as error:
        message = str(error)
    assert "top.yaml" in message
