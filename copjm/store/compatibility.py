"""Tells whether the results of two configs may share a folder.

They may differ in the number of replicates, in which scenarios, values of `vary`, cases, copulas and candidates they
have, and in their aims and their `prediction` and `select` blocks. A name that both use must mean the same in both.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from copjm.config.candidates import IMPORTED
from copjm.config.formulas.parsing import KINDS
from copjm.config.root import Config

OTHER_DESIGN = "Nothing was changed. Use another --out, or --overwrite to delete those results."
_OPEN_ENDED = (("candidates",), ("simulation", "scenarios"), ("simulation", "cases"), ("simulation", "copulas"))


class Difference(NamedTuple):
    keys: tuple[str, ...]
    stored: object
    new: object

    def __str__(self) -> str:
        return f"{'.'.join(self.keys)} is {_shown(self.stored)} there, and {_shown(self.new)} here"

    def between(self, first: object, second: object) -> str:
        return f"{'.'.join(self.keys)} is {_shown(self.stored)} in {first}, and {_shown(self.new)} in {second}"


def design_differences(stored: Config, new: Config) -> list[Difference]:
    """Returns the keys in which two configs disagree about results that they would share."""
    if (stored.simulation is None) != (new.simulation is None):
        return [Difference(("simulation",), *(c.simulation and "given" for c in (stored, new)))]
    if new.simulation and stored.causes != new.causes:  # their order decides the draws, and the stored rows' layout
        return [Difference(("simulation", "truth", "causes"), *(list(c.causes) or None for c in (stored, new)))]
    return list(_differences(_design(stored), _design(new), ()))


def data_differences(stored: Config, new: Config) -> list[Difference]:
    """Returns the keys of `data` that differ. They matter only if they change the rows, which a digest tells."""
    blocks = [c.data.model_dump(mode="json", exclude={"file", "subjects"}) if c.data else {} for c in (stored, new)]
    return list(_differences(blocks[0], blocks[1], ("data",)))


def _design(config: Config) -> dict[str, Any]:
    design = config.model_dump(mode="json", include={"model", "simulation", "candidates", "fit"})
    design["fit"].pop("time_limit", None)  # it changes no estimate
    if isinstance(config.model.longitudinal, str):
        design["model"]["random"] = config.marker_formulas(config.model)[0].random
    for block in (design["model"], *design["candidates"].values()):
        block.pop("cases", None)
        block |= {key: sorted(block[key]) for key in ("events", "markers") if block.get(key)}
        named = block["longitudinal"] if isinstance(block["longitudinal"], dict) else {}
        block["order of markers"] = list(named)  # it numbers the rows of D
        for part in (block, *named.values(), *(block["causes"] or {}).values()):
            part |= {key: _Formula(part[key]) for key in (*KINDS, "formula") if isinstance(part.get(key), str)}
    for name in (name for name, each in config.candidates.items() if each.method == IMPORTED):
        design["candidates"][name] = IMPORTED  # its other keys only say what it estimates
    if simulation := design["simulation"]:
        assert config.simulation is not None
        del simulation["replicates"], simulation["aims"], simulation["vary"]
        simulation["scenarios"] = {
            name: each.scenario.model_dump(mode="json") for name, each in config.simulation.grid.items()
        }
        for covariate in simulation["covariates"].values():  # the order of levels matters
            covariate["categorical"] = covariate["categorical"] and list(covariate["categorical"].items())
    return design


class _Formula(str):
    """Marks a text as a formula, which differs from another only if more than its spaces do."""

    def __ne__(self, other: object) -> bool:
        return not isinstance(other, str) or _squeezed(self) != _squeezed(other)


def _squeezed(formula: str) -> list[str]:
    """Returns the formula's parts between backticks, without the spaces outside them."""
    return [part if k % 2 else "".join(part.split()) for k, part in enumerate(formula.split("`"))]


def _differences(stored: Any, new: Any, keys: tuple[str, ...]) -> Iterator[Difference]:
    if isinstance(stored, dict) and isinstance(new, dict):
        for key in stored | new:
            if keys not in _OPEN_ENDED or (key in stored and key in new):
                yield from _differences(stored.get(key), new.get(key), (*keys, key))
    elif stored != new:
        yield Difference(keys, stored, new)


def _shown(value: object) -> str:
    if isinstance(value, dict):
        value = {key: part for key, part in value.items() if part is not None}
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
