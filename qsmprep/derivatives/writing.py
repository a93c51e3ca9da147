"""Writing an acquisition's derivatives, each with its provenance."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from qsmprep.core.numerics.threads import thread_map
from qsmprep.core.products import Product
from qsmprep.derivatives.names import derivative_path
from qsmprep.derivatives.output_dataset import json_bytes
from qsmprep.derivatives.sidecars import with_earlier_findings
from qsmprep.files.atomic import publish
from qsmprep.files.filenames import beside
from qsmprep.files.images import gzipped, gzipped_file, load, to_image
from qsmprep.files.prefetch import prefetched
from qsmprep.methods.results import StepRecord, Written

Packer = Callable[[str], bytes]  # from a working file to the published file's content


@dataclass(frozen=True)
class Derivative:
    path: str  # in the output folder
    content: str | bytes  # a working file, or what is to be stored
    sidecar: Mapping[str, Any]
    sources: Mapping[str, str]  # SHA-256 of the user's files that it depends on, by path
    steps: Sequence[StepRecord] = ()
    owner: Written = Written("")  # noqa: RUF009 (it is immutable)
    companions: Mapping[str, bytes] = field(default_factory=dict)  # by extension
    pack: Packer = gzipped_file

    def stored(self) -> bytes:
        if isinstance(self.content, bytes):
            return self.content
        if self.path.endswith(".gz"):
            return prefetched(self.pack, self.content) or self.pack(self.content)
        return Path(self.content).read_bytes()


@dataclass(frozen=True)
class Destination:
    """Where one acquisition's results go."""

    output_dir: Path
    entities: Mapping[str, str]
    links: Mapping[str, Path]

    def path(
        self, ending: str, method: str | None = None, folder: str = "anat", **more: str
    ) -> str:
        named = {**self.entities, **{key: label for key, label in more.items() if label}}
        return derivative_path(named, ending, folder=folder, method=method or "default")

    def path_of(self, product: Product, method: str | None, **more: str) -> str:
        ending = f"{product.suffix}.nii.gz"
        return self.path(ending, method, product.folder, desc=product.desc, **more)

    def uri(self, file: str) -> str:
        holding = [name for name, root in self.links.items() if Path(file).is_relative_to(root)]
        name = max(holding, key=lambda name: len(self.links[name].parts))
        return f"bids:{name}:{quote(Path(file).relative_to(self.links[name]).as_posix(), '/+')}"

    def write(self, derivatives: Iterable[Derivative]) -> dict[str, Written]:
        """Publish them, compressing side by side."""
        versions()  # imports stay on this thread
        return {path: file for own in thread_map(self._write, derivatives) for path, file in own}

    def _write(self, derivative: Derivative) -> list[tuple[str, Written]]:
        inputs = {self.uri(file): digest for file, digest in derivative.sources.items()}
        plugins = dict(record.origin.split() for record in derivative.steps if record.origin)
        sidecar = {
            **derivative.sidecar,
            "Sources": [*derivative.sidecar.get("Sources", []), *inputs],
            "SourcesSHA256": inputs,
            "Versions": versions() | plugins,
        }
        path, owner = derivative.path, derivative.owner
        whole = with_earlier_findings(sidecar, self.output_dir / beside(path, ".json"))
        beside_it = {".json": json_bytes(whole), **derivative.companions}
        files = {str(beside(path, key)): value for key, value in beside_it.items()}
        files[path] = derivative.stored()
        publish({self.output_dir / name: data for name, data in files.items()})
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        return [
            (name, owner._replace(digest=own) if name == path else Written(own, owner.method))
            for name, own in digests.items()
        ]


def packer_of(product: Product, frequency_mhz: float) -> Packer:
    return _gzipped_in_hertz(frequency_mhz) if product.is_field else gzipped_file


@cache  # the function itself is the key by which a prefetched result is found
def _gzipped_in_hertz(frequency_mhz: float) -> Packer:
    def pack(file: str) -> bytes:
        field_ppm, geometry = load(file)
        field_hz = field_ppm * np.float32(frequency_mhz)
        field_hz += 0  # masking leaves −0, which would break up the runs that compress
        return gzipped(to_image(field_hz, geometry).to_bytes())

    return pack


@cache
def versions() -> dict[str, str]:
    """Of the packages that the numbers depend on."""
    names = ("qsmprep", "nipype", "nibabel", "numpy", "scipy", "numba", "ducc0")
    return {name: import_module(name).__version__ for name in names}
