"""The few parameters that a study is about, where a figure or a table has no room for all."""

from copjm.config.vary import path_of
from copjm.data.formulas.parsing import term_key
from copjm.model.parameters import Parameter, Role
from copjm.report.summary import Summary

_MOST = 4
_ROLES = {"longitudinal": Role.MARKER, "survival": Role.COVARIATE, "gamma": Role.ASSOCIATION}


def main_parameters(summary: Summary) -> list[str]:
    """The coefficients whose truth is varied, the associations, and those that only a user's method has."""
    if "performance" not in summary.tables:
        return []
    names, known = summary["performance"]["parameter"].unique().tolist(), summary._parameters
    paths = [
        path_of(factor)
        for run in summary._folder.runs
        if run.config.simulation
        for factor in run.config.simulation.vary
    ]
    chosen = [name for name in names if name in known and any(_is_varied(known[name], path) for path in paths)]
    chosen += [name for name in names if name in known and known[name].role is Role.ASSOCIATION]
    chosen += [name for name in names if name not in known]
    return list(dict.fromkeys(chosen or names))[:_MOST]


def _is_varied(parameter: Parameter, path: tuple[str, ...]) -> bool:
    of_one_cause = path[1:2] == ("causes",) and len(path) > 2
    cause, rest = (path[2], path[3:]) if of_one_cause else ("", path[1:])
    part, *term = rest or ("",)
    if path[0] != "truth" or _ROLES.get(part) is not parameter.role or cause not in ("", parameter.cause):
        return False
    return parameter.role is Role.ASSOCIATION or not term or term_key(term[0]) == term_key(parameter.term)
