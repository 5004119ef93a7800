"""What the fit of a joint model and that of another method have in common."""

from typing import Generic, TypeVar

import pandas as pd

from copjm.analysis.fitted import FittedMethod, FittedModel
from copjm.api.arguments import PathLike, folder_for
from copjm.config.root import Config
from copjm.errors import FitError, ResultsError
from copjm.report.measures import fitted as measures
from copjm.store.folder import Folder
from copjm.store.permissions import OWNER

Stored = TypeVar("Stored", FittedModel, FittedMethod)


class Text(str):
    """Shown as it prints, at a prompt or in a notebook."""

    __repr__ = str.__str__


class Outcome(Generic[Stored]):
    def __init__(self, fitted: Stored, config: Config) -> None:
        self._stored: Stored = fitted
        self._config = config.model_copy(update={"candidates": {fitted.name: config.candidates[fitted.name]}})

    @property
    def name(self) -> str:
        return self._stored.name

    @property
    def causes(self) -> tuple[str, ...]:
        """Their names, or none where the data have one kind of event."""
        return self._config.causes

    @property
    def converged(self) -> bool:
        return self._stored.fit.converged

    @property
    def status(self) -> str:
        """converged, not converged, at a boundary, or information not positive definite."""
        return self._stored.fit.status.value

    @property
    def reason(self) -> str:
        return self._stored.fit.reason

    @property
    def notes(self) -> tuple[str, ...]:
        """What was inferred or left out of the data, and any warnings about the data or the fit."""
        return self._stored.facts.notes + self._stored.facts.warnings + self._stored.fit.cautions

    @property
    def loglik(self) -> float:
        """That of `mixed` is of the marker alone, and that of a Cox model is the partial one."""
        return self._fitted.fit.loglik

    def coefficients(self) -> pd.DataFrame:
        """Estimates, standard errors, 95% intervals, p-values and hazard ratios. The marker's have an empty `cause`."""
        return measures.coefficients(self._fitted)

    def criteria(self) -> pd.DataFrame:
        """One row for the whole model. A cause's penalties and prior have columns such as `death.tau_df`."""
        return measures.criteria(self._stored)

    def save(self, out: PathLike, overwrite: bool = False) -> None:
        """Writes a results folder, which `copjm.load` and the commands read."""
        self._stored.save(self._new_folder(out, overwrite))

    def _new_folder(self, out: PathLike, overwrite: bool) -> Folder:
        folder = folder_for("", out)
        if not overwrite and folder.runs:
            raise ResultsError(f"{folder.path} holds results already. Choose another folder, or pass overwrite=True.")
        folder.prepare(self._config, overwrite)
        folder.readers = OWNER  # the data are in memory, and who may read their source is no longer known
        folder.admit(self._config)
        return folder

    @property
    def _fitted(self) -> Stored:
        if not self.converged:
            raise FitError(f"{self.name} has no estimates: {self.status}. {self.reason}")
        return self._stored
