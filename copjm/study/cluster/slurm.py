"""Calls Slurm's commands."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from copjm.errors import CopjmError
from copjm.study.store.files import slug

# These would make the summary an array, keep sbatch waiting, pass an interactive job's CPUs on, or filter the queue.
_UNWANTED_VARIABLES = re.compile(r"SBATCH_ARRAY_INX|SBATCH_WAIT|SLURM_CPUS_PER_TASK|SQUEUE_.*")


class SlurmError(CopjmError):
    """One of Slurm's commands is missing, or has refused."""


class QueuedJob(NamedTuple):
    job: str  # such as 12, 12_3 or 12_[4-9]
    name: str
    state: str
    time: str
    where: str  # the node, or why it waits

    @property
    def number(self) -> str:
        """Of the whole array, for one of its tasks."""
        return self.job.partition("_")[0]


def job_names(folder: Path) -> tuple[str, str]:
    """Of the array and the summary. They come from the folder's path, so its jobs can be found without a record."""
    path = folder.resolve()
    label = slug(path.name[:20], str(path))
    stem = f"copjm-{label.partition('_')[0][:20]}-{label[-8:]}"
    return f"{stem}-fit", f"{stem}-summary"


def is_installed(command: str) -> bool:
    return shutil.which(command) is not None


def sbatch(arguments: Sequence[str]) -> str:
    """Returns the job's number. The arguments must include --parsable."""
    output = _call("sbatch", *arguments)
    numbers = re.findall(r"^(\d+)(?:;\S+)?$", output, re.MULTILINE)  # a site's wrapper may print more
    if not numbers:
        raise SlurmError(f"sbatch gave no job number: {output.strip() or 'it printed nothing'}.")
    return numbers[-1]


def queue(folder: Path) -> list[QueuedJob]:
    names = ",".join(job_names(folder))
    output = _call("squeue", "--noheader", "--all", f"--name={names}", "--sort=i", "--format=%i|%j|%T|%M|%R")
    lines = (line.split("|", len(QueuedJob._fields) - 1) for line in output.splitlines())
    return [QueuedJob(*fields) for fields in lines if len(fields) == len(QueuedJob._fields)]


def most_tasks() -> tuple[int, str] | None:
    """The longest array that counts from 1, and the setting that limits it. None if the cluster does not tell."""
    try:
        settings = _call("scontrol", "show", "config")
    except SlurmError:
        return None
    limits = []
    if size := re.search(r"^MaxArraySize\s*=\s*(\d+)", settings, re.MULTILINE):
        limits.append((max(int(size[1]) - 1, 0), f"MaxArraySize is {size[1]}"))
    if tasks := re.search(r"\bmax_array_tasks=(\d+)", settings):
        limits.append((int(tasks[1]), f"max_array_tasks is {tasks[1]}"))
    return min(limits, default=None)


def _call(command: str, *arguments: str) -> str:
    if not is_installed(command):
        raise SlurmError(f"{command} is not on the PATH.")
    environment = {name: value for name, value in os.environ.items() if not _UNWANTED_VARIABLES.fullmatch(name)}
    done = subprocess.run(
        [command, *arguments],
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        lines = (line.removeprefix(f"{command}: ").removeprefix("error: ") for line in done.stderr.splitlines())
        reason = "; ".join(line.strip().rstrip(".") for line in lines if line.strip())
        raise SlurmError(f"{command} refused: {reason or f'exit status {done.returncode}'}.")
    return done.stdout
