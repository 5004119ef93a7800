import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import copjm

ROOT = Path(__file__).parents[2]
TABLES = ("coefficients", "criteria", "covariance", "tau", "mean", "independence", "subjects", "residuals")


def test_the_papers_model_from_a_frame(fit_pbc, pbc):
    before = pbc.copy()
    model = fit_pbc(
        pbc,
        "log(bili) ~ bs(time, df=5) + drug + sex + age",
        "~ drug + sex + age",
        hazard={"pieces": 7},
        tau={"basis": 7, "knots": "quantile"},
    )
    reference = pd.read_csv(ROOT / "tests/reference/pbc_criteria.csv", index_col=0).loc["PGJM"]
    # The reference is rounded, and has its own quadrature error.
    assert [model.loglik, model.aic, model.bic] == pytest.approx(reference[["loglik", "aic", "bic"]].tolist(), abs=0.02)
    assert_frame_equal(pbc, before)


def test_the_tables_agree_with_each_other(model):
    table, covariance = model.coefficients().set_index("parameter"), model.covariance()
    assert np.sqrt(np.diag(covariance)) == pytest.approx(table.se[covariance.index].to_numpy())
    assert table.hazard_ratio["surv.age"] == pytest.approx(np.exp(table.estimate["surv.age"]))
    start = model.tau(0).iloc[0]
    assert [start.tau, start.lower] == pytest.approx(
        np.tanh(table.loc["eta1", ["estimate", "lower"]].astype(float) / 2).tolist()
    )
    mean = model.mean()
    assert mean["mean"].to_numpy() == pytest.approx(
        table.estimate["long.Intercept"] + table.estimate["long.time"] * mean.time
    )
    assert (len(model.subjects()), len(model.residuals())) == (312, 1945)


def test_the_summary_shows_the_numbers_of_the_tables(model):
    text = model.summary()
    assert repr(text) == text  # as a notebook shows it
    assert f"AIC {model.aic:.2f}, BIC {model.bic:.2f}" in text
    assert "log(bili) ~ time + sex + age" in text
    rows = [re.findall(r"-?\d+\.\d+", line) for line in text.splitlines()]
    pairs = [[float(number) for number in row[:2]] for row in rows if len(row) > 2]
    for row in model.coefficients().itertuples():
        assert pytest.approx([row.estimate, row.se], abs=5e-4) in pairs  # three decimals, or more


def test_a_saved_fit_loads_as_it_was(model, pbc, tmp_path):
    model.save(tmp_path)
    loaded = copjm.load(tmp_path)
    for table in TABLES:
        assert_frame_equal(getattr(loaded, table)(), getattr(model, table)(), check_exact=True)
    assert loaded.summary() == model.summary()
    assert_frame_equal(loaded.predict(pbc[:11], 1, 3, draws=20), model.predict(pbc[:11], 1, 3, draws=20))
    with pytest.raises(copjm.ResultsError, match="overwrite=True"):
        model.save(tmp_path)
    copjm.load(tmp_path).save(tmp_path, overwrite=True)
    assert_frame_equal(copjm.load(tmp_path).residuals(), model.residuals())
    assert_frame_equal(copjm.summarize(tmp_path, figures=False)["coefficients"], model.coefficients())


def test_event_times_follow_from_the_survival_curve(model, pbc):
    patient = pbc[pbc.id == "1"].drop(columns=["years", "status"])
    times = model.event_time(patient, 1).iloc[0]
    assert model.predict(patient, 1, times["median"], draws=0).survival.item() == pytest.approx(0.5, abs=1e-6)
    curve = model.predict(patient, 1, np.linspace(1, times.until, 1300), draws=0)
    # The trapezoid rule's error at this spacing is about 1e-5.
    assert 1 + np.trapezoid(curve.survival, curve.horizon) == pytest.approx(times.expected, abs=1e-3)


def test_a_trajectory_shows_only_what_the_landmark_knows(model, pbc):
    patient = pbc[pbc.id == "2"]
    path = model.trajectory(patient, 3, until=6)
    assert path.observed.dropna().to_numpy() == pytest.approx(np.log(patient.bili[patient.time <= 3]))
    assert path.time.max() == 6
    assert_frame_equal(path, model.trajectory(patient[patient.time <= 3], 3, until=6))


def test_a_failed_fit_gives_no_numbers(fit_pbc, pbc, tmp_path):
    flat = pbc.assign(bili=np.exp(np.where(pbc.groupby("id").cumcount() % 2, 1, -1) * (1 + pbc.id.astype(int) / 1e4)))
    model = fit_pbc(flat, family="independence", tau=None)
    assert not model.converged
    model.save(tmp_path)
    for each in (model, copjm.load(tmp_path)):
        assert each.criteria().loglik.isna().all()
        assert model.reason in " ".join(each.summary().split())
        assert "AIC" not in each.summary()
        for ask in (each.coefficients, each.tau, each.residuals, lambda each=each: each.predict(pbc)):
            with pytest.raises(copjm.FitError):
                ask()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, model, pbc: fit(pbc.to_numpy()), "DataFrame or a path"),
        (lambda fit, model, pbc: fit("nowhere.csv"), "nowhere.csv"),
        (lambda fit, model, pbc: fit(family="gauss"), "gaussian"),
        (lambda fit, model, pbc: fit(evnts=1), "events"),
        (lambda fit, model, pbc: fit(file="other.csv"), "file"),
        (lambda fit, model, pbc: fit(hazard=0), "hazard"),
        (lambda fit, model, pbc: fit(name=["a"]), "name"),
        (lambda fit, model, pbc: fit(pbc, "log(billi) ~ time"), "bili"),
        (lambda fit, model, pbc: model.tau([1, np.nan]), "finite"),
        (lambda fit, model, pbc: model.predict(pbc, 2, 1), "before the landmark"),
        (lambda fit, model, pbc: model.predict(pbc, 1, 2, window=1), "not both"),
        (lambda fit, model, pbc: model.predict(pbc, -1, 2), "0 or more"),
        (lambda fit, model, pbc: model.predict(pbc, 1, 2, method="best"), "first-order"),
        (lambda fit, model, pbc: model.trajectory(pbc, 1, until=np.inf), "finite"),
        (lambda fit, model, pbc: model.trajectory(pbc, 1, until="x"), "until"),
        (lambda fit, model, pbc: copjm.load("nowhere"), "no copjm results"),
    ],
)
def test_every_mistake_is_a_copjm_error(fit_pbc, model, pbc, call, message):
    with pytest.raises(copjm.CopjmError, match=message):
        call(fit_pbc, model, pbc)


def test_numpy_values_serve_as_arguments(fit_pbc, model):
    same = fit_pbc(hazard={"pieces": np.int64(2)}, tau={"basis": np.int64(2)}, events=np.array(["dead", "transplant"]))
    assert same.loglik == model.loglik


def test_the_snippets_of_the_manual_run(tmp_path, monkeypatch):
    from typer.testing import CliRunner

    from copjm.cli.main import app

    monkeypatch.chdir(tmp_path)
    for name in ("pbc", "study"):
        assert CliRunner().invoke(app, ["init", name]).exit_code == 0
    page, names = (ROOT / "docs/api.md").read_text(encoding="utf-8"), {}
    for snippet in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(snippet, names)
    assert names["model"].converged
    assert names["summary"].missing == 0
    assert not [name for name in (*copjm.__all__, *dir(copjm.JointFit)) if name[0] != "_" and name not in page]
