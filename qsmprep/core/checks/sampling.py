"""Small, evenly spread samples of a volume, which keep the checks cheap."""

from math import ceil, prod

import numpy as np

from qsmprep.core.types import Shape, Volume


def lines(volume: Volume, axis: int, count: int = 60_000) -> Volume:
    """About ``count`` voxels as whole lines along an axis, one line a row."""
    step = ceil((volume.size / count) ** 0.5)
    turned = np.moveaxis(volume, axis, -1)
    across = tuple(slice(min(step, length) // 2, None, step) for length in turned.shape[:2])
    return turned[across].reshape(-1, turned.shape[-1])


def lattice(shape: Shape, count: int = 60_000) -> tuple[slice, ...]:
    """Slices that pick about ``count`` voxels, each with a next voxel along every axis."""
    step = ceil((prod(shape) / count) ** (1 / 3))
    steps = [max(1, min(step, length // 8)) for length in shape]
    return tuple(slice(s // 2, length - 1, s) for s, length in zip(steps, shape, strict=True))


def signal_level(magnitude: Volume) -> float:
    """The magnitude of typical tissue, whatever share of the volume is background."""
    values = np.sort(magnitude[lattice(magnitude.shape)], axis=None).astype(np.float64)
    # Clipped, so that a few spikes cannot pass for the object.
    ceiling = values[int(0.999 * (values.size - 1))] or values[-1]
    energy = np.cumsum(np.minimum(values, ceiling) ** 2)
    return float(values[np.searchsorted(energy, energy[-1] / 2)] or magnitude.max())
