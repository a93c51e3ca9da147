"""The end of a workflow that has no output folder."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from qsmprep.interfaces.base import InputSpec, Interface, OutputSpec, as_decisions
from qsmprep.methods.results import Result

_IMAGES = (
    *("chi", "total_field", "weights", "local_field"),
    *("r2star", "t2star", "paramagnetic", "diamagnetic"),
)
_MASKS = {"chi_mask": "chi", "local_mask": "local_field", "separation_mask": "paramagnetic"}
PORTS = (*_IMAGES, *_MASKS, "products", "decisions")


class _ListOutputsOutputSpec(OutputSpec):
    products = traits.Dict(traits.Str, File(exists=True))
    decisions = traits.List(traits.Dict)


for _port in (*_IMAGES, *_MASKS):
    _ListOutputsOutputSpec.add_class_trait(_port, File(exists=True))


class ListOutputs(Interface):
    """A method's files, and all that was concluded, as plain values."""

    input_spec = InputSpec
    output_spec = _ListOutputsOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        return result

    def _ports(self, result: Result) -> dict[str, Any]:
        masks = {port: result.files[of].mask for port, of in _MASKS.items() if of in result.files}
        return {
            **{name: result.path(name) for name in _IMAGES},
            **masks,
            "products": {product.name: file.path for product, file in result.products()},
            "decisions": as_decisions(result.all_findings),
        }
