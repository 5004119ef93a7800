import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from copjm.config.loading import load_config, parse_config
from copjm.errors import ConfigError


def test_study_example(example):
    config = load_config(example("study"))
    scenario = config.simulation.scenario("visits21")
    assert scenario.visits.schedule() == tuple(visit / 2 for visit in range(21))
    assert (scenario.subjects, scenario.censoring.rate, scenario.censoring.end) == (200, 0.011, 11)
    assert scenario.truth.D == ((2, -0.1), (-0.1, 0.2))
    assert (scenario.truth.hazard.cuts, scenario.truth.hazard.rates) == ((), (1,))
    assert list(config.simulation.covariates["cat"].categorical) == ["x5", "x3", "x4"]
    assert [name for name, each in config.candidates.items() if each.applies_to("case2")] == ["GJM-6", "T4JM-6", "RJM"]
    assert config.locate("simulation", "truth", "sigma") == "study.yaml, line 20, simulation.truth.sigma"
    with pytest.raises(ValidationError, match="frozen"):
        config.simulation.seed = 1


def test_pbc_example(example, tmp_path):
    config = load_config(example("pbc"))
    assert Path(config.data.file) == tmp_path.resolve().parent / "data" / "pbc.csv"
    assert config.data.events == ("dead", "transplant")
    assert config.data.levels["sex"] == ("male", "female")
    assert (config.candidates["PT18JM"].df, config.candidates["PT18JM"].tau.knots) == (18, "quantile")
    assert config.prediction.landmarks == tuple(range(1, 11))


def test_a_scenario_changes_only_what_it_names(example):
    changes = "jitter: 0.2}, subjects: 50, censoring: {rate: 0}, truth: {gamma: 0, survival: {x2: 3}}}"
    simulation = load_config(example("study", {"jitter: 0.2}}": changes})).simulation
    scenario = simulation.scenario("visits21")
    assert (scenario.subjects, scenario.censoring.rate, scenario.censoring.end) == (50, 0, 11)
    assert (scenario.truth.gamma, scenario.truth.sigma) == (0, 2)
    assert scenario.truth.survival == simulation.truth.survival | {"x2": 3}


def test_a_candidate_overrides_the_model(example):
    config = load_config(example("pbc", {"independence}": "independence, survival: ~ age, hazard: {cuts: [3]}}"}))
    assert (config.model_of("PRJM").hazard.cuts, config.model_of("PRJM").hazard.pieces) == ((3,), None)
    assert config.formulas_of("PRJM").causes[0].survival == "~ age"
    assert config.model_of("PGJM") == config.model


def test_defaults_and_python_values(tmp_path):
    mapping = {
        "data": {"file": Path("visits.csv"), "time": "study day"},
        "model": {"longitudinal": "y ~ age"},
        "candidates": {"G": {"family": "gaussian"}},
        "prediction": {"landmarks": np.arange(3), "window": np.float64(2)},
    }
    config = parse_config(mapping, tmp_path)
    assert Path(config.data.file) == tmp_path.resolve() / "visits.csv"
    assert config.formulas_of("G").markers[0].random == "~ `study day`"
    assert (config.candidates["G"].tau.basis, config.model.hazard.form) == (1, "auto")
    assert config.prediction.landmarks == (0, 1, 2)
    with pytest.raises(ConfigError, match=r"^fit\.node: is not a known key\. Did you mean 'nodes'\?$"):
        parse_config(mapping | {"fit": {"node": 5}})


def test_a_lone_block_stands_for_a_list_of_it(example):
    lone, listed = (load_config(example("pbc", {"[apparent]": text})) for text in ("{folds: 5}", "[{folds: 5}]"))
    assert lone == listed


def test_a_decimal_spacing_keeps_its_last_visit(example):
    config = load_config(example("study", {"every: 0.5, until: 10, jitter: 0.2": "every: 0.1, until: 0.3"}))
    assert config.simulation.scenario("visits21").visits.schedule() == (0, 0.1, 0.2, 0.3)


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, copjm.config.loading; print({'numba', 'pandas', 'scipy', 'formulaic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_config_pasted_with_its_code_fence(write):
    text = "data: {file: a.csv}\nmodel: {longitudinal: y ~ time}\ncandidates: {R: {family: independence}}\n"
    assert load_config(write(f"```yaml\n{text}```\n")) == load_config(write(text))
