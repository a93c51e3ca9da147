"""Several acquisitions on this machine, each in a worker process.

A worker that the system kills, for its memory or otherwise, costs only its own acquisition.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import get_context
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from qsmprep.derivatives.record import Record
from qsmprep.engine.allocator import keep_freed_memory, release_freed_memory
from qsmprep.engine.failures import OUT_OF_MEMORY, record_failure
from qsmprep.engine.interrupts import end_with_parent, starting_workers
from qsmprep.engine.planning import Job
from qsmprep.engine.serial import run_job
from qsmprep.engine.settings import Settings
from qsmprep.engine.terminal import start_logging


def _serve(connection: Connection, log_file: Path, verbose: int) -> None:
    end_with_parent()
    start_logging(log_file, verbose)
    keep_freed_memory()
    while True:
        try:
            record = run_job(connection.recv())
            release_freed_memory()  # an idle worker is not counted against --mem-mb
            connection.send(record)
        except (EOFError, ConnectionError):
            return


@dataclass
class _Worker:
    process: Any
    connection: Connection

    def close(self) -> None:
        self.connection.close()
        self.process.join()


class Workers:
    """As many jobs at once as the CPUs and the memory allow, with no polling."""

    def __init__(self, settings: Settings, log_file: Path) -> None:
        self._count = settings.nprocs // settings.omp_nthreads
        # As in Nipype's MultiProc, memory_gb refuses nothing: a larger scan runs alone.
        self._memory_mb = 1024 * settings.plugin_args.get("memory_gb", 0) or settings.mem_mb or 0
        self._logging = log_file, settings.verbose
        self._idle: list[_Worker] = []
        self._busy: dict[Any, tuple[_Worker, Job]] = {}

    def run(self, jobs: Iterable[Job]) -> Iterator[Record]:
        for job in jobs:
            while self._busy and not self._has_room_for(job):
                yield from self._collect()
            worker = self._idle.pop() if self._idle else self._start()
            self._busy[worker.connection] = worker, job
            with suppress(ConnectionError):  # its death shows when it is collected
                worker.connection.send(job)
        while self._busy:
            yield from self._collect()
        for worker in self._idle:
            worker.close()

    def _has_room_for(self, job: Job) -> bool:
        in_use_mb = sum(running.peak_mb for _, running in self._busy.values())
        return len(self._busy) < self._count and in_use_mb + job.peak_mb <= self._memory_mb

    def _start(self) -> _Worker:
        context = get_context("spawn")  # forking a process that has threads is not safe
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, *self._logging), daemon=True)
        with starting_workers():
            process.start()
        theirs.close()
        return _Worker(process, ours)

    def _collect(self) -> Iterator[Record]:
        for connection in wait(list(self._busy)):
            worker, job = self._busy.pop(connection)
            try:
                record = worker.connection.recv()
                self._idle.append(worker)
            except (EOFError, ConnectionError):
                worker.close()
                message = (
                    f"The process was killed (status {worker.process.exitcode}), most likely for "
                    f"lack of memory. {OUT_OF_MEMORY}"
                )
                record = record_failure(job.output_dir, job.plan.initial_record, [message])
            yield record
