"""A family is one file and one line. The test is long because it runs a copy of the package."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import copjm
from tests.study.small import study

pytestmark = pytest.mark.long


def test_a_copy_of_a_family_under_a_new_name_draws_fits_and_reports(tmp_path, monkeypatch):
    copulas = shutil.copytree(Path(copjm.__file__).parent, tmp_path / "copjm") / "model" / "copulas"
    shutil.copy(copulas / "frank.py", copulas / "twin.py")
    registry = copulas / "__init__.py"
    registry.write_text(registry.read_text().replace('"frank": "frank",', '"frank": "frank", "twin": "twin",'))
    config = study() | {"candidates": {name: {"family": name} for name in ("frank", "twin")}}
    config["simulation"]["copulas"] = {"twin": {"family": "twin"}}
    (tmp_path / "study.yaml").write_text(json.dumps(config))
    monkeypatch.setenv("COPJM_CACHE", str(tmp_path / "cache"))
    subprocess.run([sys.executable, "-m", "copjm", "run", "study.yaml", "--out", "out"], cwd=tmp_path, check=True)
    means = pd.read_csv(tmp_path / "out/tables/performance.csv").groupby("candidate")["mean"].agg(list)
    assert means["twin"] == pytest.approx(means["frank"], rel=1e-9)  # the same arithmetic
