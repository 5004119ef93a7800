"""Submits what a study still lacks as a job array, and a summary that follows it."""

import logging
import shlex
from pathlib import Path

from copjm.config import Config
from copjm.errors import ConfigError
from copjm.methods.loading import methods_of
from copjm.store.folder import Folder
from copjm.study.cluster import slurm
from copjm.study.cluster.jobs import Job, Jobs, Resources
from copjm.study.own_methods import outdated_files
from copjm.study.progress import remaining
from copjm.study.running import study_of
from copjm.wording import counted

_log = logging.getLogger(__name__)

_ANY_CLUSTER = "all"


class Submission:
    """Checked and planned. Nothing is written, and Slurm is not called, before `submit`."""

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
        """The folder's jobs that new ones wait for, rather than repeat their work, and where the new ones may go."""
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
