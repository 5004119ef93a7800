"""Reads and checks a formula, and expands its operators into terms as R's terms() does."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from copjm.config import limits
from copjm.config.formulas.expressions import (
    COMPARISONS,
    SPLINES,
    TOKEN,
    WHOLE_TERMS,
    Call,
    Expression,
    as_written,
    columns_of,
    is_call,
    parse_expression,
    render,
    walk,
    width,
)
from copjm.config.formulas.habits import advice_on_habits
from copjm.errors import ConfigError

Kind = Literal["longitudinal", "survival", "random"]
KINDS: tuple[Kind, ...] = ("longitudinal", "survival", "random")
Rules = Literal["r", "formulaic"]  # whose terms and contrasts; under formulaic's, a spline holds its boundary value

MAX_LENGTH = 10_000
MAX_TERMS = 200
MAX_INTERACTION = 5
_TOO_MANY_TERMS = f"it has more than {MAX_TERMS} terms"
Term = tuple[int, ...]  # positions of variables, in the order of the term's name; the intercept is ()
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 6}
_SIGN_PRECEDENCE = 5

_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")")
_NOT_SMOOTH = ("C", "abs", "pmax", "pmin", *COMPARISONS)


@dataclass(frozen=True)
class Variable:
    """What the formula's operators combine: a column, or a function of columns."""

    label: str
    tree: Expression
    spans: tuple[tuple[int, int], ...]  # where the formula's text has it


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's variables, and its terms as their positions."""

    text: str
    kind: Kind
    response: Variable | None
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    rules: Rules

    @property
    def used(self) -> tuple[Variable, ...]:
        """Returns the variables, less those that `-` removed."""
        positions = {position for term in self.terms for position in term}
        return tuple(self.variables[position] for position in sorted(positions))

    @property
    def columns(self) -> tuple[str, ...]:
        """Returns the columns on the right of `~`."""
        return tuple(dict.fromkeys(name for variable in self.used for name in columns_of(variable.tree)))

    @property
    def response_columns(self) -> tuple[str, ...]:
        return columns_of(self.response.tree) if self.response else ()

    @property
    def width(self) -> int:
        """Returns the number of columns of its matrix, if no variable is a factor."""
        return sum(math.prod(width(self.variables[position].tree) for position in term) for term in self.terms)

    def rewritten(self, replacement: Callable[[Variable], str | None]) -> str:
        """Returns the text with other variables in the same places. None keeps a variable as written."""
        variables = (self.response, *self.variables) if self.response else self.variables
        edits = [(span, new) for each in variables if (new := replacement(each)) is not None for span in each.spans]
        text = self.text
        for (start, stop), new in sorted(edits, reverse=True):
            text = text[:start] + new + text[stop:]
        return text


@dataclass(frozen=True)
class MarkerFormulas:
    """The formulas of one marker's mixed model."""

    name: str  # empty where the config gives one formula and no name
    longitudinal: str
    random: str
    rules: Rules = "r"

    @property
    def fixed_effects(self) -> ParsedFormula:
        return parse_formula(self.longitudinal, "longitudinal", self.rules)

    @property
    def random_effects(self) -> ParsedFormula:
        return parse_formula(self.random, "random", self.rules)


@dataclass(frozen=True)
class CauseFormulas:
    """What one cause's hazard takes from the data."""

    name: str  # empty for one kind of event
    survival: str
    strata: str | None = None  # the column whose values each have a baseline hazard
    means: tuple[str, ...] = ()  # the markers whose mean it needs at all times, and for every subject
    rules: Rules = "r"

    @property
    def covariates(self) -> ParsedFormula:
        return parse_formula(self.survival, "survival", self.rules)


@dataclass(frozen=True)
class Formulas:
    """All the formulas of one model."""

    markers: tuple[MarkerFormulas, ...]
    causes: tuple[CauseFormulas, ...]

    @property
    def parsed(self) -> tuple[ParsedFormula, ...]:
        fixed, random = zip(*((each.fixed_effects, each.random_effects) for each in self.markers), strict=True)
        return *fixed, *(each.covariates for each in self.causes), *random

    @property
    def markers_in_hazard(self) -> tuple[MarkerFormulas, ...]:
        """Returns the markers whose mean some hazard needs."""
        return tuple(each for each in self.markers if any(each.name in cause.means for cause in self.causes))


@lru_cache(maxsize=512)
def parse_formula(text: str, kind: Kind, rules: Rules = "r") -> ParsedFormula:
    """Raises ConfigError unless the formula is one that copjm can evaluate."""
    try:
        return _parse(text, kind, rules)
    except ConfigError as error:
        shown = text if len(text) <= 100 else text[:97] + "..."
        raise ConfigError(
            f"In the {kind} formula '{shown}': {advice_on_habits(text) or str(error).rstrip('.')}."
        ) from None


def with_spline_size(formula: str, time: str, df: int) -> str | None:
    """Returns the longitudinal formula with `df` columns in its spline of time, or None if it has no such spline."""

    def resized(variable: Variable) -> str | None:
        tree = variable.tree
        if not (isinstance(tree, Call) and tree.function in SPLINES and columns_of(tree) == (time,)):
            return None
        kept = {name: value for name, value in tree.options.items() if name not in ("df", "knots")}
        return render(Call(tree.function, tree.arguments, {"df": df, **kept}))

    parsed = parse_formula(formula, "longitudinal")
    return parsed.rewritten(resized) if any(map(resized, parsed.used)) else None


def term_key(name: str) -> str:
    """Returns a key that spellings of one term share, such as `I(time^2)` and `I(time ** 2)`."""
    return re.sub(r"[\s`]", "", name).replace("**", "^")


def _parse(text: str, kind: Kind, rules: Rules) -> ParsedFormula:
    if len(text) > MAX_LENGTH:
        raise ConfigError(f"it is longer than {MAX_LENGTH} characters")
    tokens = [token for token in TOKEN.finditer(text) if token.lastgroup != "space"]
    tildes = [position for position, token in enumerate(tokens) if token.group() == "~"]
    if len(tildes) > 1:
        raise ConfigError("there is more than one ~")
    left, right = (tokens[: tildes[0]], tokens[tildes[0] + 1 :]) if tildes else ([], tokens)
    if kind == "longitudinal" and not left:
        raise ConfigError("the marker goes on the left of ~, as in `log(bili) ~ time + age`")
    if kind != "longitudinal" and left:
        raise ConfigError("nothing goes on the left of ~; the data block names the `end` and `status` columns")
    if not right:
        raise ConfigError("there is nothing on the right of ~; write `~ 1` for no covariates")
    response = None
    if left:
        span = (left[0].start(), left[-1].end())
        response = Variable(*parse_expression(text[span[0] : span[1]]), (span,))
    skeleton, variables = _skeleton(text, right)
    terms = _expand(skeleton, rules)
    if kind == "survival" and () not in terms:  # the baseline hazard is an intercept, whatever the formula says
        terms = ((), *terms)
    parsed = ParsedFormula(text, kind, response, variables, terms, rules)
    _check_response(parsed)
    if kind == "random":
        _check_random(parsed)
    if not terms:
        raise ConfigError("it has no terms")
    return parsed


def _pieces(tokens: list[re.Match[str]]) -> Iterator[str | tuple[int, int]]:
    """Yields operators and numbers as text, and variables as spans."""
    position = 0
    while position < len(tokens):
        token = tokens[position]
        if token.lastgroup == "name":
            if position + 1 < len(tokens) and tokens[position + 1].group() == "(":
                position = _closing_bracket(tokens, position + 1)
            yield token.start(), tokens[position].end()
        elif token.lastgroup == "number" or token.group() in _OPERATORS:
            yield token.group()
        else:
            usual = "Arithmetic goes inside I(), and an unusual column name in backticks"
            raise ConfigError(f"{token[0]!r} is not allowed here. {'List the columns' if token[0] == '.' else usual}")
        position += 1


def _closing_bracket(tokens: list[re.Match[str]], opening: int) -> int:
    depth = 0
    for position in range(opening, len(tokens)):
        depth += {"(": 1, ")": -1}.get(tokens[position].group(), 0)
        if depth == 0:
            return position
    raise ConfigError("a bracket is not closed")


def _skeleton(text: str, tokens: list[re.Match[str]]) -> tuple[str, tuple[Variable, ...]]:
    variables: dict[str, Variable] = {}
    parts: list[str] = []
    for piece in _pieces(tokens):
        previous = parts[-1] if parts else "+"
        if piece in ("^", "**") and previous != ")":
            raise ConfigError("outside I(), ^ crosses terms and is not a power; write I(x^2)")
        if isinstance(piece, str):
            if piece not in _OPERATORS and previous != "**" and piece not in ("0", "1"):
                raise ConfigError(f"the number {piece} is not a term; arithmetic goes inside I()")
            parts.append("**" if piece == "^" else piece)
            continue
        written = text[piece[0] : piece[1]]
        if previous not in _OPERATORS:
            raise ConfigError(
                f"an operator is missing before '{written}'. A column name with spaces goes in backticks: `Serum bili`"
            )
        label, tree = parse_expression(written)
        if not columns_of(tree):
            raise ConfigError(f"{label} names no column")
        earlier = variables[label].spans if label in variables else ()
        variables[label] = Variable(label, tree, (*earlier, piece))
        parts.append(f"v{list(variables).index(label)}")
    if len(parts) > 4 * MAX_TERMS:
        raise ConfigError(_TOO_MANY_TERMS)
    return " ".join(parts), tuple(variables.values())


def _expand(skeleton: str, rules: Rules) -> tuple[Term, ...]:
    try:
        terms = r_terms(skeleton)  # first in any case, as it stops at once where the terms would be too many
        if rules == "formulaic" and len(terms) <= MAX_TERMS and not re.fullmatch(r"(1|v\d+)( \+ v\d+)*", skeleton):
            terms = formulaic_terms(skeleton)  # a plain sum is the same under both, and formulaic is slow to import
    except ConfigError:
        raise
    except Exception:  # formulaic raises errors of many types, and its messages would show the placeholders
        raise ConfigError("its operators and brackets do not fit together") from None
    if len(terms) > MAX_TERMS:
        raise ConfigError(_TOO_MANY_TERMS)
    if any(len(term) > MAX_INTERACTION for term in terms):
        raise ConfigError(f"an interaction may have at most {MAX_INTERACTION} variables")
    return terms


def _check_response(parsed: ParsedFormula) -> None:
    if parsed.response is None:
        return
    if is_call(parsed.response.tree, *WHOLE_TERMS) or not parsed.response_columns:
        raise ConfigError("the left of ~ must be one numeric marker")
    if set(parsed.response_columns) <= set(parsed.columns):
        raise ConfigError(f"the marker '{parsed.response_columns[0]}' is on both sides of ~")


def _check_random(parsed: ParsedFormula) -> None:
    if () not in parsed.terms:
        raise ConfigError("the random intercept cannot be removed")
    if len(parsed.columns) > 1:
        raise ConfigError(f"it may use the time column only, but uses {', '.join(parsed.columns)}")
    for node in (node for variable in parsed.used for node in walk(variable.tree) if isinstance(node, Call)):
        # The hazard is integrated piece by piece, so every kink must be a known time.
        if node.function in _NOT_SMOOTH or (node.function in SPLINES and not isinstance(node.arguments[0], str)):
            raise ConfigError(
                f"{as_written(node)} is not allowed in random effects; for a bend use bs(time, knots=c(2), degree=1)"
            )
    if (size := parsed.width) > limits.RANDOM_EFFECTS:
        raise ConfigError(f"it gives {size} random effects with the intercept; the limit is {limits.RANDOM_EFFECTS}")


def r_terms(skeleton: str) -> tuple[Term, ...]:
    """Returns the terms, lowest order first. `skeleton` is the right of ~ in spaced tokens, such as `v0 * v1`."""
    reader = _TermReader(skeleton.split())
    terms = sorted(reader.expression(0, negated=False), key=len)
    if reader.tokens:
        raise ValueError("a bracket closes that was not opened")
    return ((), *terms) if reader.intercept else tuple(terms)


def formulaic_terms(skeleton: str) -> tuple[Term, ...]:
    """Returns the terms as formulaic reads them: a 0 or 1 is a term within its brackets, and `x %in% f` is `f / x`."""
    from formulaic import Formula

    expanded: Any = Formula(skeleton)
    return tuple(tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1") for term in expanded)


class _TermReader:
    """Reads a skeleton by precedence. As in R, a 0 or 1 is no term but switches the intercept, and the last decides."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens, self.intercept = tokens[::-1], True

    def expression(self, least: int, negated: bool) -> list[Term]:
        left = self._operand(negated)
        while self.tokens and _PRECEDENCE.get(operator := self.tokens[-1], 0) > least:
            self.tokens.pop()
            if operator == "**":
                left = _crossed(left, int(self.tokens.pop()))
            else:
                left = _combined(operator, left, self.expression(_PRECEDENCE[operator], negated ^ (operator == "-")))
        return left

    def _operand(self, negated: bool) -> list[Term]:
        match token := self.tokens.pop():
            case "+" | "-":
                return _combined(token, [], self.expression(_SIGN_PRECEDENCE, negated ^ (token == "-")))
            case "(":
                inner = self.expression(0, negated)
                if self.tokens.pop() != ")":
                    raise ValueError("a bracket is not closed")
                return inner
            case "0" | "1":
                self.intercept = (token == "1") != negated
                return []
        return [(int(token.removeprefix("v")),)]


def _crossed(terms: list[Term], power: int) -> list[Term]:
    if power < 1:
        raise ValueError("the power is 0")
    if power > MAX_INTERACTION:
        raise ConfigError(_TOO_MANY_TERMS)
    return terms if power == 1 else _combined(":", terms, _crossed(terms, power - 1))


def _combined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator in (":", "*") and len(left) * len(right) > 50 * MAX_TERMS:
        raise ConfigError(_TOO_MANY_TERMS)
    match operator:
        case "+":
            terms = left + right
        case "-":
            removed = set(map(frozenset, right))
            terms = [term for term in left if frozenset(term) not in removed]
        case ":":
            terms = [first + second for first in left for second in right]
        case "*":
            terms = left + right + _combined(":", left, right) if left else []
        case "/":
            terms = left + _combined("%in%", right, left) if left else []
        case _:
            terms = [sum(right, ()) + term for term in left]
    distinct: dict[frozenset[int], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(distinct.values())
