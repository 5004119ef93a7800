"""Decides, for each factor in each term, between contrasts with its first level and a column for every level."""

from functools import lru_cache
from itertools import combinations

from copjm.data.formulas.terms import Term

CodedTerm = tuple[tuple[int, bool], ...]  # each variable's position, and whether it has contrasts
Coding = tuple[CodedTerm, ...]
_Part = frozenset[int]  # a product of numbers and of factors' contrasts. Distinct parts span distinct columns.


@lru_cache(maxsize=256)
def r_coding(terms: tuple[Term, ...], factors: frozenset[int], logicals: frozenset[int]) -> Coding | None:
    """The columns of R's model.matrix(), less those that others already span.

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
    """formulaic's columns: a factor drops its first level just where earlier terms span it."""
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
    """A factor with a column for every level spans the term without it, and the term with its contrasts."""
    sizes = range(len(full), -1, -1)
    return [_Part(term).difference(dropped) for size in sizes for dropped in combinations(sorted(full), size)]


def _span(coded: Coding, factors: frozenset[int]) -> set[_Part]:
    return {
        part
        for term in coded
        for part in _parts(tuple(k for k, _ in term), {k for k, contrasts in term if k in factors and not contrasts})
    }
