import os
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def private_cluster():
    """These tests cancel jobs, so they must never meet a cluster that people use."""
    settings = Path(os.environ.get("SLURM_CONF", ""))
    if not (settings.is_file() and "ClusterName=copjm\n" in settings.read_text()):
        pytest.fail("These tests need the private cluster that `make test-slurm` starts.")
