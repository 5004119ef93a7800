"""The model's formulas with everything that they learnt from the data: levels, knots and centres."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np

from copjm.config.formulas.expressions import (
    COMPARISONS,
    SPLINES,
    Call,
    Expression,
    columns_of,
    is_call,
    parse_expression,
    render,
    width,
)
from copjm.config.formulas.parsing import KINDS, Formulas, Kind, ParsedFormula, Rules, Variable
from copjm.data.cohort import Cohort, Column, Factor
from copjm.data.formulas.between_visits import Records, in_time_alone, mean_design
from copjm.data.formulas.calculus import all_knots
from copjm.data.formulas.matrix import Matrix, factor_column, is_logical, undefined
from copjm.data.formulas.strata import strata_of, stratum_codes
from copjm.data.formulas.transforms import MAX_LEVELS, column_named, evaluate, is_pinned, pin
from copjm.errors import ConfigError, CopjmError, DataError, ResultsError
from copjm.model.arrays import Floats
from copjm.model.causes import OneCause
from copjm.model.matrices import ModelMatrices, RandomDesign

FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Learnt:
    levels: dict[str, tuple[str, ...]]
    pinned: dict[Kind, dict[str, Expression]]  # by formula and label: scale(age) differs between visits and subjects
    visit_range: tuple[float, float]
    strata: tuple[str, ...]
    logical: frozenset[str]  # the columns that were written as true and false


class Design(OneCause):
    """Turns any cohort into the model's matrices, always with the same columns. Made by `learn` or `from_json`."""

    def __init__(self, formulas: Formulas, time: str, learnt: _Learnt) -> None:
        longitudinal, survival = formulas.parsed("longitudinal"), formulas.parsed("survival")
        assert longitudinal.response is not None
        self.formulas = formulas
        self.time = time
        self.levels = learnt.levels
        self.response = longitudinal.response.label
        self.response_columns = longitudinal.response_columns
        self.fixed_columns = longitudinal.columns
        self.hazard_columns = survival.columns
        self.strata = learnt.strata
        self._learnt = learnt
        self._y = learnt.pinned["longitudinal"][self.response]
        self._x, self._w, self._z = (self._matrix(kind, learnt.logical) for kind in KINDS)
        self.x_names = self._x.names
        self.w_names = self._w.names
        self.time_terms = tuple(k for k in range(len(self.x_names)) if set(self._x.columns_behind(k)) <= {time})
        self.random = RandomDesign(
            names=self._z.names,
            at=partial(in_time_alone, self._z, time, False),
            linear=all(block.tree == time for block in self._z.blocks.values()),
            knots=tuple(sorted({knot for spline in self._time_splines(self._z) for knot in all_knots(spline)})),
            last_visit=learnt.visit_range[1],
            degree=self._z.degree(time),
            derivative=partial(in_time_alone, self._z, time, True),
        )

    @classmethod
    def learn(cls, formulas: Formulas, cohort: Cohort, time: str) -> "Design":
        check_use_of_time(formulas, time)
        Records.of(cohort, formulas.parsed("survival").columns)  # refuses a change that has no history
        at_visits = {time: cohort.time} | cohort.at_visits()
        levels: dict[str, tuple[str, ...]] = {}
        pinned: dict[Kind, dict[str, Expression]] = {kind: {} for kind in KINDS}
        for kind in KINDS:
            formula = formulas.parsed(kind)
            columns = cohort.over_time(formula.columns) if kind == "survival" else at_visits
            for variable in _evaluated(formula):
                name = factor_column(variable.tree) if variable is not formula.response else None
                if name is not None and isinstance(column := column_named(name, columns), Factor):
                    if len(column.levels) > MAX_LEVELS:
                        raise DataError(f"'{name}' has {len(column.levels)} levels; the limit is {MAX_LEVELS}.")
                    levels[name] = tuple(map(str, column.levels))
                    pinned[kind][variable.label] = variable.tree
                else:
                    pinned[kind][variable.label] = tree = pin(variable.tree, columns)
                    evaluate(tree, columns)  # fails now on a missing or categorical column
        visit_range = (float(cohort.time.min()), float(cohort.time.max())) if len(cohort.time) else (0.0, 0.0)
        logical = cohort.logical & {name for kind in KINDS for name in formulas.parsed(kind).columns}
        return cls(formulas, time, _Learnt(levels, pinned, visit_range, strata_of(cohort, formulas.strata), logical))

    def matrices(self, cohort: Cohort) -> ModelMatrices:
        columns, with_mean = {self.time: cohort.time} | cohort.at_visits(), self.formulas.mean_in_hazard
        needed = dict.fromkeys((*self.hazard_columns, *(self.fixed_columns if with_mean else ())))
        records = Records.of(cohort, [name for name in needed if name != self.time])
        y = evaluate(self._y, columns)
        if not np.isfinite(y).all():
            raise undefined(self.response, self.response_columns, columns, int(np.argmin(np.isfinite(y))))
        return ModelMatrices(
            subject=cohort.subject,
            time=cohort.time,
            y=y,
            x=self._x.fill(columns, len(cohort.time)),
            end=cohort.end,
            event=cohort.event,
            w=self._w.fill(records.columns, records.count),
            random=self.random,
            x_names=self.x_names,
            w_names=self.w_names,
            stretches=records.stretches,
            mean=mean_design(self._x, records, self.time, self.random.last_visit) if with_mean else None,
            strata=self.strata,
            stratum=stratum_codes(cohort, self.formulas.strata, self.strata),
            entry=cohort.entry,
        )

    def fixed(self, columns: Mapping[str, Column]) -> Floats:
        """x (m, p) from columns of m rows each."""
        sized_by = self.fixed_columns[0] if self.fixed_columns else next(iter(columns), self.time)
        return self._x.fill(columns, len(column_named(sized_by, columns)))

    @property
    def code_levels(self) -> dict[str, tuple[str, ...]]:
        """Of the numeric covariates that factor() makes categories of."""
        blocks = (*self._x.blocks.values(), *self._w.blocks.values())
        return {name: block.levels or () for block in blocks if (name := _coded(block.tree)) and name != self.time}

    def fixed_formulas(self) -> Formulas:
        """The same columns in the same order, over `y` and `time`, with nothing left to learn but factors' levels."""
        for name in {"y", "time"} & ({*self.fixed_columns, *self.hazard_columns, self.formulas.strata} - {self.time}):
            raise ConfigError(f"A study keeps the name '{name}' for itself; rename that covariate and fit again.")

        # A study draws true and false as 1 and 0. Where that would be another model, a comparison stands for them.
        coded_as_factors = [
            kind for kind in KINDS if self._matrix(kind, self._learnt.logical).names != self._matrix(kind).names
        ]

        def written_out(kind: Kind, variable: Variable) -> str:
            if variable is self.formulas.parsed(kind).response:
                return "y"
            tree = self._learnt.pinned[kind].get(variable.label, variable.tree)
            if kind in coded_as_factors and is_logical(tree, self._learnt.logical) and not is_logical(tree):
                tree = Call("I", (Call("==", (columns_of(tree)[0], 1.0), {}),), {})
            return render(tree, {self.time: "time"})

        return _with_texts(self.formulas, [self.formulas.parsed(k).rewritten(partial(written_out, k)) for k in KINDS])

    def fixed_design(self) -> "Design":
        """That of `fixed_formulas`, which names the columns as a study does. A study draws codes as categories."""
        formulas = self.fixed_formulas()
        formulas = _with_texts(formulas, [formulas.parsed(kind).rewritten(_without_levels) for kind in KINDS])
        pinned = {kind: {each.label: each.tree for each in _evaluated(formulas.parsed(kind))} for kind in KINDS}
        return Design(formulas, "time", replace(self._learnt, levels=self.levels | self.code_levels, pinned=pinned))

    def to_json(self) -> dict[str, Any]:
        """Plain JSON. What a term learnt is stored as a formula would write it."""
        return {
            "version": FORMAT_VERSION,
            "time": self.time,
            "formulas": {kind: getattr(self.formulas, kind) for kind in KINDS},
            "rules": self.formulas.rules,
            "logical": sorted(self._learnt.logical),
            "levels": {name: list(levels) for name, levels in self.levels.items()},
            "learnt": {
                kind: {
                    variable.label: render(tree)
                    for variable in _evaluated(self.formulas.parsed(kind))
                    if (tree := self._learnt.pinned[kind][variable.label]) != variable.tree
                }
                for kind in KINDS
            },
            "visit_range": list(self._learnt.visit_range),
            "x_names": list(self.x_names),
            "w_names": list(self.w_names),
            **({"strata": {"column": self.formulas.strata, "levels": list(self.strata)}} if self.strata else {}),
            **({"mean_in_hazard": True} if self.formulas.mean_in_hazard else {}),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Design":
        """The inverse of `to_json`. Everything passes the same checks as a config's formulas."""
        try:
            if stored["version"] != FORMAT_VERSION:
                raise ValueError(f"it has version {stored['version']}, and this copjm reads {FORMAT_VERSION}")
            strata, time = stored.get("strata", {"column": None, "levels": ()}), str(stored["time"])
            formulas = Formulas(
                **stored["formulas"],
                strata=strata["column"],
                mean_in_hazard="mean_in_hazard" in stored,
                rules=stored["rules"],
            )
            if formulas.rules not in get_args(Rules):
                raise ValueError(f"it has the rules '{formulas.rules}', which this copjm does not know")
            check_use_of_time(formulas, time)
            levels = {name: tuple(map(str, values)) for name, values in stored["levels"].items()}
            pinned = {
                kind: {
                    variable.label: _stored_tree(variable, stored["learnt"][kind], levels)
                    for variable in _evaluated(formulas.parsed(kind))
                }
                for kind in KINDS
            }
            first, last = map(float, stored["visit_range"])
            learnt = _Learnt(
                levels, pinned, (first, last), tuple(map(str, strata["levels"])), frozenset(stored["logical"])
            )
            design = cls(formulas, time, learnt)
            if [list(design.x_names), list(design.w_names)] != [stored["x_names"], stored["w_names"]]:
                raise ValueError("its formulas do not give the columns that it lists")
        except KeyError as error:
            raise ResultsError(f"The stored model cannot be read: {error} is missing.") from None
        except (TypeError, ValueError, AttributeError, OverflowError, CopjmError) as error:
            raise ResultsError(f"The stored model cannot be read: {error}") from None
        return design

    def _matrix(self, kind: Kind, logical: frozenset[str] = frozenset()) -> Matrix:
        formula, pinned = self.formulas.parsed(kind), self._learnt.pinned[kind]
        return Matrix.lay_out(formula, pinned, self.levels, logical, intercept=kind != "survival")

    def _time_splines(self, matrix: Matrix) -> list[Call]:
        trees = (block.tree for block in matrix.blocks.values())
        return [t for t in trees if isinstance(t, Call) and t.function in SPLINES and columns_of(t) == (self.time,)]


def check_use_of_time(formulas: Formulas, time: str) -> None:
    for name in set(formulas.parsed("random").columns) - {time}:
        raise ConfigError(f"The random formula may use only the time column, '{time}', but it uses '{name}'.")
    if time in formulas.parsed("survival").columns:
        raise ConfigError(f"The survival formula takes covariates only, not the time column '{time}'.")
    for variable in formulas.parsed("longitudinal").used if formulas.mean_in_hazard else ():
        match variable.tree:
            case Call("C", (coded,)) if time in columns_of(coded) and not is_call(coded, *COMPARISONS):
                raise ConfigError(
                    f"{variable.label} has no value between the visits, where the hazard needs the marker's mean. "
                    f"Write {time} itself or a spline of it, or use association: random."
                )


def _with_texts(formulas: Formulas, texts: list[str]) -> Formulas:
    return replace(formulas, longitudinal=texts[0], survival=texts[1], random=texts[2])


def _evaluated(formula: ParsedFormula) -> tuple[Variable, ...]:
    return (formula.response, *formula.used) if formula.response else formula.used


def _coded(tree: Expression) -> str | None:
    argument = tree.arguments[0] if isinstance(tree, Call) and tree.function == "C" and tree.options else None
    return argument if isinstance(argument, str) else None


def _without_levels(variable: Variable) -> str | None:
    name = _coded(variable.tree)
    return render(Call("C", (name,), {})) if name and name != "time" else None


def _stored_tree(variable: Variable, learnt: dict[str, str], levels: dict[str, tuple[str, ...]]) -> Expression:
    tree = parse_expression(learnt[variable.label])[1] if variable.label in learnt else variable.tree
    complete = is_pinned(tree) or factor_column(tree) in levels
    if not complete or columns_of(tree) != columns_of(variable.tree) or width(tree) != width(variable.tree):
        raise ValueError(f"what it stores for {variable.label} does not suit that term")
    return tree
