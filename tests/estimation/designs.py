"""The paper's cells and its PBC analysis, ready to fit."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from copjm.analysis.analysis import Analysis
from copjm.config.loading import load_config
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import CauseRequest, ModelRequest
from copjm.model.spec import MarkerSpec
from copjm.study.design.grid import CellKey, Study

CONFIGS = Path(__file__).parents[2] / "configs"
# In the recovery study: each copula that draws data, and the candidate of the same family.
OWN_FAMILY = {
    "independence": "RJM",
    "gaussian": "GJM-2",
    "t6.5": "T6.5JM-2",
    "clayton": "Clayton-2",
    "frank": "Frank-2",
}


@cache
def study(name):
    return Study(load_config(CONFIGS / f"{name}.yaml"))


def cell_of(name, key):
    return study(name).cell(CellKey(*key.split("/")))


def matrices_of(cell, replicate=1, subjects=None):
    if subjects:
        cell = replace(cell, generator=replace(cell.generator, trial=replace(cell.generator.trial, subjects=subjects)))
    return cell.generator.design.matrices(cell.draw(replicate)[0])


def fitted(matrices, request, **options):
    return Fitter(matrices, request, Options(**options)).fit(request)


@cache
def pbc():
    return Analysis(load_config(CONFIGS / "pbc.yaml"))


def one_cause(*cause, covariance="full", conditional=False, at_risk_from=0.0, **keys):
    """Returns the request for one marker and one cause, from the arguments of a `CauseRequest`."""
    return ModelRequest((MarkerSpec(),), (CauseRequest(*cause, **keys),), covariance, conditional, at_risk_from)


def with_tau(request, **changes):
    (cause,) = request.causes
    return replace(request, causes=(replace(cause, tau=replace(cause.tau, **changes)),))
