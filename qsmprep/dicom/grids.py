"""Between the grid of a stack's files and the same grid as a NIfTI image stores it."""

from typing import Any

import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

from qsmprep.dicom.stacks import Stack

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_DRIFT_VOXELS = 0.05


def on_grid_of(stack: Stack, values: NDArray[Any], affine: NDArray[Any]) -> NDArray[Any] | None:
    """A view with the axes column, row and slice, or None if the voxels lie elsewhere."""
    shape = (*stack.header.matrix, len(stack.positions_mm))
    if values.ndim != 3:
        return None
    to_indices = np.linalg.inv(_affine(stack)) @ affine
    order = orientations.io_orientation(to_indices)
    reordered = orientations.apply_orientation(values, order)
    rest = to_indices @ orientations.inv_ornt_aff(order, values.shape) - np.eye(4)
    drift = (np.abs(rest[:3]) @ [*shape, 1]).max()
    return reordered if reordered.shape == shape and drift < _DRIFT_VOXELS else None


def _affine(stack: Stack) -> NDArray[np.float64]:
    header, positions = stack.header, stack.positions_mm
    affine = np.eye(4)
    affine[:3, 0] = np.multiply(header.orientation[:3], header.pixel_mm[1])
    affine[:3, 1] = np.multiply(header.orientation[3:], header.pixel_mm[0])
    affine[:3, 2] = (positions[-1] - positions[0]) / (len(positions) - 1)
    affine[:3, 3] = positions[0]
    return _LPS_TO_RAS @ affine
