"""Distances in millimetres.

This gains 22% of the command over SciPy's transform (benchmarks/own_code.py).
"""

import numpy as np

from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.types import Grid, Mask, Volume

# A voxel exactly one radius away is inside the sphere, whatever the rounding of its size.
RADIUS_TOLERANCE = 1 + 1e-4


@kernel
def _spread(start: int, stop: int, squared: Volume, step: float, reach: int, along: int) -> None:
    """One separable pass of the distance transform over planes ``start:stop``."""
    rows, columns = squared.shape[1], squared.shape[2]
    for plane in range(start, stop):
        before = squared[plane].copy()
        after = before.copy()
        for row in range(rows):
            target, ceiling = after[row], _largest(before[row])
            for shift in range(1, min(reach, squared.shape[along] - 1) + 1):
                cost = np.float32((shift * step) ** 2)
                if cost >= ceiling:
                    break
                if along == 2:
                    _lower(target[shift:], before[row, : columns - shift], cost)
                    _lower(target[: columns - shift], before[row, shift:], cost)
                    continue
                if row >= shift:
                    _lower(target, before[row - shift], cost)
                if row + shift < rows:
                    _lower(target, before[row + shift], cost)
            for column in range(columns):
                squared[plane, row, column] = target[column]


@kernel
def _largest(values: Volume) -> np.float32:
    """Floats from 0 up sort as their bits do. ``max`` is not vectorised, and would load SciPy."""
    bits, largest = values.view(np.int32), np.int32(0)
    for index in range(bits.size):
        largest = bits[index] if bits[index] > largest else largest
    return np.int32(largest).view(np.float32)


@kernel
def _lower(target: Volume, source: Volume, cost: np.float32) -> None:
    for index in range(target.size):
        candidate = source[index] + cost
        target[index] = candidate if candidate < target[index] else target[index]


def distance_to(target: Mask, voxel_mm: tuple[float, ...], limit_mm: float) -> Volume:
    """Euclidean distance from each voxel to the nearest one of ``target``, capped at a limit."""
    squared = np.where(target, np.float32(0), np.float32(limit_mm**2))
    squared = np.ascontiguousarray(squared)
    for axis, view, along in ((2, squared, 2), (1, squared, 1), (0, squared.swapaxes(0, 1), 1)):
        step = float(voxel_mm[axis])
        over_slabs(_spread, len(view), view, step, int(limit_mm / step), along)
    return np.sqrt(squared, out=squared)


def depth_mm(mask: Mask, voxel_mm: tuple[float, ...], limit_mm: float) -> Volume:
    """Distance to the nearest voxel outside the mask or the field of view, capped at a limit."""
    depth = np.zeros(mask.shape, np.float32)
    if mask.any():
        box = extent(mask)
        outside = np.pad(~mask[box], 1, constant_values=True)
        depth[box] = distance_to(outside, voxel_mm, limit_mm)[1:-1, 1:-1, 1:-1]
    return depth


def sphere_spacing_mm(grid: Grid, radius_mm: float) -> tuple[float, ...]:
    """Voxel sizes as a sphere sees them: it always reaches the next voxel along each axis."""
    return tuple(min(size, radius_mm) for size in grid.voxel_mm)
