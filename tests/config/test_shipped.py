"""The configs and templates that come with copjm."""

from pathlib import Path

import pytest

from copjm.config.loading import load_config, parse_config

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
FITS = {
    "demo": 100,
    "full-grid": 54_000,
    "basis-size": 2_500,
    "prediction-case1": 18_000,
    "prediction-case2": 6_000,
    "test-size": 24_000,
    "prior": 36_000,
    "test-power": 6_000,
    "penalty": 5_000,
    "recovery": 30_000,
    "recovery-value": 1_000,
    "recovery-slope": 1_000,
    "recovery-entry": 1_500,
    "recovery-rotation": 1_500,
    "recovery-causes": 2_000,
    "comparators": 32_000,
    "test-robustness": 72_000,
    "default-prior": 36_000,
    "default-baseline": 12_000,
    "few-visits": 6_000,
}


@pytest.mark.parametrize(
    "path",
    [*sorted(CONFIGS.glob("*.yaml")), *sorted((ROOT / "copjm/templates").glob("*.yaml"))],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_loads_and_can_be_stored(path):
    config = load_config(path)
    assert config.simulation or Path(config.data.file).is_file()
    assert parse_config(config.model_dump(mode="json")).model_dump_json() == config.model_dump_json()


@pytest.mark.parametrize(("stem", "fits"), FITS.items())
def test_size_of_each_study(stem, fits):
    config = load_config(CONFIGS / f"{stem}.yaml")
    study = config.simulation
    pairs = sum(candidate.applies_to(case) for case in study.cases for candidate in config.candidates.values())
    assert pairs * len(study.grid) * len(study.copulas) * study.replicates == fits


def assert_same_but_for_stating_no_prior(shipped, example, **free):
    free |= {"candidates": {"__all__": {"tau": {"prior_sd"}}}}
    assert shipped.model_dump(exclude=free) == example.model_dump(exclude=free)
    assert {each.tau.prior_sd for each in shipped.candidates.values() if each.tau} == {"none"}


def test_the_full_grid_holds_the_published_tables(example, write):
    part = write(f"extends: '{CONFIGS}/full-grid.yaml'\nsimulation: {{scenarios: [visits21], cases: [case1, case2]}}")
    assert_same_but_for_stating_no_prior(load_config(part), load_config(example("study")))


@pytest.mark.parametrize("path", [CONFIGS / "pbc.yaml", ROOT / "copjm/templates/pbc.yaml"])
def test_pbc_is_the_published_analysis(example, path):
    free = {"data": {"file"}, "prediction": {"validation", "next_visit", "method", "weights"}}
    assert_same_but_for_stating_no_prior(load_config(path), load_config(example("pbc")), **free)


def test_the_commented_lines_of_the_study_template_work(write):
    text = (ROOT / "copjm/templates/study.yaml").read_text(encoding="utf-8")
    for key in ("fading", "t4", "prediction", "association", "entry", "errors", "vary", "LOCF"):
        text = text.replace(f"# {key}:", f"{key}:")
    config = load_config(write(text))
    assert (len(config.simulation.cases), len(config.simulation.copulas), config.prediction.window) == (2, 2, 1)
    assert (len(config.simulation.grid), config.simulation.truth.errors.t, config.candidates["LOCF"].method) == (
        4,
        4,
        "locf",
    )


@pytest.mark.parametrize("stem", ["pbc", "prediction-case1", "prediction-case2"])
def test_the_papers_predictions_state_its_settings(stem):
    asked = load_config(CONFIGS / f"{stem}.yaml").assessment
    assert (asked.method, asked.next_visit, asked.weights) == ("first-order", "never", "model")
