"""Works out which columns the formulas need, and reports those that the tables lack, each with its likely cause."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from copjm.config.data import DataSettings
from copjm.config.formulas.expressions import ELEMENTWISE, Call, Expression, columns_of, render, walk
from copjm.config.formulas.parsing import Formulas, ParsedFormula
from copjm.data.columns.table import SourceTable
from copjm.data.columns.text import name_key
from copjm.data.columns.wide import wide_advice, wide_columns
from copjm.data.formulas.design import check_use_of_time
from copjm.data.formulas.matrix import factor_column
from copjm.errors import ConfigError
from copjm.wording import listed, nearest, printable, quoted

_FORMULA, _STRATA = "formula", "strata"  # in place of the key of `data` that asks for a column
_REASONS = {_FORMULA: "a formula uses", _STRATA: "`model.hazard.strata` names"}


@dataclass(frozen=True)
class Needs:
    """Says which columns the formulas need, and in what form."""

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

    @property
    def marker_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for columns in self.markers.values() for name in columns))

    @classmethod
    def of(cls, formulas: Sequence[Formulas], settings: DataSettings) -> "Needs":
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
            _check_strata(name, settings, may_change)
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
            in_marker_model=frozenset(name for _, formula in fixed for name in formula.columns).difference(
                *markers.values()
            ),
        )


def _parts(formula: ParsedFormula) -> Iterator[str]:
    """Yields the formula's columns, and the text of each variable and of the arithmetic in it."""
    for variable in filter(None, (formula.response, *formula.used)):
        yield from columns_of(variable.tree)
        yield from map(render, (variable.tree, *_arithmetic(variable.tree)))


def _check_strata(name: str, settings: DataSettings, may_change: set[str]) -> None:
    if name_key(name) in map(name_key, (settings.time, settings.end_column, settings.status)):
        raise ConfigError(f"'{name}' is the time or the survival outcome, so it cannot be `model.hazard.strata`.")
    if name_key(name) in may_change:
        raise ConfigError(f"A subject stays in one stratum, so take '{name}' out of `data.time_varying`.")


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


def interval_table(tables: Sequence[SourceTable], settings: DataSettings) -> SourceTable | None:
    """Returns the table whose rows have a start: the subject table, or else the visit table, or None."""
    return next((table for table in reversed(tables) if settings.start and table.has(settings.start)), None)


def check_columns(tables: Sequence[SourceTable], settings: DataSettings, needs: Needs, wide: bool) -> None:
    """Reports every column that the config names and the tables lack. `wide` says whether `data.wide` applies."""
    visits, problems, fitting = tables[0], tables[0].request.problems, tables[0].request.fitting
    intervals = interval_table(tables, settings)
    anywhere = {name: _STRATA if name in needs.only_strata else _FORMULA for name in needs.covariates}
    timed_by_start = intervals is visits or (fitting and settings.start and len(tables) == 1)
    at_visits = ({} if timed_by_start else {settings.time: "time"}) | dict.fromkeys(needs.marker_columns, _FORMULA)
    if settings.origin:
        anywhere[settings.origin] = "origin"
    if fitting:
        anywhere |= {name: "levels" for name in settings.levels if name not in anywhere}
        anywhere |= {name: "time_varying" for name in settings.time_varying if name not in anywhere}
        anywhere |= {settings.entry: "entry"} if settings.entry else {}
    made = (settings.time, *settings.wide) if wide else ()
    wanted = [([table], settings.id, "id") for table in tables]
    wanted += [([visits], *each) for each in at_visits.items() if each[0] not in made]
    wanted += [(list(tables), *each) for each in anywhere.items() if each[0] not in made]
    if fitting:
        keys = ("start", "stop", "status") if settings.start else ("end", "status")
        follow_up = [(getattr(settings, key), key) for key in keys if getattr(settings, key) not in made]
        wanted += [([intervals] if intervals else list(tables), *each) for each in follow_up]
        searched = list(tables) if settings.subjects_where is None else [visits]
        wanted += [(searched, name, "where") for name in settings.where]
        wanted += [([tables[-1]], name, "subjects_where") for name in settings.subjects_where or ()]
        wanted += [([visits], name, "wide") for name in wide_columns(settings)]
    lacking: dict[str, SourceTable] = {}
    for homes, name, key in wanted:
        if not any(table.has(name) for table in homes):
            files = " and ".join(table.request.name for table in homes)
            reason = _REASONS.get(key, f"`data.{key}` names")
            problems.add(f"{files}: there is no column '{name}', which {reason}.{_hint(name, key, homes, tables)}")
            lacking |= {table.request.name: table for table in homes}
    if lacking:  # said once, after the last of these problems
        problems.errors[-1] += "".join(_describe_columns(table) for table in lacking.values())
        if not settings.wide and not all(map(visits.has, at_visits)) and _has_a_row_a_subject(visits, settings.id):
            problems.errors[-1] += wide_advice(visits, needs.marker_columns)
    if not all(table.has(settings.id) for table in tables) or (wide and lacking):
        problems.raise_errors()


def _hint(name: str, key: str, homes: Sequence[SourceTable], tables: Sequence[SourceTable]) -> str:
    if re.fullmatch(r"your_\w+_column", name):
        return " Complete the config's lines that are marked FILL IN."
    if key in ("where", "subjects_where") and any(table.has(name) for table in tables):
        return f" Move that condition to `data.{'where' if key == 'subjects_where' else 'subjects_where'}`."
    match = nearest(name, (written for table in homes for written in table.header), 0.7)
    return f" Did you mean {quoted(match)}?" if match else ""


def _has_a_row_a_subject(table: SourceTable, id: str) -> bool:
    return not table.has(id) or len(table.column(id).texts) > len(table.rows) / 2


def _describe_columns(table: SourceTable) -> str:
    request = table.request
    text = f" {request.name} has the columns {listed([name for name in table.header if name], printable, most=30)}."
    if table.encoding_is_guessed and not all(name.isascii() for name in table.header):
        return f"{text} {table.encoding_advice}"
    if not any(map(table.has, request.wanted)):
        return f"{text} If those are not its columns, set {request.key('header')} or {request.key('delimiter')}."
    return text
