"""From phase to referenced susceptibility. Each public interface runs any row of its stage."""

from dataclasses import replace
from math import pi
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from qsmprep.core.reference import subtract_reference
from qsmprep.core.types import Estimate
from qsmprep.derivatives.reuse import GivenField
from qsmprep.errors import InputError, SetupError
from qsmprep.files.images import open_image, save
from qsmprep.files.volumes import load_step_data, load_volume
from qsmprep.interfaces.base import EchoesInputSpec, Interface, OutputSpec, Task, as_decisions
from qsmprep.interfaces.step_files import apply_step, with_products
from qsmprep.methods.declarations import Stage, Step
from qsmprep.methods.results import MapRecipe, Result, StepRecord
from qsmprep.methods.rows import step_named
from qsmprep.methods.table import steps_of


class _StepName(traits.TraitType):
    def __init__(self, stage: Stage) -> None:
        super().__init__(steps_of(stage)[0], usedefault=True, desc=f"a step of the stage {stage}")
        self._stage = stage

    def validate(self, spec: Any, name: str, value: Any) -> str:
        try:
            return step_named(str(value), self._stage).name
        except SetupError as error:
            raise traits.TraitError(str(error)) from None


class _StepInputSpec(EchoesInputSpec):
    mask = File(exists=True, mandatory=True)
    mask_kind = traits.Enum("brain", "signal", usedefault=True, desc="only a brain's is trimmed")
    field = File(exists=True, desc="in ppm, for a step that starts from a field")
    weights = File(exists=True, desc="proportional to 1 / the field's noise")
    combined_magnitude = File(exists=True, desc="for steps that take edges from it")
    r2star = File(exists=True, desc="in 1/s, for steps that take edges from it")
    labels = File(exists=True, desc="the object's geometry, for forward-fit")
    labels_digest = traits.Str(desc="of that file, for changes that keep the timestamp")
    exclusions = traits.Dict(traits.Str, usedefault=True, desc="the parameters of that step")
    adult_lengths = traits.List(
        traits.Str, usedefault=True, desc="those of the parameters that shrink with the brain"
    )


class _FieldOutputSpec(OutputSpec):
    out_mask = File(exists=True, desc="where it has a value")


class _StepOutputSpec(_FieldOutputSpec):
    out_file = File(exists=True, desc="the field or the susceptibility, in ppm")
    weights = File(exists=True, desc="the step's own, or else those given")
    decisions = traits.List(traits.Dict, desc="this step's findings")


class _ChainStep(Interface):
    output_spec = _StepOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        inputs, self._steps_before = self.inputs, len(result.steps)
        options = {"adult_lengths": inputs.adult_lengths, "exclusions": inputs.exclusions}
        return apply_step(step_named(inputs.step), result, folder, inputs.parameters, **options)

    def _ports(self, result: Result) -> dict[str, Any]:
        own = result.steps[self._steps_before :]
        return {
            "out_file": result.path(step_named(self.inputs.step).makes[0].name),
            "out_mask": result.path("mask"),
            "weights": result.path("weights"),
            "decisions": as_decisions(finding for record in own for finding in record.findings),
        }


class _MapFieldInputSpec(_StepInputSpec):
    step = _StepName("unwrap")


class _RemoveBackgroundInputSpec(_StepInputSpec):
    step = _StepName("background")


class _InvertInputSpec(_StepInputSpec):
    step = _StepName("inversion")


class MapField(_ChainStep):
    """From the echoes to the total field and its weights."""

    input_spec = _MapFieldInputSpec


class RemoveBackground(_ChainStep):
    """From the total field, or for some steps from the echoes, to the local field."""

    input_spec = _RemoveBackgroundInputSpec


class Invert(_ChainStep):
    """From the local field, or for some steps from the echoes, to susceptibility."""

    input_spec = _InvertInputSpec


INTERFACE_OF: dict[Stage, type[Interface]] = {
    "unwrap": MapField,
    "background": RemoveBackground,
    "inversion": Invert,
}


class ImportField(Task):
    """Stand in for the steps whose result the user supplied."""

    output_spec = _FieldOutputSpec

    def work(self, result: Result, folder: Path, *, given: GivenField) -> Result:
        from scipy import ndimage

        geometry = open_image(result.files["mask"].path)[1]
        data = load_step_data(geometry, {"field": given.file, "mask": result.path("mask")})
        # A field stored as whole numbers has stray zeros inside, which are values.
        mask = data["mask"] & ndimage.binary_fill_holes(data["field"] != 0)
        if not mask.any():
            raise InputError(
                f"{given.file} has no value inside the mask. Give the scan's own field."
            )
        frequency_mhz = result.scan["ImagingFrequency"]
        per_ppm = {"ppm": 1.0, "Hz": frequency_mhz, "rad/s": 2 * pi * frequency_mhz}[given.units]
        field = Estimate(data["field"] * mask / np.float32(per_ppm), mask)
        row = Step("given-field", "", "unwrap" if given.form == "total field" else "background")
        found = {"file": Path(given.file).name, "units": given.units}
        record = StepRecord(
            row.name, f"The {given.form} was supplied", found=found, stage=row.stage
        )
        return with_products(row, result, field, (record,), geometry, folder, [])

    def _ports(self, result: Result) -> dict[str, Any]:
        return {"out_mask": result.path("mask")}


class Reference(Task):
    """Set the map's mean over a region to 0. From here on, the result is one method's alone."""

    def work(self, result: Result, folder: Path, *, recipe: MapRecipe, region: str) -> Result:
        """``region`` names a working file; without that file the map is left as it is."""
        file, sentence = result.files["chi"], "The values were not referenced"
        found: dict[str, Any] = {"region": recipe.reference, "value_ppm": 0.0}
        if region in result.files:
            geometry = open_image(file.path)[1]
            mask, inside = (
                load_volume(own, geometry, "mask", bool)
                for own in (str(file.mask), result.files[region].path)
            )
            chi = load_volume(file.path, geometry, "map")
            chi, found["value_ppm"] = subtract_reference(chi, mask, inside)
            file = replace(file, path=save(chi, geometry, folder / "chi.nii"))
            found["voxels"] = int(np.count_nonzero(inside & mask))
            sentence = f"Values are in ppm, relative to the mean of the region '{recipe.reference}'"
        record = StepRecord("reference", sentence, found=found, stage="reference")
        return replace(result.after(record, chi=file), recipe=recipe)
