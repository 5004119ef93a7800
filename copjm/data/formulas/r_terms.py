"""The terms that R would make of a formula, and how it would code their factors."""

from itertools import combinations

Term = frozenset[int]  # positions of variables; the intercept is the empty one

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 6}
_SIGN_PRECEDENCE = 5


def r_terms(skeleton: str) -> tuple[list[Term], bool]:
    """In R's order, and whether there is an intercept. `skeleton` is that of a parsed formula."""
    reader = _Reader(skeleton.split())
    return sorted(reader.expression(0, negated=False), key=len), reader.intercept


def r_column_space(terms: list[Term], intercept: bool, factors: frozenset[int]) -> set[Term]:
    """The space that R's matrix spans, as products of numbers and of factors' contrasts.

    A factor has contrasts where the rest of its term is within an earlier term, and otherwise a column for every level.
    With no intercept, so has the first factor.
    """
    space, needs_constant = {Term()} if intercept else set(), not intercept
    for place, term in enumerate(terms):
        own = sorted(term & factors)
        full = {k for k in own if len(term) > 1 and not any(term - {k} <= earlier for earlier in terms[:place])}
        if needs_constant and own:
            full.add(own[0])
            needs_constant = False
        space |= spanned(term, full)
    return space


def spanned(term: Term, full: set[int]) -> set[Term]:
    """A factor with a column for every level spans the term with its contrasts, and the term without it."""
    return {term.difference(dropped) for size in range(len(full) + 1) for dropped in combinations(full, size)}


class _Reader:
    """In R a 0 or a 1 is no term. Wherever it stands, it switches the intercept, and the last one decides."""

    def __init__(self, tokens: list[str]) -> None:
        self._tokens, self.intercept = tokens[::-1], True

    def expression(self, least: int, negated: bool) -> list[Term]:
        left = self._operand(negated)
        while self._tokens and _PRECEDENCE.get(operator := self._tokens[-1], 0) > least:
            self._tokens.pop()
            if operator == "**":
                power = base = left
                for _ in range(int(self._tokens.pop()) - 1):
                    power = _combined(":", base, power)
                left = power
            else:
                left = _combined(operator, left, self.expression(_PRECEDENCE[operator], negated ^ (operator == "-")))
        return left

    def _operand(self, negated: bool) -> list[Term]:
        token = self._tokens.pop()
        if token in "+-":
            return _combined(token, [], self.expression(_SIGN_PRECEDENCE, negated ^ (token == "-")))
        if token == "(":
            inner = self.expression(0, negated)
            self._tokens.pop()
            return inner
        if token in "01":
            self.intercept = (token == "1") != negated
            return []
        return [Term([int(token[1:])])]


def _combined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    products = [first | second for first in left for second in right] if operator in ":*" else []
    terms = {
        "+": left + right,
        "-": [term for term in left if term not in right],
        ":": products,
        "*": left + right + products if left else [],
        "/": left + [term.union(*left) for term in right] if left else [],
        "%in%": [term.union(*right) for term in left],
    }[operator]
    return list(dict.fromkeys(terms))
