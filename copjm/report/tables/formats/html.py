"""HTML fragments for the report."""

from collections.abc import Iterable, Iterator

from markupsafe import Markup, escape

from copjm.report.tables.formats.layout import column_widths, panels, plain, spans, visible
from copjm.report.tables.model import Column, Content, Flagged, Heading, Note, Number, Symbol, Table, parts_of

_WIDEST = 115  # characters


def note_as_html(note: Note) -> Markup:
    return Markup("".join(map(_shown, parts_of(note))))


def table_as_html(table: Table) -> Markup:
    """A table that would run off a printed page is folded. One of words alone wraps instead."""
    wraps = all(column.left for column in table.columns)
    folded = [table] if wraps else panels(table, column_widths(table, plain), 1, _WIDEST)
    return Markup("\n".join(line for panel in folded for line in _lines(panel)))


def _lines(table: Table) -> Iterator[str]:
    yield "<table><thead>"
    if any(column.group for column in table.columns):
        yield _row(
            f'<th class="group" scope="colgroup" colspan="{len(at)}">{_shown(name)}</th>' if name else "<td></td>"
            for name, at in spans(table.columns)
        )
    yield _row(_cell("th", column.name, column, ' scope="col"') for column in table.columns)
    yield "</thead><tbody>"
    for place, row in enumerate(table.rows):
        if isinstance(row, Heading):
            if place and not isinstance(table.rows[place - 1], Heading):
                yield "</tbody><tbody>"  # a page breaks between these
            kind = "major" if row.major else "minor"
            yield _row([f'<th class="{kind}" scope="rowgroup" colspan="{len(table.columns)}">{_shown(row.text)}</th>'])
        else:
            yield _row(
                _cell("th", cell, column, ' scope="row"') if k < table.stubs else _cell("td", cell, column)
                for k, (cell, column) in enumerate(zip(row, table.columns, strict=True))
            )
    yield "</tbody></table>"


def _row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _cell(tag: str, cell: Content, column: Column, attributes: str = "") -> str:
    attributes += ' class="left"' if column.left else ""
    return f"<{tag}{attributes}>{_shown(cell)}</{tag}>"


def _shown(cell: Content) -> str:
    if isinstance(cell, Symbol):
        return f"<i>{cell.glyph}</i>" + (f"<sub>{cell.subscript}</sub>" if cell.subscript else "")
    if isinstance(cell, Flagged):
        return f"<mark>{cell}</mark>"
    return str(escape(cell.replace("-", "−") if isinstance(cell, Number) else visible(cell)))
