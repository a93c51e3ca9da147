"""Publishing in the output folder: any product, the tables, and the transforms."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from qsmprep.core import lesions, regions
from qsmprep.core.products import Product
from qsmprep.derivatives.methods_text import describe_steps
from qsmprep.derivatives.names import derivative_path
from qsmprep.derivatives.sidecars import sidecar_of
from qsmprep.derivatives.writing import Derivative, Destination, packer_of
from qsmprep.files.images import load_mask
from qsmprep.files.tables import tsv_bytes
from qsmprep.files.volumes import load_labels, load_valued
from qsmprep.interfaces.base import Task
from qsmprep.methods.products import CHI, R2STAR
from qsmprep.methods.results import Result, WorkingFile, Written, by_method
from qsmprep.spaces.lesion_masks import NUMBERED_LESIONS
from qsmprep.spaces.templates import Space


class _Writer(Task):
    _always_run = True  # the cache cannot tell whether the published files are still there
    derivatives: Any

    def work(self, result: Result, folder: Path, *, to: Destination, **arguments: Any) -> Result:
        return replace(result, written=to.write(self.derivatives(result, to, **arguments)))


class WriteProducts(_Writer):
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


class _TableWriter(_Writer):
    """Publish labels on the scan's grid, and each method's values in them."""

    labels: str  # their working file

    def _earlier(self) -> Result:
        shared, self._methods = by_method(self.inputs.history)
        return shared

    def _labels_and_tables(
        self,
        result: Result,
        to: Destination,
        path: str,
        names: Mapping[int, str],
        descriptions: tuple[str, str],
        shared: Mapping[str, Any],
        measure: Any,
        **entities: str,
    ) -> Iterator[Derivative]:
        """``measure`` takes χ's mask and the maps, and gives the columns and the rows."""
        labels = result.files[self.labels]
        shared = {**shared, **describe_steps(labels.steps)}
        yield Derivative(
            path,
            labels.path,
            {"Description": descriptions[0], **shared, "Units": "arbitrary", "SkullStripped": True},
            labels.sources,
            companions={".tsv": tsv_bytes(["index", "name"], sorted(names.items()))},
        )
        for method, own in self._methods.items():
            maps: regions.Maps = {CHI: None, R2STAR: None}  # so one echo gives the same columns
            sources = [path]
            for product, file in own.products("tables"):
                maps[replace(product, made_from=())] = load_valued(file.path, str(file.mask))[0]
                sources.append(to.path_of(product, None if file.is_shared else method))
            columns, rows = measure(load_mask(str(own.files["chi"].mask))[0], maps)
            described = {
                column: {"Description": text, **({"Units": units} if units else {})}
                for column, (text, units) in columns.items()
            }
            sidecar = {
                "Description": descriptions[1],
                **shared,
                "ReferenceRegion": own.recipe and own.recipe.reference,
                **described,
                "Sources": [f"bids::{source}" for source in sources],
            }
            table = tsv_bytes(list(columns), rows)
            own_path = to.path("stats.tsv", method, **entities)
            yield Derivative(own_path, table, sidecar, own.sources, own.steps, Written("", method))


class WriteRegions(_TableWriter):
    labels = "atlas"

    def derivatives(
        self, result: Result, to: Destination, atlas: str, names: dict[int, str]
    ) -> Iterator[Derivative]:
        labels, geometry = load_labels(result.files[self.labels].path)
        placements, placed = result.values["placements"], result.files[self.labels].steps[-1]

        def measure(mask: Any, maps: regions.Maps) -> tuple[regions.Columns, list[dict[str, Any]]]:
            rows = regions.region_rows(labels, names, geometry.grid, mask, maps)
            fits = (placements.get(row["index"], regions.Placement()) for row in rows)
            return regions.columns(maps), [
                r | asdict(fit) for r, fit in zip(rows, fits, strict=True)
            ]

        shared = {
            "LabelsRefined": placed.found["refined"],
            "Warnings": [own.warning for own in placed.findings if own.warning],
        }
        descriptions = (
            f"The regions of {atlas} on the scan's grid.",
            "Values by region, measured on the scan's own grid.",
        )
        path = to.path("dseg.nii.gz", seg=atlas)
        return self._labels_and_tables(
            result, to, path, names, descriptions, shared, measure, seg=atlas
        )


class WriteLesions(_TableWriter):
    labels = "lesions"

    def derivatives(self, result: Result, to: Destination) -> Iterator[Derivative]:
        labels, geometry = load_labels(result.files[self.labels].path)
        names = result.values["lesion_names"]
        rows_of = partial(lesions.lesion_rows, labels, names, geometry.grid, geometry.core_affine)
        descriptions = (
            "The lesions of the supplied mask, numbered, on the scan's grid.",
            "Values by lesion, measured on the scan's own grid.",
        )
        return self._labels_and_tables(
            result,
            to,
            to.path("dseg.nii.gz", desc=NUMBERED_LESIONS),
            names,
            descriptions,
            {},
            lambda mask, maps: (lesions.columns(maps), rows_of(mask, maps)),
            label="lesion",
        )


class WriteTransforms(_Writer):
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
