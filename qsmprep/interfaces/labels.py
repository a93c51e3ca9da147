"""Fitting labels to the maps, and cutting the reference region from them."""

from pathlib import Path
from typing import Any

import numpy as np

from qsmprep.core.labels.placement import describe_placements, judge_labels
from qsmprep.core.labels.refinement import MOST_SHIFT_MM, refine_labels
from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.reference import find_ventricles
from qsmprep.core.types import Mask
from qsmprep.errors import InputError
from qsmprep.files.images import load, load_mask, save
from qsmprep.files.volumes import load_labels, load_volume
from qsmprep.interfaces.base import Task
from qsmprep.methods.results import Result, StepRecord, WorkingFile
from qsmprep.spaces.atlases import Atlas


class PlaceLabels(Task):
    """Move an atlas's nuclei onto their iron, or only judge how well each label sits.

    The first map in its history guides it; ``method_of`` names that by its inversion.
    """

    def work(
        self, result: Result, folder: Path, *, atlas: Atlas, refine: bool, method_of: dict[str, str]
    ) -> Result:
        names, nuclei = atlas.names, atlas.nuclei
        registered, geometry = load_labels(result.files["atlas"].path)
        guide = result.files["chi"]
        chi = load_volume(guide.path, geometry, "map")
        mask = load_volume(str(guide.mask), geometry, "mask", bool)
        if lesions := result.path("lesions"):
            mask = mask & ~load_mask(lesions)[0]
        r2star = load(file)[0] if (file := result.path("r2star")) else None
        maps = (nuclei, chi, r2star, mask, geometry.grid)
        labels = refine_labels(registered, *maps) if refine else registered
        placements = judge_labels(labels, registered, *maps)

        sentence = "The labels were not adjusted to the maps"
        if is_refined := labels is not registered:
            guides = "the susceptibility map" if r2star is None else "susceptibility and R2*"
            most_mm = MOST_SHIFT_MM * size_factor(mask, geometry.grid)
            sentence = (
                f"The labels of the iron-rich nuclei were fitted to {guides} by a smooth warp of "
                f"at most {most_mm:.2g} mm, and each outline was set halfway up its nucleus's edge"
            )
        elif refine:
            sentence += ", in which no iron-rich nuclei of the atlas were found"
        finding = describe_placements(placements, names, is_refined=is_refined)
        found = {"refined": is_refined, "method": method_of[guide.steps[-1].step]}
        record = StepRecord("labels", sentence, found=found, findings=(finding,))
        placed = WorkingFile(save(labels, geometry, folder / "placed.nii"))
        values = {"placements": placements, "atlas_names": names, "nuclei": nuclei}
        aside = result.aside(steps=result.files["atlas"].steps, values=values)
        return aside.after(record, atlas=placed)


class SelectRegion(Task):
    """The reference region: these labels of the atlas, or with none, the ventricles in R2*."""

    def work(
        self, result: Result, folder: Path, *, indices: list[int], is_fluid: bool, **parameters: Any
    ) -> Result:
        mask, geometry = load_mask(result.files["mask"].path)
        region: Mask
        if indices:
            region = np.isin(load_labels(result.files["atlas"].path)[0], indices)
            if is_fluid and (core := erode(region, geometry.grid, 1.0)).any():
                region = core  # clear of its walls
        elif r2star := result.path("r2star"):
            region = find_ventricles(load(r2star)[0], mask, geometry.grid, **parameters)
        else:
            raise InputError(
                "--reference csf: one echo, or R2* switched off, gives no R2* map to find the "
                "ventricles in. Use an --atlas that labels them, such as MASSP20, or --reference "
                "brain."
            )
        file = WorkingFile(save(region, geometry, folder / "region.nii"))
        return result.aside().after(region=file)
