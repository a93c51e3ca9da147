"""One acquisition as a cluster job: ``python -m qsmprep.engine.batch_job TASK_FILE``.

Nipype's own job scripts paste paths into Python and shell code, where a quote breaks them.
"""

import pickle
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from qsmprep.derivatives.citation_files import write_citations
from qsmprep.derivatives.record import Record, record_path
from qsmprep.engine.interrupts import stopping_on_signals
from qsmprep.engine.planning import Job
from qsmprep.engine.serial import run_job
from qsmprep.engine.terminal import complain, start_logging
from qsmprep.files.atomic import publish
from qsmprep.files.locks import locked
from qsmprep.reports.subject import write_subject_report

_ONE_BLAS_THREAD = "OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"


@dataclass(frozen=True)
class Task:
    """A job, and the files beside its script through which it comes and goes."""

    job: Job
    script: Path
    verbose: int
    unattended: bool  # nothing waits for the cluster, so the task writes the report itself

    def write(self, template: str) -> None:
        task_file = self.script.with_suffix(".task")
        task_file.write_bytes(pickle.dumps(self))
        command = shlex.join([sys.executable, "-m", __spec__.name, str(task_file)])
        self.script.write_text(f"{template.strip()}\nexec env {_ONE_BLAS_THREAD} {command}\n")

    def withdraw(self) -> None:
        """Should the scheduler start it after all, it does nothing."""
        self.script.with_suffix(".task").unlink(missing_ok=True)

    @property
    def outcome_file(self) -> Path:
        """It stays absent if the job is killed."""
        return self.script.with_suffix(".outcome")

    def outcome(self) -> Record:
        return pickle.loads(self.outcome_file.read_bytes())

    def run(self) -> int:
        start_logging(self.script.with_suffix(".log"), self.verbose)
        record, output_dir = run_job(self.job), self.job.output_dir
        if record.error:
            complain(f"{record.name} failed: {record.error}")
        if self.unattended:
            write_citations(output_dir)
        if self.unattended and self.job.plan.reports:
            # The subject's other jobs write the same page, and the last must see every record.
            with locked(record_path(output_dir, record.name).parent):
                write_subject_report(output_dir, record.entities["sub"])
        publish({self.outcome_file: pickle.dumps(record)})
        return 1 if record.error else 0


if __name__ == "__main__":
    if not (task_file := Path(sys.argv[1])).exists():
        sys.exit(f"{task_file} is not there: the run was stopped, or its folder is not shared.")
    with stopping_on_signals(end_process=True):
        sys.exit(pickle.loads(task_file.read_bytes()).run())
