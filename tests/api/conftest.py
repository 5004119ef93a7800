from pathlib import Path

import pandas as pd
import pytest

import copjm


@pytest.fixture(scope="session")
def pbc():
    return pd.read_csv(Path(copjm.__file__).parent / "templates" / "pbc.csv", dtype={"id": str})


@pytest.fixture(scope="session")
def fit_pbc(pbc):
    def fit(data=pbc, longitudinal="log(bili) ~ time + sex + age", survival="~ sex + age", **keys):
        keys = {"end": "years", "events": ["dead", "transplant"], "tau": {"basis": 2}, "jobs": 1} | keys
        return copjm.fit(data, longitudinal, survival, **keys)

    return fit


@pytest.fixture(scope="session")
def model(fit_pbc):
    return fit_pbc(hazard={"pieces": 2})
