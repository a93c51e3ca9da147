"""Muscle, orbital fat and the skull base in a mask, told from brain by their rough field.

They may be as bright as the brain. But fat, bone and fascia shift the field from voxel to voxel
by several times what grey and white matter do.
"""

import numpy as np

from qsmprep.core.numerics.boxes import extent, padded, shifted
from qsmprep.core.numerics.components import fill_holes
from qsmprep.core.numerics.morphology import dilate, erode, volume_ml
from qsmprep.core.numerics.sampling import coarsened
from qsmprep.core.numerics.smoothing import blur
from qsmprep.core.types import Grid, Mask, Volume

_SPACING_MM = 3.0
# A rough voxel's field is this far from the mean of its neighbours', and this many times further
# than is typical. In real and simulated brains only veins, bleeds and the surface are.
_LEAST_ROUGHNESS_PPM, _TIMES_TYPICAL = 0.015, 4.0
_POOLING_MM, _ROUGH_SHARE = 3.0, 0.5
_SMALLEST_ML = 2.0
_OPENING_MM, _REGROWTH_MM = 4.5, 6.0
# Bleeds and veins stay, unless they open onto the surface by more than twice this.
_CLOSING_MM = 9.0


def without_rough_tissue(field: Volume, mask: Mask, grid: Grid) -> Mask:
    """The mask without the rough tissue that lies outside the hull of the smooth."""
    strides = [max(1, int(_SPACING_MM / size + 0.25)) for size in grid.voxel_mm]
    box = tuple(
        slice(max(span.start, 1), min(span.stop, n - 1), stride)
        for span, n, stride in zip(extent(mask), mask.shape, strides, strict=True)
    )
    lattice = coarsened(grid, strides)
    roughness, measured = _roughness_ppm(field, mask, box, grid)
    if not measured.any():
        return mask
    limit = max(_LEAST_ROUGHNESS_PPM, _TIMES_TYPICAL * float(np.median(roughness[measured])))
    votes = np.where(roughness > limit, 1 - _ROUGH_SHARE, -_ROUGH_SHARE) * measured
    inside = mask[box]
    rough = inside & (blur(votes, lattice.voxel_mm, _POOLING_MM) > 0)
    if volume_ml(rough, lattice) < _SMALLEST_ML:
        return mask
    # Fat may be smooth where the echoes have it in phase, but it lies beyond a rough layer.
    not_brain = inside & dilate(rough, lattice, 2 * _POOLING_MM) & ~_hull(inside & ~rough, lattice)
    if not not_brain.any():
        return mask
    nearest = [
        np.clip(np.rint((np.arange(n) - span.start) / span.step), 0, count - 1).astype(int)
        for n, span, count in zip(mask.shape, box, inside.shape, strict=True)
    ]
    # The scan's surface voxels may be nearest to a lattice point outside the mask.
    not_brain |= dilate(not_brain, lattice, 1.5 * max(lattice.voxel_mm)) & ~inside
    for axis in (2, 1, 0):
        not_brain = not_brain.take(nearest[axis], axis)
    return mask & ~not_brain


def _roughness_ppm(
    field: Volume, mask: Mask, box: tuple[slice, ...], grid: Grid
) -> tuple[Volume, Mask]:
    """The size of the Laplacian, which no background field has, and where it is known."""
    pulls = 1 / np.square(np.array(grid.voxel_mm, np.float32))
    excess, measured = -field[box], mask[box].copy()
    for axis in range(3):
        for beside in (shifted(box, axis, -1), shifted(box, axis)):
            excess += field[beside] * (pulls[axis] / (2 * pulls.sum()))
            measured &= mask[beside]
    return np.abs(excess), measured


def _hull(smooth: Mask, grid: Grid) -> Mask:
    """The thick parts, with the hollows between them."""
    thick, own = padded(erode(smooth, grid, _OPENING_MM, at_faces=False), grid, _CLOSING_MM)
    swollen = fill_holes(dilate(thick, grid, _REGROWTH_MM + _CLOSING_MM))
    return erode(swollen, grid, _CLOSING_MM, at_faces=False)[own]
