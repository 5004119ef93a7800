"""Shorthand for the usual model, which has one marker and one cause."""

from dataclasses import replace

import numpy as np

from copjm.model.parameters import CauseParameters, MarkerParameters, Parameters
from copjm.model.spec import CauseSpec, ModelSpec


def simple_spec(*cause, covariance="full", conditional=False, at_risk_from=0.0, **named):
    return ModelSpec(
        causes=(CauseSpec(*cause, **named),), covariance=covariance, conditional=conditional, at_risk_from=at_risk_from
    )


def simple_parameters(beta1, beta2, D, sigma, gamma, baseline, eta=()):
    empty = Parameters((MarkerParameters(None, None),), np.array(D, float), (CauseParameters(None, None, None, None),))
    return changed(empty, beta1=beta1, beta2=beta2, sigma=sigma, gamma=gamma, baseline=baseline, eta=eta)


def changed(whole, **fields):
    """Replaces fields of parameters, a spec or matrices: their own, or else those of each marker or cause."""
    if isinstance(whole, Parameters):
        if "sigma" in fields:
            fields["ancillary"] = [fields.pop("sigma")]
        fields = {name: np.array(value, float) for name, value in fields.items()}
        if "eta" in fields:
            fields["eta"] = np.atleast_2d(fields["eta"]) if fields["eta"].size else np.zeros((0, 0))

    def names(record):
        return set(getattr(record, "_fields", None) or record.__dataclass_fields__)

    def with_own(record, fields):
        own = {name: fields[name] for name in names(record) & fields.keys()}
        return record._replace(**own) if isinstance(record, tuple) else replace(record, **own)

    inner = {name: value for name, value in fields.items() if name not in names(whole)}
    assert inner.keys() <= names(whole.markers[0]) | names(whole.causes[0])
    parts = {name: tuple(with_own(each, inner) for each in getattr(whole, name)) for name in ("markers", "causes")}
    return with_own(whole, parts | fields)
