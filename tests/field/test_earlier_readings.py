"""Folders of format 1 resume where their data were read rightly, say why where not, and repeat no id."""

import json
import shutil

import pytest

import copjm
from copjm.store.migrations.results import without_ids
from tests.field.trial import CASES, command

EARLIER = CASES / "earlier-readings"


def resume(tmp_path, name, **keys):
    out, config = tmp_path / name, tmp_path / "c.yaml"
    if not out.exists():
        shutil.copytree(EARLIER / name, out)
    config.write_text(json.dumps({"extends": str(EARLIER / f"{name}.yaml"), "data": keys}))
    return command("fit", config, "--out", out, "--jobs", 1)


@pytest.mark.parametrize("name", ["study-days", "ties-unused", "event-after-visit"])
def test_a_right_fit_resumes(tmp_path, name):
    assert "No fit was due" in resume(tmp_path, name).stderr


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("derived-rows", "DTYPE marks as derived for measurements"),
        ("second-baseline", "made a baseline of a screening visit"),
        ("rounded-end", "rounding broke ties"),
        ("ties-in-cox", "rounding broke ties"),
    ],
)
def test_a_fit_to_misread_data_does_not_and_says_why(tmp_path, name, why):
    refused = resume(tmp_path, name)
    assert (refused.exit_code, why in refused.stderr) == (2, True)


def test_a_config_that_is_now_in_doubt_resumes_with_its_keys_and_predicts_without(tmp_path):
    assert resume(tmp_path, "unsettled").exit_code == 2
    assert len(copjm.load(tmp_path / "unsettled").predict(EARLIER / "d.csv", 1, 2, draws=0)) > 30
    assert "No fit was due" in resume(tmp_path, "unsettled", events=[1], recorded_in="years").stderr


def test_a_new_summary_repeats_no_stored_id(tmp_path):
    out = shutil.copytree(EARLIER / "unsettled", tmp_path / "out")
    assert "PT(7)" in next(out.glob("fits/*.json")).read_text()
    assert command("summarize", out, "--no-figures").exit_code == 0
    page = (out / "report.html").read_text(encoding="utf-8")
    assert ("Left out 1 subject" in page, "PT(7)" in page) == (True, False)


@pytest.mark.parametrize(
    ("stored", "kept"),
    [
        ("Left out 12 subjects with no row in s (1).csv (ids A (1), B and 4 more).", "with no row in s (1).csv."),
        (
            "d.csv: 'x' has two values at one time for id A (rows 2, 9), and their mean was used.",
            "time in rows 2, 9, and",
        ),
        (
            "d.csv: 'y' repeats the row before in 383 rows of 1,828, for ids A, B and 1,207 more (rows 2, 13 and 375 "
            "more). That is more than rounding explains.",
            "1,828, in rows 2, 13 and 375 more. That is",
        ),
        ("d.csv: row 40 ('A withdrew') was left out as a total or a footnote.", "row 40 was left out"),
    ],
)
def test_every_sentence_that_named_ids(stored, kept):
    content = without_ids({"data": {"notes": [stored]}, "warnings": [stored]})
    for (sentence,) in (content["data"]["notes"], content["warnings"]):
        assert (kept in sentence, "A" in sentence) == (True, False)
