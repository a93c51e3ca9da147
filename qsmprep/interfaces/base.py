"""Each interface takes the ``Result`` of the nodes before it, and gives its own."""

import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from qsmprep.core.findings import Finding
from qsmprep.core.numerics.threads import limit_threads, thread_count
from qsmprep.files.digests import code_digest
from qsmprep.methods.results import Result, WorkingFile, joined

# A public interface can be given as inputs what a Result would otherwise bring.
_FILE_INPUTS = {
    "magnitude": "echo_magnitudes",
    "phase": "echo_phases",
    "combined_magnitude": "magnitude",
    **{name: name for name in ("mask", "field", "weights", "r2star", "labels")},
}
_SCAN_INPUTS = {"echo_times": "EchoTime", "imaging_frequency": "ImagingFrequency"}
_UNUSUAL = {"phase_sign": -1, "mask_kind": "signal"}  # at their defaults they give way to it


class InputSpec(BaseInterfaceInputSpec):
    history = InputMultiObject(traits.Instance(Result), desc="of the nodes before; the first leads")
    sources = traits.Dict(traits.Str, traits.Str, desc="SHA-256 of the user's files that it reads")
    num_threads = traits.Int(nohash=True, desc="threads to use; by default, the CPUs allowed")
    code_digest = traits.Str(
        code_digest(), usedefault=True, desc="keeps another version's cached results from reuse"
    )


class EchoesInputSpec(InputSpec):
    """The echoes as ``ReadScan`` gives them."""

    magnitude = File(exists=True, desc="all echoes")
    phase = File(exists=True, desc="all echoes, in radians")
    echo_times = traits.List(traits.Float, desc="in seconds, rising")
    imaging_frequency = traits.Float(desc="in MHz")
    phase_sign = traits.Enum(1, -1, usedefault=True, desc="makes the phase of iron positive")
    parameters = traits.Dict(traits.Str, usedefault=True, desc="the step's own, by name")


class OutputSpec(TraitedSpec):
    history = traits.Instance(Result, desc="the files and records of all steps so far")


class Interface(SimpleInterface):
    """Read files, call a function, write files."""

    output_spec: ClassVar[type[TraitedSpec]] = OutputSpec
    error: BaseException | None = None  # what it raised; Nipype itself keeps only the text

    def _compute(self, result: Result, folder: Path) -> Result:
        """Do the work, writing into ``folder``."""
        raise NotImplementedError

    def _ports(self, result: Result) -> dict[str, Any]:
        """The outputs beside ``history``; one that is None stays undefined."""
        return {}

    def _given(self, name: str) -> Any:
        """An optional input, or None."""
        return self.inputs.get_traitsfree().get(name)

    def _earlier(self) -> Result:
        """The history, under the inputs that stand for parts of it."""
        given = self.inputs.get_traitsfree()
        result = joined(given.get("history", []))
        files = {
            name: WorkingFile(given[port])
            for port, name in _FILE_INPUTS.items()
            if given.get(port) not in (None, result.path(name))
        }
        scan = {key: given[port] for port, key in _SCAN_INPUTS.items() if port in given}
        values = {key: own for key, own in _UNUSUAL.items() if given.get(key) == own}
        return replace(
            result,
            files=result.files | files,
            scan=result.scan | given.get("metadata", {}) | scan,
            values=result.values | values,
            sources=result.sources | given.get("sources", {}),
            written={},
        )

    def _run_interface(self, runtime: Any) -> Any:
        try:
            with limit_threads(self._given("num_threads") or thread_count()):
                result = self._compute(self._earlier(), Path(runtime.cwd))
            ports = self._ports(result) | {"history": replace(result, made_ns=time.time_ns())}
            self._results.update({key: own for key, own in ports.items() if own is not None})
        except BaseException as error:
            self.error = error
            raise
        return runtime


class TaskInputSpec(InputSpec):
    arguments = traits.Dict(traits.Str, usedefault=True)


class Task(Interface):
    """An interface that only qsmprep's workflows use. Its inputs are the keywords of ``work``."""

    input_spec: ClassVar[type[InputSpec]] = TaskInputSpec
    work: Any

    def __init__(self, sources: dict[str, str] | None = None, **arguments: Any) -> None:
        super().__init__(sources=sources or {}, arguments=arguments)

    def _compute(self, result: Result, folder: Path) -> Result:
        return self.work(result, folder, **self.inputs.arguments)


def as_decisions(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    return [finding.to_json() for finding in findings]
