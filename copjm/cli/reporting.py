"""The commands that read a results folder."""

import shutil
from typing import Annotated

from typer import Option

from copjm.cli import options
from copjm.cli.console import progress, say
from copjm.errors import ResultsError


def summarize(
    results: options.Results,
    out: options.Out = None,
    jobs: options.Jobs = None,
    table_format: options.TableFormat = options.Format.text,
    figures: options.Figures = True,
    complete: Annotated[bool, Option("--require-complete", help="Exit with status 1 if fits are missing.")] = False,
) -> None:
    """Print the tables, and write them, the figures and report.html.

    \b
    Example:
      copjm summarize results/study --format markdown
    """
    from copjm.api.studies import tables_of, write_report
    from copjm.report.publishing import printed

    summary = tables_of(results, out, jobs, progress)
    try:
        print(printed(summary, table_format.value, shutil.get_terminal_size((120, 24)).columns), end="", flush=True)
        for sentence in summary.attention:
            say(f"Warning: {sentence}")
    finally:  # a reader that leaves early must not cost the files
        write_report(summary, figures, jobs)
    say(f"Wrote {summary.path / 'report.html'} and {summary.path / 'tables'}.")
    if complete and summary.missing:
        raise ResultsError(f"{summary.path} is unfinished: {summary.missing:,} missing. Fit or submit again.")


def status(
    results: options.Results, out: options.Out = None, table_format: options.TableFormat = options.Format.text
) -> None:
    """Count the fits that are done, failed and missing, cell by cell.

    \b
    Example:
      copjm status results/study
    """
    from copjm.api.arguments import stored_folder
    from copjm.api.studies import status_of
    from copjm.report.publishing import printed_frame

    counts = status_of(stored_folder(results, out)[0])
    print(printed_frame(counts, table_format.value), end="")
    done, failed, missing = (int(counts[column].sum()) for column in ("done", "failed", "missing"))
    if table_format is options.Format.text:
        print(f"\n{done:,} done, {failed:,} failed, {missing:,} missing.")


COMMANDS = (summarize, status)
