"""Fills the page's template, and writes its tables as HTML."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from copjm.config.candidates import IMPORTED
from copjm.config.root import Config
from copjm.config.writing import dump_config
from copjm.data.columns.text import name_key
from copjm.report.formats.layout import column_widths, panels, plain, spans, visible
from copjm.report.page.design import ademp, design_of, replicates_needed
from copjm.report.summary import Summary
from copjm.report.tables import Column, Content, Flagged, Heading, Note, Number, Symbol, Table, Topic, parts_of
from copjm.store.files import reading
from copjm.version import __version__

if TYPE_CHECKING:
    from copjm.report.figures.charts import Chart

_GALLERIES = {
    "design": "Across the design",
    "estimates": "Estimates",
    "tau": "Kendall's tau",
    "prediction": "Prediction",
    "diagnostics": "Diagnostics",
}
_WIDEST = 115  # characters


def report_page(summary: Summary, topics: list[Topic], figures: Sequence["Chart"]) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    embedded = partial(_embedded, summary.path / "figures")
    environment.filters |= {"table": table_as_html, "note": note_as_html, "embedded": embedded, "flags": _flags}
    (overview, *rest), runs = topics, summary.folder.runs[::-1]  # in the order in which they ran
    runs = [run for run in runs if not run.is_import] or runs
    candidates = [config.candidates[name] for name, config in summary.folder.candidates.items()]
    galleries = {
        section: (title, own)
        for section, title in _GALLERIES.items()
        if (own := [figure for figure in figures if figure.section == section])
    }
    return environment.get_template("report.html.j2").render(
        summary=summary,
        overview=overview,
        failures=[note for topic in rest if topic.name == "failures" for note in topic.notes],
        ademp=ademp(summary) if summary.is_study else None,
        replicates=replicates_needed(summary) if summary.is_study else None,
        design=design_of(summary),
        needs_code=any(each.needs_code for each in candidates),
        has_imports=any(each.method == IMPORTED for each in candidates),
        topics=[topic for topic in rest if topic.name != "failures"],
        galleries=galleries,
        runs={f"config{k + 1 if len(runs) > 1 else ''}.yaml": run for k, run in enumerate(runs)},
        as_yaml=_config_without_ids,
        version=__version__,
    )


def _config_without_ids(config: Config) -> str:
    """Returns the config as YAML without the ids that a filter lists, since the page gets passed on."""
    if (data := config.data) is None:
        return dump_config(config)
    id, hidden = name_key(data.id), ("the ids are in resolved.yaml",)
    filters = {
        key: {name: hidden if name_key(name) == id else each for name, each in own.items()}
        for key, own in (("where", data.where), ("subjects_where", data.subjects_where))
        if own
    }
    return dump_config(config.model_copy(update={"data": data.model_copy(update=filters)}))


def _embedded(folder: Path, name: str) -> str:
    with reading(png := folder / f"{name}.png", "Summarize again."):
        return f"data:image/png;base64,{base64.b64encode(png.read_bytes()).decode()}"


def _flags(table: Table) -> int:
    return sum(isinstance(cell, Flagged) for row in table.rows if not isinstance(row, Heading) for cell in row)


def note_as_html(note: Note) -> Markup:
    return Markup("".join(map(_shown, parts_of(note))))


def table_as_html(table: Table) -> Markup:
    """Writes a table, folded if it would run off a printed page. A table of words alone wraps instead."""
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
