"""Smoothing and resampling as one small matrix an axis, so that wide filters cost little."""

from collections.abc import Callable, Sequence
from math import ceil

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.types import Mask, Shape, Volume

Positions = Sequence[NDArray[np.float64]]


def along_axes(volume: Volume, matrices: Sequence[Volume]) -> Volume:
    """Multiply each axis by its matrix, whose rows are the new samples."""
    first, second, third = matrices
    # The work within planes is shared among threads, so it goes where the planes are many.
    shrinks = len(first) < len(volume)
    source = volume if shrinks else np.tensordot(first, volume, 1)
    result = np.empty((len(source), len(second), len(third)), np.float32)

    def transform(block: slice) -> None:
        result[block] = _within_planes(source[block], second, third)

    over_blocks(transform, max(source.shape, result.shape))
    return np.tensordot(first, result, 1) if shrinks else result


def _within_planes(planes: Volume, second: Volume, third: Volume) -> Volume:
    return second @ planes @ np.ascontiguousarray(third.T)


def centres_mm(shape: Shape, voxel_mm: Sequence[float]) -> Positions:
    """Where the voxels lie along each axis, from the middle of the volume."""
    return [(np.arange(n) - (n - 1) / 2) * size for n, size in zip(shape, voxel_mm, strict=True)]


def gaussians(new: Positions, old: Positions, sigma_mm: float) -> list[Volume]:
    """Matrices that give each new position a Gaussian mean of the old ones."""
    matrices = []
    for to, of in zip(new, old, strict=True):
        exponent = np.square((to[:, None] - of) / sigma_mm) / 2
        exponent -= exponent.min(axis=1, keepdims=True)
        # Cutting the tails keeps subnormal numbers, which are slow, out of the products.
        weights = np.exp(-exponent) * (exponent < 10)
        matrices.append((weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))
    return matrices


def interpolators(new: Positions, old: Positions) -> list[Volume]:
    """Matrices for linear interpolation; the outermost values go on for ever."""
    return [
        np.stack([np.interp(to, of, unit) for unit in np.eye(len(of))], axis=1).astype(np.float32)
        for to, of in zip(new, old, strict=True)
    ]


def blur(volume: Volume | Mask, voxel_mm: Sequence[float], sigma_mm: float) -> Volume:
    """A Gaussian filter for small volumes. Beyond the edge nothing is assumed."""
    # Gains 2% of the command over SciPy's, with its loading (benchmarks/own_code.py).
    positions = centres_mm(volume.shape, voxel_mm)
    return along_axes(
        volume.astype(np.float32, copy=False), gaussians(positions, positions, sigma_mm)
    )


class Lattice:
    """A coarse grid that holds smooth maps of a volume.

    ``gather`` and then ``spread`` make a Gaussian filter of ``sigma_mm``.
    """

    def __init__(self, positions: Positions, sigma_mm: float) -> None:
        self._sigma_mm = sigma_mm / np.sqrt(2)
        # Nodes go on past the volume, or a linear trend would bend at its faces.
        counts = [ceil((axis[-1] - axis[0]) / self._sigma_mm / 1.2) + 5 for axis in positions]
        offsets = centres_mm(tuple(counts), [1.2 * self._sigma_mm] * 3)
        self._nodes = [o + (p[0] + p[-1]) / 2 for o, p in zip(offsets, positions, strict=True)]
        self._down = gaussians(self._nodes, positions, self._sigma_mm)
        self._up = gaussians(positions, self._nodes, self._sigma_mm)
        self._shape = tuple(len(axis) for axis in positions)

    def gather(self, volume: Volume) -> Volume:
        return along_axes(volume, self._down)

    def spread(self, coarse: Volume) -> Volume:
        return along_axes(coarse, self._up)

    def gather_blocks(self, compute: Callable[[slice], Sequence[Volume]]) -> list[Volume]:
        """``gather`` of volumes that never exist whole: ``compute`` gives a block of each."""
        first, second, third = self._down
        blocks = over_blocks(
            lambda block: [_within_planes(part, second, third) for part in compute(block)],
            self._shape,
        )
        return [np.tensordot(first, np.concatenate(p), 1) for p in zip(*blocks, strict=True)]

    def spread_blocks(self, coarse: Volume) -> Callable[[slice], Volume]:
        """A function that gives any block of ``spread(coarse)``."""
        first, second, third = self._up
        planes = np.tensordot(first, coarse, 1)
        return lambda block: _within_planes(planes[block], second, third)


def blur_within(volume: Volume, mask: Mask, voxel_mm: Sequence[float], sigma_mm: float) -> Volume:
    """A Gaussian mean of the masked voxels alone; 0 far from them."""
    total = blur(volume * mask, voxel_mm, sigma_mm)
    total /= np.maximum(blur(mask, voxel_mm, sigma_mm), np.float32(1e-6))
    return total
