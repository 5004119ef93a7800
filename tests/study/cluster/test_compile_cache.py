"""Many tasks and one empty cache. A tiny kernel stands in for the model."""

import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding
import pytest

from copjm.model.compiler.cache import CodeFiles

# LLVM calls a CPU that is newer than itself "generic".
OTHER_CPU = "x86-64" if llvmlite.binding.get_host_cpu_name() == "generic" else "generic"
# The tasks wait for each other after compiling, so that all write to the cache at the same moment.
TASK = """
import os, sys, time
from typing import NamedTuple
from numba.core import event
from copjm.model.compiler.tracing import Lanes1, Packed, kernel, lanes_of_zeros
from copjm.model.compiler.vector import DOUBLE

class Result(NamedTuple):
    values: Lanes1

def put_twice(x: float, result: Result):
    result.values[0] = x + x

def double(x):
    kernel(put_twice, DOUBLE, x)(Packed(result := Result(lanes_of_zeros(1))))
    return int(result.values.max())

class Barrier(event.Listener):
    compiled = 0
    def on_start(self, _):
        pass
    def on_end(self, happened):
        if happened.data["name"].startswith("nopython_backend"):
            Barrier.compiled += 1
            open(f"ready-{os.getpid()}", "w").close()
            while sum(name.startswith("ready-") for name in os.listdir()) < int(sys.argv[1]):
                time.sleep(0.001)

event.register("numba:run_pass", Barrier())
print(*[double(float(text)) for text in sys.argv[2:]], Barrier.compiled)
"""


@pytest.fixture
def tasks(tmp_path):
    (tmp_path / "task.py").write_text(TASK)

    def run(*each):
        """Each task is a CPU's name and the kernels' settings. It prints the results, and how often it compiled."""
        started = [
            subprocess.Popen(
                [sys.executable, "-B", "task.py", str(len(each)), *arguments],
                cwd=tmp_path,
                env=os.environ | {"COPJM_CACHE": str(tmp_path / "cache")} | ({"NUMBA_CPU_NAME": cpu} if cpu else {}),
                stdout=subprocess.PIPE,
                text=True,
            )
            for cpu, *arguments in each
        ]
        try:
            return [process.communicate(timeout=120)[0].strip() for process in started]
        finally:
            for process in started:
                process.kill()

    return run


def test_unlike_cpus_and_settings_at_once_each_get_their_own_code(tasks, tmp_path):
    assert tasks(("", "1"), ("", "1"), ("", "1.5"), (OTHER_CPU, "1")) == ["2 1", "2 1", "3 1", "2 1"]
    assert sorted(len(list(folder.glob("*.nbc"))) for folder in (tmp_path / "cache").iterdir()) == [1, 2]
    assert tasks(("", "1", "1.5"), (OTHER_CPU, "1")) == ["2 3 0", "2 0"]


def test_a_file_that_a_crash_cut_short_is_a_miss(tmp_path):
    files = CodeFiles(tmp_path, "kernel")
    files.save("key", b"code")
    assert (files.load("key"), files.load("other")) == (b"code", None)
    (path,) = tmp_path.iterdir()
    for content in (path.read_bytes()[:-1], b""):
        path.write_bytes(content)
        assert files.load("key") is None


def test_a_full_cache_is_a_warning(tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError(122, "Disk quota exceeded")

    monkeypatch.setattr(Path, "replace", full)
    CodeFiles(tmp_path, "kernel").save("key", b"code")
    assert "Disk quota exceeded. Set COPJM_CACHE" in caplog.text
    assert not list(tmp_path.iterdir())
