"""The reference pages list what exists, and nothing else."""

import re
import shutil
import tomllib

import pytest
import yaml
from typer.main import get_command

import copjm
from copjm.cli.main import app
from copjm.report.figures.drawing import charts_of
from tests.docs.pages import ROOT, read, rows, sections
from tests.formats.kept import KINDS, summary_of

COMMANDS, OUTPUTS = read("docs/commands.md"), read("docs/outputs.md")
PROGRAM = get_command(app)
SHARED_COLUMNS = {"study": {"scenario", "case", "copula", "candidate"}, "data": {"candidate"}}


def flags_of(command):
    return {flag for each in command.params for flag in (*each.opts, *each.secondary_opts) if flag.startswith("-")}


def flags_in(table):
    return {entry.split()[0] for row in table for entry in row[0]}


def test_the_commands_and_their_flags():
    shared = rows(sections(COMMANDS, 2)["Shared flags"])
    documented = {
        (name := heading.strip("`").split()[1]): flags_in(rows(text)) | flags_in(r for r in shared if name in r[1])
        for heading, text in sections(COMMANDS, 3).items()
    }
    assert documented == {name: flags_of(command) for name, command in PROGRAM.commands.items()}
    assert {name for row in shared for name in row[1]} <= set(PROGRAM.commands)
    assert flags_in(rows(COMMANDS.partition("\n## ")[0])) == flags_of(PROGRAM) | {"--help", "-h"}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Between them they have every table, once the study's predictions are made again with their calibration."""
    copy = shutil.copytree(ROOT / "tests/formats/format-1", tmp_path_factory.mktemp("docs") / "folders")
    shutil.rmtree(copy / "study/predictions")
    copjm.run(copy / "study.yaml", copy / "study", jobs=1, figures=False)
    return copy


@pytest.mark.parametrize(("kind", "heading"), [("study", "Tables of a study"), ("data", "Tables of a data set")])
def test_the_tables_and_their_columns(folders, kind, heading):
    documented = {}
    for file, text in sections(sections(OUTPUTS, 2)[heading], 3).items():
        columns = text.partition("| Column |")[2].partition("\n\n")[0]
        documented[file.strip("`")] = {name for row in rows(columns) for name in row[0]} | SHARED_COLUMNS[kind]
    documented |= {"common.csv": documented["performance.csv"]} if "common.csv" in documented else {}
    tables, files = summary_of(folders / kind), list((folders / kind / "tables").iterdir())
    assert documented == {p.name: set(tables[p.stem].columns) for p in files if p.suffix not in (".md", ".tex")}
    for_people = sections(OUTPUTS, 2)["Markdown and LaTeX"]
    assert not [p.name for p in files if p.suffix in (".md", ".tex") and f"`{p.stem}`" not in for_people]


@pytest.mark.parametrize("kind", KINDS)
def test_the_figures_and_the_folder(folders, kind):
    charts = charts_of(copjm.summarize(folders / kind, jobs=1, figures=False))
    listed = re.findall(r"^\| (`.*?) \| (.*?) \|", sections(OUTPUTS, 2)["Figures"], re.MULTILINE)
    documented = {name for names, of in listed if kind in of for name in re.findall(r"`(.*?)`", names)}
    assert documented == {chart.name.partition("-")[0] for chart in charts}
    paths = {name.rstrip("/") for row in rows(OUTPUTS.partition("\n### ")[0]) for name in row[0]}
    assert {path.name for path in (folders / kind).iterdir()} <= paths


def test_a_model_can_be_passed_on_without_its_subjects(folders, tmp_path):
    shutil.copy(folders / "data/copjm.json", tmp_path)
    for part in ("runs", "fits"):
        shutil.copytree(folders / "data" / part, tmp_path / part)
    whole, bare = (
        copjm.load(out, "GJM").predict(folders / "visits.csv", landmark=1, horizon=3, draws=0)
        for out in (folders / "data", tmp_path)
    )
    assert len(bare)
    assert bare.equals(whole)


def test_the_layers_are_in_the_order_that_is_enforced():
    layers = tomllib.loads(read("pyproject.toml"))["tool"]["importlinter"]["contracts"][0]["layers"]
    listed = rows(sections(read("docs/architecture.md"), 2)["Layers"])
    assert [" | ".join(name.removesuffix("/").removesuffix(".py") for name in row[0]) for row in listed] == layers


def test_the_citation_has_this_version():
    assert yaml.safe_load(read("CITATION.cff"))["version"] == copjm.__version__
