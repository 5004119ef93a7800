"""Every family's log term and its derivatives, compiled.

A cell is one interval between visits at one value of the random effects. Its term is log P(U > u | v) when the
subject survives the interval, and log c(u, v) - H when the interval ends in the event.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from copjm.model.compiled import intrinsic, kernel, step
from copjm.model.copulas import FAMILIES, Copula
from copjm.model.copulas.family import LINK_SIZE, Family
from copjm.model.matrices import Floats
from copjm.model.simd.jet import Jet
from copjm.model.simd.lanes import LaneArray, as_lanes, lane_zeros
from copjm.model.simd.tables import ROWS, look_up
from copjm.model.simd.vector import LANES, Vector
from copjm.model.special import LARGEST_LOG_HAZARD

# A cell's fields: two inputs, the term, and its derivatives in log H (H), the residual (E) and r (R).
LOG_H, RESIDUAL, TERM, D_H, D_E, D_R, D_HH, D_HE, D_HR, D_EE, D_ER, D_RR = range(12)
CELL_FIELDS = 12
_OUTPUTS = [(), (0,), (1,), (2,), *combinations_with_replacement(range(3), 2)]

# A visit's fields: 1 in the lanes that have this visit and else 0, r, and the link's jets in r.
PRESENT, R, _LINK = range(3)
_LINK_KEYS = [(), (2,), (2, 2)]
VISIT_FIELDS = _LINK + LINK_SIZE * len(_LINK_KEYS)

_NO_COPULA = Copula().code
_LEAST_LOG_HAZARD = -1e6  # a hazard of 0 to any purpose; further out, the terms' differences lose every digit


class _Tables:
    def __init__(self, family: Family, first: ir.Value, df: Vector) -> None:
        self._names, self._first, self.df = list(family.functions(1.0)), first, df

    def __call__(self, name: str, x: Jet) -> Jet:
        return look_up(self.df.builder.gep(self._first, [ir.IntType(64)(self._names.index(name) * ROWS)]), x)


class _Record:
    """The fields of one visit or one cell, in compiled code."""

    def __init__(self, builder: ir.IRBuilder, first: ir.Value, number: ir.Value, fields: int) -> None:
        self._builder, self._start = builder, builder.gep(first, [builder.mul(number, number.type(fields))])

    def _address(self, field: int) -> ir.Value:
        return self._builder.gep(self._start, [ir.IntType(64)(field)])

    def __getitem__(self, field: int) -> Vector:
        return Vector(self._builder, self._builder.load(self._address(field), align=8))

    def __setitem__(self, field: int, vector: Vector) -> None:
        self._builder.store(vector.value, self._address(field), align=8)


def _link_fields() -> Iterator[tuple[int, int, tuple[int, ...]]]:
    for part in range(LINK_SIZE):
        for order, key in enumerate(_LINK_KEYS):
            yield _LINK + part * len(_LINK_KEYS) + order, part, key


def _write_link(family: Family, table: _Tables, visit: _Record) -> None:
    link = family.link(Jet.variable(visit[R], 2), table)
    for field, part, key in _link_fields():
        visit[field] = link[part].partial(*key)


def _write_cell(family: Family, table: _Tables, visit: _Record, cell: _Record, event: bool) -> None:
    parts: list[dict[tuple[int, ...], Vector]] = [{} for _ in range(LINK_SIZE)]
    for field, part, key in _link_fields():
        parts[part][key] = visit[field]
    first, second = (Jet(part.pop(()), part) for part in parts)
    log_h = Jet.variable(cell[LOG_H].at_most(LARGEST_LOG_HAZARD).at_least(_LEAST_LOG_HAZARD), 0)
    residual = Jet.variable(cell[RESIDUAL], 1)
    if event:
        term = family.log_density(log_h, residual, (first, second), table) - log_h.exp()
    else:
        term = family.log_survival(log_h, residual, (first, second), table)
    term = term.where(visit[PRESENT] > 0, 0.0)
    for field, key in enumerate(_OUTPUTS, start=TERM):
        cell[field] = term.partial(*key)


def _for_each_family(write: Callable[..., None]) -> Any:
    """An intrinsic that branches on the family once, and then loops over visits with that family's code."""

    def typer(_typing: Any, code: Any, df: Any, tables: Any, visits: Any, cells: Any, start: Any, stop: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            table_array, visit_array, cell_array = (
                context.make_array(signature.args[k])(context, builder, values[k]) for k in (2, 3, 4)
            )
            for number, family in enumerate(FAMILIES.values()):
                with builder.if_then(builder.icmp_signed("==", values[0], values[0].type(number))):
                    table = _Tables(family, table_array.data, Vector.broadcast(builder, values[1]))
                    with cgutils.for_range(builder, values[6], start=values[5]) as loop:
                        visit = _Record(builder, visit_array.data, loop.index, VISIT_FIELDS)
                        write(builder, family, table, visit, cell_array, loop.index)
            return context.get_dummy_value()

        return types.void(types.int64, types.float64, tables, visits, cells, types.int64, types.int64), emit

    return intrinsic(typer)


def _node_loop(event: bool) -> Callable[..., None]:
    def write(builder: ir.IRBuilder, family: Family, table: _Tables, visit: _Record, cells: Any, row: ir.Value) -> None:
        nodes = builder.extract_value(cells.shape, 1)
        with cgutils.for_range(builder, nodes) as loop:
            cell = _Record(builder, cells.data, builder.add(builder.mul(row, nodes), loop.index), CELL_FIELDS)
            _write_cell(family, table, visit, cell, event)

    return write


fill_links = _for_each_family(lambda _builder, family, table, visit, _cells, _row: _write_link(family, table, visit))
_fill_survivals = _for_each_family(_node_loop(event=False))
_fill_events = _for_each_family(_node_loop(event=True))


@step
def fill_cells(
    code: int,
    df: float,
    tables: LaneArray,
    visits: LaneArray,
    cells: LaneArray,
    start: int,
    copulas: int,
    events: int,
    stop: int,
) -> None:
    """Terms of cells[start:stop], of shape (visits, nodes, CELL_FIELDS).

    Those before `copulas` have no copula, and those from `events` on end in the event.
    """
    _fill_survivals(_NO_COPULA, df, tables, visits, cells, start, copulas)
    _fill_survivals(code, df, tables, visits, cells, copulas, events)
    _fill_events(code, df, tables, visits, cells, events, stop)


class _Flat(NamedTuple):
    tables: LaneArray
    visits: LaneArray
    cells: LaneArray


@kernel
def _fill_flat(code: int, df: float, arrays: _Flat, events: int) -> None:
    tables, visits, cells = as_lanes(arrays)
    fill_links(code, df, tables, visits, cells, 0, len(cells))
    fill_cells(code, df, tables, visits, cells, 0, 0, events, len(cells))


def log_terms(copula: Copula, log_h: Floats, residual: Floats, r: Floats, *, event: bool = False) -> Floats:
    """(CELL_FIELDS, cells): the terms and their derivatives for one-dimensional arrays of cells."""
    size = len(log_h)
    rows = -(-size // LANES)
    visits, cells = lane_zeros(rows, VISIT_FIELDS), lane_zeros(rows, 1, CELL_FIELDS)
    visits[:, PRESENT] = 1
    for target, source in ((visits[:, R], r), (cells[:, 0, LOG_H], log_h), (cells[:, 0, RESIDUAL], residual)):
        target[:] = np.concatenate([source, np.zeros(rows * LANES - size)]).reshape(rows, LANES)
    _fill_flat(copula.code, copula.kernel_df, _Flat(copula.tables, visits, cells), 0 if event else rows)
    return cells[:, 0].transpose(1, 0, 2).reshape(CELL_FIELDS, -1)[:, :size]
