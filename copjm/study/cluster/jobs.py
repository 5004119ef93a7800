"""The scripts of a study's two jobs, and the sbatch commands that submit them."""

import itertools
import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from copjm.errors import ConfigError
from copjm.store.files import digest
from copjm.study.cluster.slurm import Cluster, cluster_flags, job_names

_OWN_FLAGS = re.compile(r"(--(array|dependency|job-name|wrap|wait|test-only))(=.*)?|(-[adJW]).*", re.DOTALL)
_CLUSTERS_FLAG = re.compile(r"--clusters?(?:=(.*))?|-M(.*)", re.DOTALL)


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
        """Those among which sbatch is asked to choose."""
        named = self._without_clusters()[1] or os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
        return [*filter(None, (named or "").split(","))] or [None]

    def _without_clusters(self) -> tuple[list[str], str]:
        """The further flags but --clusters, and its value."""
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
        """`afterany` also starts a job whose forerunners failed; `afterok` would leave it waiting for ever."""
        dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        target = cluster_flags(",".join(filter(None, clusters)))
        return ["--parsable", *self.flags, *target, *dependency, str(self.path)]


class Jobs:
    """For one frozen config. Files are named after their content, so a later submission never changes them."""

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
    """1, 2, 3 and 7 make 1-3,7."""
    runs = ([number for _, number in run] for _, run in itertools.groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
