from pathlib import Path

import pytest

from copjm.config.loading import load_config, parse_config
from copjm.config.model import HazardSettings
from copjm.config.study.truth import TauCase


@pytest.fixture
def on_study(example, write):
    example("study")
    return lambda text, name="top.yaml": write(f"extends: study.yaml\n{text}", name)


def test_blocks_merge_key_by_key(on_study):
    study = load_config(on_study("simulation: {truth: {survival: {x2: 3}}, cases: {weak: {tau: 0.1}}}")).simulation
    assert study.truth.survival == {"x1": -2, "x2": 3, "cat[T.x3]": -1.5, "cat[T.x4]": -2}
    assert list(study.cases) == ["case1", "case2", "weak"]
    assert study.seed == 2024


def test_alternatives_are_replaced_whole(on_study):
    config = load_config(on_study("model: {hazard: {cuts: [2]}}\nsimulation: {cases: {case2: {tau: 0.1}}}"))
    assert config.model.hazard == HazardSettings(cuts=(2,))
    assert config.simulation.cases["case2"] == TauCase(tau=0.1)


def test_null_drops_an_inherited_key(on_study):
    config = load_config(on_study("simulation: {copulas: {t4: null}}\ncandidates: {RJM: ~, GJM-4: {cases: null}}"))
    assert list(config.simulation.copulas) == ["gaussian", "clayton", "frank"]
    assert "RJM" not in config.candidates
    assert config.candidates["GJM-4"].applies_to("case2")


def test_null_with_nothing_to_drop_is_a_mistake(on_study, refusal):
    assert "line 2, candidates.RMJ: has no value" in refusal(on_study("candidates: {RMJ: null}"))


def test_a_list_picks_in_its_own_order(on_study):
    config = load_config(on_study("simulation: {copulas: [frank, t4]}\ncandidates: [RJM, GJM-4]"))
    assert list(config.simulation.copulas) == ["frank", "t4"]
    assert config.simulation.copulas["t4"].df == 4
    assert list(config.candidates) == ["RJM", "GJM-4"]


def test_picking_an_unknown_name(on_study, refusal):
    assert refusal(on_study("simulation:\n  copulas: [gausian]")) == (
        "top.yaml, line 3, simulation.copulas: 'gausian' is not an inherited name. Did you mean 'gaussian'?"
    )


def test_picking_with_nothing_inherited(write, refusal):
    assert "A list only picks from those inherited" in refusal(write("candidates: [RJM]"))


@pytest.mark.parametrize("cases", ["[case2]", "{case1: null}"])
def test_a_dropped_case_takes_its_own_candidates_along(on_study, cases):
    config = load_config(on_study(f"simulation: {{cases: {cases}}}\ncandidates: {{RJM: {{cases: [case1, case2]}}}}"))
    assert list(config.candidates) == ["GJM-6", "T4JM-6", "RJM"]
    assert config.candidates["RJM"].cases == ("case2",)


def test_later_files_win_and_a_shared_base_undoes_nothing(on_study, write):
    on_study("simulation: {seed: 1, subjects: 10}", "a.yaml")
    on_study("simulation: {seed: 2, replicates: 20}", "b.yaml")
    study = load_config(write("extends: [a.yaml, b.yaml]\nsimulation: {replicates: 30}")).simulation
    assert (study.seed, study.subjects, study.replicates) == (2, 10, 30)


def test_paths_start_from_the_file_that_names_them(example, write, tmp_path, monkeypatch):
    write(example("pbc").read_text(), "shared/configs/base.yaml")
    write("extends: configs/base.yaml\ndata: {subjects: patients.csv}", "shared/middle.yaml")
    write(r"extends: ..\shared\middle.yaml", "mine/top.yaml")
    monkeypatch.chdir(tmp_path)
    data = load_config(Path("mine/top.yaml")).data
    assert Path(data.file) == tmp_path.resolve() / "shared/data/pbc.csv"
    assert Path(data.subjects) == tmp_path.resolve() / "shared/patients.csv"


def test_each_problem_names_its_own_file(write, example, refusal):
    write(example("study", {"sigma: 2": "sigma: 0"}).read_text(), "parts/base.yaml")
    message = refusal(write("extends: parts/base.yaml\nsimulation:\n  seed: x"))
    assert f"{Path('parts/base.yaml')}, line 20, simulation.truth.sigma" in message
    assert "top.yaml, line 3, simulation.seed" in message


def test_a_mapping_over_a_file_does_not_borrow_the_files_lines(example):
    config = parse_config({"extends": example("study"), "simulation": {"seed": 1}})
    assert config.locate("simulation", "seed") == "simulation.seed"
    assert config.locate("simulation", "subjects").endswith("study.yaml, line 11, simulation.subjects")


def test_a_circle(write, refusal):
    write("extends: top.yaml", "other.yaml")
    assert refusal(write("extends: other.yaml")).endswith("circle: top.yaml -> other.yaml -> top.yaml.")


@pytest.mark.parametrize(("value", "fault"), [("absent.yaml", "cannot read"), ("{a: b}", "must be a path")])
def test_a_bad_base(write, refusal, value, fault):
    assert refusal(write(f"# comment\nextends: {value}")).startswith(f"top.yaml, line 2, extends: {fault}")
