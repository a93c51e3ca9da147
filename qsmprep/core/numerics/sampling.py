"""Small, evenly spread samples of a volume, which keep the work from growing with the scan."""

from collections.abc import Sequence
from math import ceil, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.types import Grid, Mask, Shape

Voxels = NDArray[np.intp]  # indices, shaped (3, count)


def lines(volume: NDArray[Any], axis: int, count: int = 60_000) -> NDArray[Any]:
    """About ``count`` voxels as whole lines along an axis, one line a row."""
    step = ceil((volume.size / count) ** 0.5)
    moved = np.moveaxis(volume, axis, -1)
    across = tuple(slice(min(step, length) // 2, None, step) for length in moved.shape[:2])
    return moved[across].reshape(-1, moved.shape[-1])


def lattice(shape: Shape, count: int = 60_000) -> tuple[slice, ...]:
    """Slices that pick about ``count`` voxels, each with a next voxel along every axis."""
    step = ceil((prod(shape) / count) ** (1 / 3))
    steps = [max(1, min(step, length // 8)) for length in shape]
    return tuple(slice(s // 2, length - 1, s) for s, length in zip(steps, shape, strict=True))


def blocks(volume: NDArray[Any], sides: Sequence[int]) -> NDArray[Any]:
    """The middle of a volume cut into whole blocks; a fourth axis runs through each block."""
    sides = [min(side, length) for side, length in zip(sides, volume.shape, strict=True)]
    cuts, split = [], []
    for side, length in zip(sides, volume.shape, strict=True):
        count, spare = divmod(length, side)
        cuts.append(slice(spare // 2, spare // 2 + count * side))
        split += [count, side]
    return volume[*cuts].reshape(split).transpose(0, 2, 4, 1, 3, 5).reshape(*split[::2], -1)


def coarsened(grid: Grid, strides: Sequence[int]) -> Grid:
    """The grid of every ``stride``-th voxel, or of blocks with these sides."""
    return Grid(tuple(np.multiply(grid.voxel_mm, strides).tolist()), grid.b0)


def thinning(mask: Mask, count: int = 12_000) -> tuple[slice, ...]:
    """Slices that leave at least about ``count`` voxels of the mask."""
    step = max(1, int((np.count_nonzero(mask) / count) ** (1 / 3)))
    some = (slice(None, None, step),) * 3
    return some if mask[some].any() else (slice(None, None, 1),) * 3


def sample_voxels(mask: Mask, count: int = 40_000) -> Voxels:
    """Voxels drawn from all over the mask, the same ones every time."""
    inside = np.flatnonzero(mask)
    if inside.size > count:
        inside = inside[np.sort(np.random.default_rng(0).integers(inside.size, size=count))]
    return np.array(np.unravel_index(inside, mask.shape))


def values_at(images: NDArray[Any], voxels: Voxels, step: Any = (0, 0, 0)) -> NDArray[Any]:
    """Each image's values a step away from the voxels; the edge repeats beyond the volume."""
    moved = voxels + np.reshape(step, (3, 1))
    flat = np.ravel_multi_index(tuple(moved), images.shape[1:], mode="clip")
    return images.reshape(len(images), -1).take(flat, axis=1)


def indices_of(mask: Mask) -> NDArray[np.intp]:
    """As ``np.argwhere``, which takes several times as long on a sparse volume."""
    return np.column_stack(np.unravel_index(np.flatnonzero(mask), mask.shape))


def even_directions(count: int) -> NDArray[np.float64]:
    """Unit vectors on a Fibonacci spiral, one a row. The first half covers one hemisphere."""
    height = 1 - (2 * np.arange(count) + 1) / count
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.stack([height, radius * np.cos(turn), radius * np.sin(turn)], axis=1)


def nearest_voxels(points: NDArray[Any], shape: Shape) -> tuple[NDArray[np.intp], Mask]:
    """The flat indices of points, whose last axis is of voxels, and which lie in the volume."""
    voxels = np.rint(points).astype(int)
    flat = np.ravel_multi_index(tuple(np.moveaxis(voxels, -1, 0)), shape, mode="clip")
    return flat, ((voxels >= 0) & (voxels < shape)).all(axis=-1)
