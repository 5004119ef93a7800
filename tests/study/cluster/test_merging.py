import shutil
from pathlib import Path

import copjm as package
from copjm.config.loading import load_config
from copjm.store.folder import Folder
from copjm.store.rows import fit_writer, stored_fits
from tests.study.small import FITS, PREDICTION, contents, copjm, counts, fits, grades, write_study


def test_shards_from_two_machines_make_the_serial_result_and_a_repeat_changes_nothing(finished, tmp_path):
    config = write_study(tmp_path / "study.yaml", {"prediction": PREDICTION})
    out, one, two = (tmp_path / name for name in ("out", "one", "two"))
    copjm("simulate", config, "--out", one, "--shard", "1/2")
    copjm("fit", config, "--out", one, "--shard", "1/2")
    copjm("fit", config, "--out", two, "--shard", "2/2")
    copjm("fit", config, "--out", finished)
    sources = contents(one), contents(two)

    copjm("merge", out, one, two)
    assert (fits(out), grades(out), counts(out)) == (fits(finished), grades(finished), (FITS, 0, 0))
    assert contents(out / "data") == contents(one / "data") != {}
    merged = contents(out)
    assert "already" in copjm("merge", out, two, out, one).stderr
    assert (contents(out), contents(one), contents(two)) == (merged, *sources)


def test_folders_may_hold_different_candidates_and_the_same_fits(finished, tmp_path):
    changes = {"candidates.GJM": None, "candidates.FJM": {"family": "frank", "tau": {"basis": 1}}}
    copjm("fit", write_study(tmp_path / "other.yaml", changes), "--out", tmp_path / "other")
    copjm("merge", finished, tmp_path / "other")
    assert sum(counts(finished)) == len(fits(finished)) == FITS + 8


def test_a_copy_taken_during_a_run_never_replaces_a_later_one(small, serial, tmp_path):
    early, late, out = (tmp_path / name for name in ("early", "late", "out"))
    Folder(late).admit(load_config(small))
    reader = stored_fits(Folder(serial))
    with fit_writer(Folder(late)) as writer:
        for group in reader.groups:
            writer.add_table(group, reader.read(group))
            if not early.exists():
                writer.save()
                shutil.copytree(late, early)
    done = []
    for source in (early, late, early):
        copjm("merge", out, source)
        done.append(counts(out)[0])
    assert done == [4, FITS, FITS]


def test_another_design_is_refused_before_anything_changes(serial, finished, tmp_path):
    other = tmp_path / "other"
    copjm("fit", write_study(tmp_path / "other.yaml", {"simulation.seed": 2}), "--out", other, "--replicates", 1)
    said = copjm("merge", tmp_path / "out", serial, other, status=2).stderr
    assert f"simulation.seed is 1 in {serial}, and 2 in {other}" in said
    assert not (tmp_path / "out").exists()
    assert "simulation.seed" in copjm("merge", finished, other, status=2).stderr
    assert contents(finished) == contents(serial)


def test_only_the_folders_of_studies_are_merged(serial, tmp_path):
    assert "holds no copjm results" in copjm("merge", tmp_path / "out", serial, tmp_path / "absent", status=1).stderr
    Folder(tmp_path / "pbc").admit(load_config(Path(package.__file__).parent / "templates" / "pbc.yaml"))
    assert "Only a study's" in copjm("merge", tmp_path / "out", tmp_path / "pbc", status=2).stderr
    assert not (tmp_path / "out").exists()
