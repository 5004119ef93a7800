from pathlib import Path

import pandas as pd
import pytest

import copjm


@pytest.fixture(scope="session")
def pbc_path():
    return Path(copjm.__file__).parent / "templates" / "pbc.csv"


@pytest.fixture(scope="session")
def pbc(pbc_path):
    return pd.read_csv(pbc_path)
