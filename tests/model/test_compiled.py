"""The disk cache of compiled code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import copjm
from copjm.model.compiler import cache

ROOT = Path(__file__).parents[2]
# Prints a kernel's result, and how many kernels it had to compile.
PROGRAM = """
from typing import NamedTuple
import numpy as np
from numba.core import event
from copjm.model.added import STEP
from copjm.model.compiler.tracing import Lanes1, Packed, kernel, lanes_of_zeros
from copjm.model.compiler.vector import DOUBLE
class Numbers(NamedTuple):
    values: Lanes1
def add(times: int, numbers: Numbers, place: int):
    numbers.values[place] += STEP * times
values = lanes_of_zeros(1)
with event.install_recorder("numba:run_pass") as passes:
    for times in TIMES:
        kernel(add, DOUBLE, times)(Packed(Numbers(values)), PLACE)
print(values.max(), "compiled" if passes.buffer else "loaded")
"""
FILES_OF_MODELS = """
from copjm.model.compiler.cache import cache_folder
from copjm.model.copulas import Copula
from tests.model.cases import awkward_model, likelihood_of
for copula, random in (Copula("t", 3), "slope"), (Copula("t", 7), "slope"), (Copula("frank"), "slope"):
    matrices, spec, parameters = awkward_model(copula, random)
    likelihood_of(matrices, spec).evaluate(spec.blocks(matrices).theta(parameters), 3)
    print(len(list(cache_folder().iterdir())))
"""


def python(*arguments, folder, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(
        [sys.executable, "-B", *arguments], cwd=folder, env=environment, capture_output=True, text=True, check=True
    )


@pytest.fixture
def source(tmp_path):
    """A copy of the package, with a further module in the model."""
    shutil.copytree(Path(copjm.__file__).parent, tmp_path / "source/copjm", ignore=shutil.ignore_patterns("*.csv"))
    (tmp_path / "source/copjm/model/added.py").write_text("STEP = 1")
    return tmp_path / "source"


def added(source, times=(1,), place=0, **environment):
    program = f"TIMES, PLACE = {times}, {place}" + PROGRAM
    return python("-c", program, folder=source, PYTHONPATH=source, **environment).stdout


@pytest.fixture
def unwritable(tmp_path):
    """Below a file, where not even root can write."""
    (tmp_path / "file").touch()
    return tmp_path / "file" / "cache"


def test_a_model_compiles_only_the_terms_that_no_other_had(tmp_path):
    """The first takes the integration, the prior, the measurements, the hazard's parts and the intervals."""
    assert python("-c", FILES_OF_MODELS, folder=ROOT, COPJM_CACHE=tmp_path).stdout.split() == ["5", "5", "6"]


def test_the_next_place_serves_when_the_first_cannot_and_an_edit_anywhere_is_noticed(source, unwritable, tmp_path):
    places = {"COPJM_CACHE": unwritable, "XDG_CACHE_HOME": tmp_path / "home"}
    assert [added(source, **places), added(source, **places)] == ["1.0 compiled\n", "1.0 loaded\n"]
    assert list((tmp_path / "home" / "copjm").rglob("*.nbc"))
    (source / "copjm/model/added.py").write_text("STEP = 2")
    assert added(source, **places) == "2.0 compiled\n"


def test_code_that_changed_in_mid_run_is_not_kept_for_the_old_source(source, tmp_path):
    edit = "import copjm.model.compiler.cache, pathlib; pathlib.Path('copjm/model/added.py').write_text('STEP = 2')"
    python(
        "-c",
        f"{edit}; TIMES, PLACE = (1,), 0{PROGRAM}",
        folder=source,
        PYTHONPATH=source,
        COPJM_CACHE=tmp_path / "cache",
    )
    (source / "copjm/model/added.py").write_text("STEP = 1")
    assert added(source, COPJM_CACHE=tmp_path / "cache") == "1.0 compiled\n"


def test_kernels_that_different_processes_compiled_are_not_mistaken_for_each_other(source, tmp_path):
    runs = [added(source, times, COPJM_CACHE=tmp_path / "cache") for times in ((1,), (10,), (1, 10))]
    assert runs == ["1.0 compiled\n", "10.0 compiled\n", "11.0 loaded\n"]


def test_an_index_outside_an_array_stops_a_kernel_that_checks(source, tmp_path):
    with pytest.raises(subprocess.CalledProcessError) as stopped:
        added(source, place=1, NUMBA_BOUNDSCHECK=1, COPJM_CACHE=tmp_path / "cache")
    assert stopped.value.returncode < 0  # a signal, and no exception


@pytest.fixture
def find(monkeypatch, tmp_path):
    monkeypatch.setenv("COPJM_CACHE", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return cache.cache_folder.__wrapped__


def test_places_are_tried_in_order_and_passing_over_the_chosen_one_is_said(
    find, monkeypatch, tmp_path, unwritable, caplog
):
    assert find().parent == tmp_path / "chosen"
    assert not caplog.text
    monkeypatch.setenv("COPJM_CACHE", str(unwritable))
    assert find().parent == tmp_path / "home" / "copjm"
    assert f"{unwritable} (COPJM_CACHE) cannot be made" in caplog.text
    monkeypatch.setenv("XDG_CACHE_HOME", str(unwritable))
    assert find().parent.parent == tmp_path
    monkeypatch.setattr("tempfile.tempdir", str(unwritable))
    assert find() is None
    assert "every run compiles again. Set COPJM_CACHE" in caplog.text


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
@pytest.mark.parametrize("part", ["root", "folder"])
def test_a_folder_that_others_can_write_to_is_passed_over(find, tmp_path, caplog, part, mode):
    folder = find()
    shared = folder if part == "folder" else folder.parent
    shared.chmod(mode)
    assert find().parent == find().parent == tmp_path / "home" / "copjm"
    assert caplog.text.count("other users can write to it") == 1
    shared.chmod(0o755)
    assert find() == folder


def test_a_lax_umask_leaves_nothing_open_and_gives_no_warning(find, monkeypatch, tmp_path, caplog):
    monkeypatch.delenv("COPJM_CACHE")
    usual = os.umask(0o002)
    try:
        (tmp_path / "home" / "copjm").mkdir(parents=True)
        files = cache.CodeFiles(find(), "kernel")
        files.save("key", b"code")
    finally:
        os.umask(usual)
    assert files.load("key") == b"code"
    assert not [path for path in (tmp_path / "home").glob("*/**/*") if path.stat().st_mode & 0o022]
    assert not caplog.text


@pytest.mark.parametrize("fault", ["owner", "open file", "open folder", "link"])
def test_a_file_that_another_user_could_have_written_is_never_unpickled(tmp_path, monkeypatch, fault):
    files = cache.CodeFiles(tmp_path, "kernel")
    files.save("key", b"code")
    (path,) = tmp_path.iterdir()
    assert files.load("key") == b"code"
    if fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: path.stat().st_uid + 1)
    elif fault == "link":
        path.symlink_to(path.rename(tmp_path / "elsewhere"))
    else:
        (path if fault == "open file" else tmp_path).chmod(0o770)
    monkeypatch.setattr(cache.pickle, "loads", lambda _: pytest.fail("unpickled"))
    assert files.load_overload("key", None) is None


def test_workers_do_not_repeat_the_warning(tmp_path, unwritable):
    look = "from copjm.model.compiler.cache import cache_folder; cache_folder()"
    script = (
        f"from copjm.parallel import results_of\n{look}\n"
        f"with results_of(exec, [{look!r}] * 2, 2) as done: print(len(list(done)))"
    )
    done = python("-c", script, folder=tmp_path, COPJM_CACHE=unwritable)
    assert (done.stdout, done.stderr.count("(COPJM_CACHE) cannot be made")) == ("2\n", 1)
