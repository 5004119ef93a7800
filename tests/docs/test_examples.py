"""Follows each page as a reader would: saves its files, runs its commands, and looks for the output that it shows."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator
from typer.testing import CliRunner

from copjm.cli.main import app
from copjm.config.writing import json_schema
from tests.docs.pages import PAGES, ROOT, blocks, label, read

TESTED_ELSEWHERE = {"docs/api.md", "docs/architecture.md"}
NEEDS_SLURM = {"submit", "--queue"}
NOT_RUN = {"make", "pip", "pipx", "python", "python3", "git", "cd", "source", "."}  # they install or build
ENVIRONMENT = {"COLUMNS": "120", "SLURM_CPUS_PER_TASK": "1"}  # one CPU, so that no worker has to start
RUNNABLE = [
    page
    for page in PAGES
    if label(page) not in TESTED_ELSEWHERE and any(b.language in ("sh", "bash", "python") for b in blocks(read(page)))
]
_NUMBER = re.compile(r"-?\d+\.(\d+)")


def run(line):
    """Returns what the line prints."""
    words = shlex.split(line.removeprefix("$ "), comments=True)
    program = (Path(words[0]).name or words[0]) if words else None
    if program is None or program in NOT_RUN or NEEDS_SLURM & set(words):
        return ""
    if program == "cp":
        shutil.copy(*words[1:])
        return ""
    if program == "Rscript":
        if not shutil.which(program):
            pytest.skip("the rest of the page needs R")
        return subprocess.run(words, check=True, capture_output=True, text=True).stdout
    assert program == "copjm", f"This test cannot run: {line}"
    arguments, target = (words[1:-2], words[-1]) if words[-2:-1] == [">"] else (words[1:], None)
    result = CliRunner().invoke(app, arguments, catch_exceptions=False, env=ENVIRONMENT)
    assert result.exit_code == 0, f"{line}\n{result.stderr}"
    if target:
        Path(target).write_text(result.stdout, encoding="utf-8")
    return f"{result.stdout}\n{result.stderr}"


def alike(shown, printed):
    """But for spacing, and for a last digit that another CPU rounds the other way."""
    if _NUMBER.sub("#", shown).split() != _NUMBER.sub("#", printed).split():
        return False
    pairs = zip(_NUMBER.finditer(shown), _NUMBER.finditer(printed), strict=True)
    return all(abs(float(a[0]) - float(b[0])) < 1.5 * 10 ** -len(a[1]) for a, b in pairs)


@pytest.mark.parametrize("page", RUNNABLE, ids=label)
def test_the_page_can_be_followed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":  # it is read in a checkout
        for folder in ("configs", "copjm/templates"):
            shutil.copytree(ROOT / folder, folder)
    if page.name == "cluster.md":  # it supposes a study
        run("copjm init study")
    names, printed = {}, []
    for block in blocks(read(page)):
        if block.file:
            Path(block.file).write_text(block.text, encoding="utf-8")
        elif block.language in ("sh", "bash"):
            printed += "\n".join(map(run, block.text.replace("\\\n", " ").splitlines())).splitlines()
        elif block.language == "python" and "distributed" not in block.text:  # `make test-dask` runs that one
            exec(block.text, names)
        elif block.language == "text" and any(printed):
            shown = filter(str.strip, block.text.splitlines())
            assert not [line for line in shown if not any(alike(line, each) for each in printed)]


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_yaml_has_only_real_keys_and_values(page):
    for block in blocks(read(page)):
        if block.language == "yaml":
            Draft7Validator(json_schema()).validate(yaml.safe_load(block.text) or {})


def test_the_readme_shows_what_the_demo_prints(tmp_path):
    arguments = ["run", str(ROOT / "configs/demo.yaml"), "--out", str(tmp_path), "--jobs", "1", "--no-figures"]
    printed = CliRunner().invoke(app, arguments, catch_exceptions=False, env={"COLUMNS": "80"}).stdout.splitlines()
    (table,) = (block.text for block in blocks(read(ROOT / "README.md")) if block.language == "text")
    assert not [line for line in table.splitlines() if not any(alike(line, each) for each in printed)]


def test_output_that_differs_is_noticed():
    assert alike("GJM  0.881 (2)", "GJM 0.882   (2)")
    assert not any(alike("GJM 0.881 (2)", other) for other in ("GJM 0.883 (2)", "RJM 0.881 (2)", "GJM 0.881 (3)"))
