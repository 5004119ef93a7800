"""Tables that stack several tests or endpoints, and tell their rows apart by a column such as CDISC's PARAMCD."""

import re

import numpy as np

from copjm.data.numbers import LOOKS_NUMERIC
from copjm.data.table import SourceTable
from copjm.data.text_column import MISSING, name_words
from copjm.model.arrays import Flags
from copjm.wording import as_yaml, listed, quoted

CDISC_KINDS = r"paramcd|param|\w\wtestcd"
DERIVATION = "DTYPE"
_KINDS = (r"paramcd", r"\w\wtestcd", r"(lab |lb|vs)?test( name| code)?|param(eter)?|analyte|variable|measure|endpoint")


def kind_column(table: SourceTable, pattern: str | None = None) -> str | None:
    """The column whose name says that it tells kinds of row apart, if it has several names as values."""
    names = (
        name
        for each in ([pattern] if pattern else _KINDS)
        for name in table.header
        if re.fullmatch(each, name_words(name))
    )
    return next((name for name in names if table.header.count(name) == 1 and _has_kinds(table, name)), None)


def _has_kinds(table: SourceTable, name: str) -> bool:
    kinds = kinds_in(table, name)
    return len(kinds) > 1 and not all(re.fullmatch(LOOKS_NUMERIC, kind) for kind in kinds)


def derived_rows(table: SourceTable) -> Flags:
    """In ADaM, a row with any DTYPE was not measured but imputed or computed from others, as by LOCF."""
    if not (table.has(DERIVATION) and any(map(table.has, ("USUBJID", "PARAMCD", "AVAL")))):
        return np.zeros(len(table.rows), dtype=bool)
    cells = table.column(DERIVATION)
    return ~cells.missing(MISSING)[cells.codes]


def kinds_in(table: SourceTable, name: str) -> list[str]:
    """In the file's order, but overall survival first."""
    cells = table.cells(table.positions(name)[0])
    present = ~cells.missing(MISSING)
    return sorted((cells.words[k] for k in np.argsort(cells.first_rows) if present[k]), key=lambda word: word != "OS")


def filter_advice(table: SourceTable, name: str, key: str) -> str:
    kinds = kinds_in(table, name)
    proposal = f"`data.{key}: {{{as_yaml(name)}: {as_yaml(kinds[0])}}}`"
    return f"The table has rows for {listed(kinds, quoted)} in '{name}'. Keep one kind, as with {proposal}."
