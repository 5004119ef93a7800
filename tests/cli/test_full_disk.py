"""Output that a full disk cuts short is an error, however Python buffers it."""

import os
import subprocess
import sys

import pytest

resource = pytest.importorskip("resource")


@pytest.mark.parametrize(
    ("command", "unbuffered", "room"),
    [("export study.yaml --scenario late", "1", 1000), ("--version", "1", 3), ("export --help", "", 100)],
)
def test_output_that_is_cut_short(small, tmp_path, command, unbuffered, room):
    with (path := tmp_path / "printed").open("wb") as file:
        done = subprocess.run(
            [sys.executable, "-B", "-m", "copjm", *command.split()],
            stdout=file,
            stderr=subprocess.PIPE,
            text=True,
            cwd=small.parent,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
            check=False,
        )
    assert path.stat().st_size == room
    assert (done.returncode, done.stderr) == (1, "Error: output: File too large.\n")
