"""The seven-point Laplacian within a mask, and its inverse in a periodic box."""

import numpy as np

from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.physics import laplacian_kernel
from qsmprep.core.types import Grid, Mask, Shape, Volume

_TURN = np.float32(2 * np.pi)


@kernel
def _sum_steps(
    start: int,
    stop: int,
    values: Volume,
    inside: Mask,
    strides: tuple[int, ...],
    scales: Volume,
    turns_per_unit: np.float32,
    out: Volume,
) -> None:
    size = strides[0]
    for plane in range(start + 1, stop + 1):
        first, last = plane * size, (plane + 1) * size
        here, own, total = values[first:last], inside[first:last], out[first:last]
        for side in range(6):
            shift, scale = strides[side // 2] * (1 - 2 * (side % 2)), scales[side // 2]
            there = values[first + shift : last + shift]
            other = inside[first + shift : last + shift]
            for index in range(size):
                step = there[index] - here[index]
                step -= _TURN * np.rint(step * turns_per_unit)
                total[index] += scale * step * np.float32(own[index] & other[index])


def masked_laplacian(values: Volume, inside: Mask, grid: Grid, wrapped: bool = False) -> Volume:
    """The Laplacian per mm² from steps between voxels of the mask.

    It means nothing on the faces of the volume, so keep the mask off them or do not use those.
    With ``wrapped`` each step is taken within −π..π, so whole turns do not count.
    """
    out = np.zeros(values.shape, np.float32)
    strides = tuple(stride // out.itemsize for stride in out.strides)
    scales = (1 / np.square(grid.voxel_mm)).astype(np.float32)
    arguments = values.ravel(), inside.ravel(), strides, scales, np.float32(wrapped / _TURN)
    over_slabs(_sum_steps, len(values) - 2, *arguments, out.ravel())
    return out


def inverse_laplacian_kernel(shape: Shape, grid: Grid) -> Volume:
    """The reciprocal of ``laplacian_kernel``, and 0 at k = 0."""
    response = laplacian_kernel(shape, grid)
    response[0, 0, 0] = np.inf
    return np.reciprocal(response, out=response)
