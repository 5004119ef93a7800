"""Writes the config of a study whose truth is a fit to real data."""

from typing import Any

from copjm.analysis.fitted import FittedModel
from copjm.analysis.outline import ObservedDesign
from copjm.config.candidates import TauSettings
from copjm.config.loading import parse_config
from copjm.config.model import HazardSettings
from copjm.config.root import Config
from copjm.config.values import Keys
from copjm.config.writing import dump_config
from copjm.data.formulas.submodels import CauseDesign
from copjm.errors import ConfigError
from copjm.estimation.fit import CauseFit
from copjm.model.parameters import CauseParameters
from copjm.model.tau import TauBasis, tau_of
from copjm.study.design.grid import Study
from copjm.wording import listed, printable, quoted

_REPLICATES = 100
_CARRIED_OVER = {"covariance", "truncation", "at_risk_from", "formula_rules"}


def study_config(fitted: FittedModel, source: Config) -> str:
    """Returns the study's config as commented YAML. `source` is the config that the fit was made from."""
    fitted.fit.spec.require_one_marker()
    assert fitted.outline is not None
    try:
        config = parse_config(_blocks(fitted, fitted.outline, source))
        Study(config).cells()
    except ConfigError as error:
        raise ConfigError(f"{fitted.name} cannot be the truth of a study. {error}") from None
    return dump_config(config, _comments(fitted, fitted.outline))


def _blocks(fitted: FittedModel, outline: ObservedDesign, source: Config) -> dict[str, Any]:
    design, fit, candidate = fitted.design.in_a_study(), fitted.fit, source.candidates[fitted.name]
    (marker,), (estimates,) = design.markers, fit.parameters.markers
    longitudinal: object = marker.formulas.longitudinal
    hazards, truths = {}, {}
    for cause, own, values in zip(fit.causes, design.causes, fit.parameters.causes, strict=True):
        stated = source.model_of(fitted.name, cause.name).of_one_marker("A study")
        hazard = _hazard_to_fit(cause, stated.hazard, outline)
        hazards[cause.name] = {"survival": own.formulas.survival, "hazard": hazard}
        if stated.association:
            hazards[cause.name]["association"] = list(stated.association)
        else:  # only a named marker can say that it has none
            longitudinal = {marker.name: {"formula": marker.formulas.longitudinal, "association": "none"}}
        truths[cause.name] = {
            "survival": dict(zip(own.w_names, values.beta2.tolist(), strict=True)),
            "gamma": _gamma(stated.association, values),
            "hazard": _true_hazard(cause, own, values, outline),
        }
    candidates: dict[str, Any] = {"RJM": {"family": "independence"}}
    if fit.spec.with_copula:
        copulas = {each.name: _candidate(each, candidate.for_cause(each.name).tau) for each in fit.causes}
        candidates = {"fitted": _by_cause(copulas)} | candidates
    families = "-".join(dict.fromkeys(each.copula.name for each in fit.spec.causes))
    entry, start = outline.entry, fit.spec.at_risk_from
    return {
        "model": {
            "longitudinal": longitudinal,
            "random": marker.formulas.random,
            **source.model_of(fitted.name).model_dump(mode="json", include=_CARRIED_OVER),
            **_by_cause(hazards, whole=False),
        },
        "simulation": {
            "seed": 1,
            "replicates": _REPLICATES,
            "subjects": fitted.facts.subjects,
            "covariates": outline.covariates,
            "truth": {
                "longitudinal": dict(zip(marker.x_names, estimates.beta1.tolist(), strict=True)),
                "D": fit.parameters.D.tolist(),
                "sigma": float(estimates.sigma),
                **truths.get("", {"causes": truths}),
            },
            "censoring": outline.censoring,
            "entry": entry and entry | {"uniform": [max(time, start) for time in entry["uniform"]]},
            "scenarios": {"observed": {"visits": outline.visits}},
            "cases": {"fitted": _by_cause({each.name: _case(each) for each in fit.causes})},
            "copulas": {families: _by_cause({each.name: _copula(each) for each in fit.causes})},
        },
        "candidates": candidates,
        "fit": source.fit.model_dump(),
    }


def _by_cause(blocks: dict[str, dict[str, Any]], whole: bool = True) -> dict[str, Any]:
    """Returns the first cause's block, with the others' under `causes` where they differ: whole, or key by key."""
    first = next(iter(blocks.values()))
    others = {
        name: {key: value for key, value in block.items() if whole or value != first[key]}
        for name, block in blocks.items()
        if block != first
    }
    return first | ({"causes": others} if others else {})


def _hazard_to_fit(cause: CauseFit, stated: HazardSettings, outline: ObservedDesign) -> dict[str, Any]:
    keys, _ = cause.spec.baseline.in_a_study(outline.events_of(cause.position))
    if stated.form == "spline":  # a knot that is given might lie beyond a replicate's follow-up
        keys |= {"penalty": stated.penalty, "knots": "equal" if stated.knots == "equal" else "quantile"}
    return {"form": stated.form, **keys, "strata": stated.strata}


def _gamma(associations: tuple[str, ...], values: CauseParameters) -> dict[str, float] | float:
    gamma = dict(zip(associations, values.gamma.tolist(), strict=True))
    return gamma if len(gamma) > 1 else float(values.gamma.sum())


def _true_hazard(
    cause: CauseFit, design: CauseDesign, values: CauseParameters, outline: ObservedDesign
) -> dict[str, Any]:
    if (column := design.formulas.strata) is None:
        return cause.spec.baseline.as_truth(values.baseline)
    if not outline.covariates[column].keys() & {"categorical", "bernoulli"}:
        raise ConfigError(
            f"A study draws the strata '{column}' as categories, but a formula uses them as numbers. "
            f"Write factor({column}) there, and fit again."
        )
    hazards = map(cause.spec.baseline.as_truth, values.baseline.reshape(len(design.strata), -1))
    return {"strata": column, "levels": dict(zip(design.strata, hazards, strict=True))}


def _copula(cause: CauseFit) -> dict[str, Any]:
    copula = cause.spec.copula
    return {"family": copula.name, "df": copula.df, "rotation": copula.rotation}


def _candidate(cause: CauseFit, stated: TauSettings | None) -> dict[str, Any]:
    return _copula(cause) | ({"tau": _rule(cause.spec.tau, stated)} if stated else {})


def _rule(tau: TauBasis, stated: TauSettings) -> dict[str, Any]:
    rule = {"basis": tau.size, "prior_sd": stated.prior_sd}
    if tau.size == 1:
        return rule
    shape = {"penalty": stated.penalty} if stated.penalty else {"knots": list(tau.interior) or "equal"}
    return rule | {"range": list(tau.range), **shape}


def _case(cause: CauseFit) -> dict[str, Any]:
    tau, eta = cause.spec.tau, cause.fit.parameters.causes[cause.position].eta.ravel()
    if tau.size <= 1:
        return {"tau": float(tau_of(eta)[0]) if tau.size else 0.0}
    return {"eta": (tau.to_clamped() @ eta).tolist(), "range": list(tau.range), "knots": list(tau.interior) or None}


def _comments(fitted: FittedModel, outline: ObservedDesign) -> dict[Keys, str]:
    covariates = "CHECK: each covariate's distribution in the data. They are drawn independently of each other."
    if changing := [name for name, each in outline.covariates.items() if each.get("changes")]:
        covariates += f" A new value of {listed(changing, printable)} does not depend on the last, nor on the marker."
    if varying := outline.varying:
        covariates += f" Here {listed(varying, printable)} cannot change with time, and describe the first visit."
    hazards = {
        each.name: each.spec.baseline.in_a_study(outline.events_of(each.position))[1] for each in fitted.fit.causes
    }
    first, *others = hazards
    of_others = (f"{printable(name)}: {hazards[name]}" for name in others if hazards[name] != hazards[first])
    return {
        (): f"A study whose truth is the fit {quoted(fitted.name)}. What is marked CHECK only resembles the data: "
        "change it to the design that you plan, then run `copjm check` and `copjm run` on this file.",
        ("model",): "The fitted formulas over y (the marker as modelled) and time, with their knots and centres.",
        ("model", "hazard"): hazards[first],
        ("model", "causes"): " ".join([f"What differs from the model of {printable(first)}, above.", *of_others]),
        ("simulation", "subjects"): "CHECK: as many as in the data.",
        ("simulation", "covariates"): covariates,
        ("simulation", "truth"): "The estimates, in full. The study takes no account of their uncertainty.",
        ("simulation", "censoring"): "CHECK: a constant rate as in the data, up to the largest follow-up. Staggered "
        "entry censors more heavily towards the end than this does.",
        ("simulation", "entry"): "CHECK: about as in the data. Under marginal truncation fewer of the late ones live "
        "to enter, so those who do enter earlier than this.",
        ("simulation", "scenarios"): "CHECK: visits as often as in the data, and none missed. Add designs to compare.",
        ("simulation", "cases"): "The fitted tau(t).",
    }
