"""Whatever is run in a project's folder, and wherever it is killed, the user's files stay as they are."""

import itertools
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import Phase, example, given, seed, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from copjm.cli.main import app
from copjm.store.layout import WRITTEN
from tests.store.kills import killed_at
from tests.store.project import QUICK, assert_kept, make_project, put, snapshot
from tests.study.small import copjm, fits

ROOT = Path(__file__).parents[2]
HERE = "--out . --jobs 1"
COMMANDS = (
    *(
        f"{command} {HERE}{flag}"
        for command in ("run study.yaml --no-figures", "run data.yaml --no-figures", "simulate study.yaml")
        for flag in ("", " --overwrite")
    ),
    f"fit study.yaml {HERE} --replicates 3 --shard 2/2",
    f"fit data.yaml {HERE} --overwrite",
    f"select data.yaml {HERE}",
    "summarize . --jobs 1 --no-figures",
    "import . estimates.csv --replace",
    "merge . elsewhere",
    "init pbc --out other.yaml --overwrite",
)
SLOW_COMMANDS = (
    *(f"run {config} {HERE}{flag}" for config in ("study.yaml", "data.yaml") for flag in ("", " --overwrite")),
    f"power study.yaml {HERE} --parameter long.time --mcse 0.05 --overwrite",
    "predict . --data visits.csv --id 1 --landmark 1 --window 1 --draws 0 --plot",
)
NAMES = (
    *("report.html", "resolved.yaml", "selected.yaml", "selection.csv", "copjm.json", "pbc.csv", "figures/tau.png"),
    *("tables/performance.csv", "tables/subjects.csv", "tables/criteria.tex", "tables/accuracy.csv"),
    *("runs/0123456789ab.json", f"fits/{'5a' * 16}.parquet", "power/tables/power.csv"),
)


def sequences(commands):
    """A command with the step at which it is killed, or what a user does: add a file or a link, or edit any file."""
    command = st.tuples(st.sampled_from(commands), st.none() | st.integers(0, 40))
    by_user = st.tuples(st.sampled_from(["put", "link"]), st.sampled_from(NAMES)) | st.tuples(
        st.just("edit"), st.integers(0, 99)
    )
    return st.lists(st.sampled_from([command, command, by_user]).flatmap(lambda step: step), min_size=4, max_size=8)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    home = make_project(tmp_path_factory.mktemp("project"))
    copjm("fit", home / "study.yaml", "--out", home / "elsewhere", "--jobs", 1)
    return home


def in_process(command, step):
    with killed_at(sys.maxsize if step is None else step):
        CliRunner().invoke(app, command.split(), catch_exceptions=False)


def in_a_process_of_its_own(command, step):
    arguments = [sys.executable, "-m", "tests.store.kills", str(sys.maxsize if step is None else step)]
    done = subprocess.run([*arguments, *command.split()], capture_output=True, text=True, check=False)
    assert "Traceback" not in done.stderr


def follow(project, steps, run):
    with tempfile.TemporaryDirectory() as parent, chdir(home := shutil.copytree(project, Path(parent, "home"))):
        users = snapshot(home)
        from_the_start = set(users)
        for what, detail in steps:
            if what in ("put", "link"):
                (path := home / detail).unlink(missing_ok=True)
                users[path] = put(path).read_bytes()
                if what == "link":
                    path.unlink()
                    path.symlink_to(home / "notes.txt")
                    users[path] = path.readlink()
            elif what == "edit":
                if texts := sorted(path for path in snapshot(home).keys() - users if _is_for_editing(path)):
                    path = texts[detail % len(texts)]
                    users[path] = path.read_bytes() + b"\n"
                    path.write_bytes(users[path])
            else:
                run(what, detail)
            assert_kept(users, home)
        # copjm still knows every file of its own: with the user's out of the way, it can start afresh.
        for path in users.keys() - from_the_start:
            del users[path]
            path.unlink()
        copjm("run", "study.yaml", "--out", ".", "--overwrite", *QUICK)
        assert fits(home) == fits(home / "elsewhere")
        assert not list(home.glob("tables/subjects.*"))
        assert_kept(users, home)


def _is_for_editing(path):
    """other.yaml is named to be overwritten."""
    return path.suffix in (".csv", ".html", ".json", ".md", ".tex", ".yaml") and path.name != "other.yaml"


@seed(1)
@settings(max_examples=6, deadline=None, database=None, phases=[Phase.explicit, Phase.generate])
@example([(COMMANDS[2], None), ("put", "tables/performance.csv"), ("edit", 5), (COMMANDS[7], 9), (COMMANDS[1], None)])
@given(sequences(COMMANDS))
def test_no_sequence_of_commands_changes_a_users_file(project, steps):
    follow(project, steps, in_process)


@pytest.mark.long
@seed(2)
@settings(max_examples=60, deadline=None, database=None)
@given(sequences(COMMANDS + SLOW_COMMANDS))
def test_nor_does_one_with_figures_and_searches(project, steps):
    follow(project, steps, in_process)


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")
def test_nor_does_one_with_real_kills(project, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")

    @seed(3)
    @settings(max_examples=12, deadline=None, database=None)
    @given(sequences(COMMANDS))
    def check(steps):
        follow(project, steps, in_a_process_of_its_own)

    check()


@pytest.mark.parametrize("stride", [11, pytest.param(1, marks=pytest.mark.long)])
def test_a_kill_at_any_step_of_overwriting_an_earlier_releases_folder(project, tmp_path, stride):
    for step in itertools.count(0, stride):
        home = shutil.copytree(project, tmp_path / str(step))
        users = snapshot(home)
        shutil.copytree(ROOT / "tests/formats/format-1/data", home, dirs_exist_ok=True)
        command = ("fit", home / "study.yaml", "--out", home, "--overwrite", "--jobs", 1)
        with killed_at(step) as hits:
            copjm(*command)
        copjm(*command)
        assert_kept(users, home)
        left = {path.relative_to(home).parts[0] for path in snapshot(home).keys() - users}
        assert left == {"copjm.json", WRITTEN, "resolved.yaml", "runs", "fits"}
        assert list(home.glob("fits/*.json")) == [home / "fits/model-20260101.json"]
        if not hits:
            break
    assert step > 40
