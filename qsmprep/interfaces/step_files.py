"""Running any row of the table on working files."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.core.types import Echoes, Estimate
from qsmprep.derivatives.writing import packer_of
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import load, open_image, save
from qsmprep.files.prefetch import prefetch
from qsmprep.files.volumes import load_on, load_step_data
from qsmprep.methods.declarations import FIELDS, Step
from qsmprep.methods.results import Result, StepRecord, WorkingFile
from qsmprep.methods.rows import data_needed
from qsmprep.methods.steps import run_step
from qsmprep.scans.slices import slices_of

# Users' sinks put the interfaces' files into one folder, and go by these names.
_MASK_FILES = {"unwrap": "total_mask", "background": "local_mask", "inversion": "chi_mask"}


def load_echoes(result: Result) -> tuple[Echoes, Geometry]:
    inputs = {
        "magnitude": result.path("echo_magnitudes"),
        "phase": result.path("echo_phases"),
        "echo_times": result.scan.get("EchoTime"),
        "imaging_frequency": result.scan.get("ImagingFrequency"),
    }
    if missing := [name for name, value in inputs.items() if not value]:
        raise InputError(f"This step needs the inputs {missing}, from ReadScan.")
    magnitude, geometry = load(result.files["echo_magnitudes"].path)
    phase = load_on(result.files["echo_phases"].path, geometry, "phase")
    if result.values.get("phase_sign", 1) < 0:
        phase = -phase
    times_s, frequency_mhz = tuple(result.scan["EchoTime"]), result.scan["ImagingFrequency"]
    shape = (len(times_s), *magnitude.shape[-3:])
    return Echoes(magnitude.reshape(shape), phase.reshape(shape), times_s, frequency_mhz), geometry


def apply_step(
    row: Step,
    result: Result,
    folder: Path,
    parameters: Mapping[str, Any],
    given: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """The result with the step's record and products. ``given`` are data that are no images."""
    needed = data_needed(row)
    from_field = row.is_in_chain and row.takes != "phase"
    wanted = [*(["field"] if from_field else []), *needed, "mask"]
    names = [name for name in dict.fromkeys(wanted) if name in result.files]
    if "echoes" in needed or (row.is_in_chain and row.takes == "phase"):
        echoes, geometry = load_echoes(result)
    elif from_field and "field" not in names:
        raise InputError(f"The step '{row.name}' needs the input 'field'.")
    else:
        echoes, geometry = None, open_image(result.files[names[0]].path)[1]
    data = load_step_data(geometry, {name: result.path(name) for name in names}) | {
        "echoes": echoes,
        "geometry": geometry,
        "is_brain": result.is_brain,
        "slices": slices_of(result.scan, geometry),
        "echo_times_s": tuple(result.scan.get("EchoTime", ())),
        "field_strength_t": result.scan.get("ImagingFrequency", 0) / MHZ_PER_TESLA,
        **(given or {}),
    }
    outcome = run_step(row, data, parameters, **options)
    # What only guides a step of a chain, as R2* does by its edges, does not pass on its faults.
    inputs = [name for name in names if name in FIELDS or not row.is_in_chain]
    return with_products(row, result, outcome, outcome.records, geometry, folder, inputs)


def with_products(
    row: Step,
    result: Result,
    estimate: Estimate,
    records: tuple[StepRecord, ...],
    geometry: Geometry,
    folder: Path,
    inputs: list[str],
) -> Result:
    """Save what a step made, and begin to compress what will be published as it is."""

    def saved(volume: Any, name: str) -> str:
        return save(volume, geometry, folder / f"{name}.nii")

    parents = list(dict.fromkeys(filter(None, (result.files[name].product for name in inputs))))
    made_from = tuple(dict.fromkeys(name for own in parents for name in (own.name, *own.made_from)))
    is_shared = not row.is_in_chain and result.recipe is None
    mask, files = saved(estimate.mask, _MASK_FILES.get(row.stage, "mask")), dict[str, WorkingFile]()
    for product in row.makes:
        volume = estimate.others[product.name] if files else estimate.values
        path, product = saved(volume, product.name), replace(product, made_from=made_from)
        direct = () if row.is_in_chain else tuple(own.name for own in parents)
        files[product.name] = WorkingFile(path, mask, product, is_shared, direct)
        if row.stage != "inversion" and (frequency_mhz := result.scan.get("ImagingFrequency")):
            prefetch(packer_of(product, frequency_mhz), path)
    if row.is_in_chain:
        files["mask"] = WorkingFile(mask)
        files |= {} if row.stage == "inversion" else {"field": files[row.makes[0].name]}
        if estimate.weights is not None:
            files["weights"] = WorkingFile(saved(estimate.weights, "weights"))
    return result.after(*records, **files)
