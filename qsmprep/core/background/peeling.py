"""The part of a mask in which the field's Laplacian can be believed."""

from typing import Annotated

from qsmprep.core.numerics.morphology import VOXELS, erode
from qsmprep.core.ranges import Range
from qsmprep.core.types import Grid, Mask
from qsmprep.errors import InputError

PeelMm = Annotated[float, Range(at_least=0, at_most=50)]


def peeled(mask: Mask, grid: Grid, peel_mm: float, least_voxels: int) -> Mask:
    """The mask less ``peel_mm`` at its surface, where bone and air spoil the field.

    It loses at least ``least_voxels``, and no more than that where a slab's face cuts it.
    """
    kept = erode(mask, VOXELS, least_voxels) if least_voxels else mask.copy()
    if peel_mm:
        kept &= erode(mask, grid, peel_mm, at_faces=False)
    if not kept.any():
        raise InputError(
            f"Nothing is left of the mask without its outer {least_voxels} voxels and "
            f"{peel_mm:g} mm. Check that it covers the object, or lower peel_mm with --config."
        )
    return kept
