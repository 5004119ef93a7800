"""A method other than a joint model, applied to a real data set, and its JSON file."""

from dataclasses import dataclass

import numpy as np

from copjm.analysis.fitted import DataFacts, FittedModel, stored_models
from copjm.config.models import Model, request_in
from copjm.data.formulas.competing import AnyDesign, design_from_json
from copjm.estimation.fit import MethodResult
from copjm.model.parameters import Parameter
from copjm.store.files import reading, software_versions
from copjm.store.fit_files import DAMAGED, fit_path, read_fit, write_fit
from copjm.store.folder import Folder
from copjm.store.record import as_json, failure_from, outcome_of
from copjm.store.rows import OWN_INFERENCE


@dataclass(frozen=True)
class FittedMethod:
    model: Model
    fit: MethodResult
    facts: DataFacts
    code: str | None = None  # the fingerprint of a user's method

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def design(self) -> AnyDesign:
        return self.model.design

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those of its estimates that a joint model has too."""
        return tuple(each for each in self.model.reporting(self.fit.names).parameters if each.name in self.fit.names)

    def save(self, folder: Folder) -> None:
        fit = self.fit
        record = outcome_of(fit.failure) | {"names": fit.names, "estimate": fit.estimates, "se": fit.standard_errors}
        record |= {"covariance": fit.covariance, "loglik": fit.loglik, "cautions": fit.cautions}
        record |= {name: list(map(repr, values.tolist())) for name, values in fit.own_inference.items()}  # may be inf
        content = {"candidate": self.name, "versions": software_versions(), "code": self.code, **self.facts.to_json()}
        write_fit(folder, self.name, content | {"design": self.design.to_json(), "fit": as_json(record)})

    @classmethod
    def load(cls, folder: Folder, name: str) -> "FittedMethod | None":
        path, config = fit_path(folder, name), folder.candidates[name]
        if not (method := config.candidates[name].method) or not path.exists():
            return None
        with reading(path, DAMAGED):
            record = (content := read_fit(folder, name))["fit"]
            names = tuple(map(str, record["names"]))
            fit = MethodResult(
                names=names,
                estimates=np.array(record["estimate"], dtype=float).reshape(len(names)),
                standard_errors=np.array(record["se"], dtype=float).reshape(len(names)),
                failure=failure_from(record),
                covariance=record["covariance"]
                and np.array(record["covariance"], dtype=float).reshape(len(names), len(names)),
                loglik=float(np.array(record["loglik"], dtype=float)),
                cautions=tuple(record["cautions"]),
                own_inference={
                    key: np.array(record[key], dtype=float).reshape(len(names))
                    for key in OWN_INFERENCE
                    if key in record
                },
            )
            model = Model(name, design_from_json(content["design"]), request_in(config, name), method=method)
            return cls(model, fit, DataFacts.from_json(content), content["code"])


def stored_methods(folder: Folder) -> dict[str, FittedMethod]:
    return {name: fitted for name in folder.candidates if (fitted := FittedMethod.load(folder, name))}


AnyFit = FittedModel | FittedMethod


def stored_candidates(folder: Folder) -> dict[str, AnyFit]:
    """Joint models and methods, in the order of the config."""
    found = stored_models(folder) | stored_methods(folder)
    return {name: found[name] for name in folder.candidates if name in found}
