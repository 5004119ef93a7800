"""Many tasks and one empty cache. A copy of `compiled.py` beside a tiny kernel stands in for the model."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import llvmlite.binding
import pytest

from copjm.model import compiled

# LLVM calls a CPU that is newer than itself "generic".
OTHER_CPU = "x86-64" if llvmlite.binding.get_host_cpu_name() == "generic" else "generic"
# The tasks wait for each other after compiling, so that all write to the cache at the same moment.
TASK = """
import os, sys, time
import numba
from numba.core import event
from compiled import kernel

@kernel
def double(x):
    return x + x

class Barrier(event.Listener):
    def on_start(self, _):
        pass
    def on_end(self, _):
        open(f"ready-{os.getpid()}", "w").close()
        while sum(name.startswith("ready-") for name in os.listdir()) < int(sys.argv[1]):
            time.sleep(0.001)

event.register("numba:compile", Barrier())
print(*(double(eval(text)) for text in sys.argv[2:]), double.stats.cache_misses.total())
"""


@pytest.fixture
def tasks(tmp_path):
    shutil.copy(compiled.__file__, tmp_path)
    (tmp_path / "task.py").write_text(TASK)

    def run(*each):
        """Each task is a CPU's name and the kernel's arguments. It prints the results, and how often it compiled."""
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


def test_unlike_cpus_and_signatures_at_once_each_get_their_own_code(tasks, tmp_path):
    assert tasks(("", "1"), ("", "1"), ("", "1.5"), (OTHER_CPU, "1")) == ["2 1", "2 1", "3.0 1", "2 1"]
    assert sorted(len(list(folder.glob("*.nbc"))) for folder in (tmp_path / "cache").iterdir()) == [1, 2]
    assert tasks(("", "1", "1.5"), (OTHER_CPU, "1")) == ["2 3.0 0", "2 0"]


def test_a_file_that_a_crash_cut_short_is_a_miss(tmp_path):
    files = compiled._CodeFiles(tmp_path, "kernel")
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
    compiled._CodeFiles(tmp_path, "kernel").save("key", b"code")
    assert "Disk quota exceeded. Set COPJM_CACHE" in caplog.text
    assert not list(tmp_path.iterdir())
