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
from copjm.model.likelihood.sweep import sweep
from tests.model.cases import awkward_model, likelihood_of
sample, structure, parameters = awkward_model(Copula("t", 3), "spline3")
likelihood_of(sample, structure).evaluate(parameters.theta(), 5)
print(sweep.stats.cache_hits.total(), sweep.stats.cache_misses.total())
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
    sample, structure, parameters = awkward_model(Copula())
    likelihood_of(sample, structure).evaluate(parameters.theta(), 3)
    assert python("-c", OTHER_MODEL, folder=Path(__file__).parents[2]).stdout.split() == ["1", "0"]


def test_the_next_place_serves_when_the_first_cannot_and_an_edited_callee_is_noticed(source, unwritable, tmp_path):
    def run():
        return python("caller.py", folder=source, COPJM_CACHE=unwritable, XDG_CACHE_HOME=tmp_path / "home").stdout

    assert [run(), run()] == ["2 compiled\n", "2 loaded\n"]
    assert list((tmp_path / "home" / "copjm").rglob("*.nbc"))
    (source / "callee.py").write_text(CALLEE.format(2))
    assert run() == "3 compiled\n"


def test_places_are_tried_in_order_and_having_none_is_a_warning(monkeypatch, tmp_path, unwritable, caplog):
    find = compiled.cache_folder.__wrapped__
    monkeypatch.setenv("COPJM_CACHE", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert find().parent == tmp_path / "chosen"
    monkeypatch.setenv("COPJM_CACHE", str(unwritable))
    assert find().parent == tmp_path / "home" / "copjm"
    monkeypatch.setenv("XDG_CACHE_HOME", str(unwritable))
    assert find().parent.parent == tmp_path
    assert not caplog.text
    monkeypatch.setattr("tempfile.tempdir", str(unwritable))
    assert find() is None
    assert "COPJM_CACHE" in caplog.text
