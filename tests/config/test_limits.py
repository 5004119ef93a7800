import numpy as np
import pytest

from copjm.config import limits
from copjm.config.data import MAX_CAUSES
from copjm.config.loading import load_config, parse_config
from copjm.errors import ConfigError
from copjm.study.running import study_of
from tests.study.small import PREDICTION, changed, study


@pytest.mark.parametrize(
    ("old", "template", "limit"),
    [
        ("basis: 4", "basis: {}", limits.BASIS),
        ("pieces: 1", "pieces: {}", limits.HAZARD_PIECES),
        ("model:", "fit:\n  nodes: {}\nmodel:", limits.NODES),
        ("subjects: 200", "subjects: {}", limits.SUBJECTS),
        ("replicates: 500", "replicates: {}", limits.REPLICATES),
        ("df: 4", "df: {}", limits.DF),
    ],
)
def test_a_limit_is_allowed_and_one_more_is_not(example, refusal, old, template, limit):
    load_config(example("study", {old: template.format(limit)}))
    assert f"must be at most {limit:,}, not {limit + 1:,}." in refusal(
        example("study", {old: template.format(limit + 1)})
    )


def test_visits_are_counted_without_listing_them(example, refusal):
    assert "limit of 10,000 visits" in refusal(example("study", {"every: 0.5": "every: 1e-300"}))


def test_measurements(example, refusal):
    edits = {"subjects: 200": "subjects: 1e6", "until: 10": "until: 100"}
    assert "201,000,000 measurements" in refusal(example("study", edits))


def test_file_size(write, refusal):
    assert "limit of 500,000 bytes" in refusal(write("#" * (limits.FILE_BYTES + 1)))


def test_values_are_counted_while_they_are_parsed(write, refusal):
    assert "limit of 50,000 values" in refusal(write("model: [" + "1," * 200_000 + "] ]"))


def test_aliases_are_counted_without_writing_them_out(write, refusal):
    lines = ["a0: &a0 [x]", *(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]" for n in range(12))]
    assert "with its aliases written out" in refusal(write("\n".join(lines)))


def test_an_alias_inside_itself(write, refusal):
    assert "nested deeper" in refusal(write("model: &a [*a]"))
    assert "line 1: is not valid YAML (found undefined alias" in refusal(write("model: *a"))


@pytest.mark.parametrize("depth", [limits.DEPTH + 1, 100_000])
def test_depth(write, refusal, depth):
    assert "nested deeper" in refusal(write("model: " + "[" * depth + "]" * depth))


def test_number_of_files(write, refusal):
    paths = [write(f"extends: {number + 1}.yaml", f"{number}.yaml") for number in range(limits.FILES + 1)]
    assert "at most 50 files" in refusal(paths[0])


def named(count, value):
    return {f"n{k}": value for k in range(count)}


def sigmas(count):
    return {"truth.sigma": list(range(1, count + 1))}


ONE_CELL, INDEPENDENCE = study({"simulation.scenarios.late": None}), {"family": "independence"}
DATA = {"data": {"file": "d.csv", "id": "id", "time": "time", "end": "end", "status": "status"}}
DATA |= {"model": {"longitudinal": "y ~ time"}, "candidates": {"RJM": INDEPENDENCE}, "prediction": PREDICTION}
DATA = changed(DATA, {"prediction.replicates": None})


@pytest.mark.parametrize(
    ("config", "key", "value", "limit"),
    [
        (ONE_CELL, "candidates", lambda n: {"x" * n: INDEPENDENCE}, limits.NAME_LENGTH),
        (ONE_CELL, "candidates", lambda n: named(n, INDEPENDENCE), limits.CANDIDATES),
        (ONE_CELL, "simulation.covariates", lambda n: named(n, {"normal": [0, 1]}), limits.COVARIATES),
        (ONE_CELL, "simulation.covariates.arm.categorical", lambda n: named(n, 1 / n), limits.LEVELS),
        (ONE_CELL, "simulation.truth.D", lambda n: np.eye(n).tolist(), limits.RANDOM_EFFECTS),
        (ONE_CELL, "simulation.truth.errors", lambda n: {"skew": -n}, limits.SKEW),
        (ONE_CELL, "simulation.truth.causes", lambda n: named(n, {}), MAX_CAUSES),
        (
            ONE_CELL,
            "simulation.scenarios.yearly.visits",
            lambda n: {"every": 1e-4, "until": (n - 1) * 1e-4},
            limits.VISITS,
        ),
        (ONE_CELL, "simulation.cases", lambda n: named(n, {"tau": 0}), limits.CELLS),
        (DATA, "data.causes", lambda n: {f"c{k}": [k + 1] for k in range(n)}, MAX_CAUSES),
        (DATA, "prediction.landmarks", lambda n: list(range(n)), limits.LANDMARKS),
        (DATA, "prediction.validation", lambda n: [{"folds": n}], limits.FOLDS),
        (DATA, "prediction.bootstrap", lambda n: n, limits.BOOTSTRAP),
    ],
)
def test_each_count_is_refused_just_past_its_limit(config, key, value, limit):
    parse_config(changed(config, {key: value(limit)}))
    with pytest.raises(ConfigError, match=f"({limit}|{limit:,})\\b"):
        parse_config(changed(config, {key: value(limit + 1)}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulation.vary": sigmas(6), "simulation.replicates": limits.REPLICATES}, "replicates make 120,000,000"),
        ({"simulation.vary": sigmas(501), "candidates": named(200, INDEPENDENCE)}, "candidates make 100,200"),
        (
            {
                "simulation.covariates.site": {"categorical": named(100, 0.01)},
                "candidates.RJM.hazard": {"pieces": 100, "strata": "site"},
            },
            "RJM: has 10,010 parameters",
        ),
    ],
)
def test_a_product_of_counts_that_are_each_allowed(changes, message):
    with pytest.raises(ConfigError, match=message):
        study_of(parse_config(changed(ONE_CELL, changes)))
