import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import copjm
from copjm.analysis import selection
from copjm.cli.main import app
from copjm.config.loading import load_config
from copjm.config.writing import json_schema

SMALL = "mean_basis: [4, 5], pieces: [1, 2], tau_basis: [1, 5], families: [independence, t], df: [8]"


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def extended(text):
    Path("c.yaml").write_text(f"extends: pbc.yaml\nprediction: null\n{text}")


def files():
    return {str(path) for path in Path().rglob("*")}


@pytest.fixture(autouse=True)
def _pbc_in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("init pbc")


def test_check_describes_data_and_writes_nothing():
    lines = [line.split() for line in run("check pbc.yaml").stdout.splitlines()]
    assert " ".join(lines[0]) == "312 subjects, 1,945 visits and 169 events."
    ends = pd.read_csv("pbc.csv").drop_duplicates("id")
    pieces = pd.cut(ends.years[ends.status != "alive"], [k * ends.years.max() / 7 for k in range(8)])
    assert [
        int(line[-1]) for line in lines if line and line[0].isdigit() and line[-1].isdigit()
    ] == pieces.value_counts(sort=False).tolist()
    assert files() == {"pbc.yaml", "pbc.csv"}


def test_check_names_obstacles():
    extended("candidates: {PGJM: {hazard: {cuts: [14.2]}}}")
    assert "PGJM cannot be fitted. Hazard piece 2" in run("check c.yaml").stderr
    extended("model: {hazard: {cuts: [14.2]}}")
    assert "has no events" in run("check c.yaml", 2).stderr


def test_check_describes_a_study():
    run("init study")
    assert "1 cell of 20 replicates: 40 fits." in run("check study.yaml").stdout
    Path("c.yaml").write_text("extends: study.yaml\nmodel: {survival: ~ treated}")
    assert "truth.survival.age" in run("check c.yaml", 2).stderr
    assert "needs a data set" in run("select study.yaml", 2).stderr


def test_init_never_overwrites_unasked():
    run("init pbc")  # the same content is no loss
    Path("pbc.csv").write_text("mine")
    Path("pbc.yaml").unlink()
    assert "pbc.csv" in run("init pbc", 2).stderr
    assert (files(), Path("pbc.csv").read_text()) == ({"pbc.csv"}, "mine")
    run("init pbc --overwrite")
    run("check pbc.yaml")


def test_a_guessed_config_finds_its_data_from_anywhere():
    run("init pbc.csv", 2)  # pbc.yaml is in the way
    run("init pbc.csv --out deep/mine.yaml")
    assert 'file: "../pbc.csv"' in Path("deep/mine.yaml").read_text()
    assert "169 events" in run("check deep/mine.yaml").stdout


def test_init_schema():
    run("init schema")
    assert json.loads(Path("config.schema.json").read_text()) == json.loads(json.dumps(json_schema()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stdy", "Give study, pbc"),
        ("pbc.yaml --overwrite", "a config already"),
        ("pbc.csv --out pbc.csv --overwrite", "would replace"),
        ("study --candidate A", "goes with a results folder"),
    ],
)
def test_init_refuses(arguments, message):
    assert message in run(f"init {arguments}", 2).stderr


def test_the_winner_runs_as_it_is_and_gives_its_criterion(monkeypatch):
    monkeypatch.setattr(selection, "LEADERS", 2)
    extended(f"select: {{{SMALL}}}")
    result = run("select c.yaml --criterion bic --jobs 1 --format csv --out a/b")
    ranking = pd.read_csv(io.StringIO(result.stdout))
    assert result.stdout == Path("a/b/selection.csv").read_text()
    assert "optimistic" in result.stderr
    assert len(ranking.drop_duplicates(["mean_basis", "pieces", "family", "tau_basis"])) == len(ranking) == 12
    assert ranking.bic.is_monotonic_increasing
    assert ranking.refitted[:2].all()
    assert not ranking.refitted.all()
    assert (
        ranking.parameters.tolist() == (ranking.mean_basis + ranking.pieces + ranking.tau_basis.fillna(0) + 11).tolist()
    )

    Path("moved").mkdir()
    for name in ("a", "pbc.csv"):
        shutil.move(name, "moved")
    run("fit moved/a/b/selected.yaml --jobs 1")
    assert copjm.load("results/selected").bic == pytest.approx(ranking.bic[0], abs=1e-9)


def test_what_is_not_searched_is_said():
    extended(
        "model: {longitudinal: log(bili) ~ time, hazard: {cuts: [3]}}\nselect: {families: frank, tau_basis: [1, 2]}"
    )
    found = copjm.select("c.yaml", jobs=1)
    assert (len(found.ranking), found.failed) == (2, 0)
    assert "no spline in time" in found.notes[0]
    model = load_config(found.config).model
    assert (model.longitudinal, model.hazard.cuts) == ("log(bili) ~ time", (3,))


def test_failed_fits_are_counted_and_ranked_last():
    extended("select: {mean_basis: [30, 4], pieces: [40, 1], families: independence}")
    result = run("select c.yaml --jobs 1")
    assert "3 of 4 fits failed" in result.stderr
    ranking = pd.read_csv("results/c/selection.csv")
    assert ranking.loc[0, ["rank", "mean_basis", "pieces"]].tolist() == [1, 4, 1]
    assert ranking.loc[1:, ["rank", "aic"]].isna().all(axis=None)
    assert ranking.reason[1:].notna().all()
    extended("select: {mean_basis: 4, pieces: 40, families: independence}")
    assert "None of the 1 fits converged" in run("select c.yaml --jobs 1", 1).stderr
    extended("select: {mean_basis: 2}")
    assert "select.mean_basis: 2 is not possible" in run("select c.yaml", 2).stderr
