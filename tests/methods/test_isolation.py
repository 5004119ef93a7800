"""A method that crashes, exits or hangs fails on that data set alone."""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pytest

import copjm as api
from copjm import parallel
from copjm.methods import calling
from copjm.methods.calling import Method, running
from tests.study.small import copjm, frame_of_fits, heed_signals, study, write_study

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and /proc")

PATIENCE = 120  # seconds; only a hang reaches it
CHANGES = {"candidates": {"Mine": {"method": "mine"}}, "simulation.scenarios.late": None, "simulation.subjects": 10}
SOURCE = """
import ctypes, faulthandler, os, subprocess

def mine(data):
    os.write(1, b"from compiled code")
    faulthandler.disable()
    match {firsts}.index(data.y[0]):
        case 0: ctypes.string_at(0)
        case 2: os._exit(0)
        case 3: subprocess.run(["sleep", "1000"])
    return [("x", data.y[0], 1)]
"""


def apply(function, seconds=PATIENCE):
    with running([method := Method(function, "code", time_limit=seconds)]):
        return method.apply(None, np.random.SeedSequence(0))


def has_ended(pid):
    for _ in range(100 * PATIENCE):
        try:
            with open(f"/proc/{pid}/stat") as file:  # noqa: PTH123
                if file.read().split()[2] == "Z":
                    return True
        except (FileNotFoundError, ProcessLookupError):
            return True
        time.sleep(0.01)
    return False


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.long)])
def test_a_study_goes_on(tmp_path, monkeypatch, capfd, jobs):
    monkeypatch.setattr(parallel, "_WORTH_WORKERS", 0)
    config = write_study(tmp_path / "s.yaml", CHANGES | {"simulation.replicates": 5, "fit.time_limit": jobs**2})
    firsts = [float(api.simulate(config, k)["y"][0]) for k in range(1, 6)]
    (tmp_path / "m.py").write_text(SOURCE.format(firsts=firsts))
    command = "fit", config, "--methods", tmp_path / "m.py", "--out", tmp_path / "out", "--jobs", jobs
    copjm(*command)
    found = frame_of_fits(tmp_path / "out")
    assert found["cause"].fillna("").tolist() == ["crash", "", "crash", "time_limit", ""]
    assert "signal 11, Segmentation fault" in found["reason"][0]
    assert "exit status 0" in found["reason"][2]
    assert [each[0] for each in found["estimate"].dropna()] == [firsts[1], firsts[4]]
    assert "compiled" not in capfd.readouterr().out


def test_a_longer_limit_mends_a_fit_that_was_stopped(tmp_path):
    (tmp_path / "m.py").write_text("import time\ndef mine(data): return time.sleep(0.5) or [('x', 1, 1)]")
    flags = "--methods", tmp_path / "m.py", "--out", tmp_path / "out", "--replicates", 1, "--jobs", 1
    copjm("fit", write_study(tmp_path / "s.yaml", CHANGES | {"fit.time_limit": 0.1}), *flags)
    assert "raise fit.time_limit, and fit again with --retry-failed" in frame_of_fits(tmp_path / "out")["reason"][0]
    copjm("fit", write_study(tmp_path / "s.yaml", CHANGES | {"fit.time_limit": PATIENCE}), *flags, "--retry-failed")
    assert frame_of_fits(tmp_path / "out")["status"].tolist() == ["converged"]


@pytest.mark.parametrize(
    ("mine", "options", "reason"),
    [
        (lambda _: (faulthandler.disable(), ctypes.string_at(0)), {}, "Segmentation fault"),
        (lambda _: os.kill(os.getpid(), signal.SIGKILL), {}, "signal 9"),
        (lambda _: input(), {}, "EOFError"),
        (lambda _: 9**9**9, {"time_limit": 0.2}, "stopped after 0.2 s"),  # it never lets another thread run
    ],
)
def test_a_real_data_set(mine, options, reason):
    columns = {"id": "id", "time": "time", "end": "end", "status": "status", "events": [1], "hazard": {"pieces": 1}}
    fit = api.fit(api.simulate(study(CHANGES)), "y ~ time", method="mine", methods={"mine": mine}, **columns, **options)
    assert not fit.converged
    assert reason in fit.reason


def test_closures_that_cannot_be_pickled_work_and_keep_their_state(tmp_path):
    lock, calls, before = threading.Lock(), [], multiprocessing.active_children()

    def mine(_):
        with lock:
            calls.append(1)
        return [("calls", len(calls), 1)]

    summary = api.run(study(CHANGES), tmp_path, methods={"mine": mine}, jobs=1, figures=False)
    assert summary["performance"]["mean"].tolist() == [2.5]
    assert set(multiprocessing.active_children()) <= set(before)


def test_a_stopped_method_leaves_no_program_running(tmp_path):
    def mine(_):
        (tmp_path / "pid").write_text(str((program := subprocess.Popen(["sleep", "1000"])).pid))
        os._exit(program.poll() or 3)

    assert "exit status 3" in apply(mine).reason
    assert has_ended((tmp_path / "pid").read_text())


def test_a_schedulers_signal_is_no_failure_of_the_method():
    assert apply(lambda _: os.kill(os.getpid(), signal.SIGTERM) or [("x", 1, 1)]).converged


@pytest.mark.long
def test_a_method_may_use_workers_of_its_own():
    def mine(_):
        with multiprocessing.Pool(1) as pool:
            return [("x", sum(joblib.Parallel(2)(joblib.delayed(abs)(k) for k in pool.map(abs, [-1, -2]))), 1)]

    mine(None)  # as one tries it in a notebook first
    assert apply(mine).estimates.tolist() == [3]


@pytest.mark.long
def test_where_there_is_no_fork(tmp_path, monkeypatch):
    monkeypatch.setattr(calling, "_HANG_IF_FORKED", ("numpy",))
    value, lock = 7, threading.Lock()
    assert apply(lambda _: [("x", value, 1)]).estimates.tolist() == [7]
    assert "exit status 4" in apply(lambda _: os._exit(4)).reason
    options = {"methods": {"mine": lambda _: [("x", int(lock.locked()), 1)]}, "jobs": 1, "figures": False}
    with pytest.raises(api.ConfigError, match="time_limit to none"):
        api.run(study(CHANGES), tmp_path, **options)
    assert api.run(study(CHANGES | {"fit.time_limit": "none"}), tmp_path, **options)["status"]["done"].sum() == 4


@pytest.mark.long
@pytest.mark.parametrize("jobs", ["1", "2"])
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_hanging_method_ends_with_copjm_and_is_no_result(tmp_path, name, jobs):
    (tmp_path / "m.py").write_text("import os, time\ndef mine(data): print(os.getpid()); time.sleep(1000)")
    config = write_study(tmp_path / "s.yaml", CHANGES | {"simulation.replicates": 20})
    command = [sys.executable, "-m", "copjm", "fit", config, "--methods", "m.py", "--out", "out", "--jobs", jobs]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=heed_signals) as process:
        child = next(line.strip() for line in process.stderr if line.strip().isdecimal())
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]
    assert has_ended(child)
    assert not list((tmp_path / "out").glob("fits/*.parquet"))
