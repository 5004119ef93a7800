"""The built-in methods beside the regular joint model, and the search for a number of subjects."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from bench_tools import in_turns, show

import copjm
from copjm.config.candidates import COMPARATORS
from copjm.config.loading import parse_config
from copjm.data.cohort import Cohort
from copjm.estimation.candidates import Fitters, Model
from copjm.study.design.grid import Cell, Study

DEMO = Path(__file__).resolve().parents[1] / "configs" / "demo.yaml"


def comparators() -> None:
    candidates = {"GJM-4": None, "RJM-value": {"family": "independence", "association": "value"}}
    candidates |= {name: {"method": name} for name in COMPARATORS}
    (paper,) = Study(parse_config({"extends": str(DEMO), "candidates": candidates})).cells()
    rows = []
    for subjects, data_sets in ((200, 20), (1000, 5), (5000, 2)):
        cell = paper.with_subjects(subjects)
        cohorts = [cell.draw(replicate)[0] for replicate in range(1, data_sets + 1)]
        timings = [in_turns(*(partial(fit, cell, model, each) for model in cell.candidates)) for each in cohorts]
        rows.append((subjects, *np.median(timings, axis=0)))
    headers = ["Subjects", "RJM, ms", *(f"{model.name}, x" for model in paper.candidates[1:])]
    show("One core, 21 visits: from a drawn data set to standard errors", headers, rows)


def fit(cell: Cell, model: Model, cohort: Cohort) -> None:
    fitters = Fitters(cohort, cell.options)
    found = fitters.compare(model) if model.method else fitters.of(model).fit(model.request)
    assert np.isfinite(found.standard_errors).all()
    assert found.converged


def power() -> None:
    """With effects for which the answer is near the paper's 200 subjects."""
    rows = []
    for asked, changes in (
        ({"parameter": "surv.x2"}, {"truth": {"survival": {"x2": -0.5}}}),
        ({"test": "lr"}, {"cases": {"case1": {"tau": 0.14}}}),
    ):
        config = {"extends": str(DEMO), "simulation": changes}
        with tempfile.TemporaryDirectory() as out:
            started = time.perf_counter()
            found = copjm.power(config, out, candidate="GJM-4", jobs=2, **asked).iloc[0]
            rows.append((*found[["tested", "subjects", "lower", "upper", "replicates"]], time.perf_counter() - started))
    show("copjm power for GJM-4, with 2 jobs", ["Test", "Subjects", "Lower", "Upper", "Replicates", "s"], rows)
