"""What all of qsmprep's interfaces share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, traits

from qsmprep.core.threads import limit_threads, thread_count
from qsmprep.files.digests import code_digest


class InputSpec(BaseInterfaceInputSpec):
    num_threads = traits.Int(nohash=True, desc="threads to use; by default, the CPUs allowed")
    code_digest = traits.Str(
        code_digest(), usedefault=True, desc="keeps another version's cached results from reuse"
    )


class Interface(SimpleInterface):
    """Read files, call one function, write files."""

    def _compute(self, folder: Path) -> dict[str, Any]:
        """Do the work, writing into ``folder``, and return the outputs by name."""
        raise NotImplementedError

    def _given(self, name: str) -> Any:
        """An optional input, or None."""
        return self.inputs.get_traitsfree().get(name)

    def _run_interface(self, runtime: Any) -> Any:
        with limit_threads(self._given("num_threads") or thread_count()):
            self._results.update(self._compute(Path(runtime.cwd)))
        return runtime
