import json
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from copjm.config import limits
from copjm.config.loading import load_config
from copjm.config.writing import json_schema

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/config.md").read_text(encoding="utf-8")
PUBLISHED = json.loads((ROOT / "docs/config.schema.json").read_text(encoding="utf-8"))
CURRENT = json_schema()
FILES = [
    path for top in ("configs", "copjm/templates", "tests/config") for path in sorted((ROOT / top).rglob("*.yaml"))
]


def keys_by_block(schema):
    return {name: set(block["properties"]) for name, block in {"Config": schema, **schema["$defs"]}.items()}


def test_the_published_schema_is_current():
    assert keys_by_block(PUBLISHED) == keys_by_block(CURRENT), "`copjm init schema` writes it"


@pytest.mark.parametrize("schema", [CURRENT, PUBLISHED], ids=["current", "published"])
def test_whole_and_partial_files_fit_the_schema(schema):
    Draft7Validator.check_schema(schema)
    for path in FILES:
        Draft7Validator(schema).validate(yaml.safe_load(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    ("text", "valid"),
    [
        ("prediction: {landmarks: 1, validation: {folds: 5}}", True),
        ("candidates: {A: {cases: 1}, B: null}", True),
        ("simulation: {truth: {D: 2, hazard: {rates: [1]}, survival: {x1: null}}}", True),
        ("data: {events: 1, levels: {arm: [0, 1]}}", True),
        ("model: {longitudinal: {a: y ~ time, b: {formula: z ~ time, association: none}, c: null}}", True),
        ("model: {longitudinal: {a: {formual: y ~ time}}}", False),
        ("extend: base.yaml", False),
        ("extends: {a: b}", False),
        ("simulation: {replicats: 5}", False),
        ("simulation: {subjects: 0}", False),
        ("candidates: {A: {family: gauss}}", False),
        ("candidates: {A: {tau: {basis: 41}}}", False),
        ("candidates: {A: {tau: {range: [0, ten]}}}", False),
    ],
)
def test_the_schema_tells_forms_from_mistakes(text, valid):
    assert Draft7Validator(CURRENT).is_valid(yaml.safe_load(text)) == valid


def test_the_page_has_every_key_outside_data():
    blocks = [keys for name, keys in keys_by_block(CURRENT).items() if name not in ("DataSettings", "FileFormat")]
    assert not {key for keys in blocks for key in keys if f"`{key}`" not in PAGE}


def test_the_page_has_every_limit():
    stated = set(re.findall(r"\d(?:[\d,.]*\d)?", PAGE.partition("## Limits")[2]))
    assert not [
        name for name, limit in vars(limits).items() if name.isupper() and name != "SEED" and f"{limit:,}" not in stated
    ]


def test_the_pages_example_of_extends(write):
    text = re.search(r"```yaml\n(extends:.*?)```", PAGE, re.DOTALL)[1]
    config = load_config(write(text.replace("full-grid.yaml", f"'{ROOT}/configs/full-grid.yaml'")))
    assert list(config.simulation.cases) == ["case1", "case3", "weak"]
    assert list(config.candidates) == ["GJM-4", "T4JM-4", "RJM"]
