"""What a user should know about a brain mask before trusting the map inside it."""

import numpy as np

from qsmprep.core.types import Grid, Mask

# From a term newborn to the largest adults, with the fluid round the brain.
_SMALLEST_ML, _LARGEST_ML = 300, 2300
# The brainstem, and a graze of the vertex, leave the field of view through less than this.
_LARGEST_HARMLESS_CUT_CM2 = 25
# In thinner slabs deep grey matter comes out too low.
_THIN_SLAB_MM = 60


def mask_warnings(mask: Mask, grid: Grid) -> tuple[str, ...]:
    """Sentences on an implausible volume, and on a brain that the field of view cuts."""
    voxel_mm3 = float(np.prod(grid.voxel_mm))
    volume_ml = np.count_nonzero(mask) * voxel_mm3 / 1000
    cuts, spans_mm = 0, []
    for axis, size in enumerate(grid.voxel_mm):
        faces = np.moveaxis(mask, axis, 0)[[0, -1]]
        cut = faces.sum(axis=(1, 2)) * voxel_mm3 / size / 100 > _LARGEST_HARMLESS_CUT_CM2
        cut |= faces.mean(axis=(1, 2)) > 0.5
        cuts += int(cut.sum())
        if cut.all():
            spans_mm.append(mask.shape[axis] * size)

    warnings = []
    if spans_mm and min(spans_mm) < _THIN_SLAB_MM:
        warnings.append(
            f"The scan covers a slab of the brain only {min(spans_mm):.0f} mm thick, which makes "
            "susceptibility come out too low. Compare it only with scans of the same coverage."
        )
    elif cuts:
        warnings.append(
            "The field of view cuts the brain. Values near the cut are less accurate, and a "
            "whole-brain reference covers only what was scanned. Compare it only with scans of "
            "the same coverage."
        )
    if volume_ml > _LARGEST_ML or (volume_ml < _SMALLEST_ML and not cuts):
        warnings.append(
            f"The brain mask holds {volume_ml:.0f} ml, outside the {_SMALLEST_ML} to "
            f"{_LARGEST_ML} ml of a human brain. Look at the mask and the voxel size; supply a "
            "mask with --derivatives, or use --mask signal if this is not a head."
        )
    return tuple(warnings)
