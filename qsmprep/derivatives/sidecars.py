"""What a product's sidecar says."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qsmprep.core.products import Product
from qsmprep.derivatives.methods_text import describe_steps
from qsmprep.derivatives.output_dataset import json_bytes
from qsmprep.derivatives.record import Record
from qsmprep.files.atomic import publish
from qsmprep.files.filenames import beside
from qsmprep.methods.results import Result, WorkingFile

_FINDINGS = "QualityFindings"
_OF_THE_SCAN = ("Manufacturer", "MagneticFieldStrength", "ImagingFrequency", "EchoTime")


def sidecar_of(product: Product, file: WorkingFile, result: Result) -> dict[str, Any]:
    is_masked = any(record.stage == "mask" for record in file.steps)
    sidecar = {
        "Description": product.description,
        "Units": product.units,
        "SkullStripped": result.is_brain and is_masked,
        **{key: result.scan[key] for key in _OF_THE_SCAN if key in result.scan},
        **describe_steps(file.steps),
    }
    if product.suffix == "mask":
        return sidecar | {"Type": "Brain" if product.desc == "brain" else "ROI"}
    reference = next((record.found for record in file.steps if record.stage == "reference"), None)
    if reference is None or (recipe := result.recipe) is None:
        return sidecar
    # A later step may have moved the map's zero to its mean over the mask.
    moved_ppm = sum(record.found.get("zero_ppm", 0) for record in file.steps)
    paper = {"AsPublished": recipe.as_published, "Departures": list(recipe.departures)}
    return sidecar | {
        "Method": recipe.method,
        "Recipe": recipe.label,
        **(paper if recipe.as_published or recipe.departures else {}),
        "ReferenceRegion": recipe.mask if moved_ppm else reference["region"],
        "ReferenceValue": reference["value_ppm"] + moved_ppm,
        "B0Direction": result.scan["B0Direction"],
        "InputDecisions": [finding.to_json() for finding in result.findings],
        "Warnings": [
            own.warning for record in file.steps for own in record.findings if own.warning
        ],
    }


def with_earlier_findings(sidecar: Mapping[str, Any], path: Path) -> Mapping[str, Any]:
    """So that a rerun does not touch an image that has come out as it was."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = path.read_bytes()
        whole = {**sidecar, _FINDINGS: json.loads(stored)[_FINDINGS]}
        return whole if json_bytes(whole) == stored else sidecar
    return sidecar


def add_findings(output_dir: Path, record: Record, paths: list[str]) -> Iterator[tuple[str, str]]:
    """Tell these images' sidecars of the warnings that affect them, and yield their new digests.

    That is done last, since the quality measures are taken once the images are safely written.
    """
    for path in paths:
        image, sidecar = record.images[path], beside(path, ".json")
        affecting = [own.to_json() for own in record.warnings_of(image)]
        data = json_bytes(json.loads((output_dir / sidecar).read_bytes()) | {_FINDINGS: affecting})
        publish({output_dir / sidecar: data})
        yield sidecar.as_posix(), hashlib.sha256(data).hexdigest()
