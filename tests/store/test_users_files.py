"""copjm replaces and deletes only what it wrote, and refuses a clash before anything changes."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import copjm as package
from copjm.config.loading import load_config
from copjm.errors import ConfigError
from copjm.report.figures.drawing import charts_of
from copjm.store.files import WrittenFiles
from copjm.store.folder import Folder
from copjm.store.layout import FIGURES, WRITTEN, slug, summary_files
from tests.store.project import QUICK, assert_kept, make_project, put, snapshot, write_analysis
from tests.study.small import copjm

KEPT = Path(__file__).parents[1] / "formats/format-1"
REFUSED = ConfigError.exit_status


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(make_project(tmp_path / "home"))
    return Path.cwd()


def assert_refused(home, name, command):
    before = snapshot(home)
    said = copjm(*command.split(), status=REFUSED).stderr
    assert f"{name} is in the way" in said
    assert "Nothing was changed" in said
    assert snapshot(home) == before


def test_a_project_keeps_its_files_and_its_data_through_overwrite(home):
    (home / "visits.csv").rename(home / "tables/visits.csv")
    write_analysis(home / "data.yaml", {"data.file": "tables/visits.csv"})
    before = snapshot(home)
    copjm("simulate", "study.yaml", "--out", ".", "--jobs", 1)
    copjm("run", "study.yaml", "--out", ".", *QUICK)
    copjm("run", "data.yaml", "--out", ".", "--overwrite", *QUICK)
    assert_kept(before, home)
    assert (home / "tables/coefficients.csv").exists()
    assert not [*home.glob("tables/performance.*"), *home.glob("data/*/replicates-*-*")]


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("report.html", "run study.yaml"),
        ("report.html", "run data.yaml --overwrite"),
        ("report.html", "submit study.yaml --shards 2"),
        ("tables/performance.csv", "run study.yaml --overwrite"),
        ("tables/estimates.parquet", "run study.yaml"),
        ("tables/coefficients.tex", "run data.yaml"),
        ("figures/bias-2.pdf", "run study.yaml"),
        ("resolved.yaml", "fit study.yaml --overwrite"),
        ("copjm.json", "fit study.yaml"),
        ("copjm.json", "simulate study.yaml --overwrite"),
        ("runs/0123456789ab.json", "fit study.yaml"),
        (f"fits/{slug('RJM')}.json", "fit data.yaml --overwrite"),
        (f"predictions/{'5a' * 16}.parquet", "fit study.yaml --overwrite"),
        ("selected.yaml", "select data.yaml"),
        ("selection.csv", "select data.yaml"),
        ("slurm/clusters.json", "submit study.yaml --shards 2"),
        ("power/tables/power.csv", "power study.yaml --parameter gamma --overwrite"),
        (WRITTEN, "fit study.yaml"),
    ],
)
def test_a_users_file_with_one_of_copjms_names(home, name, command):
    put(home / name)
    assert_refused(home, name, f"{command} --out .")


def test_the_advice_of_a_refusal_works(home):
    report = put(home / "report.html")
    with pytest.raises(ConfigError, match="Move it away, or use another --out"):
        package.run("study.yaml", ".", jobs=1, figures=False)
    report.rename(home / "mine.html")
    assert "performance" in package.run("study.yaml", ".", jobs=1, figures=False).tables


def test_a_name_that_this_summary_does_not_take_is_no_clash(home):
    for name in ("tables/performance.csv", "tables/accuracy.csv", "figures/tau.png"):
        put(home / name)
    before = snapshot(home)
    copjm("run", "data.yaml", "--out", ".", "--overwrite", *QUICK)
    assert_kept(before, home)


@pytest.mark.parametrize("name", ["tables", "fits"])
def test_a_file_in_the_place_of_a_subfolder(home, name):
    shutil.rmtree(home / name)
    put(home / name)
    assert_refused(home, name, "run study.yaml --out .")


def test_a_file_that_the_user_has_edited_is_theirs(home):
    copjm("run", "study.yaml", "--out", ".", *QUICK)
    with (table := home / "tables/performance.tex").open("a") as file:
        file.write("% for the paper\n")
    assert_refused(home, "tables/performance.tex", "summarize .")
    assert_refused(home, "tables/performance.tex", "run study.yaml --out . --overwrite")
    copjm("run", "data.yaml", "--out", ".", "--overwrite", *QUICK)
    assert table.read_text().endswith("% for the paper\n")
    assert not (home / "tables/performance.md").exists()


def test_an_edited_fit_that_overwrite_has_left_does_not_pass_for_a_new_one(home):
    copjm("fit", "data.yaml", "--out", ".", "--jobs", 1)
    with (home / (name := f"fits/{slug('RJM')}.json")).open("a") as file:
        file.write("\n")
    other = {"model.survival": "~ 1", "candidates": {"Other": {"family": "independence"}}}
    copjm("fit", write_analysis(home / "other.yaml", other), "--out", ".", "--overwrite", "--jobs", 1)
    write_analysis(home / "other.yaml", {"model.survival": "~ 1"})
    assert_refused(home, name, "fit other.yaml --out .")


def test_links(home, tmp_path):
    """A subfolder may lie on another disk. A link under a file's name is the user's, whatever it leads to."""
    (home / "tables").rename(tmp_path / "tables")
    (home / "tables").symlink_to(tmp_path / "tables")
    before = snapshot(tmp_path)
    copjm("run", "study.yaml", "--out", ".", *QUICK)
    copjm("run", "data.yaml", "--out", ".", "--overwrite", *QUICK)
    assert_kept(before, tmp_path)
    assert not (tmp_path / "tables/performance.csv").exists()
    (home / "report.html").rename(tmp_path / "report.html")
    (home / "report.html").symlink_to(tmp_path / "report.html")
    assert_refused(home, "report.html", "summarize .")
    (tmp_path / "report.html").unlink()
    assert_refused(home, "report.html", "summarize .")


def test_a_table_of_copjms_as_the_data(home):
    copjm("run", "data.yaml", "--out", "out", *QUICK)
    write_analysis(home / "again.yaml", {"data.subjects": "out/tables/subjects.csv"})
    before = snapshot(home)
    assert "among the results" in copjm("fit", "again.yaml", "--out", "out", "--overwrite", status=REFUSED).stderr
    assert snapshot(home) == before


def test_a_moved_or_merged_folder_knows_its_files(home, tmp_path):
    copjm("run", "study.yaml", "--out", "out", *QUICK)
    moved = (home / "out").rename(tmp_path / "moved")
    before = snapshot(home)
    copjm("merge", ".", moved)
    for out in (home, moved):
        copjm("run", "data.yaml", "--out", out, "--overwrite", *QUICK)
        assert list(out.glob("fits/*.parquet")) == [home / "fits/mine.parquet"] * (out == home)
    assert_kept(before, home)


def test_a_file_that_is_replaced_while_its_successor_is_made(home):
    files, path = WrittenFiles(home), home / "selection.csv"
    with pytest.raises(ConfigError, match="in the way"), files.replacing(path):
        put(path)
    assert "A user's own" in path.read_text()


def test_many_writers_at_once_meet_no_clash(home):
    config = load_config(home / "study.yaml")

    def start(_):
        (folder := Folder(home)).prepare(config)
        folder.admit(config)
        for number in range(5):
            folder.files.write_text(home / "report.html", f"{id(folder)} {number}")

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(start, range(16)))
    assert len(Folder(home).runs) == 1
    assert WrittenFiles(home).owns(home / "report.html")


@pytest.mark.parametrize("kind", ["study", "data"])
def test_an_earlier_releases_files_are_known_by_their_exact_names(home, kind):
    other = "subjects" if kind == "study" else "performance"
    put(home / f"tables/{other}.csv")
    before = snapshot(home)
    shutil.copytree(KEPT / kind, home, dirs_exist_ok=True)
    for name in ("report.html", "tables/criteria.tex", "figures/tau-2.png"):
        put(home / name)
    earlier = snapshot(home).keys() - before
    copjm("fit", "study.yaml", "--out", ".", "--overwrite", "--jobs", 1)
    assert_kept(before, home)
    assert {path.name for path in earlier if path.exists()} == {"copjm.json", "resolved.yaml"}


def test_an_earlier_releases_selection_is_replaced_once(home):
    put(home / "selection.csv")
    (home / "selected.yaml").write_text("# The best of 2. `copjm select`\n# replaces this file, so edit a copy.\n")
    copjm("select", "data.yaml", "--out", ".", "--jobs", 1)
    copjm("select", "data.yaml", "--out", ".", "--jobs", 1)
    with (home / "selected.yaml").open("a") as file:
        file.write("# mine\n")
    assert_refused(home, "selected.yaml", "select data.yaml --out .")


@pytest.mark.parametrize("kept", ["format-1/study", "format-1/data", "format-1-methods/study"])
def test_the_names_that_are_checked_beforehand_are_all_that_a_summary_writes(tmp_path, kept):
    out = shutil.copytree(KEPT.parent / kept, tmp_path / "out")
    summary = package.summarize(out, jobs=1, figures=False)
    assert set(out.glob("tables/*")) <= set(summary_files(out, Folder(out).config, False))
    figures = {put(out / f"figures/{chart.name}.png") for chart in charts_of(summary)}
    assert figures <= set(summary_files(out, Folder(out).config, True))
    assert {chart.kind for chart in charts_of(summary)} <= FIGURES.keys()


@pytest.mark.parametrize(("example", "data"), [("pbc", "pbc"), ("cdisc", "adtte")])
def test_init_replaces_only_the_named_file(home, example, data):
    put(home / f"{data}.csv")
    before = snapshot(home)
    put(home / "other.yaml")
    assert "replaces only other.yaml" in copjm("init", example, "--out", "other.yaml", status=REFUSED).stderr
    for _ in range(2):
        copjm("init", example, "--out", "other.yaml", "--overwrite")
    assert_kept(before, home)
    settings = load_config(home / "other.yaml").data
    original = Path(package.__file__).parent / f"templates/{data}.csv"
    assert Path(settings.subjects or settings.file) == home / f"{data}-2.csv"
    assert (home / f"{data}-2.csv").read_bytes() == original.read_bytes()
