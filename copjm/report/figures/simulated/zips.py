"""Zip plots (Morris, White and Crowther 2019): every replicate's interval for a gamma, ranked by its miss."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
from matplotlib.figure import Figure

from copjm.model.arrays import Flags, Floats
from copjm.model.parameters import Role
from copjm.report.causes import of_cause
from copjm.report.few_fits import GROUP
from copjm.report.figures.charts import Chart
from copjm.report.figures.labels import shortened
from copjm.report.figures.marks import limits_of, segments, spread
from copjm.report.figures.pages import Key, Page, named, pages
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.simulated.omissions import omitting_few_fits
from copjm.report.figures.styles import GUIDE, Style, Styles
from copjm.report.measures.performance import Z95
from copjm.report.summary import CELL, Summary
from copjm.report.tables.formats.layout import plain
from copjm.report.tables.symbols import symbols_of
from copjm.store.files import reading
from copjm.study.reported import Reported

_MOST_INTERVALS = 200  # more than a panel has lines of pixels for
_LONGEST_SYMBOL = 40  # with its cause's name
_MISS = Style("#000000", (), "", 2)
_CAPTION = (
    "Each line is one replicate's 95% interval for {}, in the candidate's colour if it holds the truth and in black "
    "if not, with the worst at the top. Black should start at the dashed line; black on one side alone shows bias."
)


class Zip(NamedTuple):
    centile: Floats  # of the distance from the interval's middle to the truth, in its widths
    lower: Floats  # less the truth
    upper: Floats
    covers: Flags


@omitting_few_fits
def gamma(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """For each association that has a true value."""
    table = table[table["cp"].notna() & (table["used"] > 1)]
    for parameter, symbol in symbols_of(summary._parameters.values()).items():
        if parameter.role is Role.ASSOCIATION and len(own := table[table["parameter"] == parameter.name]):
            yield from _charts(own, parameter.name, of_cause(plain(symbol), parameter.cause), summary, styles)


def _charts(table: pd.DataFrame, parameter: str, symbol: str, summary: Summary, styles: Styles) -> Iterator[Chart]:
    truths = dict(zip(table[GROUP].itertuples(index=False, name=None), table["true"], strict=True))
    candidates = table.groupby(CELL).size().max()
    columns = min(len(table), {4: 4, 5: 5}.get(candidates, 6))
    sheets = pages(list(truths), columns, 6, "estimates.parquet")
    drawn = {key: truths[key] for page in sheets for key in page.keys}
    zips = _zips(summary.path / "tables" / "estimates.parquet", parameter, drawn)
    caption = _CAPTION.format(symbol)
    if table["used"].max() > _MOST_INTERVALS:
        caption += f" A panel draws at most {_MOST_INTERVALS} intervals, evenly spaced in rank."
    for page in sheets:
        draw = partial(_draw, page, [zips[key] for key in page.keys], symbol, styles)
        title = page.title(f"Zip plots for {symbol}")
        yield Chart("zip", title, caption + page.note, "estimates", draw, len(page.keys))


def zip_of(fits: Reported, true: float) -> Zip:
    """From one parameter's estimates. The intervals are the method's own, or else Wald's."""
    fits = fits.at(~np.isnan(fits.estimate))
    is_wald, reach = np.isnan(fits.lower), Z95 * fits.se
    lower = np.where(is_wald, fits.estimate - reach, fits.lower) - true
    upper = np.where(is_wald, fits.estimate + reach, fits.upper) - true
    covers = (lower <= 0) & (upper >= 0)
    with np.errstate(all="ignore"):
        order = np.lexsort((np.abs(lower + upper) / (upper - lower), ~covers))
    drawn = order[ranks := spread(len(order), _MOST_INTERVALS)]
    return Zip(100 * (ranks + 0.5) / len(order), lower[drawn], upper[drawn], covers[drawn])


def _zips(path: Path, parameter: str, truths: dict[Key, float]) -> dict[Key, Zip]:
    """A row group at a time, since the file may not fit in memory. Each holds one candidate in one cell."""
    parts: dict[Key, list[Floats]] = {key: [] for key in truths}
    wanted = (ds.field("parameter") == parameter) & ds.field("converged") & ds.field("estimate").is_valid()
    with reading(path, "Run `copjm summarize` again."):
        (file,) = ds.dataset(path).get_fragments()
        keys = map(tuple, json.loads(file.metadata.metadata[b"groups"]))
        for key, group in zip(keys, file.split_by_row_group(), strict=True):
            if key in parts:
                rows = group.to_table(columns=list(Reported._fields), filter=wanted, use_threads=False)
                parts[key].append(np.array([column.to_numpy() for column in rows.columns]))
        return {key: zip_of(Reported(*np.hstack(each)).complete(), truths[key]) for key, each in parts.items()}


def _draw(page: Page, zips: list[Zip], symbol: str, styles: Styles) -> Figure:
    ends = np.concatenate([np.abs([each.lower, each.upper]).ravel() for each in zips])
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.ones(1)
    reach = min(ends.max(), 2 * np.quantile(ends, 0.95))  # one wild interval must not shrink the others
    height = 2.4 if len(zips) <= 3 else 1.5 if len(zips) <= 12 else 1.0
    heading, titles = named([key[:-1] for key in page.keys])
    grid = PanelGrid(
        titles,
        page.columns,
        subtitles=[key[-1] for key in page.keys],
        xlabel=f"95% confidence interval for {shortened([symbol], _LONGEST_SYMBOL)[0]}, less the truth",
        ylabel="Centile of |error| / interval's width",
        xlim=limits_of([-reach, reach]),
        ylim=(0, 100.5),
        legend=[("Misses the truth", _MISS), ("95th centile", GUIDE._replace(dashes=(5, 3)))],
        heading=heading,
        height=height,
    )
    for panel, key, each in zip(grid.panels, page.keys, zips, strict=True):
        width = min(1.05 * 72 * height / len(each.centile), 2)
        for rows, style in ((each.covers, styles[key[-1]]), (~each.covers, _MISS)):
            lower, upper = np.clip([each.lower[rows], each.upper[rows]], -2 * reach, 2 * reach)  # may be infinite
            segments(panel, each.centile[rows], lower, upper, style._replace(width=width), across=True)
        panel.plot([0, 0], [0, 100], **GUIDE.line)
        panel.plot(panel.get_xlim(), [95, 95], **GUIDE._replace(dashes=(5, 3)).line)
    return grid.figure
