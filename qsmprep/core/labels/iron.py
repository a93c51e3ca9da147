"""One image of the iron around the nuclei, from susceptibility and R2*."""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.masking.size import size_factor
from qsmprep.core.types import Grid, Mask, Volume

# R2* also shows myelin, fluid and the fields of air, so susceptibility counts double.
_R2STAR_SHARE = 0.5
_CLIPPED_PERCENT = (5.0, 99.7)  # fluid and calcium below, veins and bleeds above


def adult_voxel_mm(mask: Mask, grid: Grid) -> NDArray[np.float64]:
    """The voxel's size if the brain were an adult human's, whose lengths are used throughout."""
    return np.array(grid.voxel_mm) / size_factor(mask, grid)


def iron_image(chi: Volume, r2star: Volume | None, mask: Mask, where: Mask) -> Volume:
    """The maps' sum, each in units of its spread ``where`` the nuclei are; 0 outside the mask.

    It depends on neither map's scale or offset, and so not on the reference.
    """
    iron = np.zeros(chi.shape, np.float32)
    if not (sampled := where & mask).any():
        return iron
    for volume, share in ((chi, 1.0), (r2star, _R2STAR_SHARE)):
        if volume is None:
            continue
        values = volume[sampled]
        low, high = np.percentile(values, _CLIPPED_PERCENT).tolist()
        values = values.clip(low, high)
        if spread := float(values.std()):
            iron += (volume.clip(low, high) - np.median(values)) * np.float32(share / spread)
    return np.where(mask, iron, np.float32(0))
