"""Fills the report's template."""

import base64
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from copjm.config import IMPORTED, Config, dump_config
from copjm.data.text_column import name_key
from copjm.report.page.ademp import ademp, replicates_needed
from copjm.report.page.design import design_of
from copjm.report.summary import Summary
from copjm.report.tables.formats.html import note_as_html, table_as_html
from copjm.report.tables.model import Flagged, Heading, Table, Topic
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
    (overview, *rest), runs = topics, summary._folder.runs[::-1]  # in the order in which they ran
    runs = [run for run in runs if not run.is_import] or runs
    candidates = [config.candidates[name] for name, config in summary._folder.candidates.items()]
    galleries = {
        section: (title, own)
        for section, title in _GALLERIES.items()
        if (own := [figure for figure in figures if figure.section == section])
    }
    return environment.get_template("report.html.j2").render(
        name=summary.path.resolve().name,
        overview=overview,
        attention=summary.attention,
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
        is_study=summary.is_study,
        version=__version__,
    )


def _config_without_ids(config: Config) -> str:
    """A filter may pick subjects by their ids, and the page is passed on."""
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
