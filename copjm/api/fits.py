"""Fits a data frame, or opens a stored fit."""

import logging
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeVar, overload

import pandas as pd

from copjm.analysis.analysis import Analysis
from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import FittedModel, stored_candidates
from copjm.api.arguments import PathLike, stored_folder, workers_of
from copjm.api.results import JointFit, MethodFit, Table
from copjm.config.fitting import FitSettings
from copjm.config.loading import parse_config
from copjm.errors import ConfigError
from copjm.methods.calling import running
from copjm.methods.loading import MethodsLike, methods_of
from copjm.wording import listed, suggest

Markers = str | Mapping[str, str | Mapping[str, Any]]  # one formula, or each marker's formula or keys by its name
Fit = TypeVar("Fit", bound=JointFit | MethodFit)

_DEFAULTS = {"family": "gaussian", "association": "random", "truncation": "marginal", "covariance": "full"}

_log = logging.getLogger(__name__)


@overload
def fit(
    data: Table, longitudinal: Markers, survival: str = ..., *, method: None = None, **settings: Any
) -> JointFit: ...
@overload
def fit(data: Table, longitudinal: Markers, survival: str = ..., *, method: str, **settings: Any) -> MethodFit: ...
def fit(
    data: pd.DataFrame | PathLike,
    longitudinal: Markers,
    survival: str = "~ 1",
    *,
    random: str | None = None,
    hazard: Mapping[str, Any] | None = None,
    association: str | Sequence[str] = "random",
    truncation: str = "marginal",
    at_risk_from: float | None = None,
    covariance: str = "full",
    formula_rules: str = "r",
    family: str = "gaussian",
    df: float | None = None,
    rotation: int = 0,
    tau: Mapping[str, Any] | None = None,
    markers: str | Sequence[str] | None = None,
    subjects: pd.DataFrame | PathLike | None = None,
    name: str = "model",
    nodes: int | None = None,
    standard_errors: str = "information",
    jobs: int | None = None,
    next_visit: str | float | None = None,
    by_cause: Mapping[str, Mapping[str, Any]] | None = None,
    method: str | None = None,
    methods: MethodsLike = None,
    time_limit: float | str = FitSettings().time_limit,
    **columns: Any,
) -> JointFit | MethodFit:
    """Fits one joint model to a table with a row a visit.

    The arguments mean what they do in a config, so `longitudinal` is one formula, or maps markers' names to theirs.
    Any key of its `data` block may follow, such as `end="years"` or `events=["dead"]`. `causes` is that block's too, so
    what differs for a cause goes in `by_cause`. A fit that does not converge is returned too: its `status` and
    `reason` say why.

    The result is a `JointFit`. With `method`, such as "locf" or a name in `methods`, it is a `MethodFit`.
    """
    if "file" in columns:
        raise ConfigError("Give the file as `data`, the first argument.")
    if not isinstance(name, str):
        raise ConfigError(f"name must be text, not {name!r}.")
    tables = {"file": data, "subjects": subjects}
    files = {key: os.fspath(table) for key, table in tables.items() if isinstance(table, str | os.PathLike)}
    candidate: dict[str, Any] = {"family": family, "df": df, "rotation": rotation, "tau": tau}
    candidate |= {"markers": markers, "causes": by_cause}
    if method is not None:  # as its own keys, those that the method has no use for are refused
        asked = {"family": family, "association": association, "truncation": truncation, "covariance": covariance}
        candidate |= {key: None if value == _DEFAULTS[key] else value for key, value in asked.items()}
        candidate |= {"method": method, "random": random, "hazard": hazard}
    config = parse_config(
        {
            "data": columns | files,
            "model": {
                "longitudinal": longitudinal,
                "survival": survival,
                "random": random,
                "hazard": {} if hazard is None else hazard,
                "covariance": covariance,
                "association": association,
                "truncation": truncation,
                "at_risk_from": at_risk_from,
                "formula_rules": formula_rules,
            },
            "candidates": {name: candidate},
            "prediction": None if next_visit is None else {"next_visit": next_visit},
            "fit": {"nodes": nodes, "standard_errors": standard_errors, "time_limit": time_limit},
        }
    )
    own = methods_of(config, methods)
    analysis = Analysis(config, workers_of(jobs).jobs, *(None if key in files else tables[key] for key in tables))
    analysis.require_feasible()
    for note in (*analysis.notes, *analysis.warnings):
        _log.warning("%s", note)
    (model,) = analysis.candidates
    with running(own.values()):
        fitted = analysis.apply(model, own.get(name)) if model.method else analysis.fit(model)
    if not fitted.fit.converged:
        _log.warning("The fit is %s. %s", fitted.fit.status, fitted.fit.reason)
    if not isinstance(fitted, FittedModel):
        for caution in (each for each in fitted.fit.cautions if each not in analysis.cautions[name]):
            _log.warning("%s", caution)
        return MethodFit(fitted, analysis.config)
    return JointFit(fitted, analysis.config, lambda: Diagnostics.of(fitted, analysis.cohort))


def load(out: PathLike, candidate: str | None = None) -> Any:
    """Opens the `JointFit` or `MethodFit` in a results folder that was written by `save` or by `copjm fit`."""
    return the_only(stored_fits(out, () if candidate is None else (candidate,)), out)


def the_only(found: Sequence[Fit], out: PathLike) -> Fit:
    if len(found) > 1:
        raise ConfigError(
            f"{out} holds several fits. Choose a candidate from: {', '.join(each.name for each in found)}."
        )
    return found[0]


def stored_joint_fits(out: PathLike, candidates: tuple[str, ...] = ()) -> list[JointFit]:
    """Opens a folder's joint models. Another method is refused if it is named, and otherwise left out."""
    found = stored_fits(out, candidates)
    joint = [each for each in found if isinstance(each, JointFit)]
    others = [each.name for each in found if isinstance(each, MethodFit)]
    if others and (candidates or not joint):
        raise ConfigError(f"This needs a joint model, unlike {listed(others)}. Use a candidate that has a `family`.")
    if others:
        _log.info("Only joint models can do this, so it leaves out %s.", listed(others))
    return joint


def stored_fits(out: PathLike, candidates: tuple[str, ...] = ()) -> list[JointFit | MethodFit]:
    """Opens the named fits of a results folder, or by default all of them."""
    folder, config = stored_folder(out)
    if folder.is_study:
        raise ConfigError(f"{folder.path} holds a simulation study. This needs a fit to a real data set.")
    models = stored_candidates(folder)
    if not models:
        raise ConfigError(f"{folder.path} holds no fit yet. Run `copjm fit` first.")
    for name in candidates:
        if name not in models:
            raise ConfigError(f"{folder.path} holds no fit of '{name}'. {suggest(name, models)}")
    latest = {"prediction": (config or folder.config).prediction}  # so that all of the fits predict alike
    return [
        JointFit(fitted, folder.candidates[name].model_copy(update=latest), partial(Diagnostics.load, folder, name))
        if isinstance(fitted := models[name], FittedModel)
        else MethodFit(fitted, folder.candidates[name])
        for name in dict.fromkeys(candidates or models)
    ]
