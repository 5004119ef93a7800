"""Every family's term of the log-likelihood, with its derivatives, compiled.

A term belongs to one interval between visits, at one value of the random effects. It is log P(U > u | v) when the
subject survives the interval, and log c(u, v) - H when the interval ends in the event.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache, partial
from itertools import combinations_with_replacement, count, product
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from copjm.model.arrays import Floats
from copjm.model.chain_rule import Partials
from copjm.model.compiled import kernel, step
from copjm.model.copulas import Copula, distinct_copulas
from copjm.model.copulas.family import LINK_SIZE, Family, Tables
from copjm.model.simd.jet import Jet
from copjm.model.simd.lanes import ArrayView, LaneArray, aligned, as_lanes, generated, lane_zeros, quickest_look_up
from copjm.model.simd.tables import ROWS, TableKind, locate, look_up, read, tabulate, with_cubics
from copjm.model.simd.vector import DOUBLE, LANES, Vector
from copjm.model.special import LARGEST_LOG_HAZARD, LEAST_LOG_HAZARD

# A term's fields: two of its inputs, and then its value and its derivatives in log H (0), the residual (1) and r (2).
LOG_H, RESIDUAL, VALUE = range(3)
OUTPUTS = dict(enumerate([(), (0,), (1,), (2,), *combinations_with_replacement(range(3), 2)], start=VALUE))
TERM_FIELDS = VALUE + len(OUTPUTS)

# A visit's fields: 1 in the lanes that have this visit and else 0, r, and the link's jets in r.
PRESENT, R, _LINK = range(3)
_LINK_FIELDS = dict(enumerate(product(range(LINK_SIZE), [(), (2,), (2, 2)]), start=_LINK))
VISIT_FIELDS = _LINK + len(_LINK_FIELDS)

_NO_COPULA = Copula().code
_STAGED = 2  # look-ups. Later ones would have the work on their arguments done twice.


@lru_cache(maxsize=32)
def tables_of(copula: Copula, kind: TableKind) -> Floats:
    """(functions, rows, LANES). Where they have cubics, the terms of survival read those."""
    if kind is TableKind.FULL or not copula.family.smooth:
        made = list(map(tabulate, copula.family.functions(copula.df_or_nan).values()))
    else:
        made = list(map(with_cubics, tables_of(copula, TableKind.FULL)))
    return aligned(np.array(made) if made else np.zeros((0, ROWS, LANES)), kind)


class _Tables:
    def __init__(self, family: Family, tables: ArrayView, df: Vector) -> None:
        self._names, self._tables, self.df = list(family.functions(1.0)), tables, df

    def __call__(self, name: str, x: Jet) -> Jet:
        return x.chain(*look_up(self.table(name).data, x.value))

    def table(self, name: str) -> ArrayView:
        return self._tables.row(ir.IntType(64)(self._names.index(name)))


class _StageEnds(Exception):
    pass


class _Stage:
    """The tables in one of a term's loops, which reads what earlier loops looked up, and ends at the next look-up.

    A look-up is a long chain of dependent steps. The CPU overlaps several nodes' only in a short loop.
    The results wait in the term's own outputs.
    """

    def __init__(self, tables: _Tables, fields: ArrayView, number: int) -> None:
        self._tables, self._fields, self._number, self._calls, self.df = tables, fields, number, count(), tables.df

    def __call__(self, name: str, x: Jet) -> Jet:
        call = next(self._calls)
        places = range(VALUE + 3 * call, VALUE + 3 * call + 3)
        if call < self._number:
            return x.chain(*(self._fields[place] for place in places))
        table = self._tables.table(name)
        if call >= _STAGED:
            return x.chain(*quickest_look_up(table, x.value))
        if x.value.precision is DOUBLE:
            found = quickest_look_up(table, x.value)
        else:
            offsets, *rest = locate(x.value, cubic=True)
            found = [x.value.from_bits(offsets), *rest]
        for place, value in zip(places, found, strict=True):
            self._fields[place] = value
        raise _StageEnds(name, places)


def _read_located(table: ArrayView, fields: ArrayView, places: range) -> None:
    """In single precision a stage only locates its rows, and this has a loop of its own."""
    builder, word = fields.builder, ir.IntType(32)
    first = builder.bitcast(fields.address(places[0]), word.as_pointer())
    offsets = [builder.load(builder.gep(first, [word(lane)])) for lane in range(LANES)]
    for place, value in zip(places, read(table.data, offsets, fields[places[1]], fields[places[2]], True), strict=True):
        fields[place] = value


_Slots = Callable[[], AbstractContextManager[tuple[ArrayView, ArrayView]]]  # a loop, with each one's visit and terms


def _write_link(family: Family, tables: _Tables, slots: _Slots) -> None:
    with slots() as (visit, _):
        link = family.link(Jet.variable(visit[R], 2), tables)
        for field, (part, key) in _LINK_FIELDS.items():
            visit[field] = link[part].partial(*key)


def _write_term(event: bool, family: Family, table: Tables, visit: ArrayView, fields: ArrayView) -> None:
    parts = [{key: visit[f] for f, (k, key) in _LINK_FIELDS.items() if k == part} for part in range(LINK_SIZE)]
    first, second = (Jet(part.pop(()), part) for part in parts)
    log_h = Jet.variable(fields[LOG_H].at_most(LARGEST_LOG_HAZARD).at_least(LEAST_LOG_HAZARD), 0)
    inputs = log_h, Jet.variable(fields[RESIDUAL], 1), (first, second), table
    term = family.log_density(*inputs) - log_h.exp() if event else family.log_survival(*inputs)
    term = term.where(visit[PRESENT] > 0, 0.0)
    for field, key in OUTPUTS.items():
        fields[field] = term.partial(*key)


def _write_terms(event: bool, family: Family, tables: _Tables, slots: _Slots) -> None:
    """A subject has one event at most, so those terms are not worth the time that stages take to compile."""

    @contextmanager
    def each_term() -> Iterator[tuple[ArrayView, ArrayView]]:
        with slots() as (visit, nodes), cgutils.for_range(nodes.builder, nodes.shape[0]) as loop:
            yield visit, nodes.row(loop.index)

    for stage in count():
        with each_term() as (visit, fields):
            try:
                _write_term(event, family, tables if event else _Stage(tables, fields, stage), visit, fields)
                return
            except _StageEnds as end:
                name, places = end.args
        if tables.df.precision is not DOUBLE:
            with each_term() as (_, fields):
                _read_located(tables.table(name), fields, places)


def _for_each_family(write: Callable[[Family, _Tables, _Slots], None], copulas: Callable[[], Iterable[Copula]]) -> Any:
    """A step that branches on the family once, and then loops over visits with that family's code."""

    def branches(code: ir.Value, df: Vector, tables: ArrayView, visits: ArrayView, terms: ArrayView, *run: Any) -> None:
        builder, (start, stop) = df.builder, run

        @contextmanager
        def slots() -> Iterator[tuple[ArrayView, ArrayView]]:
            with cgutils.for_range(builder, stop, start=start) as loop:
                yield visits.row(loop.index), terms.row(loop.index)

        for copula in (each for each in copulas() if df.precision is DOUBLE or each.family.smooth):
            with builder.if_then(builder.icmp_signed("==", code, code.type(copula.code))):
                write(copula.family, _Tables(copula.family, tables, df), slots)

    return generated(branches)


fill_links = _for_each_family(_write_link, distinct_copulas)
_fill_uncovered = _for_each_family(partial(_write_terms, False), lambda: [Copula()])
_fill_survivals = _for_each_family(partial(_write_terms, False), distinct_copulas)
_fill_events = _for_each_family(partial(_write_terms, True), distinct_copulas)


@step
def fill_terms(code: int, df: float, tables: LaneArray, visits: LaneArray, terms: LaneArray, bounds: Any) -> None:
    """`terms` has shape (visits, nodes, TERM_FIELDS). Four bounds part the visits into three runs, as below."""
    _fill_uncovered(_NO_COPULA, df, tables, visits, terms, bounds[0], bounds[1])
    _fill_survivals(code, df, tables, visits, terms, bounds[1], bounds[2])
    _fill_events(code, df, tables, visits, terms, bounds[2], bounds[3])


class _Flat(NamedTuple):
    tables: LaneArray
    inputs: LaneArray  # (3, rows) log H, the residual and r
    outputs: LaneArray  # (the first few of OUTPUTS, rows)
    visits: LaneArray  # room for one row
    terms: LaneArray


@kernel
def _fill_flat(code: int, df: float, arrays: _Flat, survivals: int) -> None:
    tables, inputs, outputs, visits, terms = as_lanes(arrays)
    for row in range(len(inputs[0])):
        terms[0, 0, LOG_H], terms[0, 0, RESIDUAL], visits[0, R] = inputs[0, row], inputs[1, row], inputs[2, row]
        fill_links(code, df, tables, visits, terms, 0, len(terms))
        fill_terms(code, df, tables, visits, terms, (0, 0, survivals, len(terms)))
        for k in range(len(outputs)):
            outputs[k, row] = terms[0, 0, VALUE + k]


def log_terms(
    copula: Copula, log_h: Floats, residual: Floats, r: Floats, *, event: bool = False, derivatives: bool = True
) -> Partials[Floats]:
    """The terms and their derivatives, in the shape of `log_h`."""
    rows, keys = -(-log_h.size // LANES), list(OUTPUTS.values()) if derivatives else [()]
    inputs, outputs, visits = lane_zeros(3, rows), lane_zeros(len(keys), rows), lane_zeros(1, VISIT_FIELDS)
    visits[:, PRESENT] = 1
    for target, source in zip(inputs, (log_h, residual, r), strict=True):
        target.ravel()[: log_h.size].reshape(log_h.shape)[...] = source
    arrays = _Flat(tables_of(copula, TableKind.FULL), inputs, outputs, visits, lane_zeros(1, 1, TERM_FIELDS))
    _fill_flat(copula.code, copula.df_or_nan, arrays, 0 if event else 1)
    return {key: output.ravel()[: log_h.size].reshape(log_h.shape) for key, output in zip(keys, outputs, strict=True)}
