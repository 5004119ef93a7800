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

_ANY_CLUSTER = "all"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resources:
    """What each job asks for. None leaves the choice to the cluster."""

    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    cpus: int | None = None
    further: str = ""  # sbatch flags, quoted as in a shell

    def flags(self) -> list[str]:
        named = {"partition": self.partition, "account": self.account, "time": self.time, "mem": self.memory}
        given = [f"--{flag}={value}" for flag, value in (named | {"cpus-per-task": self.cpus}).items() if value]
        return given + self._without_clusters()[0]

    def clusters(self) -> list[Cluster]:
        """Returns the clusters among which sbatch is asked to choose."""
        named = self._without_clusters()[1] or os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
        return [*filter(None, (named or "").split(","))] or [None]

    def _without_clusters(self) -> tuple[list[str], str]:
        """Returns the further flags other than --clusters, and the value of --clusters."""
        words, others, clusters = iter(self._further_flags()), [], ""
        for word in words:
            if not (flag := _CLUSTERS_FLAG.fullmatch(word)):
                others.append(word)
            elif not (clusters := flag[1] or flag[2] or next(words, "")) or clusters.startswith("-"):
                raise ConfigError(f"--sbatch has {word} with no cluster. Name one, as in '--clusters=north'.")
        return others, clusters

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


@dataclass(frozen=True)
class Job:
    path: Path
    script: str
    flags: tuple[str, ...]  # not #SBATCH lines, which variables such as SBATCH_PARTITION would override

    def arguments(self, after: Sequence[str], clusters: Sequence[Cluster]) -> list[str]:
        """Returns sbatch's arguments. They use `afterany`, since after a failed job `afterok` would wait for ever."""
        dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        target = cluster_flags(",".join(filter(None, clusters)))
        return ["--parsable", *self.flags, *target, *dependency, str(self.path)]


class Jobs:
    """Makes the jobs for one config. Their files are named after their content, so no later submission changes them."""

    def __init__(self, folder: Path, config_text: str, resources: Resources, methods: Path | None = None) -> None:
        self._methods = ["--methods", str(methods.resolve())] if methods else []
        self._folder, self._resources = folder.resolve(), resources.flags()
        if re.search(r"[\\\n]", str(self._folder)):
            raise ConfigError(
                f"Slurm cannot write logs under {self._folder}, for its backslash or line break. Choose another --out."
            )
        self.logs = self._folder / "slurm" / "logs"
        self.config_path = self._folder / "slurm" / f"config-{digest(config_text, 8)}.yaml"
        self.config_text = config_text
        self._array_name, self._summary_name = job_names(folder)

    def array(self, shards: Sequence[int], count: int) -> Job:
        command = f'{self._copjm("fit", *self._methods)} --shard "$SLURM_ARRAY_TASK_ID/{count}"'
        return self._job("fit", command, "%A_%a", f"--job-name={self._array_name}", f"--array={_ranges(shards)}")

    def summary(self) -> Job:
        command = f"{self._copjm('summarize')} --require-complete"
        return self._job("summary", command, "%j", f"--job-name={self._summary_name}")

    def _copjm(self, command: str, *flags: str) -> str:
        # -P keeps files in the working directory from shadowing modules, unless this very copjm came from there.
        safe_path = [] if Path(__file__).parents[3] == Path.cwd() else ["-P"]
        words = [sys.executable, *safe_path, "-m", "copjm", command, str(self.config_path), "--out", str(self._folder)]
        return shlex.join([*words, *flags])

    def _job(self, kind: str, command: str, pattern: str, *flags: str) -> Job:
        script = f"#!/bin/sh\nexec {command}\n"  # with exec, Slurm's SIGTERM reaches copjm and Slurm waits for it
        log = f"--output={str(self.logs).replace('%', '%%')}/{kind}-{pattern}.log"
        defaults = ("--nodes=1", "--ntasks=1", "--requeue", "--open-mode=append", log)
        path = self._folder / "slurm" / f"{kind}-{digest(script, 8)}.sh"
        return Job(path, script, (*defaults, *self._resources, *flags))


def _ranges(numbers: Sequence[int]) -> str:
    """Writes numbers as Slurm does: 1, 2, 3 and 7 make 1-3,7."""
    runs = ([number for _, number in run] for _, run in itertools.groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


class Submission:
    """The checked plan of a study's jobs. Nothing is written, and Slurm is not called, before `submit`."""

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
        self._config, self._folder, self._clusters = config, folder, resources.clusters()
        self._jobs = Jobs(folder.path, folder.dump(config), resources, methods)
        self._remaining = remaining(study, folder, shards, redone)
        self._array = self._jobs.array(self._remaining.shards, shards) if self._remaining.shards else None
        self._summary = self._jobs.summary()
        texts = {job.path: job.script for job in (self._array, self._summary) if job}
        texts[self._jobs.config_path] = self._jobs.config_text
        self._texts = {folder.path / "slurm" / path.name: text for path, text in texts.items()}
        folder.files.refuse_clashes([*self._texts, folder.path / slurm.CLUSTERS])

    @property
    def work(self) -> str:
        fits, tasks = self._remaining.fits, len(self._remaining.shards)
        if not tasks:
            return "No fit is missing, so there is no job array"
        what = counted(fits, "missing fit") if fits else "the missing predictions"
        return f"{counted(tasks, 'task')} for {what}"

    def preview(self) -> str:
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

    def _sbatch(self, job: Job, after: list[str], clusters: list[slurm.Cluster]) -> slurm.SubmittedJob:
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
        self._jobs.logs.mkdir(exist_ok=True)  # Slurm would fail the job without a word

    def _earlier_jobs(self) -> tuple[list[str], list[slurm.Cluster]]:
        """Returns the folder's queued jobs, which new ones wait for, and the clusters to which the new ones may go."""
        after, clusters = [], self._clusters
        for cluster in slurm.clusters_of(self._folder.path):
            try:
                numbers = list(dict.fromkeys(job.number for job in slurm.queue(self._folder.path, cluster)))
            except slurm.SlurmError as error:
                _log.warning("%s If this folder has jobs in the queue, some work may be done twice.", error)
                continue
            cancel = shlex.join(["scancel", *slurm.cluster_flags(cluster), *numbers])
            if numbers and (cluster in clusters or (cluster and clusters == [_ANY_CLUSTER])):
                after, clusters = numbers, [cluster]
                _log.info(
                    "This folder has jobs in the queue, and the new ones will wait for them. To start sooner: %s",
                    cancel,
                )
            elif numbers:
                _log.warning(
                    "This folder has jobs on another cluster, so some work may be done twice. To stop them: %s", cancel
                )
        return after, clusters
