"""A study's one marker may have a name, and keys of its own."""

import json

import pytest

from copjm.config.loading import load_config, parse_config
from copjm.errors import ConfigError
from copjm.study.design.grid import Study
from copjm.study.true_values import true_values
from tests.study.small import copjm, counts, fits, study, write_study

FORMULA = "y ~ time + arm"
UNLINKED = {"model.longitudinal": {"cd4": {"formula": FORMULA, "association": "none"}}, "simulation.truth.gamma": 0}
SHORT = {"simulation.scenarios.late": None, "simulation.replicates": 1}


def test_its_own_keys_mean_what_the_models_would(tmp_path):
    keys, truth = {"random": "~ 1", "association": "value"}, SHORT | {"simulation.truth.D": [[2]]}
    bare = {f"model.{key}": value for key, value in keys.items()}
    for name, changes in {"bare": bare, "named": {"model.longitudinal": {"cd4": {"formula": FORMULA, **keys}}}}.items():
        copjm("fit", write_study(tmp_path / f"{name}.yaml", truth | changes), "--out", tmp_path / name, "--jobs", 1)
    assert counts(tmp_path / "named") == (2, 0, 0)
    assert fits(tmp_path / "named") == fits(tmp_path / "bare")


def test_with_no_association_a_true_gamma_must_name_one():
    with pytest.raises(ConfigError, match=r"gamma: needs a value for each association: \{value: 0.3\}"):
        Study(parse_config(study(UNLINKED | {"simulation.truth.gamma": 0.3}))).cells()


def test_a_fit_with_no_association_is_a_truth_with_none(tmp_path):
    (tmp_path / "one.csv").write_text(copjm("export", write_study(tmp_path / "study.yaml", SHORT)).stdout)
    blocks = {key: study(UNLINKED)[key] for key in ("model", "candidates")}
    (tmp_path / "one.yaml").write_text(json.dumps({"data": {"file": "one.csv"}, **blocks}))
    copjm("fit", tmp_path / "one.yaml", "--out", tmp_path / "out", "--jobs", 1)
    copjm("init", tmp_path / "out", "--candidate", "GJM", "--out", tmp_path / "again.yaml")
    (cell,) = Study(load_config(tmp_path / "again.yaml")).cells()
    assert cell.generator.spec.causes[0].associations == ()
    assert [name for name in true_values(cell.generator, cell.model("fitted")) if "gamma" in name] == []
