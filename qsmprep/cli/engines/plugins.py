"""Nipype's own engines, told each node's needs and watched for each acquisition's failures."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import chdir
from functools import partial
from math import ceil
from multiprocessing import get_context
from pathlib import Path
from tempfile import mkdtemp
from traceback import format_exc
from typing import Any, ClassVar

from networkx import topological_sort
from nipype.pipeline import plugins

from qsmprep.bids.records import begin
from qsmprep.cli.engines.batch_job import Task, outcome_file
from qsmprep.cli.engines.serial import conclude_job, title_of
from qsmprep.cli.engines.workers import start_worker
from qsmprep.cli.failures import OUT_OF_MEMORY, explain
from qsmprep.cli.interrupts import on_interrupt
from qsmprep.cli.planning import Job
from qsmprep.cli.settings import Settings
from qsmprep.cli.terminal import say
from qsmprep.errors import SetupError
from qsmprep.reports.record import Record
from qsmprep.workflows.acquisition import init_dataset_wf

_CLUSTER_POLL_S = 1.0
_SHARED_DISK_DELAY_S = 10.0  # a job's files may show here some time after it has ended


class _Watched:
    """Keeps the progress and the failures of each acquisition apart."""

    def __init__(self, jobs: Sequence[Job], plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        self._status_callback = self._note
        self._jobs = {job.workflow.name: job for job in jobs}
        self.messages: dict[str, list[str]] = {job.name: [] for job in jobs}
        self.finished: dict[str, list[Any]] = {job.name: [] for job in jobs}

    def cancel(self) -> None:
        """Withdraw what was submitted."""

    def _job_of(self, node: Any) -> Job:
        return self._jobs[node.fullname.split(".")[1]]

    def _note(self, node: Any, status: str) -> None:
        if status == "start" and node.title:
            say(f"{self._job_of(node).name}: {node.title}")
        elif status == "end":
            self.finished[self._job_of(node).name].append(node)

    def _report_crash(self, node: Any, result: dict[str, Any]) -> None:
        job, traceback = self._job_of(node), "".join(result["traceback"])
        message = result.get("message") or explain(
            traceback, title_of(node), job.output_dir, job.name
        )
        self.messages[job.name].append(message)


def _lost(message: str) -> dict[str, Any]:
    return {"result": None, "traceback": message, "message": message}


def _run_node(node: Any) -> dict[str, Any]:
    try:
        node.run()
    except Exception:
        return {"result": None, "traceback": format_exc()}
    return {"result": None, "traceback": None}


class _MultiProc(_Watched, plugins.MultiProcPlugin):
    """With workers that end with the main process, and whose death is noticed."""

    def start_pool(self, log_file: Path, verbose: int) -> None:
        self._new_pool = partial(
            ProcessPoolExecutor,
            self.processors,
            get_context("spawn"),
            start_worker,
            (log_file, verbose),
        )
        self.pool: ProcessPoolExecutor = self._new_pool()

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        self._taskid += 1
        try:
            self._task_obj[self._taskid] = self.pool.submit(_run_node, node)
        except BrokenExecutor:
            self.pool = self._new_pool()
            return self._submit_job(node)
        return self._taskid

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future = self._task_obj[taskid]
        try:
            return future.result() if future.done() else None
        except BrokenExecutor:
            return _lost(f"A worker was killed, most likely for lack of memory. {OUT_OF_MEMORY}")


class _Cluster(_Watched):
    """Scripts get short relative names, since Nipype's commands do not quote them."""

    programs: ClassVar[tuple[str, str]]  # to submit, and to cancel
    arguments_key: ClassVar[str]
    request: ClassVar[str]
    _template: str
    _pending: dict[Any, str]
    _is_pending: Any
    _submit_batchtask: Any

    def __init__(self, jobs: Sequence[Job], plugin_args: dict[str, Any]) -> None:
        super().__init__(jobs, plugin_args)
        self.batch_dir = Path(Path(mkdtemp(prefix="batch_", dir=".")).name)
        self._request = plugin_args.get("request", self.request)
        self._scripts: dict[Any, Path] = {}
        self._ended_at: dict[Any, float] = {}

    def cancel(self) -> None:
        if ids := [str(task_id) for task_id in self._scripts]:
            subprocess.run([self.programs[1], *ids], capture_output=True, check=False, timeout=30)

    def _prepare(self, node: Any, unattended: Job | None = None) -> tuple[Path, str]:
        """The node's script, and the arguments that ask for its threads and memory."""
        script = self.batch_dir / f"node{node.index}.sh"
        Task(node, unattended).write_script(script, self._template)
        mb = ceil(1024 * node.mem_gb)
        needs = {"threads": node.n_procs, "mb": mb, "mb_per_thread": ceil(mb / node.n_procs)}
        return script, self._request.format(**needs)

    def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
        script, request = self._prepare(node)
        node.plugin_args = {self.arguments_key: request}
        try:
            task_id = self._submit_batchtask(str(script), node)
        except RuntimeError as error:
            raise _refused(self.programs[0], str(error)) from None
        self._scripts[task_id] = script
        return task_id

    def _get_result(self, taskid: Any) -> dict[str, Any] | None:
        outcome = outcome_file(self._scripts[taskid])
        if outcome.exists():
            del self._scripts[taskid]
            return {"result": None, "traceback": outcome.read_text() or None}
        if self._is_pending(taskid):
            return None
        if (
            time.monotonic()
            < self._ended_at.setdefault(taskid, time.monotonic()) + _SHARED_DISK_DELAY_S
        ):
            return None
        return _lost(
            f"The cluster ended job {taskid} early; its output in {self.batch_dir.absolute()} "
            "says why. Raise the job's time limit or memory in --plugin-args."
        )


def _refused(program: str, reason: str) -> SetupError:
    return SetupError(f"{program} refused a job: {' '.join(reason.split())} Check --plugin-args.")


class _Slurm(_Cluster, plugins.SLURMPlugin):
    programs, arguments_key = ("sbatch", "scancel"), "sbatch_args"
    request = "--cpus-per-task={threads} --mem={mb}M"


class _Sge(_Cluster, plugins.SGEPlugin):
    programs, arguments_key = ("qsub", "qdel"), "qsub_args"
    request = "-cwd -pe smp {threads} -l mem_free={mb_per_thread}M"


class _Pbs(_Cluster, plugins.PBSPlugin):
    programs, arguments_key = ("qsub", "qdel"), "qsub_args"
    request = "-l nodes=1:ppn={threads},mem={mb}mb"


class _Lsf(_Cluster, plugins.LSFPlugin):
    programs, arguments_key = ("bsub", "bkill"), "bsub_args"
    request = "-n {threads} -R 'span[hosts=1] rusage[mem={mb}MB]'"


class _SlurmGraph(_Cluster, plugins.SLURMGraphPlugin):
    """Submits every node at once, with its dependencies, and returns."""

    programs, request = _Slurm.programs, _Slurm.request

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        ids: dict[Any, str] = {}
        for node in topological_sort(graph):
            job = self._job_of(node)
            script, request = self._prepare(node, job)
            command = [
                "sbatch",
                "--parsable",
                "--kill-on-invalid-dep=yes",
                f"--output={script}.out",
            ]
            command += [f"--job-name={job.name}.{node.name}", *shlex.split(request)]
            if before := [ids[other] for other in graph.predecessors(node)]:
                command.append(f"--dependency=afterok:{':'.join(before)}")
            command += [*shlex.split(self._sbatch_args), str(script)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise _refused("sbatch", done.stderr)
            ids[node] = done.stdout.strip().partition(";")[0]
            self._scripts[ids[node]] = script


_CLUSTERS: dict[str, type[_Cluster]] = {
    "SLURM": _Slurm,
    "SLURMGraph": _SlurmGraph,
    "SGE": _Sge,
    "PBS": _Pbs,
    "LSF": _Lsf,
}


def require_engine(name: str) -> None:
    if name in _CLUSTERS and not shutil.which(program := _CLUSTERS[name].programs[0]):
        raise SetupError(
            f"--plugin {name} needs the program {program}, which is not on the PATH. Run qsmprep "
            "on a node that can submit jobs and outside any container, or use a job array."
        )


def run_with_plugin(jobs: Sequence[Job], settings: Settings, log_file: Path) -> Iterator[Record]:
    """Hand the whole dataset's graph to the engine that --plugin names."""
    for job in jobs:
        begin(job.output_dir, job.plan.blank)
    workflow = init_dataset_wf([job.workflow for job in jobs], settings.work_dir)
    settings.work_dir.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("LOGNAME", "qsmprep")  # Nipype names jobs by it
    with chdir(settings.work_dir):
        plugin: _Watched
        if settings.plugin in _CLUSTERS:
            workflow.config["execution"]["poll_sleep_duration"] = _CLUSTER_POLL_S
            plugin = _CLUSTERS[settings.plugin](jobs, settings.plugin_args)
        else:
            limits = {
                "n_procs": settings.nprocs,
                "memory_gb": (settings.mem_mb or sys.maxsize) / 1024,
            }
            plugin = _MultiProc(jobs, limits | {"raise_insufficient": False} | settings.plugin_args)
            plugin.start_pool(log_file, settings.verbose)
        with on_interrupt(plugin.cancel):
            try:
                workflow.run(plugin)
            except SetupError:
                plugin.cancel()
                raise
            except RuntimeError:  # Nipype's way of saying that some node failed
                if not any(plugin.messages.values()):
                    raise
        if isinstance(plugin, _SlurmGraph):
            yield from (job.plan.blank for job in jobs)
            return
        if (
            isinstance(plugin, _Cluster)
            and not settings.keep_work
            and not any(plugin.messages.values())
        ):
            shutil.rmtree(plugin.batch_dir, ignore_errors=True)
    for job in jobs:
        yield conclude_job(job, plugin.messages[job.name], plugin.finished[job.name])
