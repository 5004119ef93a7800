"""Reads a covariate as numbers or as categories."""

from collections import defaultdict

import numpy as np

from copjm.data.cells import MISSING_NUMBERS, spelling_key
from copjm.data.dates import holds_dates
from copjm.data.fields import Field
from copjm.data.findings import listed, quoted
from copjm.data.numbers import LOOKS_NUMERIC, parse_numbers, read_numbers
from copjm.data.sources import Rows
from copjm.data.transforms import MAX_LEVELS


def number_field(name: str, home: Rows, advice: str = "") -> Field:
    return Field(name, home, *read_numbers(home.table, name, advice))


def infer_covariate(name: str, home: Rows, categorical: bool) -> Field:
    """Numbers if any cell is one, so that a stray `<0.5` is reported and does not make a factor of the column."""
    table, cells = home.table, home.table.column(name)
    if cells.order is None:
        present = ~cells.missing((*MISSING_NUMBERS, *(table.request.format.na or ())))
        numbers = ~np.isnan(parse_numbers(table, name))[present]
        if numbers.all() and (present.any() or cells.missing(["NA"]).all()):
            return number_field(name, home)
        if not categorical and holds_dates(table, name):
            table.request.problem(f"'{name}' holds dates, which cannot be a covariate. Give it as a number.")
            return Field.absent(name, home)
        if not categorical and (numbers | cells.matching(LOOKS_NUMERIC)[present]).any():
            return number_field(name, home, "If it is a factor, list its values in `data.levels`.")
    missing = table.missing(name)
    words = {word for word, absent in zip(cells.words, missing, strict=True) if not absent}
    if len(words) > MAX_LEVELS:
        table.request.problem(
            f"'{name}' has {len(words):,} different texts, such as {listed(sorted(words)[:3], quoted)}; a factor may "
            f"have {MAX_LEVELS} levels."
        )
        return Field.absent(name, home)
    levels = tuple(word for word in cells.order or sorted(words) if word in words)
    if cells.order is None and _report_respellings(name, home, levels):
        return Field.absent(name, home)
    return factor_field(name, home, levels, "")


def factor_field(name: str, home: Rows, levels: tuple[str, ...], authority: str) -> Field:
    """`authority` says where the levels come from, for the message about a value that is not among them."""
    table, cells = home.table, home.table.column(name)
    table.check_decoded(name)
    positions = cells.positions_in(levels)
    missing = table.missing(name) & (positions < 0) if (positions < 0).any() else positions < 0
    unknown = ((positions < 0) & ~missing)[cells.codes]
    if unknown.any():
        first = np.zeros(len(unknown), dtype=bool)  # each value once
        first[np.flatnonzero(unknown)[np.unique(cells.codes[unknown], return_index=True)[1]]] = True
        table.request.problem(
            f"'{name}' has {table.quote(name, first)}, but {authority} only {listed(levels, quoted, most=20)}."
        )
    return Field(name, home, np.where(positions < 0, np.nan, positions)[cells.codes], unknown, levels)


def _report_respellings(name: str, home: Rows, levels: tuple[str, ...]) -> bool:
    """`Male` beside `male` is usually a slip, but `Aa` beside `AA` is not, so the user decides."""
    by_key = defaultdict(list)
    for level in levels:
        by_key[spelling_key(level)].append(level)
    alike = {level for group in by_key.values() if len(group) > 1 for level in group}
    if alike:
        cells = home.table.column(name)
        firsts = np.unique(cells.codes, return_index=True)[1]
        rows = np.zeros(len(cells.codes), dtype=bool)
        rows[firsts[[word in alike for word in cells.words]]] = True
        home.table.request.problem(
            f"'{name}' has values that are spelt almost alike: {home.table.quote(name, rows)}. In `data.levels`, "
            "list one spelling to merge them, or each to keep them apart."
        )
    return bool(alike)
