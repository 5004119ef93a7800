"""Comparators and users' own methods in a study."""

import io
import threading

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import copjm as api
from copjm import parallel
from tests.study.small import CAUSES, PREDICTION, contents, copjm, counts, fits, study, table, write_study

METHODS = """
import numpy as np

SE = 0.1

def first_mean(data, rng):
    print("working")
    first = data.groupby("id").first()
    return [("long.Intercept", first.y.mean(), SE), ("noise", np.random.normal() + rng.normal(), 1)]

def fragile(data):
    if data.y.sum() % 1 < 0.5:
        raise RuntimeError("no luck")
    data["y"] = 0
    return {"parameter": "gamma.value", "estimate": -0.3, "se": 0.1}
"""
OWN = {"Fragile": {"method": "fragile"}, "Mean": {"method": "first-mean"}, "LOCF": {"method": "locf"}}
IN_PROCESS = {"fit.time_limit": "none"}  # so that the test sees what the method changes
BUILT_IN = {name: {"method": name} for name in ("mixed", "locf", "two-stage")}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "methods.py").write_text(METHODS)
    write_study(tmp_path / "lab.yaml", {"candidates": OWN, "simulation.replicates": 6})
    return tmp_path


def fit(out, *flags, status=0):
    return copjm("fit", "lab.yaml", "--methods", "methods.py", "--out", out, "--jobs", 1, *flags, status=status)


def test_a_method_sees_what_export_prints_and_its_failures_are_results(lab):
    printed = copjm("run", "lab.yaml", "--methods", "methods.py", "--jobs", 1, "--no-figures", "--format", "csv")
    assert "working" not in printed.stdout
    found = pd.read_parquet("results/lab/tables/estimates.parquet").query("scenario == 'yearly'")
    for replicate in range(1, 7):
        data = pd.read_csv(
            io.StringIO(copjm("export", "lab.yaml", "--scenario", "yearly", "--replicate", replicate).stdout)
        )
        own = found.query("replicate == @replicate").set_index(["candidate", "parameter"])
        assert own.loc[("Mean", "long.Intercept"), "estimate"] == pytest.approx(data.groupby("id")["y"].first().mean())
        assert own.loc[("Fragile", "gamma.value"), "converged"] == (data["y"].sum() % 1 >= 0.5)
    assert set(table(lab / "results/lab", "failures")["reason"]) == {
        "The method raised RuntimeError: no luck (methods.py, line 13)"
    }
    true = pd.read_csv(io.StringIO(printed.stdout)).groupby(["candidate", "parameter"])["true"].first()
    assert (true["Mean", "long.Intercept"], true["Fragile", "gamma.value"]) == (10, -0.3)
    assert np.isnan(true["Mean", "noise"])


def test_workers_shards_stored_data_and_resuming_give_the_same_numbers(lab, monkeypatch):
    fit("serial")
    for shard in (3, 1):
        fit("parts", "--shard", f"{shard}/3")
    fit("other", "--shard", "2/3")
    copjm("merge", "parts", "other")
    copjm("simulate", "lab.yaml", "--out", "resumed", "--jobs", 1)
    fit("resumed", "--replicates", 2)
    assert "Made 24 fits" in fit("resumed").stderr
    monkeypatch.setattr(parallel, "_WORTH_WORKERS", 0)
    fit("workers", "--jobs", 2)
    assert fits("serial") == fits("parts") == fits("resumed") == fits("workers")
    assert counts("serial")[2] == 0


def test_stored_data_reach_a_method_as_drawn_ones_do(tmp_path):
    changes = {
        "simulation.covariates.age.changes": 0.3,
        "simulation.covariates.a": {"bernoulli": 0.5},
        "simulation.entry": {"uniform": [0, 3]},
    }
    changes |= {
        "simulation.scenarios.late.visits.recall": {"above": 10, "after": 0.4},
        "simulation.scenarios.yearly": None,
    }
    config = write_study(tmp_path / "s.yaml", changes | {"candidates": {"Mine": {"method": "mine"}}, **IN_PROCESS})
    copjm("simulate", config, "--out", tmp_path / "out", "--jobs", 1)
    seen = []
    api.run(config, tmp_path / "out", methods={"mine": seen.append}, replicates=1, jobs=1, figures=False)
    pd.testing.assert_frame_equal(seen[0], api.simulate(config))


def test_changed_code_is_refused_until_its_fits_are_replaced(lab):
    fit("out")
    fit("old")
    before, others = contents(lab / "out"), [row for row in fits("out") if "'Mean'" not in row]
    (lab / "methods.py").write_text(METHODS.replace("SE = 0.1", "SE = 0.2"))
    assert "--redo Mean" in fit("out", "--replicates", 7, status=2).stderr
    assert (
        "--redo Mean"
        in copjm(
            "submit", "lab.yaml", "--methods", "methods.py", "--out", "out", "--shards", 2, "--dry-run", status=2
        ).stderr
    )
    assert "whole study" in fit("out", "--redo", "Mean", "--shard", "1/2", status=2).stderr
    assert "'LOCF' is not one" in fit("out", "--redo", "LOCF", status=2).stderr
    assert contents(lab / "out") == before
    assert "Made 12 fits" in fit("out", "--redo", "Mean").stderr
    assert [row for row in fits("out") if "'Mean'" not in row] == others
    summary = api.summarize("out", figures=False, jobs=1)
    assert summary["performance"].query("parameter == 'long.Intercept'")["se"].tolist() == pytest.approx([0.2, 0.2])
    assert "different code" in copjm("merge", "out", "old", status=2).stderr
    for path in (lab / "old/fits").glob("Mean-*"):  # as two machines that start at once might leave them
        (lab / "out/fits" / path.name).write_bytes(path.read_bytes())
    assert "--redo Mean" in copjm("summarize", "out", status=2).stderr
    fit("out", "--redo", "Mean")
    copjm("merge", "out", "old")  # whose fits of Mean have now been replaced
    pd.testing.assert_frame_equal(api.summarize("out", figures=False, jobs=1)["performance"], summary["performance"])


def test_a_method_that_always_failed_is_mended_by_running_again(lab):
    (lab / "methods.py").write_text(METHODS.replace("first.y", "first.z"))
    fit("out")
    (lab / "methods.py").write_text(METHODS)
    assert "Made 12 fits" in fit("out").stderr
    fit("fresh")
    assert fits("out") == fits("fresh")


def test_a_config_alone_runs_no_code(lab):
    (lab / "methods.py").write_text("raise SystemExit('ran')")
    assert "--methods FILE.py" in copjm("run", "lab.yaml", status=2).stderr
    assert "--methods FILE.py" in copjm("check", "lab.yaml").stderr
    assert not (lab / "results").exists()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def fragile(data): pass\ndef first_maen(data): pass", "Did you mean 'first_maen'?"),
        ("def fragile(data, level): pass", "must take one data set"),
        ("x = 1\nimport not_installed", "No module named 'not_installed' (methods.py, line 2)"),
        ("def fragile(:", "SyntaxError"),
        (f"{METHODS}\ndef locf(data): pass", "Give yours another name"),
        (None, "cannot be read"),
    ],
)
def test_a_bad_file_gets_one_message_before_anything_is_written(lab, source, message):
    (lab / "methods.py").write_text(source) if source else (lab / "methods.py").unlink()
    assert message in fit("out", status=2).stderr
    assert not (lab / "out").exists()


def test_the_cluster_tasks_get_the_file(lab):
    script = copjm("submit", "lab.yaml", "--methods", "methods.py", "--shards", 2, "--dry-run").stdout
    assert f"--methods {lab / 'methods.py'} --shard" in script


def test_a_function_may_keep_state_and_report_a_parameter_only_at_times(tmp_path):
    calls = []

    def mine(data):
        calls.append(len(data))
        return [("always", len(data), 1), *[("even", 1, 1)] * (len(calls) % 2 == 0)]

    config = study({"candidates": {"Mine": {"method": "mine"}}, "simulation.scenarios.late": None, **IN_PROCESS})
    for replicates in (4, 6):
        summary = api.run(config, tmp_path, methods={"mine": mine}, replicates=replicates, jobs=1, figures=False)
    assert len(calls) == 6
    rows = summary["performance"].set_index("parameter")
    assert rows.loc["always", ["mean", "used"]].tolist() == [pytest.approx(np.mean(calls)), 6]
    assert rows.loc["even", ["mean", "used", "failed"]].tolist() == [1, 3, 3]
    assert any("even in only some" in each for each in summary.attention)
    with pytest.raises(api.ConfigError, match="has changed"):
        api.run(config, tmp_path, methods={"mine": lambda data: mine(data)}, jobs=1)
    lock = threading.Lock()
    with parallel_config("threading"), pytest.raises(api.ConfigError, match="cannot be sent"):
        api.run(config, tmp_path / "other", methods={"mine": lambda data: lock}, jobs=2)


def truths(tmp_path, changes):
    config = study({"candidates": BUILT_IN, "simulation.scenarios.late": None, "simulation.replicates": 1} | changes)
    summary = api.run(config, tmp_path, jobs=1, figures=False)
    return summary["performance"].set_index(["candidate", "parameter"])["true"].sort_index()


def test_a_true_value_is_given_only_for_the_same_estimand(tmp_path):
    """The truth has the random part in its hazard. Given the whole marker, arm's effect on it moves to the ratio."""
    thin = {"method": "locf", "longitudinal": "y ~ time"}
    true = truths(
        tmp_path / "a",
        {"candidates.Thin": thin, "candidates.Scaled": {"method": "locf", "longitudinal": "I(2 * y) ~ 1"}},
    )
    assert true["mixed"].to_dict() == {
        "long.Intercept": 10,
        "long.time": -0.5,
        "long.arm[T.drug]": 1,
        "D11": 2,
        "D22": 0.3,
        "D12": -0.1,
        "sigma": 1,
    }
    for name in ("locf", "two-stage", "Thin"):
        assert true[name][["gamma.value", "surv.arm[T.drug]", "surv.age"]].tolist() == pytest.approx([-0.3, -0.4, 0.4])
    assert true["Scaled"].isna().all()
    crossed = {
        "model.longitudinal": "y ~ time * arm",
        "simulation.truth.longitudinal": {"Intercept": 10, "time": 0, "arm[T.drug]": 1, "time:arm[T.drug]": 1},
    }
    assert truths(tmp_path / "b", crossed)["locf"].isna().all()
    assert truths(tmp_path / "c", {"simulation.truth.gamma": {"slope": 1}})["locf"].isna().all()


def test_methods_go_with_causes_late_entry_wrong_truths_and_predictions(tmp_path):
    changes = (
        CAUSES
        | {f"candidates.{name}": each for name, each in BUILT_IN.items()}
        | {"prediction": PREDICTION | {"next_visit": "expected", "method": "first-order"}}
    )
    changes |= {
        "candidates.Pooled": {"method": "locf", "events": ["death", "transplant"]},
        "simulation.entry": {"uniform": [0, 1]},
    }
    changes |= {
        "simulation.truth.errors": {"skew": 1, "serial": 0.3},
        "simulation.replicates": 2,
        "simulation.subjects": 200,
    }
    changes |= {
        "simulation.scenarios.yearly.visits.missed": 0.2,
        "simulation.scenarios.yearly.visits.recall": {"below": 8, "after": 0.3},
    }
    summary = api.run(study(changes), tmp_path, jobs=1, figures=False)
    rows = summary["performance"].set_index(["candidate", "parameter"])
    assert rows.loc[("two-stage", "transplant.gamma.value"), ["cause", "true", "used"]].tolist() == [
        "transplant",
        0.1,
        2,
    ]
    assert rows.loc["Pooled", "true"].isna().all()
    assert set(summary["criteria"]["candidate"]) == {"GJM", "RJM"}  # the others' likelihoods are of other data
    assert set(summary["accuracy"]["candidate"]) == {"EJM", "GJM", "RJM"}
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in (
        "skewness 1, correlation 0.3",
        "20% missed, and another 0.3 after a measurement below 8",
        "Only joint models",
    ):
        assert words in report
