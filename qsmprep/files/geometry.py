"""Where an image's voxels lie, and the one storage order that the core sees."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

from qsmprep.core.types import Grid, Shape


@dataclass(frozen=True, eq=False)
class Geometry:
    """The spatial shape and affine of an image as it is stored.

    The core gets every array with its axes running up, forward and to the right, as nearly as
    swaps and flips allow. That makes results independent of storage order, and costs no copy
    for the usual RAS file. A fourth axis comes first.
    """

    shape: Shape
    affine: NDArray[np.float64]
    space_code: int = 1  # NIfTI's name for the affine's target; 1 is the scanner

    @cached_property
    def _to_ras(self) -> NDArray[np.float64]:
        return orientations.io_orientation(self.affine)

    @cached_property
    def core_shape(self) -> Shape:
        return self.to_core(np.broadcast_to(0, self.shape)).shape

    @cached_property
    def core_affine(self) -> NDArray[np.float64]:
        """From indices of a core array to millimetres."""
        ras = self.affine @ orientations.inv_ornt_aff(self._to_ras, self.shape)
        return ras[:, [2, 1, 0, 3]]

    @cached_property
    def grid(self) -> Grid:
        """Voxel size and B0, the scanner's z axis, along the core's axes."""
        axes = self.core_affine[:3, :3]
        voxel_mm = np.linalg.norm(axes, axis=0)
        b0 = axes[2] / voxel_mm
        b0 /= np.linalg.norm(b0)
        # Headers hold single precision; rounding keeps its noise from moving thresholds.
        return Grid(tuple(voxel_mm.round(5).tolist()), tuple(b0.round(6).tolist()))

    @property
    def stored_voxel_mm(self) -> list[float]:
        return np.linalg.norm(self.affine[:3, :3], axis=0).round(5).tolist()

    @property
    def stored_b0(self) -> list[float]:
        """B0 along the file's own voxel axes."""
        axes = self.affine[:3, :3]
        return ((axes[2] / np.linalg.norm(axes, axis=0)).round(6) + 0.0).tolist()

    def stored_axis(self, core_axis: int) -> int:
        return int(np.flatnonzero(self._to_ras[:, 0] == 2 - core_axis)[0])

    def to_core(self, stored: NDArray[Any]) -> NDArray[Any]:
        """A view of a stored array in the core's order."""
        return orientations.apply_orientation(stored, self._to_ras).T

    def to_stored(self, core: NDArray[Any]) -> NDArray[Any]:
        """A view of a core array in the file's order."""
        back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self._to_ras)
        return orientations.apply_orientation(core.T, back)

    def holds_same_voxels(self, other: "Geometry") -> bool:
        """Whether core arrays of the two line up, however each is stored."""
        tolerance_mm = 0.05 * min(self.grid.voxel_mm)
        drift_mm = np.abs(self.core_affine - other.core_affine)[:3] @ [*self.core_shape, 1]
        return self.core_shape == other.core_shape and bool(drift_mm.max() < tolerance_mm)
