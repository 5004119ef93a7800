"""Files about single subjects are no more open than their source, and the others name no subject."""

import os
import re
import shutil
import stat
import struct
import sys
from pathlib import Path

import pandas as pd
import pytest

import copjm as package
from copjm.store import files
from copjm.store.permissions import Readers
from tests.store.project import QUICK, VISITS, write_analysis
from tests.study.small import copjm

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes.")
PREDICTION = {"prediction": {"landmarks": [1], "window": 2, "bootstrap": 0, "validation": ["apparent"]}}
LEAVING_OUT = {"data.missing_covariates": "drop-subjects", "data.visits_after_end": "drop"}
ID = "ZQX"


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def visits(tmp_path):
    """Some are left out: a subject with no arm, a visit with no value, and one after the end of follow-up."""
    frame = pd.read_csv(VISITS)
    frame.loc[frame["id"] == 2, "arm"] = None
    frame.loc[0, "y"] = None
    frame.loc[frame.index[-1], "time"] = frame["end"].iloc[-1] + 0.5
    frame.assign(id=ID + frame["id"].astype(str)).to_csv(path := tmp_path / "visits.csv", index=False)
    path.chmod(0o600)
    return path


def config_for(visits, changes=None):
    return write_analysis(visits.with_name("c.yaml"), LEAVING_OUT | (changes or {}))


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def closed(out):
    return {path.relative_to(out).as_posix() for path in out.rglob("*") if path.is_file() and mode(path) != 0o644}


def with_ids(out):
    def text(path):
        return pd.read_parquet(path).to_csv().encode() if path.suffix == ".parquet" else path.read_bytes()

    texts = {path: re.sub(rb"base64,[\w+/=]+", b"", text(path)) for path in out.rglob("*.*") if path.is_file()}
    named = (path for path in texts if path.suffix not in (".png", ".pdf") and ID.encode() in texts[path])
    return {path.relative_to(out).as_posix() for path in named}


def test_a_private_file(visits, tmp_path, monkeypatch):
    out, at_first_byte, create = tmp_path / "out", [], Readers.create

    def watched(readers, path):
        file = create(readers, path)
        at_first_byte.append((path.parent.name, mode(path)))
        return file

    monkeypatch.setattr(Readers, "create", watched)
    copjm("run", config_for(visits, PREDICTION), "--out", out, *QUICK)
    assert "left out" in (out / "report.html").read_text(encoding="utf-8").lower()
    assert closed(out) == with_ids(out)
    assert {name.partition("/")[0] for name in closed(out)} == {"diagnostics", "predictions", "tables"}
    assert {mode(out / name) for name in closed(out)} == {0o600}
    assert {each for place, each in at_first_byte if place in ("diagnostics", "predictions")} == {0o600}

    visits.unlink()
    shutil.rmtree(out / "tables")
    copjm("summarize", out, "--jobs", 1)
    assert closed(out) == with_ids(out) | {"figures/residuals.png", "figures/residuals.pdf", "report.html"}
    assert not {"report.html", "resolved.yaml"} & with_ids(out)


@pytest.mark.parametrize(("first", "second", "expected"), [(0o644, 0o666, 0o644), (0o644, 0o640, 0o640)])
def test_the_less_open_of_two_tables_counts(visits, tmp_path, first, second, expected):
    frame = pd.read_csv(visits)
    frame[["id", "time", "y"]].to_csv(visits, index=False)
    frame.drop(columns=["time", "y"]).drop_duplicates().to_csv(subjects := tmp_path / "subjects.csv", index=False)
    visits.chmod(first)
    subjects.chmod(second)
    copjm("run", config_for(visits, {"data.subjects": "subjects.csv"}), "--out", out := tmp_path / "out", *QUICK)
    assert {mode(out / name) for name in with_ids(out)} == {expected}


def test_another_group_gets_nothing_that_was_meant_for_the_datas(tmp_path):
    with files.replacing(path := tmp_path / "ids.csv", Readers(0o640, os.getegid() + 1)):
        pass
    assert mode(path) == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="This is how Linux keeps an access list.")
def test_an_access_list_opens_nothing_to_the_group(visits):
    """The list lets one other user read, and the mode then shows 640."""
    entries = [(0x01, 6, -1), (0x02, 4, 12345), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    packed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(visits, "system.posix_acl_access", packed)
    except OSError:
        pytest.skip("This file system has no access lists.")
    assert (mode(visits), Readers.of(visits).mode) == (0o640, 0o600)


def test_a_config_that_picks_subjects_by_id_is_private_too(visits, tmp_path):
    config, out = config_for(visits, {"data.where": {"id": [f"{ID}{k}" for k in range(1, 70)]}}), tmp_path / "out"
    copjm("run", config, "--out", out, *QUICK)
    copjm("select", config, "--out", out, "--jobs", 1)
    assert closed(out) == with_ids(out) >= {"resolved.yaml", "selected.yaml"}
    assert not [name for name in with_ids(out) if name.startswith(("fits", "report"))]


def test_a_data_frame_is_taken_to_be_private(tmp_path):
    frame, out = pd.read_csv(VISITS).assign(id=lambda rows: ID + rows["id"].astype(str)), tmp_path / "out"
    package.fit(frame, "y ~ time", "~ arm", family="independence", hazard={"pieces": 1}).save(out)
    package.summarize(out, jobs=1, figures=False)
    assert closed(out) == with_ids(out) >= {"tables/subjects.csv", "tables/residuals.csv"}


def test_a_subjects_figure_is_as_private_as_the_file_that_it_comes_from(visits, tmp_path):
    out = shutil.copytree(VISITS.with_name("data"), tmp_path / "out")
    choices = ("--candidate", "GJM", "--landmark", 0.5, "--window", 1, "--draws", 0, "--plot")
    pd.read_csv(visits).query(f"id == '{ID}3'").to_csv(visits, index=False)
    copjm("predict", out, "--data", visits, *choices)
    assert [mode(path) for path in out.glob("figures/*")] == [0o600] * 2
    assert ID not in "".join(path.name for path in out.rglob("*"))


def test_resuming_closes_what_an_earlier_release_left_open(tmp_path):
    kept = shutil.copytree(Path(VISITS).parent, tmp_path / "kept")
    copjm("summarize", kept / "data", *QUICK)
    (kept / "visits.csv").chmod(0o600)
    copjm("fit", kept / "data.yaml", "--out", kept / "data", "--jobs", 1)
    about_subjects = [
        *kept.glob("data/diagnostics/*"),
        *kept.glob("data/predictions/*"),
        kept / "data/tables/subjects.csv",
    ]
    assert {mode(path) for path in about_subjects} == {0o600}


def test_a_merge_keeps_a_private_file_private(finished, tmp_path):
    next(finished.glob("fits/*")).chmod(0o600)
    copjm("merge", tmp_path / "out", finished)
    assert [mode(path) for path in tmp_path.glob("out/fits/*")] == [0o600]
