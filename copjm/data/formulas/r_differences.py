"""Warns where a formula means another model here than it does in R."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from copjm.data.cohort import Cohort, Factor
from copjm.data.formulas.expressions import COMPARISONS, SPLINES, Call, Expression, is_call, quote
from copjm.data.formulas.matrix import coded_terms, factor_column
from copjm.data.formulas.parsing import KINDS, Formulas, Kind, ParsedFormula, parse_formula
from copjm.data.formulas.r_terms import Term, r_column_space, r_terms, spanned
from copjm.data.formulas.transforms import bounds_option, evaluate, pin
from copjm.errors import ConfigError
from copjm.wording import counted, listed

_Space = set[frozenset[str]]  # terms, by their variables' labels


def differences_from_r(formulas: Formulas, cohort: Cohort, splines: bool = True) -> list[str]:
    found = []
    for kind in KINDS:
        formula = formulas.parsed(kind)
        sentences = [*_other_columns(formula, kind, cohort), *(_held_splines(formula, kind, cohort) if splines else ())]
        found += [f"In the {kind} formula, {sentence}" for sentence in sentences]
    return found


def _other_columns(formula: ParsedFormula, kind: Kind, cohort: Cohort) -> Iterator[str]:
    ours, theirs, theirs_with_numbers = _spaces(formula, kind, cohort)
    if ours == theirs:
        return
    labels = [quote(each.tree) if isinstance(each.tree, str) else each.label for each in formula.variables]
    written = dict(zip((each.label for each in formula.variables), labels, strict=True))

    def spelt(space: _Space) -> list[str]:
        terms = ([text for label, text in written.items() if label in term] for term in space)
        ordered = sorted(terms, key=lambda term: (len(term), [labels.index(text) for text in term]))
        return [":".join(term) or "the intercept" for term in ordered]

    changes = [f"also have {listed(spelt(theirs - ours))}"] if theirs - ours else []
    changes += [f"not have {listed(spelt(ours - theirs))}"] if ours - theirs else []
    why = ", since it codes true and false as a factor, and copjm as 1 and 0" if ours == theirs_with_numbers else ""
    terms = spelt(theirs - {frozenset()})
    rewritten = f"~ {' + '.join(terms if frozenset() in theirs else ['0', *terms]) or 1}"
    advice = "Write each term out, with the main effects of each interaction."
    with suppress(ConfigError):
        response = formula.text.partition("~")[0] if formula.response else ""
        if _spaces(parse_formula(response + rewritten, kind), kind, cohort)[:2] == (theirs, theirs):
            advice = f"For that model, write `{response}{rewritten}`."
    yield f"R's model would {' and '.join(changes)}{why}. {advice}"


def _spaces(formula: ParsedFormula, kind: Kind, cohort: Cohort) -> tuple[_Space, ...]:
    """What the matrix spans here, in R, and in R if true and false were numbers."""
    columns, trees = cohort.over_time() | cohort.visits, [variable.tree for variable in formula.variables]
    logical = frozenset(k for k, tree in enumerate(trees) if _is_logical(tree, cohort))
    factors = frozenset(
        k
        for k, tree in enumerate(trees)
        if is_call(tree, "C") or isinstance(columns.get(factor_column(tree) or ""), Factor)
    )
    ours = set[Term]()
    for coded in coded_terms(formula.terms, factors):
        ours |= spanned(Term(k for k, _ in coded), {k for k, reduced in coded if k in factors and not reduced})
    terms, intercept = r_terms(formula.skeleton)
    theirs = (r_column_space(terms, intercept or kind == "survival", each) for each in (factors | logical, factors))
    return tuple({frozenset(formula.variables[k].label for k in term) for term in space} for space in (ours, *theirs))


def _is_logical(tree: Expression, cohort: Cohort) -> bool:
    if isinstance(tree, Call) and tree.function == "I":
        return _is_logical(tree.arguments[0], cohort)
    return tree in cohort.logical if isinstance(tree, str) else is_call(tree, *COMPARISONS)


def _held_splines(formula: ParsedFormula, kind: Kind, cohort: Cohort) -> Iterator[str]:
    for variable in formula.used:
        spline = variable.tree
        if not (isinstance(spline, Call) and spline.function in SPLINES):
            continue
        columns = cohort.over_time(formula.columns) if kind == "survival" else cohort.at_visits()
        x = evaluate(pin(spline.arguments[0], columns), columns)
        low, high = spline.options.get("lower_bound", x.min()), spline.options.get("upper_bound", x.max())
        slack = 1e-4 * (high - low)  # a bound is often the data's own, rounded
        if outside := np.count_nonzero((x < low - slack) | (x > high + slack)):
            yield (
                f"{variable.label} is held constant at the {counted(outside, 'value')} beyond its bounds, where R "
                f"extrapolates. Widen {bounds_option(spline)} to cover {x.min():.6g} to {x.max():.6g}."
            )
