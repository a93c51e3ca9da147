"""Publishing in the output folder: any product, and the transforms."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from qsmprep.core.products import Product
from qsmprep.derivatives.methods_text import describe_steps
from qsmprep.derivatives.names import derivative_path
from qsmprep.derivatives.sidecars import sidecar_of
from qsmprep.derivatives.writing import Derivative, Destination, packer_of
from qsmprep.interfaces.base import Task
from qsmprep.methods.results import Result, WorkingFile, Written
from qsmprep.spaces.templates import Space


class Writer(Task):
    _always_run = True  # the cache cannot tell whether the published files are still there
    derivatives: Any

    def work(self, result: Result, folder: Path, *, to: Destination, **arguments: Any) -> Result:
        return replace(result, written=to.write(self.derivatives(result, to, **arguments)))


class WriteProducts(Writer):
    """Publish one method's products, or else those that all share, with the masks they declare."""

    def derivatives(
        self, result: Result, to: Destination, space: Space | None = None, grid: str = ""
    ) -> Iterator[Derivative]:
        method, entities, spatial = result.method, {}, {}
        if space:
            entities = {"space": space.label, "res": space.resolution or ""}
            spatial = {"SpatialReference": to.uri(grid)}
            spatial |= {"Resolution": f"The grid of {Path(grid).name}"} if space.resolution else {}
        masks: dict[str, tuple[Product, WorkingFile]] = {}
        for product, file in result.own_products():
            parents = [file] if space else [result.files[name] for name in file.inputs]
            made_from = [
                f"bids::{to.path_of(own.product, None if own.is_shared else method)}"
                for own in parents
                if own.product
            ]
            yield Derivative(
                to.path_of(product, method, **entities),
                file.path,
                sidecar_of(product, file, result) | spatial | {"Sources": made_from},
                file.sources,
                file.steps,
                Written("", method, product.name, space.label if space else None),
                pack=packer_of(product, result.scan["ImagingFrequency"]),
            )
            if product.mask and not space:
                masks.setdefault(product.mask, (product, file))
        for desc, (product, file) in masks.items():
            words = f"1 where {Path(to.path_of(product, method)).name} has a value."
            mask = Product(desc, "", "mask", "arbitrary", words, desc, product.folder)
            yield Derivative(
                to.path_of(mask, method),
                str(file.mask),
                sidecar_of(mask, file, result),
                file.sources,
                file.steps,
                Written("", method),
            )


class WriteTransforms(Writer):
    """Publish a transform and its inverse, in ITK's formats and under fMRIPrep's names."""

    def derivatives(
        self, result: Result, to: Destination, pair: tuple[str, str], entities: dict[str, str]
    ) -> Iterator[Derivative]:
        for start, end in (pair, pair[::-1]):
            file = result.files[f"{start} to {end}"].path
            named = {**entities, "from": start, "to": end, "mode": "image"}
            description = f"Resamples an image from the {start} space into {end}."
            sidecar = {"Description": description, **describe_steps(result.steps)}
            yield Derivative(
                derivative_path(named, f"xfm{Path(file).suffix}"), file, sidecar, result.sources
            )
