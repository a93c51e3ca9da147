"""Growing and shrinking a mask, and its volume."""

import numpy as np

from qsmprep.core.numerics.distance import (
    RADIUS_TOLERANCE,
    depth_mm,
    distance_to,
    sphere_spacing_mm,
)
from qsmprep.core.types import Grid, Mask

VOXELS = Grid((1.0, 1.0, 1.0))  # for radii that count voxels


def volume_ml(mask: Mask, grid: Grid) -> float:
    return float(np.count_nonzero(mask) * np.prod(grid.voxel_mm) / 1000)


def dilate(mask: Mask, grid: Grid, radius_mm: float) -> Mask:
    """The voxels whose sphere touches the mask."""
    distance = distance_to(mask, sphere_spacing_mm(grid, radius_mm), 1.01 * radius_mm)
    return distance <= radius_mm * RADIUS_TOLERANCE


def erode(mask: Mask, grid: Grid, radius_mm: float, *, at_faces: bool = True) -> Mask:
    """The voxels whose whole sphere lies inside the mask.

    Without ``at_faces``, nothing is taken where the field of view cuts the mask.
    """
    if not at_faces:
        return ~dilate(~mask, grid, radius_mm)
    depth = depth_mm(mask, sphere_spacing_mm(grid, radius_mm), 1.01 * radius_mm)
    return depth > radius_mm * RADIUS_TOLERANCE


def erode_along(mask: Mask, axis: int, voxels: int) -> Mask:
    """Erosion along one axis, which takes nothing at the faces of the volume."""
    kept = mask.copy()
    lines, kept_lines = np.moveaxis(mask, axis, 0), np.moveaxis(kept, axis, 0)
    for shift in range(1, voxels + 1):
        kept_lines[shift:] &= lines[:-shift]
        kept_lines[:-shift] &= lines[shift:]
    return kept


def interior(mask: Mask) -> Mask:
    """The voxels whose six neighbours are all in the mask, which needs an empty margin."""
    kept, flat = np.array(mask, order="C"), mask.ravel()
    for stride in kept.strides:
        kept.ravel()[stride:] &= flat[:-stride]
        kept.ravel()[:-stride] &= flat[stride:]
    return kept
