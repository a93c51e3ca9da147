"""Phase gives susceptibility only up to a constant; a reference region fixes it."""

import numpy as np
import scipy

from qsmprep.core.masking.size import human_equivalent, size_factor
from qsmprep.core.numerics.boxes import padded
from qsmprep.core.numerics.distance import depth_mm
from qsmprep.core.ranges import OpenFraction, Positive
from qsmprep.core.types import Grid, Mask, Volume
from qsmprep.errors import InputError

_LEAST_VENTRICLE_ML = 0.5


def subtract_reference(chi: Volume, mask: Mask, region: Mask) -> tuple[Volume, float]:
    """The map relative to its mean over a region, and that mean in ppm."""
    values = chi[region & mask]
    if not values.size:
        raise InputError(
            "The reference region has no voxel with a susceptibility value. "
            "Choose a --reference that the scan covers."
        )
    mean_ppm = float(values.mean(dtype=np.float64))
    return np.where(mask, chi - np.float32(mean_ppm), np.float32(0)), mean_ppm


def find_ventricles(
    r2star: Volume,
    mask: Mask,
    grid: Grid,
    *,
    most_r2star_share: OpenFraction = 0.4,
    least_depth_mm: Positive = 25.0,
) -> Mask:
    """The large pools of slowly decaying fluid deep in the brain.

    Their R2* is below a share of the brain's median, which follows the field strength.

    Parameters
    ----------
    most_r2star_share
        That share.
    least_depth_mm
        How far below the brain's surface they lie, in a brain of an adult's size.
    """
    grid = human_equivalent(grid, size_factor(mask, grid))
    # Smoothing quiets the noise, and draws the edge in from the tissue that decays faster.
    smooth = scipy.ndimage.gaussian_filter(r2star, 1.0 / np.asarray(grid.voxel_mm))
    # The faces of a slab are no brain surface.
    continued, own = padded(mask, grid, least_depth_mm, "edge")
    deep = depth_mm(continued, grid.voxel_mm, least_depth_mm + 1)[own] > least_depth_mm
    pools, _ = scipy.ndimage.label(deep & (smooth < most_r2star_share * np.median(smooth[mask])))
    volumes_ml = np.bincount(pools.ravel()) * np.prod(grid.voxel_mm) / 1000
    volumes_ml[0] = 0
    if volumes_ml.max() < _LEAST_VENTRICLE_ML:
        raise InputError(
            "--reference csf: no ventricles stand out in the R2* map. Use an --atlas that "
            "labels them, such as MASSP20, or --reference brain."
        )
    return (volumes_ml >= max(_LEAST_VENTRICLE_ML, 0.2 * volumes_ml.max()))[pools]
