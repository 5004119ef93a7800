"""One formula's model matrix, with R's contrasts: it is laid out once, and then filled with NumPy alone."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from copjm.config.formulas.expressions import COMPARISONS, Call, Expression, columns_of, is_call, width
from copjm.config.formulas.parsing import ParsedFormula, Term
from copjm.data.cohort import Column, Factor
from copjm.data.formulas.calculus import degree, slope
from copjm.data.formulas.transforms import column_named, evaluate, held_at_bounds
from copjm.errors import DataError
from copjm.model.arrays import Floats, Integers

MAX_COLUMNS = 500

Levels = Mapping[str, tuple[str, ...]]
CodedTerm = tuple[tuple[int, bool], ...]  # each variable's position, and whether it has contrasts
Coding = tuple[CodedTerm, ...]
_Part = frozenset[int]  # a product of numbers and of factors' contrasts. Distinct parts span distinct columns.


@dataclass(frozen=True)
class VariableColumns:
    """The columns that one variable offers: itself, a basis, or an indicator for each level."""

    label: str
    tree: Expression  # pinned
    levels: tuple[str, ...] | None
    logical: bool = False  # it offers itself, and in some term its opposite too

    def names(self, reduced: bool) -> list[tuple[int, str]]:
        if self.logical:
            return [(1, self.label)] if reduced else [(0, f"{self.label}[FALSE]"), (1, f"{self.label}[TRUE]")]
        if self.levels is not None:
            prefix = "T." if reduced else ""
            return [(k, f"{self.label}[{prefix}{level}]") for k, level in enumerate(self.levels) if k or not reduced]
        if is_call(self.tree, "bs", "ns", "poly"):
            return [(k, f"{self.label}[{k + 1}]") for k in range(width(self.tree))]
        return [(0, self.label)]

    def values(self, columns: Mapping[str, Column]) -> np.ndarray:
        """Returns a row of values for each of the variable's columns."""
        if self.levels is None:
            values = evaluate(self.tree, columns)
            return np.stack([1 - values, values]) if self.logical else np.atleast_2d(values.T)
        return self._codes(columns, self.levels) == np.arange(len(self.levels))[:, None]

    def _codes(self, columns: Mapping[str, Column], levels: tuple[str, ...]) -> np.ndarray:
        tree = self.tree
        column = as_factor(column_named(tree, columns) if isinstance(tree, str) else evaluate(tree, columns))
        if column.levels == levels:
            return column.codes
        codes = positions_among(levels, column)
        if (codes < 0).any():
            unseen = ", ".join(f"'{column.levels[code]}'" for code in np.unique(column.codes[codes < 0])[:10])
            raise DataError(
                f"{self.label} has the level {unseen}, but the model knows only {', '.join(levels)}, since none of "
                "the rows that its formula is fitted to has another. Merge levels, or leave those subjects out."
            )
        return codes


@dataclass(frozen=True)
class Matrix:
    """The layout of a formula's model matrix, which can be filled from any rows."""

    blocks: dict[int, VariableColumns]  # by the variable's position in the formula
    products: tuple[tuple[tuple[int, int], ...], ...]  # each column is a product of (block, its column) pairs
    names: tuple[str, ...]

    @classmethod
    def lay_out(
        cls, formula: ParsedFormula, pinned: Mapping[str, Expression], levels: Levels, logical: frozenset[str]
    ) -> "Matrix":
        """Decides the matrix's columns. `logical` names the columns that were written as true and false."""
        trees = pinned if formula.rules == "r" else {label: held_at_bounds(tree) for label, tree in pinned.items()}
        blocks = {
            position: _block(variable.label, trees[variable.label], levels)
            for position, variable in enumerate(formula.variables)
            if variable.label in trees
        }
        factors = frozenset(position for position, block in blocks.items() if block.levels is not None)
        logicals = frozenset(k for k in blocks.keys() - factors if is_logical(blocks[k].tree, logical))
        coded_terms = full_rank_coding(formula.terms, factors)
        if formula.rules == "r" and (in_r := r_coding(formula.terms, factors, logicals)):
            coded_terms = in_r
            blocks |= {position: replace(blocks[position], logical=True) for position in logicals}
        products = []
        names: list[str] = []
        for coded_term in coded_terms:
            if not coded_term and formula.kind == "survival":  # the baseline hazard is its intercept
                continue
            choices = [
                [((position, k), name) for k, name in blocks[position].names(reduced)]
                for position, reduced in coded_term
            ]
            if len(names) + math.prod(map(len, choices)) > MAX_COLUMNS:
                raise DataError(
                    f"'{formula.text}' gives more than {MAX_COLUMNS} columns. Is a number read as a factor?"
                )
            for backwards in itertools.product(*reversed(choices)):  # the first variable varies fastest
                products.append(tuple(pair for pair, _ in reversed(backwards)))
                names.append(":".join(name for _, name in reversed(backwards)) or "Intercept")
        return cls(blocks, tuple(products), tuple(names))

    def fill(self, columns: Mapping[str, Column], rows: int) -> Floats:
        values = {position: block.values(columns) for position, block in self.blocks.items()}
        matrix = np.empty((rows, len(self.products)))
        for column, product in zip(matrix.T, self.products, strict=True):
            column[:] = values[product[0][0]][product[0][1]] if product else 1.0
            for position, k in product[1:]:
                with np.errstate(all="ignore"):
                    column *= values[position][k]
        return self._defined(matrix, columns)

    def slopes(self, columns: Mapping[str, Column], rows: int, time: str) -> Floats:
        """Returns the derivative of `fill` in time, by the product rule."""
        values = {position: block.values(columns) for position, block in self.blocks.items()}
        matrix = np.zeros((rows, len(self.products)))
        for moving, block in self.blocks.items():
            if not degree(block.tree, time):
                continue
            rates = np.broadcast_to(np.transpose(slope(block.tree, columns, time)), values[moving].shape)
            for column, product in zip(matrix.T, self.products, strict=True):
                if any(position == moving for position, _ in product):
                    with np.errstate(all="ignore"):
                        column += math.prod((rates if each == moving else values[each])[k] for each, k in product)
        return self._defined(matrix, columns, "The slope of ")

    def degree(self, time: str) -> float:
        """Returns the highest degree of any column, as a polynomial in time."""
        degrees = {position: degree(block.tree, time) for position, block in self.blocks.items()}
        return max((sum(degrees[position] for position, _ in product) for product in self.products), default=0)

    def columns_behind(self, position: int) -> tuple[str, ...]:
        """Returns the data columns that one column of the matrix depends on."""
        trees = (self.blocks[block].tree for block, _ in self.products[position])
        return tuple(dict.fromkeys(name for tree in trees for name in columns_of(tree)))

    def _defined(self, matrix: Floats, columns: Mapping[str, Column], prefix: str = "") -> Floats:
        if not np.isfinite(matrix).all():
            row, position = np.argwhere(~np.isfinite(matrix))[0].tolist()
            raise undefined(prefix + self.names[position], self.columns_behind(position), columns, row)
        return matrix


def undefined(label: str, names: tuple[str, ...], columns: Mapping[str, Column], row: int) -> DataError:
    values = [f"{name} = {column[row]:g}" for name in names if not isinstance(column := columns[name], Factor)]
    return DataError(f"{label} is undefined where {' and '.join(values)}.")


def as_factor(column: Column) -> Factor:
    if isinstance(column, Factor):
        return column
    numbers, codes = np.unique(column, return_inverse=True)
    return Factor(codes, tuple(map(level_name, numbers)))


def positions_among(levels: tuple[str, ...], factor: Factor) -> Integers:
    """Returns the position of each of a factor's values among other levels, or -1 where it is none of them."""
    return np.array([levels.index(each) if each in levels else -1 for each in factor.levels], dtype=int)[factor.codes]


def level_name(number: float) -> str:
    return repr(float(number) + 0.0).removesuffix(".0")


def factor_column(tree: Expression) -> str | None:
    """Returns the column of `x` or `C(x)`, which may be categorical. Anywhere else, a column must be numeric."""
    if isinstance(tree, Call) and tree.function == "C" and not tree.options:
        tree = tree.arguments[0]
    return tree if isinstance(tree, str) else None


def _block(label: str, tree: Expression, levels: Levels) -> VariableColumns:
    name = factor_column(tree)
    if name is not None and name in levels:
        block = VariableColumns(label, name, levels[name])
    elif isinstance(tree, Call) and tree.function == "C":
        block = VariableColumns(label, tree, tuple(map(level_name, tree.options["levels"])))
    else:
        return VariableColumns(label, tree, None)
    if len(block.levels or ()) < 2:
        raise DataError(f"{label} has fewer than two levels, so it has no effect; take it out of the formula.")
    return block


def is_logical(tree: Expression, logical: frozenset[str] = frozenset()) -> bool:
    """Tells whether R would hold the expression as true and false: a comparison, or one of the `logical` columns."""
    if isinstance(tree, Call) and tree.function == "I":
        return is_logical(tree.arguments[0], logical)
    return tree in logical if isinstance(tree, str) else is_call(tree, *COMPARISONS)


@lru_cache(maxsize=256)
def r_coding(terms: tuple[Term, ...], factors: frozenset[int], logicals: frozenset[int]) -> Coding | None:
    """Returns the columns of R's model.matrix(), less those that others already span.

    A factor has contrasts where the rest of its term is within an earlier term. With no intercept, the first factor
    has every level. A logical is a factor. The result is None where `full_rank_coding`, in which a logical is 1
    or 0, gives the same model.
    """
    categorical, needs_constant = factors | logicals, () not in terms
    coded: list[CodedTerm] = []
    spanned: set[_Part] = set()
    for place, term in enumerate(terms):
        own = sorted(categorical.intersection(term))
        full = {k for k in own if len(term) > 1 and not any({*term} - {k} <= {*other} for other in terms[:place])}
        if needs_constant and own:
            full.add(own[0])
            needs_constant = False
        parts = _parts(term, full)
        if spanned.isdisjoint(parts):
            coded.append(tuple((k, k in own and k not in full) for k in term))
        else:
            coded += [tuple((k, k in own) for k in term if k in part) for part in parts if part not in spanned]
        spanned.update(parts)
    return None if _span(full_rank_coding(terms, factors), factors) == spanned else tuple(coded)


@lru_cache(maxsize=256)
def full_rank_coding(terms: tuple[Term, ...], factors: frozenset[int]) -> Coding:
    """Returns formulaic's columns, in which a factor drops its first level just where earlier terms span it."""
    if not factors or (terms[0] == () and len(terms[-1]) == 1):  # formulaic, with pandas, is slow to import
        return tuple(tuple((k, k in factors) for k in term) for term in terms)
    import pandas as pd
    from formulaic import model_matrix

    formula = " + ".join(["0", *(":".join(f"v{k}" for k in term) or "1" for term in terms)])
    stand_in = {f"v{k}": pd.Categorical(["a", "b"]) if k in factors else [0.0, 1.0] for term in terms for k in term}
    spec = model_matrix(formula, pd.DataFrame(stand_in, index=[0, 1]), context={}).model_spec.structure
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in spec
        for scoped in term.scoped_terms
    )


def _parts(term: Term, full: set[int]) -> list[_Part]:
    """Splits a term into the parts that it spans. A factor with every level spans its contrasts and its absence."""
    sizes = range(len(full), -1, -1)
    return [_Part(term).difference(dropped) for size in sizes for dropped in itertools.combinations(sorted(full), size)]


def _span(coded: Coding, factors: frozenset[int]) -> set[_Part]:
    return {
        part
        for term in coded
        for part in _parts(tuple(k for k, _ in term), {k for k, contrasts in term if k in factors and not contrasts})
    }
