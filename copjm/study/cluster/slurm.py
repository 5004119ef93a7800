"""Calls Slurm's commands."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from copjm.errors import CopjmError
from copjm.store.files import WrittenFiles, read_json, reading
from copjm.store.layout import slug

# These would make the summary an array, keep sbatch waiting, pass an interactive job's CPUs on, or filter the queue.
_UNWANTED_VARIABLES = re.compile(r"SBATCH_ARRAY_INX|SBATCH_WAIT|SLURM_CPUS_PER_TASK|SQUEUE_.*")
CLUSTERS = "slurm/clusters.json"


class SlurmError(CopjmError):
    """One of Slurm's commands is missing, or has refused."""


Cluster = str | None  # None is the one that this machine belongs to


class SubmittedJob(NamedTuple):
    number: str
    cluster: Cluster

    def __str__(self) -> str:
        return f"job {self.number}" + (f" on {self.cluster}" if self.cluster else "")


class QueuedJob(NamedTuple):
    job: str  # such as 12, 12_3 or 12_[4-9]
    name: str
    state: str
    time: str
    where: str  # the node, or why it waits

    @property
    def number(self) -> str:
        """Returns the job's number, which for a task is that of its whole array."""
        return self.job.partition("_")[0]


def job_names(folder: Path) -> tuple[str, str]:
    """Returns the names of the array and the summary. They come from the folder's path, so no record is needed."""
    path = folder.resolve()
    label = slug(path.name[:20], str(path))
    stem = f"copjm-{label.partition('_')[0][:20]}-{label[-8:]}"
    return f"{stem}-fit", f"{stem}-summary"


def is_installed(command: str) -> bool:
    return shutil.which(command) is not None


def cluster_flags(cluster: Cluster) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def sbatch(arguments: Sequence[str]) -> SubmittedJob:
    """Submits a job. The arguments must include --parsable, with which sbatch prints JOBID or JOBID;CLUSTER."""
    output = _call("sbatch", *arguments)
    jobs = re.findall(r"^(\d+)(?:;(\S+))?$", output, re.MULTILINE)  # a site's wrapper may print more
    if not jobs:
        raise SlurmError(f"sbatch gave no job number: {output.strip() or 'it printed nothing'}.")
    return SubmittedJob(jobs[-1][0], jobs[-1][1] or None)


def clusters_of(folder: Path) -> list[Cluster]:
    """Returns the clusters that the folder's jobs have gone to."""
    record = folder / CLUSTERS
    if not record.exists():
        return [None]
    with reading(record, remedy := "Delete the file."):
        return [None if name is None else str(name) for name in read_json(record, remedy)["clusters"]]


def record_cluster(folder: Path, cluster: Cluster) -> None:
    known = clusters_of(folder) if (folder / CLUSTERS).exists() else []
    if cluster not in known:
        WrittenFiles(folder).write_json(folder / CLUSTERS, {"clusters": [*known, cluster]})


def queue(folder: Path, cluster: Cluster = None) -> list[QueuedJob]:
    flags = ("--noheader", "--all", f"--name={','.join(job_names(folder))}", "--sort=i", "--format=%i|%j|%T|%M|%R")
    output = _call("squeue", *cluster_flags(cluster), *flags)
    lines = (line.split("|", len(QueuedJob._fields) - 1) for line in output.splitlines())
    return [QueuedJob(*fields) for fields in lines if len(fields) == len(QueuedJob._fields)]


def most_tasks(cluster: Cluster = None) -> tuple[int, str] | None:
    """Returns the longest array that counts from 1 and the setting that limits it, if the cluster tells."""
    try:
        settings = _call("scontrol", *cluster_flags(cluster), "show", "config")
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
