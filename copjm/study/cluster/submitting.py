"""Submits what a study still lacks to Slurm as a job array, with a summary job that follows it."""

import itertools
import logging
import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from copjm.config.root import Config
from copjm.errors import ConfigError
from copjm.methods.loading import methods_of
from copjm.store.folder import Folder
from copjm.store.layout import digest
from copjm.study.cluster import slurm
from copjm.study.cluster.slurm import Cluster, cluster_flags, job_names
from copjm.study.running import study_of
from copjm.study.running.progress import outdated_files, remaining
from copjm.wording import counted

_OWN_FLAGS = re.compile(r"(--(array|dependency|job-name|wrap|wait|test-only))(=.*)?|(-[adJW]).*", re.DOTALL)
_CLUSTERS_FLAG = re.compile(r"--clusters?(?:=(.*))?|-M(.*)", re.DOTALL)
_ANY_CLUSTER, _LOGS = "all", "slurm/logs"
_WAITING = "This folder has jobs in the queue, and the new ones will wait for them. To start sooner: %s"
_ELSEWHERE = "This folder has jobs on another cluster, so some work may be done twice. To stop them: %s"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resources:
    """Says what each job asks for. None leaves the choice to the cluster."""

    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    cpus: int | None = None
    further: str = ""  # sbatch flags, quoted as in a shell

    def flags_and_clusters(self) -> tuple[list[str], list[Cluster]]:
        """Returns sbatch's flags without --clusters, and the clusters among which sbatch is asked to choose."""
        named = {"partition": self.partition, "account": self.account, "time": self.time, "mem": self.memory}
        flags = [f"--{flag}={value}" for flag, value in (named | {"cpus-per-task": self.cpus}).items() if value]
        clusters = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS") or ""
        for word in (words := iter(self._further_flags())):
            if not (flag := _CLUSTERS_FLAG.fullmatch(word)):
                flags.append(word)
            elif not (clusters := flag[1] or flag[2] or next(words, "")) or clusters.startswith("-"):
                raise ConfigError(f"--sbatch has {word} with no cluster. Name one, as in '--clusters=north'.")
        return flags, [*filter(None, clusters.split(","))] or [None]

    def _further_flags(self) -> list[str]:
        try:
            words = shlex.split(self.further)
        except ValueError as error:
            raise ConfigError(f"--sbatch cannot be split into flags: {str(error).lower()}.") from None
        for before, word in itertools.pairwise(["", *words]):
            if own := _OWN_FLAGS.fullmatch(word):
                raise ConfigError(f"--sbatch cannot take {own[1] or own[4]}: copjm arranges the jobs. Leave it out.")
            is_value = before.startswith("-") and "=" not in before
            if word in ("--", ":") or not (word.startswith("-") or is_value):  # sbatch would take it for the script
                raise ConfigError(f"--sbatch takes flags, such as '--qos=long --nice', and '{word}' is not one.")
        return words


class Job(NamedTuple):
    path: Path
    script: str
    flags: tuple[str, ...]  # not #SBATCH lines, which variables such as SBATCH_PARTITION would override

    def arguments(self, after: Sequence[str], clusters: Sequence[Cluster]) -> list[str]:
        """Returns sbatch's arguments. They use `afterany`, since after a failed job `afterok` would wait for ever."""
        dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        target = cluster_flags(",".join(filter(None, clusters)))
        return ["--parsable", *self.flags, *target, *dependency, str(self.path)]


def _ranges(numbers: Sequence[int]) -> str:
    """Writes numbers as Slurm does: 1, 2, 3 and 7 make 1-3,7."""
    runs = ([number for _, number in run] for _, run in itertools.groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


class Submission:
    """Plans and checks a study's jobs. Nothing is written, and Slurm is not called, before `submit`.

    The jobs' files are named after their content, so no later submission changes them.
    """

    def __init__(
        self, config: Config, folder: Folder, shards: int, resources: Resources, methods: Path | None = None
    ) -> None:
        if config.simulation is None:
            raise ConfigError(
                f"{config.locate('data')}: this config analyses one data set, which cannot be split into shards. "
                "Run it in one job: sbatch --wrap 'copjm run CONFIG'."
            )
        study = study_of(config)
        folder.prepare(config)
        folder.refuse_clashes_of_summary(config)
        redone = outdated_files(folder, methods_of(config, methods))  # the tasks delete them
        self._config, self._folder, self._home = config, folder, folder.path.resolve()
        self._flags, self._clusters = resources.flags_and_clusters()
        if re.search(r"[\\\n]", str(self._home)):
            raise ConfigError(
                f"Slurm cannot write logs under {self._home}, for its backslash or line break. Choose another --out."
            )
        self._remaining, self._texts = remaining(study, folder, shards, redone), dict[Path, str]()
        self._config_path = self._file("config", folder.dump(config), "yaml")
        array_name, summary_name = job_names(folder.path)
        self._summary = self._job("summary", f"{self._copjm('summarize')} --require-complete", "%j", summary_name)
        self._array = None
        if due := self._remaining.shards:
            fit = self._copjm("fit", *(["--methods", str(methods.resolve())] if methods else []))
            command = f'{fit} --shard "$SLURM_ARRAY_TASK_ID/{shards}"'
            self._array = self._job("fit", command, "%A_%a", array_name, f"--array={_ranges(due)}")
        folder.files.refuse_clashes([*self._texts, folder.path / slurm.CLUSTERS])

    def _file(self, kind: str, text: str, suffix: str) -> Path:
        """Plans a file with this text, and returns its absolute path."""
        name = Path("slurm", f"{kind}-{digest(text, 8)}.{suffix}")
        self._texts[self._folder.path / name] = text
        return self._home / name

    def _copjm(self, command: str, *flags: str) -> str:
        # -P keeps files in the working directory from shadowing modules, unless this very copjm came from there.
        safe_path = [] if Path(__file__).parents[3] == Path.cwd() else ["-P"]
        words = [sys.executable, *safe_path, "-m", "copjm", command, str(self._config_path), "--out", str(self._home)]
        return shlex.join([*words, *flags])

    def _job(self, kind: str, command: str, pattern: str, name: str, *flags: str) -> Job:
        script = f"#!/bin/sh\nexec {command}\n"  # with exec, Slurm's SIGTERM reaches copjm and Slurm waits for it
        log = f"--output={str(self._home / _LOGS).replace('%', '%%')}/{kind}-{pattern}.log"
        defaults = ("--nodes=1", "--ntasks=1", "--requeue", "--open-mode=append", log)
        return Job(self._file(kind, script, "sh"), script, (*defaults, *self._flags, f"--job-name={name}", *flags))

    @property
    def work(self) -> str:
        """Says what the job array has to do."""
        fits, tasks = self._remaining.fits, len(self._remaining.shards)
        if not tasks:
            return "No fit is missing, so there is no job array"
        what = counted(fits, "missing fit") if fits else "the missing predictions"
        return f"{counted(tasks, 'task')} for {what}"

    def preview(self) -> str:
        """Returns the sbatch commands, each with its script."""
        jobs = [(self._array, []), (self._summary, ["ARRAY_JOB"])] if self._array else [(self._summary, [])]
        return "\n".join(
            f"# {shlex.join(['sbatch', *job.arguments(after, self._clusters)])}\n{job.script}" for job, after in jobs
        )

    def submit(self) -> dict[str, slurm.SubmittedJob]:
        """Returns the `array` job, if there is one, and the `summary`."""
        self._check_cluster()
        self._write_files()
        jobs, (after, clusters) = {}, self._earlier_jobs()
        if self._array:
            try:
                jobs["array"] = array = self._sbatch(self._array, after, clusters)
            except slurm.SlurmError as error:
                raise slurm.SlurmError(f"{error} Nothing was submitted. Mend the request and submit again.") from None
            after, clusters = [array.number], [array.cluster]  # a job can wait only for those of its own cluster
        self._folder.admit(self._config)  # only now, so that a refused study does not claim the folder
        try:
            return jobs | {"summary": self._sbatch(self._summary, after, clusters)}
        except slurm.SlurmError as error:
            state = f"The array, {jobs['array']}, is queued and will run. After it, run" if jobs else "Run"
            command = shlex.join(["copjm", "summarize", str(self._folder.path)])
            raise slurm.SlurmError(f"The summary job was not submitted: {error} {state} `{command}`.") from None

    def _sbatch(self, job: Job, after: list[str], clusters: list[Cluster]) -> slurm.SubmittedJob:
        submitted = slurm.sbatch(job.arguments(after, clusters))
        if submitted.cluster is None and len(clusters) == 1 and clusters != [_ANY_CLUSTER]:
            submitted = submitted._replace(cluster=clusters[0])
        slurm.record_cluster(self._folder.path, submitted.cluster)
        return submitted

    def _check_cluster(self) -> None:
        if not slurm.is_installed("sbatch"):
            raise slurm.SlurmError(
                "sbatch is not on the PATH. Submit from a Slurm cluster's login node, or see the scripts with "
                "--dry-run. Other schedulers can run `copjm fit --shard I/N`."
            )
        for cluster in self._clusters if self._array else ():
            limit = None if cluster == _ANY_CLUSTER else slurm.most_tasks(cluster)
            if limit and self._remaining.shards[-1] > limit[0]:
                most, setting = limit
                way_out = (
                    f"Use --shards {most} or fewer, with more --cpus or --time."
                    if most
                    else "Submit a job for each `copjm fit --shard I/N` instead."
                )
                raise ConfigError(
                    f"Job arrays on {cluster or 'this cluster'} take at most {most:,} tasks ({setting}). {way_out}"
                )

    def _write_files(self) -> None:
        for path, text in self._texts.items():
            if not path.exists():  # its name is made of its content, and a running job may be reading it
                self._folder.files.write_text(path, text)
        (self._home / _LOGS).mkdir(exist_ok=True)  # Slurm would fail the job without a word

    def _earlier_jobs(self) -> tuple[list[str], list[Cluster]]:
        """Returns the folder's queued jobs, which new ones wait for, and the clusters to which the new ones may go."""
        after, clusters = [], self._clusters
        for cluster in slurm.clusters_of(self._folder.path):
            try:
                numbers = list(dict.fromkeys(job.number for job in slurm.queue(self._folder.path, cluster)))
            except slurm.SlurmError as error:
                _log.warning("%s If this folder has jobs in the queue, some work may be done twice.", error)
                continue
            cancel = shlex.join(["scancel", *cluster_flags(cluster), *numbers])
            if numbers and (cluster in clusters or (cluster and clusters == [_ANY_CLUSTER])):
                after, clusters = numbers, [cluster]
                _log.info(_WAITING, cancel)
            elif numbers:
                _log.warning(_ELSEWHERE, cancel)
        return after, clusters
