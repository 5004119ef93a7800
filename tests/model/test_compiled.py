"""The disk cache. A copy of `compiled.py` beside a tiny kernel stands in for the model, which is slow to compile."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from copjm.model import compiled
from copjm.model.copulas import Copula
from tests.model.cases import awkward_model, likelihood_of

CALLEE = "from compiled import step\n@step\ndef inner(x):\n    return x + {}\n"
CALLER = """
from callee import inner
from compiled import kernel
@kernel
def outer(x):
    return inner(x)
print(outer(1), "compiled" if outer.stats.cache_misses else "loaded")
"""
OTHER_MODEL = """
from copjm.model.copulas import Copula
from copjm.model.likelihood.kernel import loglik_kernel
from tests.model.cases import awkward_model, likelihood_of
matrices, spec, parameters = awkward_model(Copula("t", 3), "spline3")
likelihood_of(matrices, spec).evaluate(spec.blocks(matrices).theta(parameters), 5)
print(loglik_kernel.stats.cache_hits.total(), loglik_kernel.stats.cache_misses.total())
"""


def python(*arguments, folder, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(
        [sys.executable, "-B", *arguments], cwd=folder, env=environment, capture_output=True, text=True, check=True
    )


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    folder.mkdir()
    shutil.copy(compiled.__file__, folder)
    (folder / "callee.py").write_text(CALLEE.format(1))
    (folder / "caller.py").write_text(CALLER)
    return folder


@pytest.fixture
def unwritable(tmp_path):
    """Below a file, where not even root can write."""
    (tmp_path / "file").touch()
    return tmp_path / "file" / "cache"


def test_a_second_process_compiles_nothing_even_for_another_model():
    matrices, spec, parameters = awkward_model(Copula())
    likelihood_of(matrices, spec).evaluate(spec.blocks(matrices).theta(parameters), 3)
    assert python("-c", OTHER_MODEL, folder=Path(__file__).parents[2]).stdout.split() == ["1", "0"]


def test_the_next_place_serves_when_the_first_cannot_and_an_edited_callee_is_noticed(source, unwritable, tmp_path):
    def run():
        return python("caller.py", folder=source, COPJM_CACHE=unwritable, XDG_CACHE_HOME=tmp_path / "home").stdout

    assert [run(), run()] == ["2 compiled\n", "2 loaded\n"]
    assert list((tmp_path / "home" / "copjm").rglob("*.nbc"))
    (source / "callee.py").write_text(CALLEE.format(2))
    assert run() == "3 compiled\n"


@pytest.fixture
def find(monkeypatch, tmp_path):
    monkeypatch.setenv("COPJM_CACHE", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return compiled.cache_folder.__wrapped__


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
        files = compiled._CodeFiles(find(), "kernel")
        files.save("key", b"code")
    finally:
        os.umask(usual)
    assert files.load("key") == b"code"
    assert not [path for path in (tmp_path / "home").glob("*/**/*") if path.stat().st_mode & 0o022]
    assert not caplog.text


@pytest.mark.parametrize("fault", ["owner", "open file", "open folder", "link"])
def test_a_file_that_another_user_could_have_written_is_never_unpickled(tmp_path, monkeypatch, fault):
    files = compiled._CodeFiles(tmp_path, "kernel")
    files.save("key", b"code")
    (path,) = tmp_path.iterdir()
    assert files.load("key") == b"code"
    if fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: path.stat().st_uid + 1)
    elif fault == "link":
        path.symlink_to(path.rename(tmp_path / "elsewhere"))
    else:
        (path if fault == "open file" else tmp_path).chmod(0o770)
    monkeypatch.setattr(compiled.pickle, "loads", lambda _: pytest.fail("unpickled"))
    assert files.load("key") is None


def test_workers_do_not_repeat_the_warning(tmp_path, unwritable):
    script = (
        "import copjm.model.likelihood.terms; from copjm.parallel import results_of\n"
        "with results_of(exec, ['import copjm.model.likelihood.terms'] * 2, 2) as done: print(len(list(done)))"
    )
    done = python("-c", script, folder=tmp_path, COPJM_CACHE=unwritable)
    assert (done.stdout, done.stderr.count("(COPJM_CACHE) cannot be made")) == ("2\n", 1)


@pytest.mark.parametrize(
    "removal",
    [
        "del numba.core.codegen.get_host_cpu_features",
        "del numba.core.caching.IndexDataCacheFile.load",
        "del numba.core.dispatcher.Dispatcher.enable_caching, numba.core.cpu._options_mixin._nrt",
    ],
)
def test_a_numba_without_the_private_parts_compiles_plainly(source, tmp_path, removal):
    script = f"import numba; numba.njit(lambda: 0)(); {removal}; import caller"
    done = python("-c", script, folder=source, COPJM_CACHE=tmp_path / "cache")
    assert (done.stdout, done.stderr.count("every run compiles again")) == ("2 compiled\n", 1)
    assert not list(tmp_path.rglob("*.nb[ci]"))


COUNTED = """
import collections, os, sys, numba, numpy as np
from copjm.model.simd.lanes import as_lanes, lane_zeros
record = collections.namedtuple("Record", "whole real")(np.arange(3), lane_zeros(2))
kept = numba.typed.List([np.arange(1)])
keep = numba.njit(lambda record, kept: kept.append(as_lanes(record).whole[:]))
before = sys.getrefcount(record.whole)
keep(record, kept)
print(sys.getrefcount(record.whole) - before, flush=True)
os._exit(0)
"""


def test_a_view_holds_its_arrays_under_the_reference_counting_of_plain_compilation(tmp_path):
    assert python("-c", COUNTED, folder=tmp_path).stdout == "1\n"
