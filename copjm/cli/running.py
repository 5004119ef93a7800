"""The commands that draw data and fit models, on this machine or on a cluster."""

import shlex
import time
from inspect import Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from copjm.cli import options, reporting
from copjm.cli.console import duration, progress, say
from copjm.errors import ConfigError
from copjm.wording import counted, listed

_MOST_CPUS = 4096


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
    vary: options.Levels = None,
) -> None:
    """Draw a study's data sets into OUT/data/.

    `fit` does not need this: it draws the same data sets from the seed.

    \b
    Example:
      copjm simulate study.yaml --replicates 10
    """
    from copjm.api.arguments import config_in, folder_for, workers_of
    from copjm.api.studies import scope_of
    from copjm.study import running

    folder, scope = folder_for(config, out), scope_of(scenario, case, copula, replicate, shard, vary)
    loaded, workers = config_in(folder, config, replicates, overwrite), workers_of(jobs, progress)
    drawn = running.simulate(loaded, folder, scope, workers, overwrite)
    done = f"Drew {counted(drawn, 'data set')} into {folder.path / 'data'}."
    say(done if drawn else "Every data set was stored already.")


def export(
    config: options.ConfigFile,
    replicate: Annotated[int | None, Option(metavar="N", help="The replicate, counted from 1.  [default: 1]")] = None,
    scenario: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
    case: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
    copula: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
    vary: options.Levels = None,
    every: Annotated[bool, Option("--all", help="Every replicate and cell, with columns that name them.")] = False,
    replicates: options.Replicates = None,
) -> None:
    """Print one of a study's data sets as CSV, or all of them.

    \b
    Example:
      copjm export study.yaml --replicate 7 > replicate7.csv
    """
    from copjm.api.arguments import config_of
    from copjm.api.studies import data_set, scope_of
    from copjm.report.formats.printing import to_csv
    from copjm.study.design.tables import every_data_set
    from copjm.study.running import study_of

    if replicates is not None and not every:
        raise ConfigError("--replicates goes with --all. For one data set, use --replicate.")
    study = study_of(config_of(config, replicates))
    scope = scope_of(scenario, case, copula, replicate if every else None, vary=vary)
    frames = every_data_set(study, scope) if every else [data_set(study, scope, 1 if replicate is None else replicate)]
    for number, frame in enumerate(frames):
        print(to_csv(frame).partition("\n")[2] if number else to_csv(frame), end="")


def import_(
    results: options.Results,
    file: Annotated[Path, Argument(metavar="FILE", help="A table with a row for each estimate.")],
    replace: Annotated[bool, Option("--replace", help="Delete what was imported for its candidates before.")] = False,
) -> None:
    """Add estimates made elsewhere, such as in R, to a study's results.

    FILE has the cell's columns, and replicate, candidate, parameter, estimate and se. NA stands for a failed fit.

    \b
    Example:
      copjm import results/study estimates.csv
    """
    from copjm.api.studies import imported

    done = imported(results, file, replace)
    failed = f", of which {done.failed:,} failed" if done.failed else ""
    say(f"Imported {counted(done.fits, 'fit')} of {listed(done.candidates)}{failed}. {_new_tables(results)}")


def _fit(
    summary_figures: bool | None,
    /,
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
    vary: options.Levels = None,
    methods: options.Methods = None,
    redo: options.Redo = None,
) -> Path | None:
    """Fits, and returns the folder if it now has results. `summary_figures` is None unless a summary is to follow."""
    from copjm.api.arguments import config_in, folder_for, workers_of
    from copjm.api.studies import scope_of
    from copjm.study import running

    folder, scope = folder_for(config, out), scope_of(scenario, case, copula, replicate, shard, vary)
    loaded = config_in(folder, config, replicates, overwrite)
    if summary_figures is not None:
        folder.refuse_clashes_of_summary(loaded, summary_figures)
    started = time.monotonic()
    made = running.fit(loaded, folder, scope, workers_of(jobs, progress), retry, overwrite, methods, redo or ())
    done = f"Made {counted(made, 'fit')} in {duration(time.monotonic() - started)}" if made else "No fit was due"
    say(f"{done}. The results are in {folder.path}.")
    return folder.path if folder.runs else None  # a later shard of a single data set has nothing to do


def _with_options_of_fitting(command: Any) -> Any:
    """Puts the options of `_fit` before a command's own, where Typer looks for them. It gets them as **chosen."""
    (_, *shared), (*own, _) = (signature(each).parameters.values() for each in (_fit, command))
    command.__signature__ = Signature([*shared, *own])
    return command


@_with_options_of_fitting
def fit(**chosen: Any) -> None:
    """Fit every candidate to every data set, skipping what is done.

    \b
    Example:
      copjm fit study.yaml --replicates 100 --jobs 4
    """
    _fit(None, **chosen)


@_with_options_of_fitting
def run(
    table_format: options.TableFormat = options.Format.text, figures: options.Figures = True, **chosen: Any
) -> None:
    """Fit, then summarize.

    \b
    Example:
      copjm run study.yaml
    """
    if folder := _fit(figures, **chosen):
        reporting.summarize(folder, jobs=chosen["jobs"], table_format=table_format, figures=figures)


def submit(
    config: options.ConfigFile,
    shards: Annotated[int, Option(metavar="N", help="The number of tasks that share the work.")],
    out: options.Out = None,
    replicates: options.Replicates = None,
    methods: options.Methods = None,
    partition: Annotated[str | None, Option(metavar="NAME", help="Slurm's partition.")] = None,
    account: Annotated[str | None, Option(metavar="NAME", help="The account to charge.")] = None,
    time: Annotated[str | None, Option(metavar="LIMIT", help="Each job's time limit, such as 2:00:00.")] = None,
    memory: Annotated[str | None, Option(metavar="SIZE", help="Each job's memory, such as 2G.")] = None,
    cpus: Annotated[int | None, Option(metavar="N", help="Each job's CPUs.")] = None,
    sbatch: Annotated[str, Option(metavar="FLAGS", help="Further flags for sbatch, in one quoted string.")] = "",
    dry_run: Annotated[bool, Option("--dry-run", help="Print the scripts; write and submit nothing.")] = False,
) -> None:
    """Submit a study to Slurm, as a job array and a summary job.

    Only what is missing is run, so submit again after a time limit, with any number of shards.

    \b
    Example:
      copjm submit study.yaml --shards 50 --time 1:00:00 --memory 2G
    """
    from copjm.api.arguments import config_in, folder_for, whole
    from copjm.study.cluster.submitting import Resources, Submission
    from copjm.study.design.grid import MOST_SHARDS

    cpus = None if cpus is None else whole(cpus, "--cpus", 1, _MOST_CPUS)
    resources, folder = Resources(partition, account, time, memory, cpus, sbatch), folder_for(config, out)
    submission = Submission(
        config_in(folder, config, replicates), folder, whole(shards, "--shards", 1, MOST_SHARDS), resources, methods
    )
    if dry_run:
        print(submission.preview(), end="")
        say(f"{submission.work}. Nothing was written or submitted.")
        return
    for kind, job in submission.submit().items():
        print(f"Submitted the {kind} as {job}.")
    status = shlex.join(["copjm", "status", str(folder.path), "--queue"])
    say(f"{submission.work}. The logs go to {folder.path / 'slurm' / 'logs'}. Follow it with: {status}")


def merge(
    out: Annotated[Path, Argument(metavar="OUT", help="The folder to add to, which may be new.")],
    folders: Annotated[list[Path], Argument(metavar="FOLDER...", help="Results folders of the same study.")],
) -> None:
    """Merge results folders from machines with no shared disk.

    \b
    Example:
      copjm merge results/study from-laptop from-server
    """
    from copjm.api.arguments import folder_for
    from copjm.store.folder import Folder
    from copjm.study.cluster import merging

    copied = merging.merge(folder_for(out, out), [Folder.open(folder) for folder in folders])
    done = f"Copied {counted(copied, 'file')} into {out}. {_new_tables(out)}"
    say(done if copied else f"{out} has all of these results already.")


def _new_tables(folder: Path) -> str:
    return f"For new tables, run: {shlex.join(['copjm', 'summarize', str(folder)])}"
