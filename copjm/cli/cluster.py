"""The commands for clusters."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from copjm.cli import options
from copjm.cli.console import say

_MOST_CPUS = 4096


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
    from copjm.study.cluster.jobs import Resources
    from copjm.study.cluster.submitting import Submission
    from copjm.study.scope import MOST_SHARDS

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
    from copjm.wording import counted

    copied = merging.merge(folder_for(out, out), [Folder.open(folder) for folder in folders])
    summarize = shlex.join(["copjm", "summarize", str(out)])
    done = f"Copied {counted(copied, 'file')} into {out}. For new tables, run: {summarize}"
    say(done if copied else f"{out} has all of these results already.")


COMMANDS = (submit, merge)
