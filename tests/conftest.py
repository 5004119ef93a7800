import shutil

import pytest

from tests.study.small import copjm, write_study


@pytest.fixture(scope="session")
def serial(tmp_path_factory):
    """The small study, fitted by one worker. Not to be changed."""
    home = tmp_path_factory.mktemp("serial")
    copjm("fit", write_study(home / "study.yaml"), "--out", home / "out", "--jobs", 1)
    return home / "out"


@pytest.fixture
def small(tmp_path):
    return write_study(tmp_path / "study.yaml")


@pytest.fixture
def finished(serial, tmp_path):
    """A copy of `serial`."""
    return shutil.copytree(serial, tmp_path / "finished")
