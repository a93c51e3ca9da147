"""Submitting, listing and cancelling jobs with each batch scheduler's own commands.

Nipype's batch engines miss a refusal, poll once for each job, and do not quote paths.
"""

import getpass
import os
import re
import secrets
import shlex
import shutil
import subprocess
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

from qsmprep.engine.terminal import log
from qsmprep.errors import InputError, SetupError

_ANSWER_WITHIN_S = 60
_PASSING_TROUBLE = re.compile(r"timed out|temporar|try again|unable to contact", re.IGNORECASE)
# LSF and PBS give these answers the status of an error.
_NO_SUCH_JOB = re.compile(r"no unfinished job|unknown job|job has finished", re.IGNORECASE)
# A user's own defaults would hide jobs from the listing, or shield them from cancelling.
_PREFERENCES = ("SQUEUE_", "SCANCEL_", "LSB_BJOBS_")
_NAME_LENGTH = 10  # all that SGE lists


@dataclass(frozen=True)
class Dialect:
    submit: str  # {stem} is the script's name without its ending
    name_flags: tuple[str, ...]
    cancel: str  # without {name}, the listing must show that a job has our name
    listing: str
    arguments_key: str  # in --plugin-args
    template: str
    threads: str
    memory: str
    names_memory: str  # matches a request for memory of the user's own, which then stands alone
    job_id: str  # in the answer to a submission
    cluster: str = "(?!)"  # in that answer too, where an id is not enough to find the job
    ended: str = "(?!)"  # matches the listing's row of a job that will not run any more


_SLURM = Dialect(
    "sbatch --output={stem}.out {arguments} {stem}.sh",
    ("--job-name", "-J"),
    "scancel --name={name} {cluster} {ids}",
    "squeue --noheader --all --format=%i --user={user} {cluster}",
    "sbatch_args",
    "#!/bin/bash",
    "--cpus-per-task={threads}",
    "--mem={mb}M",
    r"--mem(-per-\w+)?[= ]",
    r"(?m)^(?:Submitted batch job |(?=\d+(?:;\S+)?$))(\d+)",
    cluster=r"(?m)^(?:Submitted batch job \d+ on cluster |\d+;)(\S+)",
)
DIALECTS = {
    "SLURM": _SLURM,
    "SLURMGraph": _SLURM,
    "SGE": Dialect(
        "qsub -j y -o {stem}.out {arguments} {stem}.sh",
        ("-N",),
        "qdel {ids}",
        "qstat -s prs -u {user}",
        "qsub_args",
        "#$ -V\n#$ -S /bin/sh",
        "-cwd -pe smp {threads}",
        "-l mem_free={mb_per_thread}M",
        r"\bmem_free=",
        r"(?m)(?:Your job |^(?=\d+$))(\d+)",
        ended=r"^(\S+\s+){4}E",
    ),
    # The whole id, as in 12.server, leads to the job's server, even after it was moved.
    "PBS": Dialect(
        "qsub -j oe -o {stem}.out {arguments} {stem}.sh",
        ("-N",),
        "qdel {ids}",
        "qstat {ids}",
        "qsub_args",
        "#PBS -V",
        "-l nodes=1:ppn={threads}",
        "-l mem={mb}mb",
        r"\bmem=",
        r"(?m)^(\d+(?:\.\S+)?)\s*$",
        ended=r"\s[CF]\s+\S+$",
    ),
    # bsub reads #BSUB lines only from a script on its standard input.
    "LSF": Dialect(
        "bsub -o {stem}.out {arguments}",
        ("-J",),
        "bkill {ids}",
        "bjobs -w",
        "bsub_args",
        "#!/bin/sh",
        "-n {threads} -R 'span[hosts=1]'",
        "-R 'rusage[mem={mb}MB]'",
        r"\bmem=",
        r"Job <(\d+)>",
        ended=r"^(\S+\s+){2}(DONE|EXIT)",
    ),
}


class JobId(NamedTuple):
    """Where the scheduler said that it put a job, however the user chose the cluster."""

    text: str
    cluster: str = ""

    def __str__(self) -> str:
        return f"{self.text} on {self.cluster}" if self.cluster else self.text


class Scheduler:
    """It takes the ``--plugin-args`` that Nipype's engine of the same name does."""

    def __init__(self, plugin: str, arguments: Mapping[str, Any]) -> None:
        self._dialect, self._arguments = DIALECTS[plugin], arguments
        self._program = self._dialect.submit.split()[0]
        if not shutil.which(self._program):
            raise SetupError(
                f"--plugin {plugin} needs the program {self._program}, which is not on the PATH. "
                "Run qsmprep on a node that can submit jobs and outside any container, or use a "
                "job array."
            )
        self.template = str(arguments.get("template", self._dialect.template))
        with suppress(OSError, ValueError):  # it may be the text itself
            self.template = Path(self.template).read_text()
        try:
            # To LSF, our -R on the command line would replace those of the template.
            lines = re.findall(r"(?m)^#BSUB(.*)", self.template) if plugin == "LSF" else []
            directives = shlex.split("\n".join(lines), comments=True)
            self._users_words = [
                *(word for pair in pairwise(directives) if pair[0] == "-R" for word in pair),
                *shlex.split(arguments.get(self._dialect.arguments_key) or ""),
            ]
            self._job_id = re.compile(arguments.get("jobid_re", self._dialect.job_id))
            self._request(1, 1)
        except (ValueError, LookupError, AttributeError, TypeError, re.error) as error:
            raise SetupError(
                f"--plugin-args cannot be used ({error!r}). Give text with matching quotes; "
                "a request may hold {threads}, {mb} and {mb_per_thread}."
            ) from None
        words = [part for word in self._users_words for part in word.split("=", 1)]
        names = [name for flag, name in pairwise(words) if flag in self._dialect.name_flags]
        self.job_name = names[-1] if names else f"qsm{secrets.token_hex(4)}"[:_NAME_LENGTH]

    def submit(self, script: Path, threads: int, mb: float) -> JobId:
        """The user's arguments come after our request, so that they win."""
        dialect = self._dialect
        words = [*self._request(threads, mb), *self._users_words]
        words += [dialect.name_flags[0], self.job_name]
        command = dialect.submit.format(stem=shlex.quote(script.stem), arguments=shlex.join(words))
        for tries_left in reversed(range(int(self._arguments.get("max_tries", 2)) + 1)):
            with script.open() as text:
                done = _run(shlex.split(command), stdin=text, cwd=script.parent)
            if not done.returncode and (found := self._job_id.search(done.stdout)):
                cluster = re.search(dialect.cluster, done.stdout)
                return JobId(found[1], cluster[1] if cluster else "")
            if not tries_left or not _PASSING_TROUBLE.search(done.stderr):
                break
            time.sleep(self._arguments.get("retry_timeout", 2))
        reason = " ".join(f"{done.stderr} {done.stdout}".split()) or f"status {done.returncode}"
        raise InputError(
            f"{self._program} refused a job: {reason.rstrip('.')}. Check --plugin-args."
        )

    def are_live(self, jobs: Collection[JobId]) -> dict[JobId, bool]:
        """Whether each job waits or runs. Those of a cluster that does not answer are left out."""
        return {
            job: bool(row) and not re.search(self._dialect.ended, row)
            for job, row in self._rows(jobs).items()
        }

    def cancel(self, jobs: Collection[JobId]) -> None:
        """A job is ours only if its cluster, its id and its name all agree."""
        if "{name}" not in self._dialect.cancel:
            name = re.compile(rf"(?<!\S){re.escape(self.job_name[:_NAME_LENGTH])}")
            jobs = [job for job, row in self._rows(jobs).items() if name.search(row)]
        for together in _by_cluster(jobs):
            self._ask(self._dialect.cancel, together)

    def _rows(self, jobs: Collection[JobId]) -> dict[JobId, str]:
        """Each job's row in its cluster's listing, which is empty if the job is not there."""
        program, rest = self._dialect.listing.split(maxsplit=1)
        listing = f"{shlex.quote(self._arguments.get('qstatProgramPath', program))} {rest}"
        found: dict[JobId, str] = {}
        for together in _by_cluster(jobs):
            if (answer := self._ask(listing, together)) is not None:
                rows = {row[1]: row[0].strip() for row in re.finditer(r"(?m)^ *(\d+).*", answer)}
                found |= {job: rows.get(job.text.partition(".")[0], "") for job in together}
        return found

    def _ask(self, command: str, jobs: list[JobId]) -> str | None:
        """The answer about jobs of one cluster, or None if there is none."""
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_PREFERENCES)}
        try:
            command = command.format(
                user=shlex.quote(getpass.getuser()),
                name=shlex.quote(self.job_name),
                cluster=jobs[0].cluster and shlex.quote(f"--clusters={jobs[0].cluster}"),
                ids=shlex.join(job.text for job in jobs),
            )
            done = _run(shlex.split(command), env=environment, timeout=_ANSWER_WITHIN_S)
        except (OSError, KeyError, subprocess.TimeoutExpired) as error:
            log.info("%s: %s", command, error)
            return None
        if done.returncode and not _NO_SUCH_JOB.search(done.stderr):
            log.info("%s: %s", command, done.stderr)
            return None
        return done.stdout

    def _request(self, threads: int, mb: float) -> list[str]:
        dialect = self._dialect
        users = re.search(dialect.names_memory, " ".join([*self._users_words, self.template]))
        usual = dialect.threads if users else f"{dialect.threads} {dialect.memory}"
        needs = {"threads": threads, "mb": ceil(mb), "mb_per_thread": ceil(mb / threads)}
        return shlex.split(self._arguments.get("request", usual).format(**needs))


def _by_cluster(jobs: Collection[JobId]) -> list[list[JobId]]:
    clusters = dict.fromkeys(job.cluster for job in jobs)
    return [[job for job in jobs if job.cluster == cluster] for cluster in clusters]


def _run(command: list[str], **options: Any) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, errors="replace", **options)
