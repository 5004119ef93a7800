"""Writes the config of a study whose truth is a fit to real data."""

from typing import Any

from copjm.analysis.fitted import FittedModel
from copjm.config.candidates import TauSettings
from copjm.config.loading import parse_config
from copjm.config.model import HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.config.values import Keys
from copjm.config.writing import dump_config
from copjm.errors import ConfigError
from copjm.estimation.fit import Fit
from copjm.model.spec import with_copula
from copjm.model.tau import TauBasis, tau_of
from copjm.study.design.grid import Study
from copjm.wording import listed, printable, quoted

_REPLICATES = 100
_CARRIED_OVER = {"covariance", "truncation", "at_risk_from", "formula_rules"}


def study_config(fitted: FittedModel, source: Config) -> str:
    """Returns the study's config as commented YAML. `source` is the config that the fit was made from."""
    try:
        config = parse_config(_blocks(fitted, source))
        Study(config).cells()
    except ConfigError as error:
        raise ConfigError(f"{fitted.name} cannot be the truth of a study. {error}") from None
    return dump_config(config, _comments(fitted))


def _fitted_hazard(fitted: FittedModel, stated: HazardSettings) -> dict[str, Any]:
    keys, _ = fitted.fit.spec.only.baseline.in_a_study(fitted.outline.events)
    if stated.form == "spline":  # a knot that is given might lie beyond a replicate's follow-up
        keys |= {"penalty": stated.penalty, "knots": "equal" if stated.knots == "equal" else "quantile"}
    return {"form": stated.form, **keys, "strata": stated.strata}


def _true_hazard(fitted: FittedModel) -> dict[str, Any]:
    design, baseline, values = fitted.design, fitted.fit.spec.only.baseline, fitted.fit.parameters.baseline
    if (column := design.only.formulas.strata) is None:
        return baseline.as_truth(values)
    if not fitted.outline.covariates[column].keys() & {"categorical", "bernoulli"}:
        raise ConfigError(
            f"A study draws the strata '{column}' as categories, but a formula uses them as numbers. "
            f"Write factor({column}) there, and fit again."
        )
    hazards = map(baseline.as_truth, values.reshape(len(design.only.strata), -1))
    return {"strata": column, "levels": dict(zip(design.only.strata, hazards, strict=True))}


def _blocks(fitted: FittedModel, source: Config) -> dict[str, Any]:
    design, outline, values = fitted.design.causes[0].fixed_design(), fitted.outline, fitted.fit.parameters
    causes, candidate = {each.cause: each for each in fitted.causes}, source.candidates[fitted.name]
    stated = {name: source.model_of(fitted.name, name) for name in causes}
    hazards = {name: _hazard_model(each, stated[name]) for name, each in causes.items()}
    truths = {name: _event_truth(each, stated[name]) for name, each in causes.items()}
    candidates: dict[str, Any] = {"RJM": {"family": "independence"}}
    if with_copula(fitted.fit.spec):
        own = {name: _candidate(each.fit, candidate.for_cause(name).tau) for name, each in causes.items()}
        candidates = {"fitted": _by_cause(own)} | candidates
    families = "-".join(dict.fromkeys(each.copula.name for each in fitted.fit.spec.causes))
    return {
        "model": {
            "longitudinal": design.formulas.longitudinal,
            "random": design.formulas.random,
            **source.model_of(fitted.name).model_dump(mode="json", include=_CARRIED_OVER),
            **_by_cause(hazards, whole=False),
        },
        "simulation": {
            "seed": 1,
            "replicates": _REPLICATES,
            "subjects": fitted.facts.subjects,
            "covariates": outline.covariates,
            "truth": {
                "longitudinal": dict(zip(design.x_names, values.beta1.tolist(), strict=True)),
                "D": values.D.tolist(),
                "sigma": values.sigma,
                **truths.get("", {"causes": truths}),
            },
            "censoring": outline.censoring,
            "entry": _entry(fitted),
            "scenarios": {"observed": {"visits": outline.visits}},
            "cases": {"fitted": _by_cause({name: _case(each.fit) for name, each in causes.items()})},
            "copulas": {families: _by_cause({name: _copula(each.fit) for name, each in causes.items()})},
        },
        "candidates": candidates,
        "fit": source.fit.model_dump(),
    }


def _entry(fitted: FittedModel) -> dict[str, Any] | None:
    """Returns the times of late entry, none of which is before the model starts."""
    entry, start = fitted.outline.entry, fitted.fit.spec.causes[0].at_risk_from
    return entry and entry | {"uniform": [max(time, start) for time in entry["uniform"]]}


def _by_cause(blocks: dict[str, dict[str, Any]], whole: bool = True) -> dict[str, Any]:
    """Returns the first cause's block, with the others' under `causes` where they differ: whole, or key by key."""
    first = next(iter(blocks.values()))
    others = {
        name: {key: value for key, value in block.items() if whole or value != first[key]}
        for name, block in blocks.items()
        if block != first
    }
    return first | ({"causes": others} if others else {})


def _hazard_model(fitted: FittedModel, stated: ModelSettings) -> dict[str, Any]:
    survival, hazard = fitted.design.only.fixed_design().formulas.survival, _fitted_hazard(fitted, stated.hazard)
    return {"survival": survival, "hazard": hazard, "association": list(stated.association)}


def _event_truth(fitted: FittedModel, stated: ModelSettings) -> dict[str, Any]:
    values = fitted.fit.parameters
    gamma = dict(zip(stated.association, values.gamma.tolist(), strict=True))
    return {
        "survival": dict(zip(fitted.design.only.fixed_design().w_names, values.beta2.tolist(), strict=True)),
        "gamma": gamma if len(gamma) > 1 else values.gamma.item(),
        "hazard": _true_hazard(fitted),
    }


def _copula(fit: Fit) -> dict[str, Any]:
    copula = fit.spec.only.copula
    return {"family": copula.name, "df": copula.df, "rotation": copula.rotation}


def _candidate(fit: Fit, stated: TauSettings | None) -> dict[str, Any]:
    return _copula(fit) | ({"tau": _rule(fit.spec.only.tau, stated)} if stated else {})


def _rule(tau: TauBasis, stated: TauSettings) -> dict[str, Any]:
    rule = {"basis": tau.size, "prior_sd": stated.prior_sd}
    if tau.size == 1:
        return rule
    shape = {"penalty": stated.penalty} if stated.penalty else {"knots": list(tau.interior) or "equal"}
    return rule | {"range": list(tau.range), **shape}


def _case(fit: Fit) -> dict[str, Any]:
    tau, eta = fit.spec.only.tau, fit.parameters.eta
    if tau.size <= 1:
        return {"tau": float(tau_of(eta)[0]) if tau.size else 0.0}
    return {"eta": (tau.to_clamped() @ eta).tolist(), "range": list(tau.range), "knots": list(tau.interior) or None}


def _comments(fitted: FittedModel) -> dict[Keys, str]:
    covariates = "CHECK: each covariate's distribution in the data. They are drawn independently of each other."
    if changing := [name for name, each in fitted.outline.covariates.items() if each.get("changes")]:
        covariates += f" A new value of {listed(changing, printable)} does not depend on the last, nor on the marker."
    if varying := fitted.outline.varying:
        covariates += f" Here {listed(varying, printable)} cannot change with time, and describe the first visit."
    hazards = {each.cause: each.fit.spec.only.baseline.in_a_study(each.outline.events)[1] for each in fitted.causes}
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
