import shutil

from copjm.study.running import fits as fitting
from tests.study.small import copjm, fits


def test_a_task_carries_its_stored_data_sets(small, serial, tmp_path, monkeypatch):
    out, fit_batch = tmp_path / "out", fitting.fit_batch
    copjm("simulate", small, "--out", out, "--jobs", 1)

    def without_the_disk(batch):
        shutil.move(out, away := tmp_path / "away")
        rows = fit_batch(batch)
        shutil.move(away, out)
        return rows

    monkeypatch.setattr(fitting, "fit_batch", without_the_disk)
    monkeypatch.setattr(fitting.Cell, "draw", None)
    copjm("fit", small, "--out", out, "--jobs", 1)
    assert fits(out) == fits(serial)
