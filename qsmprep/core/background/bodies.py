"""The uniform bodies that make an object's geometry, and the field of each."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from qsmprep.core.numerics.components import ConnectedComponents, fill_holes
from qsmprep.core.numerics.fft import convolve, fast_size, frequencies
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.types import Grid, Labels, Mask, Volume
from qsmprep.errors import InputError

_LEAST_CAVITY_MM3 = 10.0  # smaller voids are as likely to be vessels or noise
_BLUR_VOXELS = 0.6
_MOST_LABELS = 32
_EXTENSION = 0.25  # beyond each face, as a share of the longest side of the field of view


def bodies_around(solid: Mask, grid: Grid, separate_cavities: int) -> Iterator[tuple[str, Mask]]:
    """The air outside a solid, its largest cavities one by one, and the other cavities as one."""
    filled = fill_holes(solid)
    if not filled.all():
        yield "outside", ~filled
    cavities = ConnectedComponents(filled & ~solid)
    rank = np.argsort(np.argsort(-cavities.sizes, kind="stable"))
    counted = cavities.sizes * np.prod(grid.voxel_mm) >= _LEAST_CAVITY_MM3
    for place in range(min(separate_cavities, int(counted.sum()))):
        yield f"cavity {place + 1}", cavities.select(rank == place)
    if (others := counted & (rank >= separate_cavities)).any():
        yield "other cavities", cavities.select(others)


def labelled_bodies(labels: Labels, mask: Mask) -> Iterator[tuple[str, Mask]]:
    """Every label, 0 included, but the one that fills most of the mask: that is the reference."""
    values = np.unique(labels)
    if not 2 <= len(values) <= _MOST_LABELS:
        raise InputError(
            f"The geometry has {len(values)} different labels, and forward-fit needs 2 to "
            f"{_MOST_LABELS}. Give each body of one material, such as air or gel, one label."
        )
    within, counts = np.unique(labels[mask], return_counts=True)
    for value in values[values != within[counts.argmax()]]:
        yield f"label {value}", labels == value


class BodyFields:
    """Fields of bodies that go on past the field of view as they are on its faces."""

    def __init__(self, shape: tuple[int, ...], grid: Grid) -> None:
        reach_mm = _EXTENSION * max(np.multiply(shape, grid.voxel_mm))
        margins = [
            min(ceil(reach_mm / size), n) for n, size in zip(shape, grid.voxel_mm, strict=True)
        ]
        padded = tuple(fast_size(n + 2 * margin) for n, margin in zip(shape, margins, strict=True))
        self._widths = [
            ((p - n) // 2, (p - n + 1) // 2) for p, n in zip(padded, shape, strict=True)
        ]
        self._dipole = dipole_kernel(padded, grid)
        # A sharp surface rings far into the object where B0 is oblique. A blur that is the same
        # in all directions stops that, and leaves the field alone away from the surface.
        for k in frequencies(padded, grid):
            self._dipole *= np.exp(-2 * np.square(np.pi * _BLUR_VOXELS * max(grid.voxel_mm) * k))

    def of(self, body: Mask) -> Volume:
        """The field of a susceptibility of 1 ppm throughout the body, up to a constant."""
        field = convolve(np.pad(body, self._widths, "edge").astype(np.float32), self._dipole)
        return field[tuple(slice(before, -after) for before, after in self._widths)]
