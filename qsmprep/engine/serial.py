"""One acquisition, node after node, in this process."""

import shutil
from pathlib import Path
from typing import Any

from networkx import lexicographical_topological_sort
from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.base import PluginBase

from qsmprep.derivatives.conclusion import concluded
from qsmprep.derivatives.record import Record
from qsmprep.derivatives.records import begin, finish
from qsmprep.engine.failures import explain, record_failure, run_node
from qsmprep.engine.planning import Job
from qsmprep.engine.terminal import say
from qsmprep.files.locks import locked
from qsmprep.methods.results import Result
from qsmprep.workflows.acquisition import in_work_dir


class SerialPlugin(PluginBase):
    """Like Nipype's Linear, but a fault in the input gives a message instead of a crash file."""

    def __init__(self, output_dir: Path, name: str, show: bool) -> None:
        super().__init__()
        self._output_dir, self._name, self._show = output_dir, name, show
        self.results: list[Result] = []  # of the nodes that finished
        self.messages: list[str] = []

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        lost: set[Any] = set()
        for node in lexicographical_topological_sort(graph, key=lambda node: node.rank):
            links = (
                data["connect"] for before, _, data in graph.in_edges(node, True) if before in lost
            )
            ports = {port for own in links for _, port in own}
            if not ports <= set(node.dispensable) or (node.one_of and ports >= set(node.one_of)):
                lost.add(node)
                continue
            for port in ports:
                del node.input_source[port]
            if node.title and self._show:
                cached = not node.interface.always_run and all(node.is_cached())
                say(f"{self._name}: {node.title}{' (done before)' * cached}")
            if message := run_node(node, self._output_dir, self._name):
                self.messages.append(message)
                lost.add(node)
            elif result := getattr(node.result.outputs, "history", None):
                self.results.append(result)


def run_nodes(
    workflow: Workflow, work_dir: Path, output_dir: Path, name: str, *, show: bool = True
) -> SerialPlugin:
    """Run every node that no failure blocks."""
    plugin = SerialPlugin(output_dir, name, show)
    in_work_dir(workflow, work_dir).run(plugin)
    return plugin


def run_job(job: Job) -> Record:
    """Run it to the end, whatever goes wrong, and return its record."""
    initial = job.plan.initial_record
    try:
        with locked(job.folder):
            begin(job.output_dir, initial)
            ran = run_nodes(job.workflow, job.work_dir, job.output_dir, job.name)
            if ran.messages:
                record = record_failure(job.output_dir, initial, ran.messages, ran.results)
            else:
                record = finish(job.output_dir, concluded(initial, ran.results, None))
            if not job.keep_work:
                shutil.rmtree(job.folder, ignore_errors=True)
            return record
    except Exception as error:
        message = explain(error, "the run", job.output_dir, job.name)
        return record_failure(job.output_dir, initial, [message])
