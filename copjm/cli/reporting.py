"""The commands that read a results folder."""

import logging
import shutil
from pathlib import Path
from typing import Annotated

from typer import Option

from copjm.cli import options
from copjm.cli.console import print_frame, progress, say
from copjm.errors import ConfigError, CopjmError, ResultsError

_log = logging.getLogger(__name__)


def summarize(
    results: options.Results,
    out: options.Out = None,
    jobs: options.Jobs = None,
    table_format: options.TableFormat = options.Format.text,
    figures: options.Figures = True,
    complete: Annotated[bool, Option("--require-complete", help="Exit with status 1 if fits are missing.")] = False,
    common: Annotated[bool, Option("--common", help="Print the replicates that every candidate solved.")] = False,
) -> None:
    """Print the tables, and write them, the figures and report.html.

    \b
    Example:
      copjm summarize results/study --format markdown
    """
    from copjm.api.studies import tables_of, write_report
    from copjm.report.publishing import printed

    summary = tables_of(results, out, jobs, progress, figures)
    if common and not summary.is_study:
        raise ConfigError("--common belongs to a study. This folder holds the analysis of one data set.")
    try:
        print(printed(summary, table_format, shutil.get_terminal_size((120, 24)).columns, common), end="", flush=True)
        for sentence in summary.attention:
            _log.warning("%s", sentence)
    finally:  # a reader that leaves early must not cost the files
        write_report(summary, figures, jobs)
    say(f"Wrote {summary.path / 'report.html'} and {summary.path / 'tables'}.")
    if complete and (missing := _missing(results, out, summary.missing)):
        raise ResultsError(f"{summary.path} is unfinished: {missing:,} missing. Fit or submit again.")


def _missing(results: Path, out: Path | None, in_folder: int) -> int:
    """Counts the missing results. A study's config answers for its own plan, whatever else is in the folder."""
    from copjm.api.arguments import stored_folder
    from copjm.study.design.grid import Study
    from copjm.study.running.progress import missing_fits

    folder, config = stored_folder(results, out)
    return missing_fits(Study(config), folder) if config and config.simulation else in_folder


def status(
    results: options.Results,
    out: options.Out = None,
    table_format: options.TableFormat = options.Format.text,
    queue: Annotated[bool, Option("--queue", help="Also show this folder's jobs in Slurm's queue.")] = False,
) -> None:
    """Count the fits that are done, failed and missing, cell by cell.

    \b
    Example:
      copjm status results/study
    """
    from copjm.api.arguments import stored_folder
    from copjm.api.studies import status_of

    folder = stored_folder(results, out)[0]
    counts = status_of(folder)
    print_frame(counts, table_format)
    done, failed, missing = (int(counts[column].sum()) for column in ("done", "failed", "missing"))
    if table_format is options.Format.text:
        print(f"\n{done:,} done, {failed:,} failed, {missing:,} missing.")
    if queue:
        (print if table_format is options.Format.text else say)(_queue(folder.path))  # other formats stay one table


def _queue(folder: Path) -> str:
    from tabulate import tabulate

    from copjm.study.cluster import slurm

    def on(cluster: slurm.Cluster) -> str:
        place = f" on {cluster}" if cluster else ""
        try:
            jobs = slurm.queue(folder, cluster)
        except CopjmError as error:
            return f"The queue{place} cannot be shown: {error}"
        if not jobs:
            return f"This folder has no jobs in the queue{place}."
        heading = f"\nIn the queue{place}:" if cluster else ""
        return f"{heading}\n" + tabulate(jobs, slurm.QueuedJob._fields, "plain", disable_numparse=True)

    return "\n".join(map(on, slurm.clusters_of(folder)))
