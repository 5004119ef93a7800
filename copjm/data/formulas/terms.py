"""Expands a formula's operators into its terms, as R's terms() does."""

from typing import Any

from copjm.errors import ConfigError

MAX_TERMS = 200
MAX_INTERACTION = 5
TOO_MANY_TERMS = f"it has more than {MAX_TERMS} terms"

Term = tuple[int, ...]  # positions of variables, in the order of the term's name; the intercept is ()

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 6}
_SIGN_PRECEDENCE = 5


def r_terms(skeleton: str) -> tuple[Term, ...]:
    """The terms, lowest order first. `skeleton` is the right of ~ in spaced tokens, with v0, v1, ... for variables."""
    reader = _Reader(skeleton.split())
    terms = sorted(reader.expression(0, negated=False), key=len)
    if reader.tokens:
        raise ValueError("a bracket closes that was not opened")
    return ((), *terms) if reader.intercept else tuple(terms)


def formulaic_terms(skeleton: str) -> tuple[Term, ...]:
    """The terms as formulaic reads them: a 0 or 1 is a term within its brackets, and `x %in% f` is `f / x`."""
    from formulaic import Formula

    expanded: Any = Formula(skeleton)
    return tuple(tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1") for term in expanded)


class _Reader:
    """In R a 0 or a 1 is no term. Wherever it stands, it switches the intercept, and the last one decides."""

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
        raise ConfigError(TOO_MANY_TERMS)
    return terms if power == 1 else _combined(":", terms, _crossed(terms, power - 1))


def _combined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator in (":", "*") and len(left) * len(right) > 50 * MAX_TERMS:
        raise ConfigError(TOO_MANY_TERMS)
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
