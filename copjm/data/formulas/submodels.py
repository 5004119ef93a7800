"""The design of one marker and of one cause: their formulas, with the levels, knots and centres that they learnt."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from copjm.config.formulas.expressions import SPLINES, Call, Expression, columns_of, parse_expression, render, width
from copjm.config.formulas.parsing import CauseFormulas, MarkerFormulas, ParsedFormula, Variable, parse_formula
from copjm.data.cohort import Cohort, Column, Factor
from copjm.data.formulas.between_visits import Records, in_time_alone, mean_design
from copjm.data.formulas.calculus import all_knots
from copjm.data.formulas.matrix import Levels, Matrix, as_factor, factor_column, is_logical, positions_among, undefined
from copjm.data.formulas.transforms import MAX_LEVELS, column_named, evaluate, is_pinned, pin
from copjm.errors import DataError
from copjm.model.arrays import Floats, Integers
from copjm.model.matrices import CauseMatrices, MarkerMatrices, RandomDesign
from copjm.wording import listed, named, printable, quoted

MAX_STRATA = 100


class LearntFormula:
    """A formula with what it learnt from the data, so that it gives the same columns for any rows.

    `pinned` has each variable's expression by its label. `logical` names the columns written as true and false.
    """

    def __init__(
        self, formula: ParsedFormula, pinned: dict[str, Expression], levels: Levels, logical: frozenset[str]
    ) -> None:
        factors = (factor_column(each.tree) for each in formula.used)
        self.formula, self.pinned, self.logical = formula, pinned, logical.intersection(formula.columns)
        self.levels = {name: levels[name] for name in factors if name is not None and name in levels}
        self.matrix = Matrix.lay_out(formula, pinned, self.levels, self.logical)

    @classmethod
    def learn(cls, formula: ParsedFormula, columns: Mapping[str, Column], logical: frozenset[str]) -> "LearntFormula":
        levels, pinned = {}, {}
        for variable in _evaluated(formula):
            name = factor_column(variable.tree) if variable is not formula.response else None
            if name is not None and isinstance(column := column_named(name, columns), Factor):
                if len(column.levels) > MAX_LEVELS:
                    raise DataError(f"'{name}' has {len(column.levels)} levels; the limit is {MAX_LEVELS}.")
                levels[name] = tuple(map(str, column.levels))
                pinned[variable.label] = variable.tree
            else:
                pinned[variable.label] = tree = pin(variable.tree, columns)
                evaluate(tree, columns)  # fails now on a missing or categorical column
        return cls(formula, pinned, levels, logical)

    @classmethod
    def from_texts(
        cls, formula: ParsedFormula, texts: Mapping[str, str], levels: Levels, logical: frozenset[str]
    ) -> "LearntFormula":
        """Restores a formula from its `texts`. Raises ValueError if they leave something to learn."""
        pinned = {each.label: _stored_tree(each, texts, levels) for each in _evaluated(formula)}
        return cls(formula, pinned, levels, logical)

    def texts(self) -> dict[str, str]:
        """Returns the variables that learnt something, by their labels, as a formula would write them out."""
        trees = ((each, self.pinned[each.label]) for each in _evaluated(self.formula))
        return {each.label: render(tree) for each, tree in trees if tree != each.tree}

    @property
    def code_levels(self) -> dict[str, tuple[str, ...]]:
        """Returns the levels of each numeric column that factor() makes categories of."""
        return {name: block.levels or () for block in self.matrix.blocks.values() if (name := _coded(block.tree))}

    def in_a_study(self, time: str, levels: Levels) -> "LearntFormula":
        """Returns a formula with the same columns over `y` and `time`, whose text leaves only `levels` to learn."""
        # A study draws true and false as 1 and 0. Where that would be another model, a comparison stands for them.
        compares = self.matrix.names != Matrix.lay_out(self.formula, self.pinned, self.levels, frozenset()).names

        def written_out(variable: Variable) -> str:
            if variable is self.formula.response:
                return "y"
            tree = self.pinned.get(variable.label, variable.tree)
            if compares and is_logical(tree, self.logical) and not is_logical(tree):
                tree = Call("I", (Call("==", (columns_of(tree)[0], 1.0), {}),), {})
            elif (name := _coded(tree)) and name != time:  # a study draws codes as categories
                tree = Call("C", (name,), {})
            return render(tree, {time: "time"})

        formula = parse_formula(self.formula.rewritten(written_out), self.formula.kind, self.formula.rules)
        return LearntFormula(formula, {each.label: each.tree for each in _evaluated(formula)}, levels, self.logical)


class MarkerDesign:
    """Turns any cohort into one marker's response and the matrices of its fixed and random effects."""

    def __init__(
        self, name: str, time: str, fixed: LearntFormula, random: LearntFormula, visit_range: tuple[float, float]
    ) -> None:
        assert fixed.formula.response is not None
        self.name, self.time, self.visit_range = name, time, visit_range
        self.fixed_effects, self.random_effects = fixed, random
        self.formulas = MarkerFormulas(name, fixed.formula.text, random.formula.text, fixed.formula.rules)
        self.response = fixed.formula.response.label
        self.response_columns, self.fixed_columns = fixed.formula.response_columns, fixed.formula.columns
        self.covariates = [name for name in self.fixed_columns if name != time]
        x, z = fixed.matrix, random.matrix
        self.x_names = x.names
        self.time_terms = tuple(k for k in range(len(x.names)) if set(x.columns_behind(k)) <= {time})
        trees = [block.tree for block in z.blocks.values()]
        splines = [tree for tree in trees if isinstance(tree, Call) and tree.function in SPLINES]
        self.random = RandomDesign(
            names=z.names,
            at=partial(in_time_alone, z, time, False),
            linear=all(tree == time for tree in trees),
            knots=tuple(sorted({knot for spline in splines for knot in all_knots(spline)})),
            last_visit=visit_range[1],
            degree=z.degree(time),
            derivative=partial(in_time_alone, z, time, True),
        )

    @classmethod
    def learn(cls, formulas: MarkerFormulas, cohort: Cohort, time: str) -> "MarkerDesign":
        own = cohort.of_marker(formulas.name)
        learn = partial(LearntFormula.learn, columns={time: own.time} | own.at_visits(), logical=cohort.logical)
        visit_range = (float(own.time.min()), float(own.time.max())) if len(own.time) else (0.0, 0.0)
        return cls(formulas.name, time, learn(formulas.fixed_effects), learn(formulas.random_effects), visit_range)

    def matrices(self, cohort: Cohort, with_mean: bool) -> MarkerMatrices:
        """Returns the marker's matrices, `with_mean` between the visits too where a hazard needs that."""
        own, x, mean = cohort.of_marker(self.name), self.fixed_effects.matrix, None
        columns = {self.time: own.time} | own.at_visits()
        if with_mean:
            mean = mean_design(x, Records.of(cohort, self.covariates), self.time, self.random.last_visit)
        y = evaluate(self.fixed_effects.pinned[self.response], columns)
        if not np.isfinite(y).all():
            raise undefined(self.response, self.response_columns, columns, int(np.argmin(np.isfinite(y))))
        return MarkerMatrices(own.subject, own.time, y, x.fill(columns, len(y)), self.random, self.x_names, mean)

    def fixed(self, columns: Mapping[str, Column]) -> Floats:
        """Returns the fixed effects' matrix for any rows of the columns."""
        sized_by = self.fixed_columns[0] if self.fixed_columns else next(iter(columns), self.time)
        return self.fixed_effects.matrix.fill(columns, len(column_named(sized_by, columns)))


class CauseDesign:
    """Turns any cohort into one cause's events, covariates and strata."""

    def __init__(self, formulas: CauseFormulas, covariates: LearntFormula, strata: tuple[str, ...]) -> None:
        self.name, self.formulas, self.covariates, self.strata = formulas.name, formulas, covariates, strata
        self.hazard_columns, self.w_names = covariates.formula.columns, covariates.matrix.names

    @classmethod
    def learn(cls, formulas: CauseFormulas, cohort: Cohort) -> "CauseDesign":
        formula = formulas.covariates
        Records.of(cohort, formula.columns)  # refuses a change that has no history
        covariates = LearntFormula.learn(formula, cohort.over_time(formula.columns), cohort.logical)
        if formulas.strata is None:
            return cls(formulas, covariates, ())
        factor = _strata_factor(cohort, formulas.strata)
        if len(present := np.unique(factor.codes)) > MAX_STRATA:
            raise DataError(
                f"'{formulas.strata}' has {len(present):,} values, and the limit is {MAX_STRATA} strata. Group its "
                "values, or put it in the survival formula."
            )
        return cls(formulas, covariates, tuple(str(factor.levels[code]) for code in present))

    def matrices(self, cohort: Cohort, markers: Sequence[MarkerDesign]) -> CauseMatrices:
        """Returns the cause's matrices, on intervals over which the covariates of the markers' means hold still too."""
        means = (each for each in markers if each.name in self.formulas.means)
        records = Records.of(cohort, [*self.hazard_columns, *(name for each in means for name in each.covariates)])
        event = cohort.counting(self.name).event if self.name else cohort.event
        w = self.covariates.matrix.fill(records.columns, records.count)
        return CauseMatrices(event, w, self.w_names, records.intervals, self.strata, self.stratum(cohort))

    def stratum(self, cohort: Cohort) -> Integers | None:
        """Returns the position of each subject's stratum among `strata`, or None if the hazard has no strata."""
        if (column := self.formulas.strata) is None:
            return None
        factor = _strata_factor(cohort, column)
        codes = positions_among(self.strata, factor)
        if (unseen := codes < 0).any():
            levels = [factor.levels[code] for code in np.unique(factor.codes[unseen])]
            raise DataError(
                f"The fit has no baseline hazard for the stratum {listed(levels, quoted)} of '{column}' "
                f"({named('id', cohort.ids[unseen].tolist(), printable)}), only for {listed(self.strata, quoted)}. "
                "Correct the value, or leave those subjects out."
            )
        return codes


def _strata_factor(cohort: Cohort, column: str) -> Factor:
    if column not in cohort.baseline and column in cohort.at_visits():
        raise DataError(f"'{column}' changes within a subject, so it cannot be hazard.strata. Use its first value.")
    return as_factor(column_named(column, cohort.baseline))


def _evaluated(formula: ParsedFormula) -> tuple[Variable, ...]:
    return (formula.response, *formula.used) if formula.response else formula.used


def _coded(tree: Expression) -> str | None:
    argument = tree.arguments[0] if isinstance(tree, Call) and tree.function == "C" and tree.options else None
    return argument if isinstance(argument, str) else None


def _stored_tree(variable: Variable, learnt: Mapping[str, str], levels: Levels) -> Expression:
    tree = parse_expression(learnt[variable.label])[1] if variable.label in learnt else variable.tree
    complete = is_pinned(tree) or factor_column(tree) in levels
    if not complete or columns_of(tree) != columns_of(variable.tree) or width(tree) != width(variable.tree):
        raise ValueError(f"what it stores for {variable.label} does not suit that term")
    return tree
