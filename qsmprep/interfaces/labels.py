"""Fitting labels to the maps, and cutting the reference region from them."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from qsmprep.core.labels.nuclei import Nucleus
from qsmprep.core.labels.placement import describe_placements, judge_labels
from qsmprep.core.labels.refinement import MOST_SHIFT_MM, refine_labels
from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.reference import find_ventricles
from qsmprep.core.regions import Placement
from qsmprep.core.types import Mask
from qsmprep.errors import InputError
from qsmprep.files.images import load, load_mask, save
from qsmprep.files.volumes import load_labels, load_volume
from qsmprep.interfaces.base import InputSpec, Interface
from qsmprep.methods.results import Result, StepRecord
from qsmprep.methods.steps import full_parameters


class _PlaceLabelsInputSpec(InputSpec):
    labels = File(exists=True, mandatory=True, desc="on the scan's grid")
    names = traits.Dict(traits.Int, traits.Str, mandatory=True)
    nuclei = traits.Dict(traits.Int, traits.Instance(Nucleus), usedefault=True)
    refine = traits.Bool(True, usedefault=True, desc="otherwise the labels are only judged")
    history = traits.Instance(Result, mandatory=True, desc="its map needs no reference")
    r2star = File(exists=True)
    lesions = File(exists=True, desc="voxels that must not guide the labels")


class _PlaceLabelsOutputSpec(TraitedSpec):
    labels = File(exists=True)
    placements = traits.Dict(traits.Int, traits.Instance(Placement))
    entry = traits.Instance(StepRecord)


class PlaceLabels(Interface):
    """Move an atlas's nuclei onto their iron, and judge how well each label sits."""

    input_spec = _PlaceLabelsInputSpec
    output_spec = _PlaceLabelsOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs, result = self.inputs, self.inputs.history
        registered, geometry = load_labels(inputs.labels)
        chi = load_volume(result.chi, geometry, "map")
        mask = load_volume(result.chi_mask, geometry, "mask", bool)
        if self._given("lesions"):
            mask = mask & ~load_mask(inputs.lesions)[0]
        r2star = load(inputs.r2star)[0] if self._given("r2star") else None
        maps = (inputs.nuclei, chi, r2star, mask, geometry.grid)
        labels = refine_labels(registered, *maps) if inputs.refine else registered
        placements = judge_labels(labels, registered, *maps)

        sentence = "The labels were not adjusted to the maps"
        if is_refined := labels is not registered:
            guides = "the susceptibility map" if r2star is None else "susceptibility and R2*"
            most_mm = MOST_SHIFT_MM * size_factor(mask, geometry.grid)
            sentence = (
                f"The labels of the iron-rich nuclei were fitted to {guides} by a smooth warp of "
                f"at most {most_mm:.2g} mm, and each outline was set halfway up its nucleus's edge"
            )
        elif inputs.refine:
            sentence += ", in which no iron-rich nuclei of the atlas were found"
        decision = describe_placements(placements, inputs.names, is_refined=is_refined)
        found = {"refined": is_refined, "method": result.method}
        return {
            "labels": save(labels, geometry, folder / "placed.nii"),
            "placements": placements,
            "entry": StepRecord("labels", sentence, found=found, decisions=(decision,)),
        }


class _SelectRegionInputSpec(InputSpec):
    mask = File(exists=True, mandatory=True, desc="of the brain")
    labels = File(exists=True, desc="an atlas on the scan's grid")
    indices = traits.List(traits.Int, usedefault=True, desc="of the region; none for ventricles")
    is_fluid = traits.Bool(False, usedefault=True, desc="keep clear of the region's walls")
    r2star = File(exists=True, desc="shows the ventricles, where no labels do")
    parameters = traits.Dict(traits.Str, usedefault=True, desc="of the step ventricles")


class _SelectRegionOutputSpec(TraitedSpec):
    mask = File(exists=True)


class SelectRegion(Interface):
    """The mask of the reference region."""

    input_spec = _SelectRegionInputSpec
    output_spec = _SelectRegionOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        mask, geometry = load_mask(inputs.mask)
        region: Mask
        if inputs.indices:
            region = np.isin(load_labels(inputs.labels)[0], inputs.indices)
            if inputs.is_fluid and (core := erode(region, geometry.grid, 1.0)).any():
                region = core
        elif self._given("r2star"):
            parameters = full_parameters("ventricles", inputs.parameters)
            region = find_ventricles(load(inputs.r2star)[0], mask, geometry.grid, **parameters)
        else:
            raise InputError(
                "--reference csf: one echo gives no R2* map to find the ventricles in. "
                "Use an --atlas that labels them, such as MASSP20, or --reference brain."
            )
        return {"mask": save(region, geometry, folder / "region.nii")}
