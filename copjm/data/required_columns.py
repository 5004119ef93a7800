"""Reports the columns that a config names and the tables lack, each with its likely cause."""

import re
from collections.abc import Sequence

from copjm.data.needs import Needs
from copjm.data.settings import DataSettings
from copjm.data.table import SourceTable
from copjm.data.wide import wide_advice, wide_columns
from copjm.wording import listed, nearest, printable, quoted

_FORMULA = "formula"  # in place of the key that asks for a column


def check_columns(
    tables: Sequence[SourceTable], settings: DataSettings, needs: Needs, wide: bool, fitting: bool
) -> None:
    visits, problems = tables[0], tables[0].request.problems
    anywhere = dict.fromkeys(needs.covariates, _FORMULA)
    at_visits = {settings.time: "time", **dict.fromkeys(needs.markers, _FORMULA)}
    if settings.origin:
        anywhere[settings.origin] = "origin"
    if fitting:
        anywhere |= {name: "levels" for name in settings.levels if name not in anywhere}
        anywhere |= {settings.end: "end", settings.status: "status"}
    made = (settings.time, *settings.wide) if wide else ()
    wanted = [([table], settings.id, "id") for table in tables]
    wanted += [([visits], *each) for each in at_visits.items() if each[0] not in made]
    wanted += [(list(tables), *each) for each in anywhere.items() if each[0] not in made]
    if fitting:
        searched = list(tables) if settings.subjects_where is None else [visits]
        wanted += [(searched, name, "where") for name in settings.where]
        wanted += [([tables[-1]], name, "subjects_where") for name in settings.subjects_where or ()]
        wanted += [([visits], name, "wide") for name in wide_columns(settings)]
    lacking: dict[str, SourceTable] = {}
    for homes, name, key in wanted:
        if not any(table.has(name) for table in homes):
            files = " and ".join(table.request.name for table in homes)
            reason = "a formula uses" if key == _FORMULA else f"`data.{key}` names"
            problems.add(f"{files}: there is no column '{name}', which {reason}.{_hint(name, key, homes, tables)}")
            lacking |= {table.request.name: table for table in homes}
    if lacking:  # said once, after the last of these problems
        problems.errors[-1] += "".join(_describe_columns(table) for table in lacking.values())
        if not settings.wide and not all(map(visits.has, at_visits)) and _has_a_row_a_subject(visits, settings.id):
            problems.errors[-1] += wide_advice(visits, needs.markers)
    if not all(table.has(settings.id) for table in tables) or (wide and lacking):
        problems.raise_errors()


def _hint(name: str, key: str, homes: Sequence[SourceTable], tables: Sequence[SourceTable]) -> str:
    if re.fullmatch(r"your_\w+_column", name):
        return " Complete the config's lines that are marked FILL IN."
    if key in ("where", "subjects_where") and any(table.has(name) for table in tables):
        return f" Move that condition to `data.{'where' if key == 'subjects_where' else 'subjects_where'}`."
    match = nearest(name, (written for table in homes for written in table.header), 0.7)
    return f" Did you mean {quoted(match)}?" if match else ""


def _has_a_row_a_subject(table: SourceTable, id: str) -> bool:
    return not table.has(id) or len(table.column(id).texts) > len(table.rows) / 2


def _describe_columns(table: SourceTable) -> str:
    request = table.request
    text = f" {request.name} has the columns {listed([name for name in table.header if name], printable, most=30)}."
    if table.undecoded and not all(name.isascii() for name in table.header):
        return f"{text} {table.encoding_advice}"
    if not any(map(table.has, request.wanted)):
        return f"{text} If those are not its columns, set {request.key('header')} or {request.key('delimiter')}."
    return text
