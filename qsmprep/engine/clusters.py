"""Each acquisition as one job of a batch scheduler."""

import shutil
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import inf
from pathlib import Path
from tempfile import mkdtemp

from qsmprep.derivatives.record import Record
from qsmprep.derivatives.records import begin, find_record, is_intact
from qsmprep.engine.batch_job import Task
from qsmprep.engine.failures import explain, record_failure
from qsmprep.engine.interrupts import on_interrupt
from qsmprep.engine.planning import Job
from qsmprep.engine.schedulers import JobId, Scheduler
from qsmprep.engine.settings import Settings
from qsmprep.engine.terminal import complain, say

_LOOK_EVERY_S = 0.5  # for the jobs' own files, which costs the scheduler nothing
_ASK_EVERY_S = 15.0  # for one listing of all jobs
_FILES_SHOW_WITHIN_S = 70.0  # NFS may hide another machine's file for 60 s: acdirmax in nfs(5)
# A scheduler kills at the limit, and some steps use all that they declare (validation/speed.md).
_MEMORY_MARGIN = 1.25


@dataclass
class _Submitted:
    task: Task
    missing_since_s: float = inf  # from the scheduler's listings
    is_lost: bool = False
    ended_at_s: float = inf


class Cluster:
    """SLURMGraph returns once all is submitted; the other engines wait for their jobs."""

    def __init__(self, plugin: str, settings: Settings) -> None:
        self._scheduler, self._settings = Scheduler(plugin, settings.plugin_args), settings
        self._waits = plugin != "SLURMGraph"
        self._batch_dir: Path | None = None
        self._tasks: list[Task] = []
        self._submitted: dict[JobId, _Submitted] = {}
        self._asked_at_s, self._was_silent = time.monotonic(), False

    def run(self, jobs: Iterable[Job]) -> Iterator[Record]:
        keep_scripts = self._settings.keep_work
        with on_interrupt(self._cancel):
            for record in self._run(jobs):
                keep_scripts |= record.status != "done"
                yield record
        if self._batch_dir and not keep_scripts:
            shutil.rmtree(self._batch_dir, ignore_errors=True)

    def _run(self, jobs: Iterable[Job]) -> Iterator[Record]:
        max_jobs = self._settings.plugin_args.get("max_jobs", inf)
        for job in jobs:
            while self._waits and self._submitted and len(self._submitted) >= max_jobs:
                yield from self._collect()
            try:
                self._submit(job)
            except Exception as error:
                yield _failed(job, explain(error, "the submission", job.output_dir, job.name))
                continue
            if not self._waits:
                yield job.plan.initial_record
        while self._waits and self._submitted:
            yield from self._collect()

    def _submit(self, job: Job) -> None:
        settings = self._settings
        if not self._batch_dir:
            settings.work_dir.mkdir(parents=True, exist_ok=True)
            self._batch_dir = Path(mkdtemp(prefix="batch_", dir=settings.work_dir))
        script = self._batch_dir / f"{job.folder.name}.sh"
        self._tasks.append(task := Task(job, script, settings.verbose, not self._waits))
        task.write(self._scheduler.template)
        begin(job.output_dir, job.plan.initial_record)
        job_id = self._scheduler.submit(script, settings.omp_nthreads, _MEMORY_MARGIN * job.peak_mb)
        self._submitted[job_id] = _Submitted(task)
        say(f"{job.name}: submitted as job {job_id}, named {self._scheduler.job_name}")

    def _cancel(self) -> None:
        # The signal may have come in the middle of a submission, or the scheduler may not answer.
        for task in self._tasks:
            task.withdraw()
        self._scheduler.cancel(self._submitted)

    def _collect(self) -> Iterator[Record]:
        """Wait a moment, and give the records of the jobs that have ended."""
        time.sleep(_LOOK_EVERY_S)
        if time.monotonic() - self._asked_at_s >= _ASK_EVERY_S:
            self._find_lost()
        for job_id, own in list(self._submitted.items()):
            task, now_s = own.task, time.monotonic()
            if task.outcome_file.exists():
                record, own.ended_at_s = task.outcome(), min(own.ended_at_s, now_s)
                is_late = now_s - own.ended_at_s >= _FILES_SHOW_WITHIN_S
                if not is_late and not _shows_here(record, task.job.output_dir):
                    continue
            elif own.is_lost:
                task.withdraw()
                self._scheduler.cancel([job_id])  # it may be held in a state of error
                record = _failed(
                    task.job,
                    f"The cluster ended job {job_id} early; {task.script.with_suffix('.out')} says "
                    "why. Raise the job's time limit or memory in --plugin-args.",
                )
            else:
                continue
            del self._submitted[job_id]
            yield record

    def _find_lost(self) -> None:
        """A job is lost when the scheduler still answers without it after its files are due."""
        answers, now_s = self._scheduler.are_live(self._submitted), time.monotonic()
        for job_id, is_live in answers.items():
            own = self._submitted[job_id]
            own.missing_since_s = inf if is_live else min(own.missing_since_s, now_s)
            own.is_lost = now_s - own.missing_since_s >= _FILES_SHOW_WITHIN_S
        is_silent = len(answers) < len(self._submitted)
        if is_silent and not self._was_silent:
            complain("The scheduler does not list its jobs; the log says why. Still waiting.")
        self._asked_at_s, self._was_silent = now_s, is_silent


def _shows_here(record: Record, output_dir: Path) -> bool:
    """Whether this machine sees what the job wrote, which the summary and the report will read."""
    seen = find_record(output_dir, record.name)
    return (
        seen is not None
        and seen.status == record.status
        and all(is_intact(output_dir / path, digest) for path, digest in record.outputs.items())
    )


def _failed(job: Job, message: str) -> Record:
    return record_failure(job.output_dir, job.plan.initial_record, [message])
