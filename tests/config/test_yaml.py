"""YAML's own readings of a value, and files as editors save them."""

import codecs
import re

import pytest

from copjm.config.loading import load_config

SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "code page in a comment": lambda text: f"# Étude\n{text}".encode("cp1252"),
    "tabs for indentation": lambda text: re.sub("(?m)^ +", lambda indent: "\t" * (len(indent[0]) // 2), text),
    "tabs after colons": lambda text: text.replace(": ", ":\t"),
    "non-breaking spaces": lambda text: text.replace(" ", "\u00a0"),
    "curly quotes": lambda text: re.sub('"(.*?)"', r"“\1”", text),
    "curly quotes in a code page": lambda text: re.sub('"(.*?)"', r"“\1”", text).encode("cp1252"),
    "an empty last document": lambda text: f"{text}---\n",
    "minus signs": lambda text: text.replace(" -", " \N{MINUS SIGN}"),
    "document markers": lambda text: f"---\n{text}...\n",
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_saved_another_way_is_the_same_config(example, write, way):
    clean = example("study")
    assert load_config(write(SAVED_AS[way](clean.read_text()))) == load_config(clean)


def test_a_name_in_an_unknown_code_page_is_not_guessed(example, write, refusal):
    text = example("pbc").read_text().replace("placebo", "placébo")
    assert load_config(write(text)).data.levels["drug"][0] == "placébo"
    assert re.match("top.yaml, line 10, .*Save the file as UTF-8", refusal(write(text.encode("cp1252"))))


def test_tabs_beside_spaces_are_refused(example, refusal):
    assert "line 4: the indentation mixes tabs and spaces" in refusal(example("study", {"  random": "\trandom"}))


def test_levels_and_names_stay_as_typed(example):
    edits = {"[male, female]": "[no, yes, 007, 10:30, 1.10, 2024-01-02, NULL]", "PRJM": "off", "PGJM": "010"}
    config = load_config(example("pbc", edits))
    assert config.data.levels["sex"] == ("no", "yes", "007", "10:30", "1.10", "2024-01-02", "NULL")
    assert list(config.candidates) == ["off", "010", "PT18JM"]


def test_numbers_are_read_as_people_mean_them(example):
    edits = {
        "0.011": "1e-3",
        "subjects: 200": "subjects: 010",
        "replicates: 500": "replicates: 1e3",
        "2024": str(2**62 + 1),
    }
    study = load_config(example("study", edits)).simulation
    assert (study.censoring.rate, study.subjects, study.replicates, study.seed) == (0.001, 10, 1000, 2**62 + 1)


def test_anchors_and_merges(example):
    edits = {
        "PGJM: {": "PGJM: &shared {",
        "{family: t, df: 18, tau: {basis: 7, knots: quantile}}": "{<<: *shared, family: t, df: 18}",
    }
    assert load_config(example("pbc", edits)) == load_config(example("pbc"))


def test_the_earlier_of_two_merged_blocks_wins_and_an_anchor_can_be_set_again(example):
    edits = {
        "PRJM: {": "PRJM: &a {",
        "PGJM: {family: gaussian, tau: {basis: 7, knots: quantile}}": "PGJM: &a {family: gaussian, tau: {basis: 7}}",
        "{family: t, df: 18, tau: {basis: 7, knots: quantile}}": "{<<: [*a, {family: frank, rotation: 90}]}",
    }
    merged = load_config(example("pbc", edits)).candidates["PT18JM"]
    assert (merged.family, merged.rotation, merged.tau.basis) == ("gaussian", 90, 7)


def test_a_python_tag_is_refused_and_not_run(example, refusal, tmp_path):
    folder = tmp_path / "made"
    message = refusal(example("study", {"2024": f"!!python/object/apply:os.mkdir ['{folder}']"}))
    assert re.match("study.yaml, line 9, .* is not allowed", message)
    assert not folder.exists()
