"""Which columns a set of formulas needs, and in what form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from copjm.data.formulas.design import check_use_of_time
from copjm.data.formulas.expressions import ELEMENTWISE, Call, Expression, columns_of, render, walk
from copjm.data.formulas.matrix import factor_column
from copjm.data.formulas.parsing import KINDS, Formulas
from copjm.data.settings import DataSettings
from copjm.data.text_column import name_key
from copjm.errors import ConfigError


@dataclass(frozen=True)
class Needs:
    markers: tuple[str, ...]  # a visit without one of these has no outcome
    covariates: tuple[str, ...]
    hazard: frozenset[str]  # the survival covariates and the strata
    strata: frozenset[str]
    only_strata: frozenset[str]  # those that no formula has
    time_varying: frozenset[str]  # the survival covariates that `data.time_varying` lists
    mean: frozenset[str]  # the marker's covariates, where a hazard uses its mean
    numeric: frozenset[str]  # covariates that arithmetic is done on
    categorical: frozenset[str]  # covariates inside C()
    arithmetic: dict[str, Expression]  # by their text: expressions that may be undefined for some values
    responses: dict[str, Expression]  # by their text
    plain_terms: dict[str, Expression]  # the same for covariates, bare or with arithmetic that learns nothing
    in_marker_model: frozenset[str]  # the covariates of the marker's model, less the marker itself

    @classmethod
    def of(cls, formulas: Sequence[Formulas], settings: DataSettings) -> "Needs":
        for each in formulas:
            check_use_of_time(each, settings.time)
        parsed = [each.parsed(kind) for each in formulas for kind in KINDS]
        responses = [formula.response.tree for formula in parsed if formula.response]
        trees = [variable.tree for formula in parsed for variable in formula.used]
        markers = dict.fromkeys(name for tree in responses for name in columns_of(tree) if name != settings.time)
        covariates = dict.fromkeys(name for tree in trees for name in columns_of(tree) if name != settings.time)
        hazard = frozenset(name for each in formulas for name in each.parsed("survival").columns)
        for name in sorted(hazard & {settings.end_column, settings.status}):
            raise ConfigError(f"'{name}' is the survival outcome, so it cannot be in the survival formula.")
        strata = dict.fromkeys(each.strata for each in formulas if each.strata)
        may_change = set(map(name_key, settings.time_varying))
        for name in strata:
            _check_strata(name, settings, may_change)
        only_strata = frozenset(strata.keys() - covariates.keys())
        means = [each.parsed("longitudinal") for each in formulas if each.mean_in_hazard]
        return cls(
            markers=tuple(markers),
            covariates=tuple(covariates | strata),
            hazard=hazard.union(strata),
            strata=frozenset(strata),
            only_strata=only_strata,
            time_varying=frozenset(name for name in hazard if name_key(name) in may_change),
            mean=frozenset(name for formula in means for name in formula.columns if name != settings.time),
            numeric=frozenset(name for tree in trees if not factor_column(tree) for name in columns_of(tree)),
            categorical=frozenset(bare for tree in trees if isinstance(tree, Call) and (bare := factor_column(tree))),
            arithmetic={render(part): part for tree in responses + trees for part in _arithmetic(tree)},
            responses={render(tree): tree for tree in responses},
            plain_terms={
                render(tree): tree
                for tree in trees
                if (isinstance(tree, str) or [tree] == [*_arithmetic(tree)]) and settings.time not in columns_of(tree)
            },
            in_marker_model=frozenset(
                name for each in formulas for name in each.parsed("longitudinal").columns
            ).difference(markers),
        )


def _check_strata(name: str, settings: DataSettings, may_change: set[str]) -> None:
    if name_key(name) in map(name_key, (settings.time, settings.end_column, settings.status)):
        raise ConfigError(f"'{name}' is the time or the survival outcome, so it cannot be `model.hazard.strata`.")
    if name_key(name) in may_change:
        raise ConfigError(f"A subject stays in one stratum, so take '{name}' out of `data.time_varying`.")


def _arithmetic(tree: Expression) -> Iterator[Call]:
    """The largest parts of an expression that learn nothing from the data."""
    if not isinstance(tree, Call):
        return
    if all(node.function in ELEMENTWISE for node in walk(tree) if isinstance(node, Call)):
        if columns_of(tree):
            yield tree
        return
    for argument in tree.arguments:
        yield from _arithmetic(argument)
