"""Works out which columns the formulas need, and in what form."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from copjm.config.data import DataSettings
from copjm.config.formulas.expressions import ELEMENTWISE, Call, Expression, columns_of, render, walk
from copjm.config.formulas.parsing import Formulas, ParsedFormula
from copjm.data.columns.text import name_key
from copjm.data.formulas.design import check_use_of_time
from copjm.data.formulas.matrix import factor_column
from copjm.errors import ConfigError

Levels = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Needs:
    """Lists the columns and expressions of the formulas by their use."""

    markers: dict[str, tuple[str, ...]]  # by name, each marker's columns: a row that lacks one does not measure it
    users: dict[str, set[str]]  # for each column and each expression's text, the markers at whose visits it is used
    covariates: tuple[str, ...]
    hazard: frozenset[str]  # the survival covariates and the strata
    strata: frozenset[str]
    only_strata: frozenset[str]  # the strata's columns that no formula has
    time_varying: frozenset[str]  # the survival covariates that `data.time_varying` lists
    mean: frozenset[str]  # the covariates of each marker whose mean a hazard uses
    numeric: frozenset[str]  # covariates that arithmetic is done on
    categorical: frozenset[str]  # covariates inside C()
    arithmetic: dict[str, Expression]  # by their text, the expressions that may be undefined for some values
    responses: dict[str, Expression]  # by their text, the left-hand sides
    plain_terms: dict[str, Expression]  # by their text, the covariates that are bare or in plain arithmetic
    in_marker_model: frozenset[str]  # the covariates of the markers' models, less the markers themselves
    fitted: Levels | None  # the levels of a fit's factors, when the subjects are new ones to predict for

    @property
    def marker_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for columns in self.markers.values() for name in columns))

    @classmethod
    def of(cls, formulas: Sequence[Formulas], settings: DataSettings, fitted: Levels | None = None) -> "Needs":
        """Gathers the needs of all the candidates, so that each marker has the same visits in every one."""
        for each in formulas:
            check_use_of_time(each, settings.time)
        fixed = [(marker.name, marker.fixed_effects) for each in formulas for marker in each.markers]
        causes = [cause for each in formulas for cause in each.causes]
        parsed = [formula for each in formulas for formula in each.parsed]
        means = [marker.fixed_effects for each in formulas for marker in each.markers_in_hazard]
        strata = dict.fromkeys(cause.strata for cause in causes if cause.strata)

        def without_time(names: Iterable[str]) -> tuple[str, ...]:
            return tuple(dict.fromkeys(name for name in names if name != settings.time))

        markers: dict[str, tuple[str, ...]] = {}
        for marker, formula in fixed:
            if not without_time(formula.response_columns):
                raise ConfigError(f"The left side of a marker's formula needs a column other than '{settings.time}'.")
            markers[marker] = without_time((*markers.get(marker, ()), *formula.response_columns))
        users = defaultdict[str, set[str]](set)
        for marker, formula in fixed:  # candidates may give one marker different names
            for text in _parts(formula):
                users[text] |= {name for name, columns in markers.items() if columns == markers[marker]}
        for text in (*strata, *(text for formula in parsed if not formula.response for text in _parts(formula))):
            users[text] = set(markers)
        responses = [formula.response.tree for formula in parsed if formula.response]
        trees = [variable.tree for formula in parsed for variable in formula.used]
        covariates = without_time(name for tree in trees for name in columns_of(tree))
        hazard = frozenset(name for cause in causes for name in cause.covariates.columns)
        for name in sorted(hazard & {settings.end_column, settings.status}):
            raise ConfigError(f"'{name}' is the survival outcome, so it cannot be in the survival formula.")
        may_change = set(map(name_key, settings.time_varying))
        for name in strata:
            if name_key(name) in map(name_key, (settings.time, settings.end_column, settings.status)):
                raise ConfigError(f"'{name}' is the time or the survival outcome, and cannot be `model.hazard.strata`.")
            if name_key(name) in may_change:
                raise ConfigError(f"A subject stays in one stratum, so take '{name}' out of `data.time_varying`.")
        return cls(
            markers=markers,
            users=dict(users),
            covariates=without_time((*covariates, *strata)),
            hazard=hazard.union(strata),
            strata=frozenset(strata),
            only_strata=frozenset(strata).difference(covariates),
            time_varying=frozenset(name for name in hazard if name_key(name) in may_change),
            mean=frozenset(without_time(name for formula in means for name in formula.columns)),
            numeric=frozenset(name for tree in trees if not factor_column(tree) for name in columns_of(tree)),
            categorical=frozenset(bare for tree in trees if isinstance(tree, Call) and (bare := factor_column(tree))),
            arithmetic={render(part): part for tree in responses + trees for part in _arithmetic(tree)},
            responses={render(tree): tree for tree in responses},
            plain_terms={
                render(tree): tree
                for tree in trees
                if (isinstance(tree, str) or [tree] == [*_arithmetic(tree)]) and settings.time not in columns_of(tree)
            },
            in_marker_model=frozenset(name for _, each in fixed for name in each.columns).difference(*markers.values()),
            fitted=fitted,
        )


def _parts(formula: ParsedFormula) -> Iterator[str]:
    """Yields the formula's columns, and the text of each variable and of the arithmetic in it."""
    for variable in filter(None, (formula.response, *formula.used)):
        yield from columns_of(variable.tree)
        yield from map(render, (variable.tree, *_arithmetic(variable.tree)))


def _arithmetic(tree: Expression) -> Iterator[Call]:
    """Yields the largest parts of an expression that learn nothing from the data."""
    if not isinstance(tree, Call):
        return
    if all(node.function in ELEMENTWISE for node in walk(tree) if isinstance(node, Call)):
        if columns_of(tree):
            yield tree
        return
    for argument in tree.arguments:
        yield from _arithmetic(argument)
