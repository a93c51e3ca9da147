"""Publishing labels on the scan's grid, with each method's values in them."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from qsmprep.core import lesions, regions
from qsmprep.derivatives.methods_text import describe_steps
from qsmprep.derivatives.writing import Derivative, Destination
from qsmprep.files.images import load_mask
from qsmprep.files.tables import tsv_bytes
from qsmprep.files.volumes import load_labels, load_masked
from qsmprep.interfaces.outputs import Writer
from qsmprep.methods.products import CHI, R2STAR
from qsmprep.methods.results import Result, Written, by_method
from qsmprep.spaces.lesion_masks import NUMBERED_LESIONS


class WriteTables(Writer):
    """Of the ``atlas`` of this name, or without one, of the lesions."""

    def _earlier(self) -> Result:
        shared, self._methods = by_method(self.inputs.history)
        return shared

    def derivatives(self, result: Result, to: Destination, atlas: str = "") -> Iterator[Derivative]:
        kind = "atlas" if atlas else "lesions"
        file, names = result.files[kind], result.values[f"{kind}_names"]
        (labels, geometry), shared = load_labels(file.path), describe_steps(file.steps)
        if atlas:
            shared["LabelsRefined"] = file.steps[-1].found["refined"]
            shared["Warnings"] = [own.warning for own in file.steps[-1].findings if own.warning]
        what = f"The regions of {atlas}" if atlas else "The lesions of the supplied mask, numbered,"
        path = to.path("dseg.nii.gz", seg=atlas, desc="" if atlas else NUMBERED_LESIONS)
        about = {"Description": f"{what} on the scan's grid.", "Units": "arbitrary"}
        yield Derivative(
            path,
            file.path,
            about | shared | {"SkullStripped": True},
            file.sources,
            companions={".tsv": tsv_bytes(["index", "name"], sorted(names.items()))},
        )
        for method, own in self._methods.items():
            maps: regions.Maps = {CHI: None, R2STAR: None}  # so one echo gives the same columns
            sources, mask = [path], load_mask(str(own.files["chi"].mask))[0]
            for product, image in own.products("tables"):
                maps[replace(product, made_from=())] = load_masked(image.path, str(image.mask))[0]
                sources.append(to.path_of(product, None if image.is_shared else method))
            if atlas:
                rows = regions.region_rows(labels, names, geometry.grid, mask, maps)
                for row in rows:
                    row |= asdict(own.values["placements"].get(row["index"], regions.Placement()))
            else:
                affine = geometry.core_affine
                rows = lesions.lesion_rows(labels, names, geometry.grid, affine, mask, maps)
            columns = (regions if atlas else lesions).columns(maps)
            sidecar: dict[str, Any] = {
                "Description": f"Values by {'region' if atlas else 'lesion'}, measured on the "
                "scan's own grid.",
                **shared,
                "ReferenceRegion": own.recipe and own.recipe.reference,
                "Sources": [f"bids::{source}" for source in sources],
            }
            for column, (text, units) in columns.items():
                sidecar[column] = {"Description": text, **({"Units": units} if units else {})}
            name = to.path("stats.tsv", method, seg=atlas, label="" if atlas else "lesion")
            table = tsv_bytes(list(columns), rows)
            yield Derivative(name, table, sidecar, own.sources, own.steps, Written("", method))
