"""Imports, --replace and --redo happen whole or not at all, wherever a kill lands, and a merge does not undo them."""

import itertools
import os
import shutil

import pandas as pd
import pytest

import copjm as api
from copjm.store.folder import Folder
from copjm.store.rows import stored_fits
from copjm.study.cluster.merging import merge
from tests.study.small import contents, copjm, study

CONFIG = study({"candidates": {"Mine": {"method": "mine"}}, "simulation.subjects": 5, "fit.time_limit": "none"})


class Killed(BaseException):
    pass


def estimates(value, candidates="AB", replicates=(1, 2)):
    keys = itertools.product(["yearly", "late"], replicates, candidates)
    return pd.DataFrame(keys, columns=["scenario", "replicate", "candidate"]).assign(
        parameter="x", estimate=value, se=1
    )


def run(out, value, **options):
    """The method reads its value from outside its code, as from a file, so only --redo tells of a change."""
    os.environ["COPJM_TEST_VALUE"] = str(value)
    try:
        api.run(CONFIG, out, methods={"mine": mine}, jobs=1, figures=False, **options)
    finally:
        del os.environ["COPJM_TEST_VALUE"]


def mine(_):
    return [("x", float(os.getenv("COPJM_TEST_VALUE")), 1)]


def values(out):
    """For each candidate, all of its estimates."""
    found, fits = {}, stored_fits(Folder(out))
    for group in fits.groups:
        found.setdefault(group[-1], []).extend(each[0] for each in fits.read(group)["estimate"].to_pylist())
    return found


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    run(out := tmp_path_factory.mktemp("source"), 1)
    api.import_estimates(out, estimates(1, "ABC", [1, 2]))
    api.import_estimates(out, estimates(1, "AB", [3, 4]))
    return out


def after_each_kill(source, home, monkeypatch, command):
    """Yields the folder after a kill at each rename or deletion in turn. From then on no file changes, as in a kill."""
    for lasts in itertools.count():
        out, changes = shutil.copytree(source, home / str(lasts)), itertools.count()

        def mortal(change, lasts=lasts, changes=changes):
            def changed(*arguments, **options):
                if next(changes) >= lasts:
                    raise Killed
                return change(*arguments, **options)

            return changed

        with monkeypatch.context() as patch:
            for name in ("replace", "unlink"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            try:
                command(out)
                return
            except Killed:
                pass
        yield out


BEFORE = {"Mine": [1] * 8, "A": [1] * 8, "B": [1] * 8, "C": [1] * 4}


@pytest.mark.parametrize(
    ("candidates", "replace", "changes"),
    [("AB", True, {"A": [2] * 4, "B": [2] * 4}), ("DE", False, {"D": [2] * 4, "E": [2] * 4})],
)
def test_a_killed_import_is_whole_or_absent(source, tmp_path, monkeypatch, candidates, replace, changes):
    def command(out):
        api.import_estimates(out, estimates(2, candidates), replace=replace)

    found = [values(out) for out in after_each_kill(source, tmp_path, monkeypatch, command)]
    assert all(each in (BEFORE, BEFORE | changes) for each in found)
    assert (found[0], found[-1]) == (BEFORE, BEFORE | changes)


def test_a_killed_redo_leaves_no_old_fit_beside_a_new_one(tmp_path, monkeypatch):
    for replicates in (2, 4):  # in two files
        run(tmp_path / "old", 1, replicates=replicates)
    found = []
    for out in after_each_kill(tmp_path / "old", tmp_path, monkeypatch, lambda out: run(out, 2, redo="Mine")):
        found.append(values(out).get("Mine", []))
        if 2 in found[-1]:
            break
    assert {tuple(each) for each in found} == {(1,) * 8, (), (2,) * 8}


def test_a_merge_brings_back_nothing_that_was_replaced(source, tmp_path, monkeypatch):
    new = shutil.copytree(source, tmp_path / "new")
    api.import_estimates(new, estimates(5, "A"), replace=True)
    api.import_estimates(new, estimates(2, "A"), replace=True)
    run(new, 2, redo="Mine")
    after = BEFORE | {"A": [2] * 4, "Mine": [2] * 8}
    merge(Folder(new), [Folder(source)])
    assert values(new) == after
    assert merge(Folder(new), [Folder(source)]) == 0
    found = []
    for out in after_each_kill(source, tmp_path, monkeypatch, lambda out: merge(Folder(out), [Folder(new)])):
        found.append(values(out))
    assert all(len(set(own)) == 1 for each in found for own in each.values())
    assert found[-1] == after


def test_a_merge_refuses_two_imports_that_disagree(source, tmp_path):
    first, same, other = (shutil.copytree(source, tmp_path / name) for name in ("first", "same", "other"))
    for out, value in ((first, 3), (same, 3), (other, 4)):
        api.import_estimates(out, estimates(value, "D"))
    copjm("merge", first, same)
    before = contents(first)
    assert "--replace" in copjm("merge", first, other, status=2).stderr
    assert contents(first) == before
    api.import_estimates(other, estimates(3, "D"), replace=True)
    copjm("merge", first, other)
    assert values(first) == BEFORE | {"D": [3] * 4}
