"""Periodic finite differences. Each lies between two voxels, so no direction is favoured."""

from math import prod

import numpy as np

from qsmprep.core.numerics import fft
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.types import Grid, Shape, Spectrum, Volume


@kernel
def _difference(
    start: int,
    stop: int,
    volume: Volume,
    out: Volume,
    shift: tuple[int, int, int],
    scale: np.float32,
    add: bool,
) -> None:
    planes, rows, columns = volume.shape
    wrap = shift[2] % columns
    for plane in range(start, stop):
        for row in range(rows):
            here, target = volume[plane, row], out[plane, row]
            there = volume[(plane + shift[0]) % planes, (row + shift[1]) % rows]
            rest = columns - wrap
            _subtract(there[wrap:], here[:rest], target[:rest], scale, add)
            _subtract(there[:wrap], here[rest:], target[rest:], scale, add)


@kernel
def _subtract(there: Volume, here: Volume, target: Volume, scale: np.float32, add: bool) -> None:
    for index in range(target.size):
        change = scale * (there[index] - here[index])
        target[index] = target[index] + change if add else change


class Differences:
    """Derivatives along each axis, per mean voxel length, so that a weight suits any voxel size."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._scales = [prod(grid.voxel_mm) ** (1 / 3) / size for size in grid.voxel_mm]

    def forward(
        self, volume: Volume, axis: int, out: Volume, factor: float = 1, add: bool = False
    ) -> Volume:
        """The next voxel minus this one, times ``factor``, written or added to ``out``."""
        return self._apply(volume, axis, 1, out, factor, add)

    def adjoint(
        self, volume: Volume, axis: int, out: Volume, factor: float = 1, add: bool = False
    ) -> Volume:
        """The transpose of ``forward``. Summed over the axes, it is minus the divergence."""
        return self._apply(volume, axis, -1, out, factor, add)

    def responses(self, shape: Shape) -> tuple[Spectrum, ...]:
        """What ``forward`` multiplies a half spectrum by, for each axis."""
        axes = fft.frequencies(shape, self._grid)
        return tuple(
            (scale * np.expm1(2j * np.pi * size * k.astype(np.float64))).astype(np.complex64)
            for k, size, scale in zip(axes, self._grid.voxel_mm, self._scales, strict=True)
        )

    def _apply(
        self, volume: Volume, axis: int, step: int, out: Volume, factor: float, add: bool
    ) -> Volume:
        shift = tuple(step * (axis == other) for other in range(3))
        scale = np.float32(factor * self._scales[axis])
        over_slabs(_difference, len(volume), volume, out, shift, scale, add)
        return out
