"""Gives the configs of a folder of format 1 the defaults that it was made under."""

from typing import Any, TypeVar

from pydantic import BaseModel

from copjm.config.candidates import Candidate, TauSettings
from copjm.config.fitting import PredictionFormula
from copjm.config.model import HazardSettings
from copjm.config.root import Config
from copjm.config.values import Block
from copjm.store.migrations import FIRST_FORMAT

AnyBlock = TypeVar("AnyBlock", bound=BaseModel)

EARLIER_DEFAULTS = (
    "These results were begun by an earlier copjm, and keep its defaults for the keys that a config leaves out. "
    "For today's defaults, fit again with --overwrite or another --out."
)


def migrated_run(content: dict[str, Any]) -> dict[str, Any]:
    """Returns the content of a file in runs/ in today's format. Format 1 left out each key that had its default."""
    if "format" in content:
        return content
    return content | {"defaults": FIRST_FORMAT, "config": config_under(FIRST_FORMAT, Config(**content["config"]))}


def config_under(defaults: int, config: Config) -> Config:
    """Returns the config as it is meant in a folder that was begun under the defaults of this format."""
    if defaults != FIRST_FORMAT:
        return config
    model = _stating(_with_one_piece(config.model), formula_rules="formulaic")
    model = _stating(model, at_risk_from=0.0) if config.data else model
    candidates = {name: _without_a_prior(_with_one_piece(each)) for name, each in config.candidates.items()}
    data = config.data and _stating(config.data, event_at_visit=0.0)
    blocks = {"data": data, "model": model, "candidates": candidates, "prediction": _prediction(config)}
    return config.model_copy(update=blocks)


def _stating(block: AnyBlock, **defaults: object) -> AnyBlock:
    """Returns the block with these values for the keys that it leaves unset."""
    return block.model_copy(update={key: value for key, value in defaults.items() if key not in block.model_fields_set})


def _with_one_piece(block: Any) -> Any:
    """Makes an unstated baseline hazard constant, in the model, a candidate, or a cause of either."""
    changes: dict[str, object] = {}
    if (hazard := block.hazard) and "form" not in hazard.model_fields_set:
        changes["hazard"] = HazardSettings(pieces=1, knots=hazard.knots, strata=hazard.strata)
    if causes := getattr(block, "causes", None):
        changes["causes"] = {name: _with_one_piece(own) for name, own in causes.items()}
    return block.model_copy(update=changes)


def _without_a_prior(candidate: Candidate) -> Candidate:
    def stated(tau: TauSettings | None) -> TauSettings | None:
        return tau and _stating(tau, prior_sd="none")

    causes = {
        name: own.model_copy(update={"tau": stated(own.tau if candidate.tau else candidate.for_cause(name).tau)})
        for name, own in (candidate.causes or {}).items()
    }
    return candidate.model_copy(update={"tau": stated(candidate.tau), "causes": causes or candidate.causes})


def _prediction(config: Config) -> Block | None:
    if config.simulation and not config.prediction:
        return None
    formula = _stating(config.prediction or PredictionFormula(), method="first-order", next_visit="never")
    if not config.assessment:
        return formula
    stated = _stating(formula, weights="ipcw" if len(config.causes) > 1 else "model")
    return stated if config.simulation else _stating(stated, validation=("apparent",))
