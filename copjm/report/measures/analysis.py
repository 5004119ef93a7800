"""A real data set's tables, for all of its candidates."""

import pandas as pd

from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import FittedModel
from copjm.report.measures import fitted as of_one
from copjm.report.measures.validated import validation_tables
from copjm.store.folder import Folder


def analysis_tables(folder: Folder, models: list[FittedModel]) -> dict[str, pd.DataFrame]:
    """A fit that failed has its reason in `criteria`, and otherwise only its score test, which does not need it."""
    good = [fitted for fitted in models if fitted.fit.converged]
    with_tau = [fitted for fitted in good if fitted.fit.spec.tau.size]
    diagnostics = {fitted.name: found for fitted in good if (found := Diagnostics.load(folder, fitted.name))}
    parts = {
        "coefficients": map(of_one.coefficients, good),
        "criteria": map(of_one.criteria, models),
        "tau": map(of_one.tau, with_tau),
        "independence": map(of_one.independence, models),
        "mean": map(of_one.mean, good),
        "hazard": map(of_one.hazard, good),
        "subjects": (_named(name, found.subjects) for name, found in diagnostics.items()),
        "residuals": (_named(name, found.visits) for name, found in diagnostics.items()),
    }
    frames = {name: [frame for frame in each if len(frame)] for name, each in parts.items()}
    tables = {name: pd.concat(each, ignore_index=True) for name, each in frames.items() if each}
    return tables | validation_tables(folder, [fitted.name for fitted in good])


def _named(candidate: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(candidate=candidate)[["candidate", *frame.columns]]
