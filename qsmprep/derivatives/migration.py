"""Records of earlier formats, as today's. Nothing is rewritten.

Format 1 told of the last run only; the maps' sidecars and the quality file hold what it lacks.
Neither it nor format 2 said what a file is, so that is read from the names that they used.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from qsmprep.core.findings import Finding
from qsmprep.derivatives.measures import finding_from_json
from qsmprep.derivatives.names import derivative_path
from qsmprep.derivatives.quality import FILE_ENDING, Quality
from qsmprep.derivatives.record import (
    MapRecord,
    ProductImage,
    Record,
    findings_from,
    scan_fingerprint,
)
from qsmprep.errors import InputError
from qsmprep.files.filenames import beside, split_name
from qsmprep.methods.declarations import desc_label
from qsmprep.methods.results import MapRecipe, StepRecord
from qsmprep.methods.table import METHODS, PRODUCTS, STEPS

_CHAIN_STEPS = {name for name, step in STEPS.items() if step.is_in_chain}


def record_from_format_2(content: dict[str, Any]) -> Record:
    for own in (content, *content["maps"].values()):
        own["findings"] = own.pop("decisions")
        for record in own.get("steps", ()):
            record["findings"] = record.pop("decisions")
            del record["gives"]
    for own in content["maps"].values():
        own["quality_warnings"] = [finding_from_json(w).to_json() for w in own["quality_warnings"]]
    return _with_products(Record.from_json(content | {"images": {}, "products": {}}))


def record_from_format_1(content: Mapping[str, Any], output_dir: Path) -> Record:
    outputs, entities = content["outputs"], content["entities"]

    def read(path: str) -> bytes | None:
        with suppress(OSError):
            data = (output_dir / path).read_bytes()
            return data if hashlib.sha256(data).hexdigest() == outputs.get(path) else None
        return None

    def sidecar(path: str) -> dict[str, Any]:
        return json.loads(read(beside(path, ".json").as_posix()) or "{}")

    quality = None
    for data in filter(None, (read(path) for path in outputs if path.endswith(FILE_ENDING))):
        with suppress(InputError):
            quality = Quality.from_bytes(data)
    maps = {}
    for method in content["methods"] if content["status"] == "done" else ():
        path = derivative_path(entities, "Chimap.nii.gz", method=method)
        if path in outputs:
            maps[method] = _map(content, method, path, sidecar(path), quality).checked(quality)

    magnitude = sidecar(derivative_path(entities, "magnitude.nii.gz", folder="fmap"))
    raw = [
        v for uri, v in magnitude.get("SourcesSHA256", {}).items() if uri.startswith("bids:raw:")
    ]
    record = Record(
        content["name"],
        entities,
        content["status"],
        content["error"],
        tuple(content["methods"]),
        findings_from(content["decisions"]),
        content["fingerprint"],
        content["scan"],
        scan_fingerprint(raw, magnitude["EchoTime"], magnitude["ImagingFrequency"]) if raw else "",
        maps,
        outputs,
    )
    return _with_products(record)


def _with_products(record: Record) -> Record:
    images = {}
    for path in record.outputs:
        entities, ending = split_name(path)
        method = _owner_of(path, None)
        for own in PRODUCTS.values():
            name = (desc_label(own.desc, method or "default"), f"{own.suffix}.nii.gz")
            if name == (entities.get("desc", ""), ending):
                images[path] = ProductImage(own.name, method, entities.get("space"))
    # The separated maps were the only ones that a fault of R2* or of R2 passed on to.
    products = {image.product: PRODUCTS[image.product] for image in images.values()}
    for part in products.keys() & {"paramagnetic", "diamagnetic"}:
        products[part] = replace(products[part], made_from=("chi", "r2star", "r2"))
    maps = {method: own.spread_over(products.values()) for method, own in record.maps.items()}
    return replace(record, maps=maps, images=images, products=products)


def _owner_of(path: str, quality: Quality | None) -> str | None:
    """The method whose file this is, or None for a file that all share."""
    entities, ending = split_name(path)
    first, _, last = (desc := entities.get("desc", "")).partition("+")
    named = (name for name in METHODS if desc and desc_label(None, name) == (last or first))
    if listed := next((f for f in quality.figures if f.path == path), None) if quality else None:
        return listed.method
    is_own = (
        ending.startswith(("Chimap", "fieldmap", "stats.tsv", "qsm."))
        or (ending == "stats.json" and bool({"seg", "label"} & entities.keys()))
        or first in ("qsm", "separation")
    )
    return next(named, "default") if is_own else None


def _map(
    content: Mapping[str, Any],
    method: str,
    path: str,
    sidecar: Mapping[str, Any],
    quality: Quality | None,
) -> MapRecord:
    used, found = sidecar.get("Parameters", {}), sidecar.get("Findings", {})
    # A parameter that followed from the data was stored at its value, which is no part of a recipe.
    asked = {
        step: {key: value for key, value in own.items() if key not in found.get(step, {})}
        for step, own in used.items()
    }
    chain = {step: own for step, own in asked.items() if step in _CHAIN_STEPS}
    is_brain = sidecar.get("SkullStripped", True)
    recipe = MapRecipe(
        method,
        chain,
        mask="brain" if is_brain else "signal",
        reference=sidecar.get("ReferenceRegion", "unknown"),
        supplied=STEPS[next(iter(chain))].takes if "given-field" in used else None,
        release=sidecar.get("Versions", {}).get("qsmprep", "0.1.0"),
    )
    # The record's text and findings are the last run's, which its methods paragraph may not name.
    text = content["methods_text"]
    algorithm = sidecar.get("EstimationAlgorithm", "")
    only_map = len(content["methods"]) == 1
    findings = [
        *findings_from(sidecar.get("InputDecisions", ())),
        *(d for d in findings_from(content["decisions"]) if d.topic not in _CHAIN_STEPS),
        *(
            Finding("step-warning", "done", warning=w, topic=method)
            for w in sidecar.get("Warnings", ())
        ),
        *(
            Finding(
                "unfit-method",
                "run on a brain",
                {},
                STEPS[step].warning_in_a_brain,
                do_not_use=True,
            )
            for step in chain
            if is_brain and STEPS[step].warning_in_a_brain
        ),
    ]
    return MapRecord(
        recipe,
        path,
        tuple(file for file in content["outputs"] if _owner_of(file, quality) == method),
        tuple(StepRecord(step, "", (), own, found.get(step, {})) for step, own in used.items()),
        tuple(dict.fromkeys(findings)),
        methods_text=text if only_map else f"{algorithm} {sidecar.get('EstimationReference', '')}",
        references=tuple(content["references"]) if only_map else (),
        citation_keys=tuple(content["citation_keys"]),
    )
