"""Each message about a config or a command line that proposes a change: the changed command then succeeds."""

import json
import shlex
import shutil
from pathlib import Path

import pytest

from tests.field.trial import CONFIG, YEARS, changed, command
from tests.study.small import study

STUDY = study({"simulation.replicates": 1, "candidates.GJM": None})
CONFIGS = {
    "c": CONFIG,
    "selected": changed(CONFIG, {"select": {"families": "independence", "pieces": 1}}),
    "other": changed(CONFIG, {"model.survival": "~ 1"}),
    "folds": changed(CONFIG, {"prediction": {"landmarks": 1, "window": 1, "validation": [{"folds": 50}]}}),
    "each": changed(CONFIG, {"prediction": {"landmarks": 1, "window": 1, "validation": ["leave-one-out"]}}),
    "two": changed(CONFIG, {"candidates.N": {"family": "independence", "survival": "~ 1"}}),
    "study": STUDY,
}


def run(line):
    return command(*shlex.split(line))


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    YEARS.to_csv(folder / "d.csv", index=False)
    YEARS.drop(columns=["end", "status"]).to_csv(folder / "new.csv", index=False)
    YEARS.assign(id=YEARS.index).drop(columns=["end", "status"]).to_csv(folder / "many.csv", index=False)
    for name, config in CONFIGS.items():
        (folder / f"{name}.yaml").write_text(json.dumps(config))
    for name in ("c", "two", "study"):
        assert command("fit", folder / f"{name}.yaml", "--out", folder / "results" / name, "-j", 1).exit_code == 0
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")


PREDICT = "predict results/c --draws 0 --data"
COMMANDS = [
    ("fit c.yaml --out d.csv", "Choose another with --out", "fit c.yaml --out new"),
    ("fit other.yaml --out results/c", "Use another --out", "fit other.yaml --out new"),
    ("fit other.yaml --out results/c", "or --overwrite", "fit other.yaml --out results/c --overwrite"),
    ("fit folds.yaml", "Use leave-one-out", "fit each.yaml"),
    ("fit study.yaml --overwrite --scenario late", "Use it for the whole study", "fit study.yaml --overwrite"),
    ("fit study.yaml --overwrite --shard 1/2", "Clear the folder", "fit study.yaml --out new --shard 1/2"),
    ("status results/other", "Run `copjm fit` first", "fit other.yaml; status results/other"),
    ("export study.yaml", "Choose a scenario from: yearly, late", "export study.yaml --scenario late"),
    ("init d.csv --out c.yaml", "Write elsewhere with --out", "init d.csv --out new.yaml"),
    ("init d.csv --out c.yaml", "or use --overwrite", "init d.csv --out c.yaml --overwrite"),
    ("init d.csv --out d.csv", "Choose another name with --out", "init d.csv --out new.yaml"),
    ("init pbc --out pbc.csv", "Choose another with --out", "init pbc --out new.yaml"),
    ("init c.yaml", "Give study, pbc, cdisc", "init cdisc"),
    ("init pbc --subjects d.csv", "goes with a data file", "init new.csv --subjects d.csv"),
    ("init results/two", "Choose a candidate from: M, N", "init results/two --candidate N"),
    ("select selected.yaml --out .", "Choose another folder", "select selected.yaml --out new"),
    ("submit study.yaml --shards 1 --dry-run --sbatch=-Jx", "Leave it out", "submit study.yaml --shards 1 --dry-run"),
    (
        "submit study.yaml --shards 1 --dry-run --out 'a\\b'",
        "Choose another --out",
        "submit study.yaml --shards 1 --dry-run --out b",
    ),
    (
        "fit study.yaml --out new --shard 1/2; summarize new --no-figures --require-complete",
        "Fit or submit again",
        "fit study.yaml --out new; summarize new --no-figures --require-complete",
    ),
    (
        f"{PREDICT} d.csv --landmark 20 --window 1",
        "Choose an earlier landmark",
        f"{PREDICT} d.csv --landmark 2 --window 1",
    ),
    (
        f"{PREDICT} d.csv --landmark 20 --window 1",
        "remove the end and status",
        f"{PREDICT} new.csv --landmark 20 --window 1",
    ),
    (f"{PREDICT} new.csv --landmark 20", "Give a horizon", f"{PREDICT} new.csv --landmark 20 --horizon 21"),
    (f"{PREDICT} new.csv --horizon 15 --window 1", "not both", f"{PREDICT} new.csv --window 1"),
    (f"{PREDICT} many.csv --window 1 --plot", "with --id", f"{PREDICT} many.csv --window 1 --plot --id 1"),
]


@pytest.mark.parametrize(("wrong", "advice", "right"), COMMANDS, ids=[row[1] for row in COMMANDS])
def test_the_advice_can_be_followed(wrong, advice, right):
    refused = [run(line) for line in wrong.split("; ")][-1]
    assert refused.exit_code
    assert advice in refused.stderr
    assert [(done := run(line)).exit_code for line in right.split("; ")] == [0] * len(right.split("; ")), done.stderr


@pytest.mark.parametrize(
    ("name", "pattern"), [("c", "fits/*.json"), ("c", "diagnostics/*.parquet"), ("study", "fits/*.parquet")]
)
def test_deleting_a_damaged_file_and_fitting_again(name, pattern):
    damaged = sorted(Path("results", name).glob(pattern))[0]
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert "Delete the file" in run(f"summarize {name}.yaml --no-figures").stderr
    damaged.unlink()
    assert run(f"run {name}.yaml --no-figures").exit_code == 0
    assert any(Path("results", name).glob(pattern))
    assert name == "study" or damaged.exists()


CANDIDATE, HAZARD = "candidates.RJM", "model.hazard"
GAUSSIAN = {"family": "gaussian"}
KEYS = [
    ({"simulation.replicats": 2}, "Did you mean 'replicates'?", {"simulation.replicates": 2}),
    ({"simulation.truth.censoring": {"end": 5}}, "one level further out", {"simulation.censoring": {"end": 5}}),
    (
        {CANDIDATE: {"family": "independence", "tau": {"basis": 2}}},
        "or choose a copula",
        {CANDIDATE: GAUSSIAN | {"tau": {"basis": 2}}},
    ),
    (
        {CANDIDATE: GAUSSIAN | {"tau": {"basis": 5, "knots": "quantile", "penalty": "auto"}}},
        "Remove knots",
        {CANDIDATE: GAUSSIAN | {"tau": {"basis": 5, "penalty": "auto"}}},
    ),
    ({"candidates.EJM": GAUSSIAN}, "Choose another", {"candidates.G": GAUSSIAN}),
    ({HAZARD: {"pieces": 2, "cuts": [2]}}, "give pieces or cuts", {HAZARD: {"cuts": [2]}}),
    ({HAZARD: {"knots": "quantile", "cuts": [2]}}, "Remove one of them", {HAZARD: {"cuts": [2]}}),
    ({"model.random": "~"}, "or null for the default", {"model.random": "~ time"}),
    ({"model.random": "~ time | id"}, "`model.random: ~ time`", {"model.random": "~ time"}),
    ({"data": {"file": "d.csv"}}, "give simulation or data", {}),
    (
        {"simulation.covariates.time": {"bernoulli": 0.5}},
        "Rename this one",
        {"simulation.covariates.t": {"bernoulli": 0.5}},
    ),
    (
        {"simulation.covariates.age": {"normal": [0, 1], "bernoulli": 0.5}},
        "give exactly one",
        {"simulation.covariates.age": {"bernoulli": 0.5}},
    ),
    (
        {"simulation.scenarios.late.visits": {"every": 1}},
        "give both every and until",
        {"simulation.scenarios.late.visits": {"every": 1, "until": 4}},
    ),
    (
        {"simulation.cases.constant": {"tau": 0.1, "eta": [1]}},
        "eta with its range",
        {"simulation.cases.constant": {"eta": [1], "range": [0, 5]}},
    ),
    ({"simulation.truth.survival.age": None}, "Write 0 for no effect", {"simulation.truth.survival.age": 0}),
]


@pytest.mark.parametrize(("wrong", "advice", "right"), KEYS, ids=[row[1] for row in KEYS])
def test_the_advice_on_a_key_can_be_followed(wrong, advice, right):
    Path("new.yaml").write_text(json.dumps(changed(STUDY, wrong)))
    assert advice in run("fit new.yaml").stderr
    Path("new.yaml").write_text(json.dumps(changed(STUDY, right)))
    assert run("fit new.yaml").exit_code == 0


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("data: {id:id}", "A space must follow the colon", "data: {id: id}"),
        ("data:\n  end: end\n   id: id", "Check the indentation", "data:\n  end: end\n  id: id"),
        ("data: {id: id", "Close each bracket", "data: {id: id}"),
        ("data:\n  id: 'id", "A quote is not closed", "data:\n  id: 'id'"),
        ('data: {file: ".\\d.csv"}', "use single quotes", "data: {file: '.\\d.csv'}"),
        ("model:\n  longitudinal: `bili` ~ time", "Put the value in quotes", "model:\n  longitudinal: '`bili` ~ time'"),
        ("---\ndata: {id: id}", "Remove the '---'", "data: {id: id}"),
        ("data: {encoding: klingon}", "try utf-8", "data: {encoding: utf-8}"),
        ("data: {recorded_in: years}", "needs `unit`", "data: {recorded_in: years, unit: days}"),
        (
            "data: {recorded_in: {fu: years}, unit: years}",
            "time, end, origin",
            "data: {recorded_in: {time: years, end: years}, unit: years}",
        ),
    ],
)
def test_the_advice_on_yaml_can_be_followed(wrong, advice, right):
    Path("new.yaml").write_text(f"extends: c.yaml\n{wrong}\n")
    assert advice in run("fit new.yaml").stderr
    Path("new.yaml").write_text(f"extends: c.yaml\n{right}\n")
    assert run("fit new.yaml").exit_code == 0
