"""A folder keeps the defaults that it was begun with, wherever it goes, and says so once."""

import json
import shutil
from pathlib import Path

import pytest

from copjm import load
from copjm.api.arguments import config_in
from copjm.config.loading import load_config, parse_config
from copjm.config.root import Config
from copjm.store.folder import Folder
from copjm.store.layout import FORMAT_VERSION
from tests.study.small import contents, copjm, study

HERE = Path(__file__).parent
NOTE = "begun by an earlier copjm"


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "format-1", tmp_path / "kept"))
    return Path.cwd()


def weights_in(out):
    return config_in(Folder(out), "study.yaml").assessment.weights


@pytest.mark.parametrize(
    "command",
    [
        "status study",
        "status study.yaml --out study",
        "submit study.yaml --out study --shards 2 --dry-run",
        "predict data --data visits.csv --id 1 --landmark 1 --window 1 --draws 0",
    ],
)
def test_reading_says_so_once_and_writes_nothing(kept, command):
    before = contents(kept)
    assert copjm(*command.split()).stderr.count(NOTE) == 1
    assert load("data", "GJM").converged
    assert contents(kept) == before


def test_it_outlives_resuming_merging_and_moving(kept):
    assert weights_in("new") == "ipcw"
    resume = ("study.yaml", "--replicates", 4, "--jobs", 1, "--no-figures", "--out")
    assert copjm("run", *resume, "study").stderr.count(NOTE) == 1
    assert json.loads((kept / "study/copjm.json").read_text())["format"] == FORMAT_VERSION
    assert copjm("merge", "merged", "study", HERE / "format-1/study").stderr.count(NOTE) == 1
    (kept / "merged").rename("moved")
    said = copjm("run", *resume, "moved").stderr
    assert said.count(NOTE) == 1
    assert "No fit was due" in said
    assert weights_in("moved") == "model"


def test_overwrite_starts_afresh(kept):
    assert NOTE not in copjm("simulate", "study.yaml", "--out", "study", "--overwrite", "--jobs", 1).stderr
    assert Folder("study").config.assessment.weights == weights_in("study") == "ipcw"


def test_a_stated_key_is_kept_in_the_config_that_a_job_reads(kept):
    """It equals today's default, which a dump leaves out, and which this folder would then replace by its own."""
    (kept / "new.yaml").write_text("extends: study.yaml\nprediction: {weights: ipcw, method: exact}")
    copjm("simulate", "new.yaml", "--out", "study", "--jobs", 1)
    folder = Folder("study")
    assert (folder.config.assessment.weights, folder.config.assessment.next_visit) == ("ipcw", "never")
    assert config_in(folder, "study/resolved.yaml").model_dump() == folder.config.model_dump()


def test_a_search_for_a_size_follows_its_studys_defaults(kept):
    search = ("study.yaml", "--parameter", "sigma", "--candidate", "RJM", "--mcse", 0.05, "--max-subjects", 40)
    assert copjm("power", *search, "--out", "study", "--jobs", 1).stderr.count(NOTE) == 1
    assert Folder("study/power").defaults == 1


def test_a_run_states_every_key(tmp_path):
    Folder(tmp_path).admit(parse_config(study()))
    stored = json.loads(next(tmp_path.glob("runs/*")).read_text())["config"]
    assert stored.keys() == Config.model_fields.keys()
    assert stored["fit"] == parse_config(study()).fit.model_dump(mode="json")


@pytest.mark.parametrize(
    "path",
    [*HERE.glob("format-1*/*.yaml"), *HERE.parents[1].glob("configs/*.yaml")],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_run_reads_back_as_it_was_written(tmp_path, path):
    for defaults in range(1, FORMAT_VERSION + 1):
        folder = Folder(tmp_path / str(defaults), defaults)
        folder.admit(config := folder.interpret(load_config(path)))
        stored = Folder(folder.path).config
        assert stored.model_dump(exclude={"data"}) == config.model_dump(exclude={"data"})
        assert config_in(folder, folder.path / "resolved.yaml").model_dump(exclude={"data"}) == stored.model_dump(
            exclude={"data"}
        )


def test_the_first_write_takes_the_ids_out_of_the_stored_fits(kept):
    path = next(kept.glob("data/fits/GJM*"))
    content = json.loads(path.read_text())
    content["data"]["notes"] = ["Left out 2 subjects with a missing covariate (ids ZQX1, ZQX2)."]
    path.write_text(json.dumps(content))
    copjm("summarize", "data", "--no-figures", "--jobs", 1)
    assert "ZQX" not in path.read_text() + (kept / "data/report.html").read_text(encoding="utf-8")
