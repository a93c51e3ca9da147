"""Which planes of a volume are shown, and which way up.

Core arrays run up, forward and to the right whatever the file's order, so the subject's left is
on the left of every picture.
"""

from dataclasses import dataclass
from math import ceil
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.boxes import extent
from qsmprep.core.types import Grid, Mask

_MARGIN_MM = 14.0  # enough to show the skull around a brain mask
# From the brain's centre of mass to the right basal ganglia, in shares of the brain's extent.
_TOWARDS_NUCLEI = (-0.05, 0.10, 0.13)


@dataclass(frozen=True)
class Cut:
    axis: int  # 0 is axial, 1 coronal, 2 sagittal
    index: int
    window: tuple[slice, ...]
    voxel_mm: tuple[float, ...]

    def of(self, volume: NDArray[Any]) -> NDArray[Any]:
        """The plane, with its top row first."""
        where: list[slice | int] = [*self.window]
        where[self.axis] = self.index
        return volume[tuple(where)][::-1]

    def voxels(self) -> NDArray[np.intp]:
        """The indices of the plane's voxels, shaped (3, rows, columns)."""
        shape = tuple(span.stop for span in self.window)
        axes = np.indices(shape, sparse=True)
        return np.stack([self.of(np.broadcast_to(indices, shape)) for indices in axes])

    @property
    def size_mm(self) -> tuple[float, float]:
        """Width and height."""
        height, width = (
            (self.window[axis].stop - self.window[axis].start) * self.voxel_mm[axis]
            for axis in range(3)
            if axis != self.axis
        )
        return width, height

    @property
    def sides(self) -> str:
        """The letters for the picture's left and right edges."""
        return "PA" if self.axis == 2 else "LR"


@dataclass(frozen=True)
class Views:
    planes: tuple[Cut, ...]  # axial, coronal and sagittal
    series: tuple[Cut, ...]  # six parallel ones, from edge to edge

    @classmethod
    def through(cls, target: Mask, mask: Mask, grid: Grid, *, nuclei: bool = False) -> Self:
        """Planes that cross ``target``, each framed on ``mask``."""
        window = tuple(
            slice(max(span.start - margin, 0), min(span.stop + margin, length))
            for span, length, size in zip(extent(mask), mask.shape, grid.voxel_mm, strict=True)
            for margin in [ceil(_MARGIN_MM / size)]
        )
        plane = target.sum(axis=0)
        profiles = (np.count_nonzero(target, axis=(1, 2)), plane.sum(axis=1), plane.sum(axis=0))
        planes = []
        for axis, profile in enumerate(profiles):
            occupied = np.flatnonzero(profile >= profile.max() / 4)
            wanted = np.average(np.arange(len(profile)), weights=profile)
            wanted += nuclei * _TOWARDS_NUCLEI[axis] * np.count_nonzero(profile)
            index = int(occupied[np.abs(occupied - wanted).argmin()])
            planes.append(Cut(axis, index, window, grid.voxel_mm))
        # Axial, unless the scan is a slab in another plane.
        lengths_mm = np.multiply([np.count_nonzero(p) for p in profiles], grid.voxel_mm)
        axis = int(lengths_mm.argmin()) if lengths_mm.min() < lengths_mm[0] / 2 else 0
        picks = np.quantile(np.flatnonzero(profiles[axis]), np.linspace(0.15, 0.85, 6))
        series = [Cut(axis, index, window, grid.voxel_mm) for index in sorted({*map(round, picks)})]
        return cls(tuple(planes), tuple(series))
