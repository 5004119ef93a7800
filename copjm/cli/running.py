"""The commands that draw data and fit models."""

import time
from typing import Annotated

from typer import Option

from copjm.cli import options, reporting
from copjm.cli.console import duration, progress, say


def simulate(
    config: options.ConfigFile,
    out: options.Out = None,
    replicates: options.Replicates = None,
    jobs: options.Jobs = None,
    shard: options.ShardText = None,
    scenario: options.Scenarios = None,
    case: options.Cases = None,
    copula: options.Copulas = None,
    replicate: options.Replicate = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a study's data sets into OUT/data/.

    `fit` does not need this: it draws the same data sets from the seed.

    \b
    Example:
      copjm simulate study.yaml --replicates 10
    """
    from copjm.api.arguments import config_of, folder_for, workers_of
    from copjm.api.studies import scope_of
    from copjm.study import running
    from copjm.wording import counted

    folder, scope = folder_for(config, out), scope_of(scenario, case, copula, replicate, shard)
    drawn = running.simulate(config_of(config, replicates), folder, scope, workers_of(jobs, progress), overwrite)
    done = f"Drew {counted(drawn, 'data set')} into {folder.path / 'data'}."
    say(done if drawn else "Every data set was stored already.")


def export(
    config: options.ConfigFile,
    replicate: Annotated[int, Option(metavar="N", help="The replicate, counted from 1.")] = 1,
    scenario: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
    case: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
    copula: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
) -> None:
    """Print one of a study's data sets as CSV.

    \b
    Example:
      copjm export study.yaml --replicate 7 > replicate7.csv
    """
    from copjm.api.studies import simulate
    from copjm.report.spreadsheet import to_csv

    print(to_csv(simulate(config, replicate, scenario=scenario, case=case, copula=copula)), end="")


def fit(
    config: options.ConfigFile,
    out: options.Out = None,
    replicates: options.Replicates = None,
    jobs: options.Jobs = None,
    shard: options.ShardText = None,
    scenario: options.Scenarios = None,
    case: options.Cases = None,
    copula: options.Copulas = None,
    replicate: options.Replicate = None,
    retry: options.Retry = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit every candidate to every data set, skipping what is done.

    \b
    Example:
      copjm fit study.yaml --replicates 100 --jobs 4
    """
    from copjm.api.arguments import config_of, folder_for, workers_of
    from copjm.api.studies import scope_of
    from copjm.study import running
    from copjm.wording import counted

    started, folder = time.monotonic(), folder_for(config, out)
    scope = scope_of(scenario, case, copula, replicate, shard)
    made = running.fit(config_of(config, replicates), folder, scope, workers_of(jobs, progress), retry, overwrite)
    done = f"Made {counted(made, 'fit')} in {duration(time.monotonic() - started)}" if made else "No fit was due"
    say(f"{done}. The results are in {folder.path}.")


def run(
    config: options.ConfigFile,
    out: options.Out = None,
    replicates: options.Replicates = None,
    jobs: options.Jobs = None,
    shard: options.ShardText = None,
    scenario: options.Scenarios = None,
    case: options.Cases = None,
    copula: options.Copulas = None,
    replicate: options.Replicate = None,
    retry: options.Retry = False,
    overwrite: options.Overwrite = False,
    table_format: options.TableFormat = options.Format.text,
    figures: options.Figures = True,
) -> None:
    """Fit, then summarize.

    \b
    Example:
      copjm run study.yaml
    """
    from copjm.api.arguments import folder_for

    fit(config, out, replicates, jobs, shard, scenario, case, copula, replicate, retry, overwrite)
    folder = folder_for(config, out)
    if folder.runs:  # a later shard of a single data set has nothing to do
        reporting.summarize(folder.path, jobs=jobs, table_format=table_format, figures=figures)


COMMANDS = (run, fit, simulate, export)
