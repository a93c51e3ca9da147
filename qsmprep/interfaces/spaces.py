"""Registration, and carrying maps and labels between spaces."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.lesions import number_lesions
from qsmprep.core.masking.brain import brain_mask
from qsmprep.core.regions import ranked
from qsmprep.core.types import Echoes
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import open_image, save
from qsmprep.files.volumes import load_labels, load_masked, load_volume, resample
from qsmprep.interfaces.base import Task
from qsmprep.methods.results import Result, StepRecord, WorkingFile, joined_steps
from qsmprep.spaces.registration import Brain, align, transform
from qsmprep.spaces.templates import T1W

# Each image or transform is the name of a working file, or else a user's file.
Steps = Sequence[StepRecord]


class MaskT1w(Task):
    """Extract the brain from a T1-weighted image, for registration."""

    def work(self, result: Result, folder: Path, *, t1w: str) -> Result:
        geometry = open_image(t1w)[1]
        image = np.nan_to_num(load_volume(t1w, geometry, "T1w")).clip(0)[None]
        mask = brain_mask(Echoes(image, np.zeros_like(image), (1e-3,), 1.0), geometry.grid)
        return result.after(t1w_mask=WorkingFile(save(mask, geometry, folder / "mask.nii")))


class Register(Task):
    """Align one brain to another with ANTs. Each is an image, with a mask unless it is stripped."""

    def work(
        self, result: Result, folder: Path, *, pair: Sequence[str], brains: Any, steps: Steps
    ) -> Result:
        (start, end), title = pair, " to ".join(pair)
        moving, fixed = (Brain.read(*(own and _file(result, own) for own in b)) for b in brains)
        alignment = align(moving, fixed, folder, nonlinear=end != T1W)
        overlap = round(alignment.dice, 3)
        warning = (
            f"After the registration of {title} the brains overlap poorly (Dice {overlap})."
            " Check the atlas and the brain mask in the report before using regional values."
        )
        finding = Finding(
            "registration",
            "in doubt" if alignment.is_doubtful else "aligned",
            {"brain_dice": overlap},
            warning if alignment.is_doubtful else None,
            topic=f"registration of {title}",
        )
        files = {title: alignment.forward, f"{end} to {start}": alignment.inverse}
        made = {name: WorkingFile(str(path)) for name, path in files.items()}
        return result.aside(findings=(finding,)).after(*steps, **made)


class ResampleLabels(Task):
    """Bring an atlas onto the scan's grid; or a mask's lesions, numbered on their own grid."""

    def work(
        self, result: Result, folder: Path, *, name: str, image: str, route: list[str], steps: Steps
    ) -> Result:
        aside = result.aside()
        if name == "lesions":
            drawn, geometry = load_labels(image, "lesion mask")
            labels, names = number_lesions(drawn)
            aside = aside.with_values(lesions_names=names)  # also of those outside the scan
        else:
            labels, geometry = load_labels(image)
        file = folder / f"{name}.nii"
        if not _resample(labels, geometry, result, "mask", route, file) and name != "lesions":
            raise _nothing_lands(image)
        return aside.after(*steps, **{name: WorkingFile(str(file))})


class ResampleProducts(Task):
    """Bring a method's maps, or those that all share, into another space.

    No value is blended with the zeros outside its mask.
    """

    def work(
        self, result: Result, folder: Path, *, grid: str, route: list[str], steps: Steps
    ) -> Result:
        files = {}
        for product, file in result.own_products("spaces"):
            path, values = folder / f"{product.name}.nii", load_masked(file.path, str(file.mask))
            if not _resample(*values, result, grid, route, path) and product.name == "chi":
                raise _nothing_lands("the map")
            files[product.name] = replace(
                file, path=str(path), steps=(*file.steps, *steps), sources=result.sources
            )
        return replace(result, steps=joined_steps([result.steps, steps]), files=files)


def _file(result: Result, name: str) -> str:
    return result.path(name) or name


def _resample(
    volume: Any, source: Geometry, result: Result, grid: str, route: list[str], file: Path
) -> bool:
    """Whether anything landed in the file. Without a transform, the headers relate the grids."""
    target = open_image(_file(result, grid))[1]
    if transforms := [_file(result, name) for name in route]:
        volume = np.nan_to_num(transform(volume, source, target, transforms, file.parent))
    elif not source.holds_same_voxels(target):
        ranks, indices = ranked(volume)
        volume = indices[resample(ranks, source, target, order=0)]
    save(volume, target, file)
    return bool(volume.any())


def _nothing_lands(what: str) -> InputError:
    return InputError(
        f"Nothing of {what} lands in the other field of view. "
        "Check that labels and transforms are in the spaces that their names say."
    )
