"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Format(StrEnum):
    text = "text"
    markdown = "markdown"
    latex = "latex"
    csv = "csv"


ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="A YAML config.", show_default=False)]
Results = Annotated[Path, Argument(metavar="OUT", help="A results folder, or the config that wrote it.")]
Out = Annotated[Path | None, Option(metavar="OUT", help="The results folder.  [default: results/<config's stem>]")]
Replicates = Annotated[int | None, Option(metavar="N", help="Data sets in each cell, in place of the config's number.")]
Jobs = Annotated[int | None, Option("--jobs", "-j", metavar="N", help="Processes.  [default: the usable CPUs]")]
ShardText = Annotated[str | None, Option("--shard", metavar="I/N", help="Do only the I-th of N parts, I from 1.")]
Scenarios = Annotated[list[str] | None, Option("--scenario", metavar="NAME", help="Only this scenario. Repeatable.")]
Cases = Annotated[list[str] | None, Option("--case", metavar="NAME", help="Only this tau case. Repeatable.")]
Copulas = Annotated[list[str] | None, Option("--copula", metavar="NAME", help="Only this copula's data. Repeatable.")]
Replicate = Annotated[int | None, Option(metavar="N", help="Only this replicate, counted from 1.")]
Retry = Annotated[bool, Option("--retry-failed", help="Fit again, more carefully, where a fit failed.")]
Overwrite = Annotated[bool, Option("--overwrite", help="First delete the results that are in the folder.")]
TableFormat = Annotated[Format, Option("--format", help="How tables are printed.")]
Figures = Annotated[bool, Option("--figures/--no-figures", help="Draw the figures.")]
Levels = Annotated[list[str] | None, Option("--vary", metavar="KEY=VALUE", help="Only this value of vary. Repeatable.")]
Methods = Annotated[Path | None, Option(metavar="FILE.py", help="Python functions that candidates name as `method`.")]
Redo = Annotated[list[str] | None, Option(metavar="NAME", help="Replace the fits of this candidate's own method.")]
